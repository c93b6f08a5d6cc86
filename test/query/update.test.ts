import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { encode } from "../../core/base/encode.ts";
import { formatValue } from "../../core/base/format.ts";
import { DateTime, type Doc, doc, double, type Literal, Timestamp, type Value } from "../../core/base/values.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";
import type { QueryContext } from "../../core/query/context.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import { applyDiff, describeUpdate, diffDocuments } from "../../core/query/update/diff.ts";
import { parseUpdate } from "../../core/query/update/parse.ts";
import { compileUpdate, type Update } from "../../core/query/update/update.ts";

type Fields = Record<string, Literal>;
type Spec = Fields | Fields[];
interface Options {
  filter?: Fields;
  arrayFilters?: Fields[];
  context?: QueryContext;
}

const NOW = { date: () => new DateTime(7), timestamp: () => new Timestamp({ t: 7, i: 1 }) };
const stored = (fields: Fields): Doc => doc({ _id: 1, ...fields });

function compile(spec: Spec, { arrayFilters, context = {} }: Options = {}): Update {
  return compileUpdate(parseUpdate(Array.isArray(spec) ? spec.map(doc) : doc(spec), arrayFilters?.map(doc)), context);
}

function apply(document: Doc, spec: Spec, options: Options = {}): Doc {
  return compile(spec, options).apply(document, compileFilter(parseFilter(doc(options.filter)), {}), NOW);
}

function upsert(filter: Fields, spec: Spec): Doc {
  return compile(spec).upsert(compileFilter(parseFilter(doc(filter)), {}), NOW);
}

function expectSame(actual: Doc, expected: Doc): void {
  expect(formatValue(actual)).toBe(formatValue(expected));
  expect(encode(actual)).toEqual(encode(expected));
}

