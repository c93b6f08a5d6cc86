// The codes and stored forms here are MongoDB 8.3's.
import { expect, test } from "vitest";
import { formatValue } from "../../../core/base/format.ts";
import { doc } from "../../../core/base/values.ts";
import { indexEntries, keyValues } from "../../../core/query/indexes/keys.ts";
import { findExisting, idIndexDefinition, parseIndexSpec } from "../../../core/query/indexes/spec.ts";
import { codeOf, define, parse } from "../../shard/read/support.ts";

const A = { a: 1 };
const ALL = { "$**": 1 };

test.each<[object, object, number]>([
  [{}, {}, 67],
  [{ a: 0 }, {}, 67],
  [{ a: true }, {}, 67],
  [{ a: "up" }, {}, 67],
  [{ "a..b": 1 }, {}, 67],
  [{ $id: 1 }, {}, 67],
  [{ a: "hashed", b: "hashed" }, {}, 31303],
  [{ a: "hashed" }, { unique: true }, 16764],
  [A, { name: "" }, 67],
  [A, { name: "*" }, 2],
  [A, { name: "_id_" }, 2],
  [A, { name: 1 }, 14],
  [A, { nope: 1 }, 197],
  [A, { v: 3 }, 67],
  [A, { hidden: 1 }, 14],
  [A, { collation: {} }, 2],
  [A, { expireAfterSeconds: -1 }, 67],
  [{ a: 1, b: 1 }, { expireAfterSeconds: 1 }, 67],
  [A, { sparse: true, partialFilterExpression: A }, 67],
  [A, { partialFilterExpression: { a: { $ne: 1 } } }, 67],
  [A, { partialFilterExpression: { $expr: 1 } }, 224],
  [A, { partialFilterExpression: { $or: [A, { $and: [A, { $or: [A, { d: 1, e: 1 }] }] }] } }, 67],
  [A, { wildcardProjection: A }, 2],
  [{ _id: -1 }, {}, 2],
  [{ _id: 1 }, { unique: true }, 197],
  [{ _id: 1 }, { collation: { locale: "en" } }, 2],
  [ALL, { sparse: true }, 67],
  [ALL, { wildcardProjection: {} }, 9],
  [ALL, { wildcardProjection: { a: 1, b: 0 } }, 31254],
  [{ ...ALL, a: 1 }, {}, 67],
  [{ ...ALL, a: 1 }, { wildcardProjection: { b: 0 } }, 7246209],
  [{ "a.$**": 1, "a.b": 1 }, {}, 7246204],
  [{ "a.$**": 1, "b.$**": 1 }, {}, 7246201],
])("%j with %j is refused with %i", (key, options, code) => {
  expect(codeOf(() => define(key, options))).toBe(code);
});

test.each<[object, object]>([
  [
    { unique: 1, sparse: 0, background: 1, hidden: false },
    { background: true, unique: true, sparse: false },
  ],
  [{ unique: false, ns: "x", dropDups: true, collation: { locale: "simple" } }, {}],
  [{ expireAfterSeconds: 1.5 }, { expireAfterSeconds: 1 }],
])("%j is stored as %j", (given, stored) => {
  expect(formatValue(define(A, given).spec)).toBe(formatValue(parse({ v: 2, key: A, name: "a", ...stored })));
});

test("an index takes the collection's collation unless it has its own", () => {
  const inherited = (options: object): unknown =>
    parseIndexSpec(parse({ key: A, name: "a", ...options }), doc({ locale: "en" })).collator?.spec.get("locale");
  expect([inherited({}), inherited({ collation: { locale: "simple" } })]).toEqual(["en", undefined]);
});

test.each<[object, object, string | number | undefined]>([
  [A, { background: true }, "a"],
  [{ _id: 1 }, { name: "other" }, "_id_"],
  [A, { name: "other" }, 85],
  [A, { expireAfterSeconds: 5 }, 85],
  [A, { unique: true }, 86],
  [{ b: 1 }, { name: "a" }, 86],
  [A, { name: "other", unique: true }, undefined],
  [A, { name: "other", partialFilterExpression: { c: { $eq: 1 }, b: 1 } }, 85],
  [A, { name: "other", partialFilterExpression: { b: 1 } }, undefined],
])("creating %j with %j beside others gives %s", (key, options, outcome) => {
  const others = [idIndexDefinition(), define(A), define(A, { name: "p", partialFilterExpression: { b: 1, c: 1 } })];
  const find = (): string | undefined => findExisting(define(key, options), others)?.name;
  expect(codeOf(find) ?? find()).toBe(outcome);
});

test.each<[object, object, string | number]>([
  [A, {}, "null"],
  [A, { a: [] }, "undefined"],
  [A, { a: [1, 1, [2]] }, "1; [ 2 ]"],
  [{ "a.b": 1 }, { a: [] }, "null"],
  [{ "a.b": 1 }, { a: [1, { b: 2 }] }, "null; 2"],
  [{ "a.b": 1, "a.c": -1 }, { a: [{ b: 1, c: [2, 3] }, { b: 4 }] }, "1 2; 1 3; 4 null"],
  [{ "a.0": 1 }, { a: [[1, 2], 3] }, "[ 1, 2 ]"],
  [{ "a.0.b": 1 }, { a: [{ b: [1, 2] }, { b: 3 }] }, "1; 2"],
  [{ "a.0": 1 }, { a: [5, { 0: 7 }] }, 16746],
  [{ a: 1, b: 1 }, { a: [], b: [1] }, 171],
  [{ a: "hashed" }, { a: [1] }, 16766],
  [ALL, { _id: 1, a: [1, { b: 2 }], c: { d: null } }, '"a" 1; "a.b" 2; "c.d" null'],
  [{ a: 1, "b.$**": 1 }, { a: [1] }, 7246301],
])("the keys of %j for %j are %s", (key, json, expected) => {
  const [definition, document] = [define(key), parse(json)];
  const show = (each: string): string => [...keyValues(definition, document, each).values()].map(formatValue).join(" ");
  const showAll = (): string => indexEntries(definition, document).keys.map(show).join("; ");
  expect(codeOf(showAll) ?? showAll()).toBe(expected);
});
