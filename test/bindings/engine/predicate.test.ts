// The engine's scans against the query language's own functions, on random documents.

import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { fileDisk } from "../../../bindings/host/files.ts";
import { decodeBatch, encodeBatch } from "../../../core/base/batch.ts";
import { systemClock } from "../../../core/base/clock.ts";
import { encode } from "../../../core/base/encode.ts";
import * as pace from "../../../core/base/pace.ts";
import { BsonType, DateTime, type Doc, doc, Regex, Undefined, type Value } from "../../../core/base/values.ts";
import { compileFilter } from "../../../core/query/filter/filter.ts";
import { parseFilter } from "../../../core/query/filter/parse.ts";
import { indexEntries } from "../../../core/query/indexes/keys.ts";
import { readIndexSpec } from "../../../core/query/indexes/spec.ts";
import { stateTableOf } from "../../../core/query/pattern/pattern.ts";
import { localEnvironment } from "../../../core/query/pipeline/environment.ts";
import { parsePipeline } from "../../../core/query/pipeline/parse.ts";
import { drain, sourceOf } from "../../../core/query/pipeline/source.ts";
import { parseDeleteStatement, parseQuery } from "../../../core/query/query.ts";
import { LoggedMember } from "../../../core/replication/logged-member.ts";
import { SingleShard } from "../../../core/replication/single-shard.ts";
import { Stores } from "../../../core/shard/stores/stores.ts";
import { checkedPipeline, runPipeline } from "../../query/memory-environment.ts";
import { datasetOf } from "../../replication/requests.ts";
import { documentsOf, nested, scalars } from "./values.ts";

const ns = "test.c";
const common = fc.oneof(
  fc.integer({ min: 0, max: 3 }),
  fc.constantFrom<Value>("a", "ab", "bA", "\u212a", null, 1.5, 2 ** 31 - 1),
  scalars,
);
const documents: Doc[] = fc
  .sample(documentsOf(nested(common, 3)), { seed: 1, numRuns: 400 })
  .map((fields, _id) => new Map([["_id", _id], ...fields]));
const paths = fc.constantFrom("a", "b", "a.b", "a.a", "b.a.b", "a.0", "a.0.b", "a.1.0", "a.01", "0");
const operand = nested(common, 1).filter((value) => !(value instanceof Undefined || value instanceof Regex));
const one = (name: string, value: Value): Doc => new Map([[name, value]]);
const pair = (names: fc.Arbitrary<string>, values: fc.Arbitrary<Value>) =>
  fc.tuple(names, values).map(([name, value]) => one(name, value));

const { filter: filters } = fc.letrec<{ filter: Doc; test: Doc }>((tie) => ({
  test: fc.oneof(
    { maxDepth: 2 },
    { weight: 6, arbitrary: pair(fc.constantFrom("$eq", "$ne", "$lt", "$lte", "$gt", "$gte"), operand) },
    pair(fc.constantFrom("$in", "$nin", "$all"), fc.array(operand, { maxLength: 3 })),
    pair(fc.constant("$exists"), fc.boolean()),
    pair(fc.constant("$size"), fc.nat(3)),
    pair(fc.constant("$mod"), fc.tuple(fc.constantFrom(2, -3, 2.5), fc.integer({ min: -1, max: 1 }))),
    pair(fc.constant("$type"), fc.constantFrom("number", ...Object.keys(BsonType).slice(1))),
    pair(fc.constant("$regex"), fc.constantFrom("a", "^a", "^ab", "b$", "^a.", "é", "a".repeat(17))),
    fc.constantFrom("A", "^aB", "^A.", "k", "[ab]").map(($regex) => doc({ $regex, $options: "i" })),
    pair(fc.constantFrom("$not", "$elemMatch"), tie("test")),
    pair(fc.constant("$elemMatch"), tie("filter")),
  ),
  filter: fc.oneof(
    { maxDepth: 2 },
    { weight: 4, arbitrary: pair(paths, tie("test")) },
    pair(fc.constantFrom("$and", "$or", "$nor"), fc.array(tie("filter"), { minLength: 1, maxLength: 2 })),
  ),
}));

