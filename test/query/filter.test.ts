import { describe, expect, test } from "vitest";
import {
  Binary,
  Decimal128,
  Double,
  doc,
  type Literal,
  MAX_KEY,
  Regex,
  UNDEFINED,
  type Value,
} from "../../core/base/values.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";
import { compileElementFilter, compileFilter, type Filter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";

type Fields = Record<string, Literal>;

const filter = (spec: Fields): Filter => compileFilter(parseFilter(doc(spec)), {});
const value = (literal: Literal): Value => doc({ literal }).get("literal") as Value;
const schema = (a: Fields): Fields => ({ $jsonSchema: { properties: { a } } });

describe("matching", () => {
  // A filter, values of `a` that it accepts, and values that it rejects.
  test.each<[string, Fields, Literal[], Literal[]]>([
    ["numbers of any type", { a: 7 }, [7, 7n, new Double(7), new Decimal128("7.0"), [1, 7]], ["7", [[7]], undefined]],
    ["whole arrays", { a: [1] }, [[1], [[1], 2]], [1, [1, 2]]],
    ["null", { a: null }, [null, undefined, [null]], [[], 0, UNDEFINED]],
    ["null below arrays", { "a.b": null }, [1, {}, [{}], undefined], [[], [1], [{ b: 1 }]]],
    ["ranges within a type", { a: { $lt: 5 } }, [4, 4n], [null, "1", Number.NaN, new Decimal128("NaN")]],
    ["NaN", { a: { $gte: Number.NaN } }, [Number.NaN, new Decimal128("NaN")], [1]],
    ["MaxKey", { a: { $lt: MAX_KEY } }, [1, "x", undefined], [MAX_KEY]],
    ["positions", { "a.0": 1 }, [[1], { 0: 1 }, [2, { 0: 1 }]], [[[1]], [2, 1]]],
    ["positions on the way", { "a.0.b": 1 }, [[{ b: 1 }], [[{ b: 1 }]]], [[0, { b: 1 }]]],
    ["$ne", { a: { $ne: 1 } }, [2, undefined, []], [1, [1, 2]]],
    ["$in", { a: { $in: [2n, "x", null, new Regex("^y", "")] } }, [2, "x", undefined, ["yes"]], [3, "ay", []]],
    ["$all", { a: { $all: [1, 2] } }, [[2, 3, 1]], [[1], 1]],
    ["an empty $all", { a: { $all: [] } }, [], [[], 1]],
    ["$size", { a: { $size: 1 } }, [[[1, 2]]], [[[1], [2]], 1]],
    ["$type", { a: { $type: ["array", 18] } }, [[], 1n], [1, undefined]],
    ["$elemMatch on values", { a: { $elemMatch: { $gt: 1, $lt: 3 } } }, [[0, 2]], [[0, 4], 2, [[2]]]],
    ["$elemMatch on fields", { a: { $elemMatch: { b: 1, c: 1 } } }, [[{ b: 1, c: 1 }]], [[{ b: 1 }, { c: 1 }]]],
    ["$mod", { a: { $mod: [4, -1] } }, [-5, -5.9, -(2n ** 62n) - 1n], [3, "x", Number.NaN]],
    ["$bitsAllSet", { a: { $bitsAllSet: [0, 100] } }, [-1], [1, -1.5, new Binary(Buffer.from([1]))]],
    ["$bitsAnyClear", { a: { $bitsAnyClear: 3 } }, [1, new Binary(Buffer.from([2]))], [7, "1"]],
    ["a DBRef", { a: { $ref: "c", $id: 1 } }, [{ $ref: "c", $id: 1 }], [{ $ref: "c", $id: 2 }]],
    ["$nor", { $nor: [{ a: 1 }, { a: 2 }] }, [3, undefined], [1, [2]]],
    ["$expr", { $expr: { $gt: ["$a", 1] } }, [2, "x"], [1, undefined]],
    ["schema bounds", schema({ minimum: 1, exclusiveMinimum: true }), [2, "x", [0], undefined], [1, Number.NaN]],
    ["schema multiples", schema({ multipleOf: 0.1 }), [0.3, 2], [0.35]],
    ["schema enums", schema({ enum: [{ x: 1, y: 2 }] }), [{ y: 2, x: 1 }], [{ x: 1 }]],
    ["schema items", schema({ items: [{ type: "string" }], additionalItems: false }), [[], ["x"]], [[1], ["x", 1]]],
    ["schema dotted names", schema({ required: ["b.c"] }), [{ b: [{ c: 1 }] }], [{ "b.c": 1 }]],
  ])("%s", (_name, spec, accepted, rejected) => {
    const { matches } = filter(spec);
    expect([...accepted, ...rejected].filter((a) => matches(doc({ a })))).toEqual(accepted);
  });

  test("a collation applies to comparisons but not to patterns", () => {
    const context = { collator: makeCollator(doc({ locale: "en", strength: 2 })) };
    const operands = ["x", { $in: ["x", "y"] }, new Regex("x", "")];
    const answers = operands.map((a) => compileFilter(parseFilter(doc({ a })), context).matches(doc({ a: "X" })));
    expect(answers).toEqual([true, true, false]);
  });

  test("names the fields that it reads", () => {
    expect(filter({ "a.b": 1, $or: [{ c: 1 }, { $expr: "$d" }] }).fields).toEqual(new Set(["a", "c", "d"]));
    expect(filter({ a: 1, $jsonSchema: {} }).fields).toBeUndefined();
  });
});

test.each<[Fields, number | undefined]>([
  [{ "a.b": 3 }, 1],
  [{ a: { $elemMatch: { b: 2 } } }, 1],
  [{ "a.b": { $gt: 1, $lt: 2 } }, 1],
  [{ "a.b": { $ne: 9 } }, undefined],
  [{ "a.0": { b: 1 } }, undefined],
])("the matched position of %j", (spec, position) => {
  expect(filter(spec).matchedPosition(doc({ a: [{ b: 1 }, { b: [2, 3] }] }))).toBe(position);
});

test.each<[Literal, Literal, Literal]>([
  [1, 1n, [1]],
  [{ $gt: 1 }, [2], 1],
  [{ b: 1 }, { b: 1, c: 2 }, [{ b: 1 }]],
  [{}, {}, 1],
])("the element filter %j", (spec, accepted, rejected) => {
  expect([accepted, rejected].map(value).map(compileElementFilter(value(spec), {}))).toEqual([true, false]);
});

describe("refusals", () => {
  test.each<[Fields, number]>([
    [{ $bogus: 1 }, 2],
    [{ a: { $gt: 1, b: 1 } }, 2],
    [{ $and: [] }, 2],
    [{ a: { $in: [{ $gt: 1 }] } }, 2],
    [{ a: { $size: 1.5 } }, 2],
    [{ a: { $mod: [0.5, 0] } }, 2],
    [{ a: { $type: "constructor" } }, 2],
    [{ a: { $type: [] } }, 9],
    [{ a: { $elemMatch: { $expr: 1 } } }, 2],
    [{ a: { $regex: "(" } }, 51091],
    [{ $jsonSchema: { toString: 1 } }, 9],
    [{ $jsonSchema: { required: [1] } }, 14],
  ])("%j", (spec, code) => {
    expect(() => filter(spec)).toThrow(expect.objectContaining({ code }));
  });

  test("nesting has a limit", () => {
    let spec = doc({ a: 1 });
    for (let i = 0; i < 10_000; i++) spec = doc({ $and: [spec] });
    expect(() => compileFilter(parseFilter(spec), {})).toThrow(/depth limit/);
  });
});
