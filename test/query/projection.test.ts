import { expect, test } from "vitest";
import { formatValue } from "../../core/base/format.ts";
import { doc, type Literal } from "../../core/base/values.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import { parseAddFields, parseProjection } from "../../core/query/projection/parse.ts";
import { compileProjection, type Projection } from "../../core/query/projection/projection.ts";

type Fields = Record<string, Literal>;

const INPUT = { _id: 1, a: [{ b: 1, c: 1 }, 5, { b: 2, c: 2 }], n: 3 };
const forFind = (spec: Fields): Projection =>
  compileProjection(parseProjection(doc(spec), true), {}, compileFilter(parseFilter(doc({ "a.b": 2 })), {}));

function expectResult(projection: Projection, expected: Fields): void {
  const input = doc(INPUT);
  expect(formatValue(projection.apply(input))).toBe(formatValue(doc(expected)));
  expect(input).toEqual(doc(INPUT));
}

test.each<[Fields, Fields]>([
  [{}, INPUT],
  [{ _id: 1 }, { _id: 1 }],
  [
    { n: 1, "a.b": 1, _id: 0 },
    { a: [{ b: 1 }, { b: 2 }], n: 3 },
  ],
  [
    { a: { b: 0 }, _id: 1 },
    { ...INPUT, a: [{ c: 1 }, 5, { c: 2 }] },
  ],
  [
    { a: "$n", n: 1, gone: "$absent" },
    { _id: 1, n: 3, a: 3 },
  ],
  [{ "a.d": "$n" }, { _id: 1, a: [{ d: 3 }, { d: 3 }, { d: 3 }] }],
  [{ a: { $slice: [-2, 1] } }, { ...INPUT, a: [5] }],
  [
    { a: { $elemMatch: { c: 2 } }, n: 1 },
    { _id: 1, n: 3, a: [{ b: 2, c: 2 }] },
  ],
  [{ a: { $elemMatch: { c: 9 } }, n: 0 }, { _id: 1 }],
  [{ "a.$": 1 }, { _id: 1, a: [{ b: 2, c: 2 }] }],
])("find's projection %j", (spec, expected) => expectResult(forFind(spec), expected));

test.each<[Fields, Fields]>([
  [
    { z: 0, a: "$n" },
    { _id: 1, a: 3, n: 3, z: 0 },
  ],
  [
    { a: "$$REMOVE", n: { m: "$n" } },
    { _id: 1, n: { m: 3 } },
  ],
])("adding the fields %j", (spec, expected) =>
  expectResult(compileProjection(parseAddFields(doc(spec)), {}), expected),
);

test.each<[Fields, number]>([
  [{ a: 1, n: 0 }, 31254],
  [{ a: 0, n: "$a" }, 31252],
  [{ a: 1, "a.b": 1 }, 31249],
  [{ "a.b": 1, a: 1 }, 31250],
  [{ "a.$": 1, "n.$": 1 }, 31276],
  [{ "a.b": { $elemMatch: {} } }, 31275],
  [{ a: {} }, 51270],
])("refuses %j", (spec, code) => {
  expect(() => forFind(spec)).toThrow(expect.objectContaining({ code }));
});

test("says what it reads, and whether it is plain", () => {
  expect(forFind({ "a.b": 1 }).plain).toEqual({ include: true, paths: ["_id", "a.b"] });
  expect(forFind({ a: 0, _id: 1 })).toMatchObject({ plain: { include: false, paths: ["a"] }, fields: undefined });
  expect(forFind({ "x.y": "$n", _id: 0 })).toMatchObject({ plain: undefined, fields: new Set(["n", "x"]) });
});