async function filledShard(indexKey?: Doc): Promise<SingleShard> {
  const stores = new Stores({ cacheBytes: 2 ** 20, clock: systemClock, parameters: undefined });
  const shard = new SingleShard("shard0", new LoggedMember(await stores.open(undefined)));
  if (indexKey) await shard.send({ kind: "createIndexes", ns, specs: [doc({ key: indexKey, name: "first" })] });
  await shard.send({ kind: "insert", ns, documents: encodeBatch(documents), ordered: false });
  return shard;
}

const hex = (found: Doc[]) => found.map((document) => encode(document).toString("hex"));

test("the predicate program finds what the matcher does", async () => {
  const shard = await filledShard();
  let selective = 0;
  for (const filter of fc.sample(filters, { seed: 2, numRuns: 1500 })) {
    const expected = documents
      .filter(compileFilter(parseFilter(filter), {}).matches)
      .map((document) => document.get("_id"));
    const { batch } = await shard.send({
      kind: "find",
      ns,
      query: parseQuery({ filter, projection: doc({ _id: 1 }) }),
      batchSize: 1000,
    });
    const found = decodeBatch(batch).map((document) => document.get("_id"));
    if (found.join() !== expected.join()) expect(found, fc.stringify(filter)).toEqual(expected);
    if (expected.length > 0 && expected.length < documents.length) selective++;
  }
  expect(selective).toBeGreaterThan(600);
});