describe("updates", () => {
  const caseless = { context: { collator: makeCollator(doc({ locale: "en", strength: 2 })) } };

  it.each<[Fields, Spec, Fields, Options?]>([
    [{ m: 1 }, { $set: { z: 1, "b.c": 1 }, $inc: { a: 1 } }, { m: 1, a: 1, b: { c: 1 }, z: 1 }],
    [{ a: 1 }, { $set: { a: double(1) } }, { a: double(1) }],
    [{ a: [1] }, { $set: { "a.3": 4 } }, { a: [1, null, null, 4] }],
    [{}, { $set: { "a.$b": 1 } }, { a: { $b: 1 } }],
    [{ a: [1, 2], b: 1 }, { $unset: { "a.0": 1, b: 1 } }, { a: [null, 2] }],
    [{ a: 2147483647 }, { $inc: { a: 1 }, $mul: { b: 5n } }, { a: 2147483648n, b: 0n }],
    [
      { a: 1, b: 1 },
      { $min: { a: null }, $max: { b: "x" } },
      { a: null, b: "x" },
    ],
    [{ a: 6 }, { $bit: { a: { and: 3, xor: 1n } } }, { a: 3n }],
    [{}, { $currentDate: { a: true, b: { $type: "timestamp" } } }, { a: NOW.date(), b: NOW.timestamp() }],
    [{ a: 1, b: 2, c: 3 }, { $rename: { c: "a" } }, { a: 3, b: 2 }],
    [{ a: [1, 2] }, { $push: { a: { $each: [9], $position: -1 } } }, { a: [1, 9, 2] }],
    [{ a: [3, 1] }, { $push: { a: { $each: [2], $sort: -1, $slice: -2 } } }, { a: [2, 1] }],
    [{ a: [{ n: 2 }] }, { $push: { a: { $each: [{ n: 1 }], $sort: { n: 1 } } } }, { a: [{ n: 1 }, { n: 2 }] }],
    [{ a: [1] }, { $addToSet: { a: { $each: [3, 1n, 2, 3] } } }, { a: [1, 3, 2] }],
    [{ a: ["x"] }, { $addToSet: { a: { $each: ["X", "y"] } } }, { a: ["x", "y"] }, caseless],
    [{ a: [1, 2], b: [1, 2] }, { $pop: { a: 1, b: -1 } }, { a: [1], b: [2] }],
    [
      { a: [1, 5], b: [1, 2, 1] },
      { $pull: { a: { $gt: 2 } }, $pullAll: { b: [1] } },
      { a: [1], b: [2] },
    ],
    [{ a: [1, 2] }, { $inc: { "a.$": 5 } }, { a: [1, 7] }, { filter: { a: 2 } }],
    [{ a: [[1, 5], [6]] }, { $set: { "a.$[].$[n]": 0 } }, { a: [[1, 0], [0]] }, { arrayFilters: [{ n: { $gt: 2 } }] }],
    [{ a: 1 }, { b: new Timestamp({ t: 0, i: 0 }), _id: 1 }, { b: NOW.timestamp() }],
    [{ a: 1 }, [{ $set: { b: "$a" } }, { $unset: ["a", "_id"] }], { b: 1 }],
  ])("case %# changes a copy", (before, spec, after, options) => {
    const document = stored(before);
    expectSame(apply(document, spec, options), stored(after));
    expectSame(document, stored(before));
  });

  it.each<Spec>([
    { $set: { _id: 1, a: [1] } },
    { $setOnInsert: { "n.x": 1 } },
    { $inc: { n: 0 } },
    { $unset: { "n.x": 1 } },
    { $rename: { absent: "n" } },
    { $addToSet: { a: 1 } },
    { $push: { a: { $each: [] } } },
    { _id: 1, a: [1], n: 1 },
  ])("%j returns the document itself", (spec) => {
    const document = stored({ a: [1], n: 1 });
    expect(apply(document, spec)).toBe(document);
  });

  it.each<[Spec, number, Options?]>([
    [{ $nope: {} }, 9],
    [{ $set: { "a..b": 1 } }, 56],
    [{ $set: { o: 1 }, $inc: { "o.p": 1 } }, 40],
    [{ $set: { "a.$": 1, "a.0": 2 } }, 40, { filter: { a: 1 } }],
    [{ $set: { "a.$": 1 } }, 2],
    [{ $set: { "a.$[x]": 1 } }, 2],
    [{ $set: { n: 1 } }, 9, { arrayFilters: [{ x: 1 }] }],
    [{ $set: { "n.x": 1 } }, 28],
    [{ $pop: { "a.x": 1 } }, 28],
    [{ $set: { "a.1500002": 1 } }, 34],
    [{ $set: { [Array(181).fill("d").join(".")]: 1 } }, 15],
    [{ $set: { $x: 1 } }, 52],
    [{ $set: { _id: 1n } }, 66],
    [{ $rename: { n: "a.0" } }, 2],
    [{ $inc: { a: 1 } }, 14],
    [{ $inc: { n: 2n ** 63n - 1n } }, 2],
    [{ _id: 2 }, 66],
    [{ n: 1, $x: 1 }, 52],
  ])("refusal %# has MongoDB's code", (spec, code, options) => {
    expect(() => apply(stored({ a: [1], n: 1 }), spec, options)).toThrow(expect.objectContaining({ code }));
  });

  it("counts a replacement without _id as a change", () => {
    const document = stored({ a: 1 });
    expect(apply(document, { a: 1 })).not.toBe(document);
  });

  it("refuses padding that no document could hold", () => {
    const document = stored({ a: Array(1000).fill([]) });
    expect(() => apply(document, { $set: { "a.$[].1000000": 1 } })).toThrow(expect.objectContaining({ code: 10334 }));
  });

  it("names the paths that it may change", () => {
    expect(parseUpdate(doc({ $set: { "a.$[].b": 1, "c.0": 1 }, $rename: { d: "e.f" } })).paths).toEqual([
      "a",
      "c",
      "d",
      "e.f",
    ]);
  });
});

