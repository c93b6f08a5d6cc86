import { expect, test } from "vitest";
import { doc, type Literal, UNDEFINED, type Value } from "../../core/base/values.ts";
import { splitPath, valuesAtPath } from "../../core/query/paths.ts";
import { compileSort, parseSort } from "../../core/query/sort.ts";

type Fields = Record<string, Literal>;

test.each<[Fields, Fields, Value[]]>([
  [{ a: 1 }, {}, [null]],
  [{ a: 1 }, { a: [] }, [UNDEFINED]],
  [{ a: 1 }, { a: [3, 1, [0]] }, [1]],
  [{ a: -1 }, { a: [3, 1, [0]] }, [[0]]],
  [{ "a.b": 1 }, { a: [{ b: 1 }, {}] }, [null]],
  [{ "a.1": 1 }, { a: [1, 2] }, [2]],
  [
    { "a.b": 1, "a.c": 1 },
    {
      a: [
        { b: 2, c: 1 },
        { b: 1, c: 9 },
      ],
    },
    [1, 9],
  ],
])("%j sorts %j", (spec, fields, expected) => {
  expect(compileSort(parseSort(doc(spec)), {}).values(doc(fields))).toEqual(expected);
});

test("keys follow each field's direction", () => {
  const { key } = compileSort(parseSort(doc({ a: 1, b: -1 })), {});
  const ordered = [{ a: [] }, {}, { a: 1, b: "y" }, { a: 1n, b: "x" }, { a: "" }];
  const keys = ordered.map((fields) => key(doc(fields)));
  expect([...new Set(keys)].sort()).toEqual(keys);
});

test.each<[Fields, RegExp]>([
  [{ a: 0 }, /must be 1/],
  [{ "a..b": 1 }, /empty/],
  [{ a: { $meta: "recordId" } }, /Illegal \$meta/],
  [{ a: 1, b: 1 }, /parallel arrays/],
])("refuses to sort by %j", (spec, message) => {
  expect(() => compileSort(parseSort(doc(spec)), {}).values(doc({ a: [1], b: [1] }))).toThrow(message);
});

test("the values at a path", () => {
  const document = doc({ a: [{ b: [1, [2]] }, [{ b: 3 }], { b: null }] });
  expect(valuesAtPath(document, splitPath("a.b"))).toEqual([1, [2], null]);
  expect(valuesAtPath(document, splitPath("a.1.b"))).toEqual([3]);
});