test.each([
  [{ $project: { "a.b": 1, b: 1 } }],
  [{ $project: { "a.a.b": 0, "b.a": 0, _id: 0 } }],
  [{ $sort: { a: 1, _id: 1 } }],
  [{ $project: { "a.b": 1 } }, { $sort: { "a.b": -1, _id: -1 } }, { $skip: 30 }, { $limit: 340 }],
  [{ $group: { _id: { $type: "$a.a" }, x: { $topN: { n: 2, sortBy: { "a.b": -1, _id: 1 }, output: "$_id" } } } }],
  [{ $sort: { "a.1": -1, _id: 1 } }],
  [{ $sort: { "b.2.a": 1, _id: 1 } }],
  [{ $sort: { "a.b.a": -1, _id: 1 } }],
  [{ $set: { x: "$a.b" } }, { $sort: { x: -1, _id: 1 } }, { $limit: 99 }],
  [{ $set: { x: "$a" } }, { $sort: { "x.1": -1, _id: 1 } }, { $limit: 99 }],
  [{ $sort: { "b.a": -1, _id: -1 } }, { $limit: 50 }],
  [{ $sort: { a: -1, _id: 1 } }, { $skip: 5 }, { $limit: 20 }, { $project: { b: 1 } }],
  [{ $match: { "a.b": null } }, { $skip: 100 }],
  [{ $group: { _id: "$a.b", n: { $sum: 1 }, low: { $min: "$_id" }, mean: { $avg: "$_id" } } }, { $unset: "_id" }],
  [{ $group: { _id: { x: "$a", y: "$b.a" }, high: { $max: "$_id" }, sum: { $sum: "$_id" } } }, { $unset: "_id" }],
  [{ $unwind: "$a" }, { $group: { _id: "$a.b", n: { $count: {} }, sum: { $sum: "$_id" } } }, { $unset: "_id" }],
  [{ $unwind: "$a.b" }, { $group: { _id: { $mod: ["$_id", 7] }, all: { $push: { x: "$a.b.a", y: "$a.a" } } } }],
  [{ $unwind: "$a.b" }, { $group: { _id: { $mod: ["$_id", 7] }, all: { $push: "$a" } } }],
  ...[["a"], ["a.b"], ["a", "b"], ["a", "a"], ["a", "a.b"], ["a.b", "a"], ["b.a", "a", "a.a"]].flatMap((unwound) =>
    [false, true].map((preserveNullAndEmptyArrays) => [
      ...unwound.map((path, i) => ({
        $unwind: { path: `$${path}`, preserveNullAndEmptyArrays, includeArrayIndex: `at${i}` },
      })),
      { $group: { _id: "$_id", all: { $push: { x: "$a.b", y: "$b.a", z: "$a.a", i: "$at0", j: "$at1" } } } },
    ]),
  ),
  [
    { $unwind: { path: "$a", preserveNullAndEmptyArrays: true, includeArrayIndex: "at" } },
    { $unwind: "$b" },
    { $match: { at: { $ne: 0 }, b: { $ne: null } } },
    { $group: { _id: "$_id", all: { $push: { a: "$a", b: "$b" } } } },
  ],
  [{ $unwind: "$a" }, { $match: { "a.b": { $ne: null } } }, { $group: { _id: null, all: { $push: "$a" } } }],
  [{ $group: { _id: { $mod: ["$_id", 9] }, first: { $first: "$a.b" }, last: { $last: "$$ROOT" } } }],
  [{ $group: { _id: { $mod: ["$_id", 9] }, all: { $push: "$b.a" }, ids: { $addToSet: { $mod: ["$_id", 2] } } } }],
  [{ $sort: { a: -1, _id: 1 } }, { $group: { _id: { $mod: ["$_id", 9] }, x: { $first: "$b" }, y: { $last: "$_id" } } }],
  [{ $sort: { _id: -1 } }, { $group: { _id: { $mod: ["$_id", 9] }, x: { $first: "$b" }, all: { $push: "$a" } } }],
  [{ $project: { x: "$a", "b.a": 1 } }, { $group: { _id: "$_id", all: { $push: { x: "$x.b", y: "$b.a" } } } }],
  [{ $project: { x: "$a" } }, { $group: { _id: "$_id", all: { $push: "$b" } } }],
  [{ $unset: "a.b" }, { $group: { _id: "$_id", all: { $push: "$b" } } }],
  [{ $unset: "a.b" }, { $group: { _id: "$_id", all: { $push: "$a" } } }],
  [{ $project: { a: 0 } }, { $sort: { "b.a": 1, _id: 1 } }, { $limit: 40 }],
  [{ $count: "n" }, { $set: { _id: 1 } }],
  [{ $set: { a: "$b.a", n: { $multiply: ["$_id", -1] } } }, { $sort: { a: -1, n: 1 } }, { $limit: 30 }],
  [{ $unwind: "$a" }, { $sort: { a: -1, _id: 1 } }, { $skip: 3 }, { $limit: 40 }],
  [{ $unwind: "$b.a" }, { $sort: { "b.a.b": -1, _id: -1 } }, { $limit: 40 }],
  [{ $set: { "a.c": "$b.b" } }, { $project: { "a.c": 1, "b.a.n": { $literal: 1 }, t: { $type: "$a.b" } } }],
  [
    { $skip: 1 },
    { $match: { "a.b": null, "b.0.a": { $ne: 1 } } },
    { $sort: { "a.a": 1, _id: 1 } },
    { $project: { _id: 1 } },
  ],
  [{ $facet: { x: [{ $unwind: "$a.b" }, { $count: "n" }], y: [{ $replaceWith: { v: "$$ROOT.b.a" } }] } }],
])("the engine's share of %j gives the pipeline's own answer", async (...stages) => {
  const pipeline = stages.map((stage) => doc(stage));
  const environment = localEnvironment({ db: "test", disk: fileDisk, allowDiskUse: false, checkInterrupt() {} });
  const expected = hex(await drain(runPipeline(parsePipeline(pipeline), sourceOf(documents), environment)));
  const found = hex(
    decodeBatch(
      (
        await (
          await filledShard()
        ).send({ kind: "aggregate", ns, pipeline: checkedPipeline(pipeline), batchSize: 1000 })
      ).batch,
    ),
  );
  const isUnordered = pipeline.some((stage) => stage.has("$group"));
  expect(isUnordered ? found.sort() : found).toEqual(isUnordered ? expected.sort() : expected);
});