describe("upserts", () => {
  it.each<[Fields, Spec, Fields]>([
    [{ "a.b": 1, c: { $gt: 1 }, _id: { $in: [1] } }, { $setOnInsert: { d: 1 } }, { a: { b: 1 }, d: 1 }],
    [{ $or: [{ a: 1 }, { a: 2 }] }, { $set: { _id: 1 } }, {}],
    [{ _id: 1, a: 1 }, { b: 1 }, { b: 1 }],
    [{ _id: 1, a: 1 }, [{ $set: { b: "$a" } }], { a: 1, b: 1 }],
  ])("%j with %j", (filter, spec, expected) => {
    expectSame(upsert(filter, spec), stored(expected));
  });

  it("makes an _id and puts it first", () => {
    expect(formatValue(upsert({ a: 1 }, { $set: {} }))).toMatch(/^\{ _id: ObjectId\('\w{24}'\), a: 1 \}$/);
  });

  it.each<[Fields, Spec, number]>([
    [{ a: 1, "a.b": 1 }, { $set: {} }, 54],
    [{ _id: 1 }, { $set: { _id: 2 } }, 66],
    [{}, { $set: { _id: [1] } }, 53],
    [{ "_id.a": 1 }, {}, 111],
    [{ $expr: { $eq: ["$a", 1] } }, { $set: {} }, 224],
  ])("refuses %j with %j", (filter, spec, code) => {
    expect(() => upsert(filter, spec)).toThrow(expect.objectContaining({ code }));
  });
});

describe("diffs", () => {
  const { document } = fc.letrec<{ document: Doc; value: Value }>((tie) => ({
    document: fc
      .array(fc.tuple(fc.constantFrom("a", "d", "l", "0", "__proto__"), tie("value")), { maxLength: 4 })
      .map((entries) => new Map(entries)),
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom<Value>(1, 1n, null, "long enough to be worth keeping".repeat(2)),
      fc.array(tie("value"), { maxLength: 3 }),
      tie("document"),
    ),
  }));

  it("lead from any document to any other, however they are guided", () => {
    const always = (): typeof always => always;
    const property = fc.property(document, document, fc.boolean(), (before, after, isGuided) => {
      const diff = diffDocuments(before, after, isGuided ? always : undefined) ?? doc();
      expectSame(applyDiff(before, diff), after);
      expectSame(applyDiff(after, diff), after);
    });
    fc.assert(property, { seed: 1, numRuns: 1000 });
  });

  it("describe the paths that operators wrote", () => {
    const before = stored({ a: { b: 1 }, c: { d: 1, e: 1 }, list: [1], gone: 1 });
    const spec = { $set: { "a.b": 2, c: { d: 1, e: 2 } }, $push: { list: 2 }, $unset: { gone: 1 } };
    const updatedFields = { "a.b": 2, c: { d: 1, e: 2 }, "list.1": 2 };
    expect(describeUpdate(compile(spec).diff(before, apply(before, spec)) as Doc)).toEqual(
      doc({ updatedFields, removedFields: ["gone"], truncatedArrays: [] }),
    );
  });

  it.each<[Spec, Fields]>([
    [{ $set: { "a.$[]": 2 } }, { "a.0": 2 }],
    [{ $set: { "a.$[]": 3 } }, { a: [3, 3] }],
    [{ $set: { "a.5": 3 } }, { "a.5": 3 }],
    [{ $addToSet: { a: 3 } }, { "a.2": 3 }],
    [{ $push: { a: { $each: [3], $slice: -2 } } }, { a: [2, 3] }],
  ])("describe %j as %j", (spec, updatedFields) => {
    const before = stored({ a: [1, 2] });
    const diff = compile(spec).diff(before, apply(before, spec)) as Doc;
    expect(describeUpdate(diff).get("updatedFields")).toEqual(doc(updatedFields));
    expectSame(applyDiff(before, diff), apply(before, spec));
  });

  it("describe a shortened array", () => {
    const text = "x".repeat(50);
    const diff = diffDocuments(doc({ a: [text, 1] }), doc({ a: [text] })) as Doc;
    expect(describeUpdate(diff).get("truncatedArrays")).toEqual([doc({ field: "a", newSize: 1 })]);
  });
});