test.each([
  { $dateToString: { format: "%Y-%m", date: "$when" } },
  { $dateToString: { format: "%j %H:%M", date: "$when", onNull: "never" } },
  "$when",
  { $dateToString: { format: "%Y-%m-%d %H", date: "$when" } },
  { $dateToString: { format: "%m", date: "$when" } },
  { $dateTrunc: { unit: "month", date: "$when" } },
  { $dateTrunc: { unit: "year", date: "$when" } },
  { $dateToString: { format: "%S.%L", date: "$when" } },
  { $dateTrunc: { unit: "hour", binSize: 5, date: "$when" } },
  { $dateTrunc: { unit: "week", startOfWeek: "monday", date: "$when" } },
  { $dateTrunc: { unit: "day", timezone: "Asia/Kolkata", date: "$when" } },
  { week: { $isoWeek: "$when" }, year: { $isoWeekYear: "$when" } },
])("the engine's groups by the period %j are the host's", async (_id) => {
  const shard = await filledShard();
  const dated = documents.map((_, i) =>
    doc({ _id: i, when: i % 50 ? new DateTime((((i * 37) % 400) - 200) ** 3 * 12_347) : i % 100 ? null : undefined }),
  );
  await shard.send({ kind: "insert", ns: "test.dated", documents: encodeBatch(dated), ordered: true });
  const environment = localEnvironment({ db: "test", disk: fileDisk, allowDiskUse: false, checkInterrupt() {} });
  for (const x of [{ $sum: 1 }, { $push: "$_id" }]) {
    const pipeline = [doc({ $group: { _id, x, low: { $min: "$_id" } } }), doc({ $sort: { low: 1 } })];
    const expected = await drain(runPipeline(parsePipeline(pipeline), sourceOf(dated), environment));
    const { batch } = await shard.send({
      kind: "aggregate",
      ns: "test.dated",
      pipeline: checkedPipeline(pipeline),
      batchSize: 1000,
    });
    expect(hex(decodeBatch(batch))).toEqual(hex(expected));
  }
});

test("a test that the host may put off does not count a document's rows twice", async () => {
  const shard = await filledShard();
  const stored = documents.map((_, _id) => doc({ _id, a: Array.from({ length: 40 }, (_, i) => i) }));
  await shard.send({ kind: "insert", ns: "test.bits", documents: encodeBatch(stored), ordered: true });
  const pipeline = [{ $unwind: "$a" }, { $match: { a: { $bitsAllSet: 1 } } }, { $count: "n" }].map(doc);
  let calls = 0;
  const pausing = vi.spyOn(pace, "mustYield").mockImplementation(() => ++calls % 4 === 0);
  onTestFinished(() => pausing.mockRestore());
  const request = { kind: "aggregate" as const, ns: "test.bits", pipeline: checkedPipeline(pipeline), batchSize: 10 };
  expect(decodeBatch((await shard.send(request)).batch)).toEqual([doc({ n: 20 * stored.length })]);
});

test("a computed field that fails is an error, although its document is not among the top", async () => {
  const shard = await filledShard();
  const pipeline = [{ $set: { x: { $divide: [1, "$_id"] } } }, { $sort: { _id: -1 } }, { $limit: 1 }].map(doc);
  await expect(async () =>
    shard.send({ kind: "aggregate", ns, pipeline: checkedPipeline(pipeline), batchSize: 10 }),
  ).rejects.toThrow(/zero/);
});

test("under a collation, the sort before a group still decides how its key is spelled", async () => {
  const shard = await filledShard();
  const stored = [doc({ _id: 1, k: "a", t: 2 }), doc({ _id: 2, k: "A", t: 1 })];
  await shard.send({ kind: "insert", ns: "test.spelled", documents: encodeBatch(stored), ordered: true });
  const pipeline = [{ $sort: { t: 1 } }, { $group: { _id: "$k", t: { $first: "$t" } } }].map(doc);
  const collation = doc({ locale: "en", strength: 2 });
  const { batch } = await shard.send({
    kind: "aggregate",
    ns: "test.spelled",
    pipeline: checkedPipeline(pipeline),
    collation,
    batchSize: 10,
  });
  expect(decodeBatch(batch)).toEqual([doc({ _id: "A", t: 1 })]);
});

test("the rows of one document do not fill the engine's memory with copies of a large value", async () => {
  const shard = await filledShard();
  const stored = doc({ _id: 1, a: Array.from({ length: 600 }, (_, i) => i), big: "x".repeat(100_000) });
  await shard.send({ kind: "insert", ns: "test.big", documents: encodeBatch([stored]), ordered: true });
  const pipeline = [{ $unwind: "$a" }, { $group: { _id: { e: "$a", b: "$big" } } }, { $count: "n" }].map(doc);
  const { batch } = await shard.send({
    kind: "aggregate",
    ns: "test.big",
    pipeline: checkedPipeline(pipeline),
    batchSize: 10,
  });
  expect(decodeBatch(batch)).toEqual([doc({ n: 600 })]);
  expect(datasetOf(shard).view.engine.instance.bytes.length).toBeLessThan(30e6);
});

test("a projection of a reference's own fields is not trimmed away", async () => {
  const shard = await filledShard();
  const stored = doc({ _id: 1, r: { $ref: "c", $id: 2, x: 3 } });
  await shard.send({ kind: "insert", ns: "test.referring", documents: encodeBatch([stored]), ordered: true });
  const pipeline = [doc({ $project: { r: { $ref: 1 }, x: "$r.x" } })];
  const { batch } = await shard.send({
    kind: "aggregate",
    ns: "test.referring",
    pipeline: checkedPipeline(pipeline),
    batchSize: 10,
  });
  expect(decodeBatch(batch)).toEqual([doc({ _id: 1, r: { $ref: "c" }, x: 3 })]);
});

test("a long chain of definitions that each use the last twice stays small", async () => {
  const shard = await filledShard();
  const doubling = Array.from({ length: 60 }, () => ({ $set: { x: { $add: ["$x", "$x"] } } }));
  const pipeline = [{ $set: { x: 0.5 } }, ...doubling, { $group: { _id: "$x" } }].map(doc);
  const [group] = decodeBatch(
    (await shard.send({ kind: "aggregate", ns, pipeline: checkedPipeline(pipeline), batchSize: 10 })).batch,
  );
  expect(group.get("_id")).toBe(2 ** 59);
});

test("a pattern's table of states finds what the pattern does", async () => {
  const { pattern: patterns } = fc.letrec<{ pattern: string }>((tie) => ({
    pattern: fc.oneof(
      { maxDepth: 4 },
      fc.constantFrom("a", "B", "k", " ", ".", "\\w", "[^a]", "\\s", "é", "^", "$", "\\b", "\\B", "\\z", "(?=a)"),
      { weight: 3, arbitrary: fc.array(tie("pattern"), { minLength: 2, maxLength: 3 }).map((all) => all.join("")) },
      fc.tuple(tie("pattern"), tie("pattern")).map((both) => `(${both.join("|")})`),
      fc
        .tuple(tie("pattern"), fc.constantFrom("*", "+?", "?", "{2}", "{1,3}", "*+", ".{7}"))
        .map(([body, count]) => `(?:${body})${count}`),
    ),
  }));
  const letters = fc.oneof({ weight: 12, arbitrary: fc.constantFrom(..."aabBk ") }, fc.constantFrom(..."\né\u212a"));
  const texts = fc.sample(fc.string({ unit: letters, maxLength: 12 }), { seed: 5, numRuns: 200 });
  const stored = texts.map((text, _id) => doc({ _id, text }));
  const shard = await filledShard();
  await shard.send({ kind: "insert", ns: "test.texts", documents: encodeBatch(stored), ordered: true });
  let tabled = 0;
  for (const [source, flags] of fc.sample(fc.tuple(patterns, fc.constantFrom("", "i", "m", "s")), {
    seed: 6,
    numRuns: 600,
  })) {
    const filter = doc({ text: new Regex(source, flags) });
    const { batch } = await shard.send({
      kind: "find",
      ns: "test.texts",
      query: parseQuery({ filter }),
      batchSize: 1000,
    });
    expect(hex(decodeBatch(batch)), `/${source}/${flags}`).toEqual(
      hex(stored.filter(compileFilter(parseFilter(filter), {}).matches)),
    );
    if (stateTableOf(new Regex(source, flags))) tabled++;
  }
  expect(tabled).toBeGreaterThan(300);
});

test.each([[{ a: 1 }], [{ "a.b": -1, _id: 1 }], [{ a: 1, b: -1 }], [{ "b.a.b": 1 }], [{ "a.b": "hashed" }]])(
  "the engine makes the host's keys for the index %j, on insert, in a build and on delete",
  async (key) => {
    const shard = await filledShard(doc(key));
    const { view } = datasetOf(shard);
    const definition = readIndexSpec(doc({ v: 2, key, name: "first" }));
    const stored = decodeBatch(
      (await shard.send({ kind: "find", ns, query: parseQuery({ filter: doc() }), batchSize: 1000 })).batch,
    );
    const expected = stored.flatMap((document) => indexEntries(definition, document).keys).sort();
    const tree = () => datasetOf(shard).require(ns).indexes[1].tree;
    const keys = () => Array.from(view.entries(tree()), (entry) => entry.key.slice(0, -6));
    expect(stored.length).toBeGreaterThan(200);
    expect(keys()).toEqual(expected);
    shard.send({ kind: "dropIndexes", ns, names: ["first"] });
    await shard.send({ kind: "createIndexes", ns, specs: [definition.spec] });
    expect(keys()).toEqual(expected);
    await shard.send({ kind: "delete", ns, ...parseDeleteStatement({ filter: doc(), multi: true }) });
    expect(keys()).toEqual([]);
  },
);

const { expression: expressions } = fc.letrec<{ expression: Value }>((tie) => {
  const call = (count: number, ...names: string[]) =>
    pair(fc.constantFrom(...names), fc.array(tie("expression"), { minLength: count, maxLength: count }));
  return {
    expression: fc.oneof(
      { maxDepth: 2 },
      fc.oneof(fc.constantFrom("$a", "$b", "$_id", "$a.b", "$when"), pair(fc.constant("$literal"), common)),
      call(2, "$add", "$subtract", "$multiply", "$divide", "$ifNull"),
      call(2, "$eq", "$ne", "$lt", "$lte", "$gt", "$gte", "$and", "$or"),
      call(1, "$not", "$size", "$floor", "$ceil", "$abs", "$first", "$last"),
      fc
        .tuple(fc.constantFrom("$mod", "$arrayElemAt"), tie("expression"), fc.integer({ min: -2, max: 3 }))
        .map(([name, value, number]) => one(name, [value, number])),
      fc
        .tuple(tie("expression"), tie("expression"), fc.boolean())
        .map(([test, value, hasDefault]) =>
          doc({ $switch: { branches: [one("case", test).set("then", value)], default: hasDefault ? 7 : undefined } }),
        ),
      call(3, "$cond"),
      pair(fc.constantFrom("$year", "$month", "$dayOfMonth", "$dayOfWeek", "$hour", "$minute"), fc.constant("$when")),
    ),
  };
});

test("the engine's expressions have the values of the host's", async () => {
  const shard = await filledShard();
  const environment = localEnvironment({ db: "test", disk: fileDisk, allowDiskUse: false, checkInterrupt() {} });
  const dated = documents.map((document, i) => new Map(document).set("when", new DateTime((i - 90) * 701_234_567_891)));
  await shard.send({ kind: "insert", ns: "test.dated", documents: encodeBatch(dated), ordered: true });
  let answered = 0;
  for (const [i, expression] of fc.sample(expressions, { seed: 3, numRuns: 3000 }).entries()) {
    const few = dated.slice(i % 397, (i % 397) + 3);
    const last =
      i % 4 === 0 ? { $match: { $expr: expression } } : { $group: { _id: "$_id", all: { $addToSet: expression } } };
    const stages = [doc(last), doc({ $sort: { _id: 1 } })];
    const pipeline = [doc({ $match: { _id: { $in: few.map((document) => document.get("_id")) } } }), ...stages];
    const host = async () => drain(runPipeline(parsePipeline(stages), sourceOf(few), environment));
    const expected = await host().then(hex, () => undefined);
    if (!expected) continue;
    const { batch } = await shard.send({
      kind: "aggregate",
      ns: "test.dated",
      pipeline: checkedPipeline(pipeline),
      batchSize: 10,
    });
    expect(hex(decodeBatch(batch)), fc.stringify(expression)).toEqual(expected);
    answered++;
  }
  expect(answered).toBeGreaterThan(700);
});
