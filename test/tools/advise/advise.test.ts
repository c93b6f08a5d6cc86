import { runInNewContext } from "node:vm";
import { type Document, EJSON } from "bson";
import { expect, test } from "vitest";
import { open } from "../../../core/doors/index.ts";
import { type AdviseOptions, advise } from "../../../core/tools/advise/advise.ts";
import { reportFor } from "../../../core/tools/advise/report.ts";
import { scriptFor } from "../../../core/tools/advise/summary.ts";
import type { Advice, KeyAdvice } from "../../../core/tools/advise/types.ts";
import { keyPattern } from "../../../core/tools/cli/arguments.ts";
import { importFile } from "../../../core/tools/import/import.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { fileOf, recorder } from "../support.ts";

const MARKUP = "<img src=x onerror=alert(1)>";
const DAY_MS = 86_400_000;
const ORDERS = Array.from({ length: 1500 }, (_, i) => ({
  _id: `order${i}`,
  at: new Date(i * DAY_MS),
  left: 5000 - i,
  due: new Date(((i * 7919) % 1500) * DAY_MS),
  size: ["small", "medium", "small", "large"][i % 4],
  customer: { id: (i * 7919) % 499 },
  coupon: i % 3 === 0 ? `c${(i * 31) % 1000}` : undefined,
  tags: i === 1499 ? ["a"] : `t${i}`,
  note: "x".repeat(i % 50),
}));

function linesOf(documents: Document[]): string {
  return documents.map((document) => EJSON.stringify(document, { ignoreUndefined: true })).join("\n");
}

function adviseOn(documents: Document[], keys: string[], options: AdviseOptions = {}): Promise<Advice> {
  const key = keys.length > 0 ? keys.map(keyPattern("hashed")) : undefined;
  return advise(fileOf(linesOf(documents), "orders.json"), undefined, { key, ...options }, recorder());
}

async function tryKey(key: string, options?: AdviseOptions): Promise<KeyAdvice> {
  return (await adviseOn(ORDERS, [key], options)).keys[0];
}

function faultsOf({ reasons }: KeyAdvice): string[] {
  return reasons.filter(({ level }) => level !== "good").map(({ title }) => title);
}

test.each([
  ["_id:hashed", 4, undefined],
  ["customer.id:hashed,at", 3, 100],
  ["coupon:hashed", 2, undefined],
  ["at", 5, undefined],
  ["size", 5, undefined],
  ["coupon", 3, 200],
  ["size,customer.id:hashed", 4, 100],
])("sharding by %s on %i shards gives the predicted distribution", async (key, shards, sample) => {
  const advised = await tryKey(key, { shards, sample });
  await using client = await open({ shards, ignoreUndefined: true });
  const commands: Document[] = [];
  const listed = await client.db("admin").command({ listShards: 1 });
  const adminCommand = (command: Document): unknown => (command.listShards ? listed : commands.push(command));
  runInNewContext(scriptFor(advised), { EJSON, db: { adminCommand } });
  for (const command of commands) await client.db("admin").command(command);
  await client.db("test").collection<{ _id: string }>("orders").insertMany(ORDERS);
  for (const { shard, documents, bytes } of advised.distribution) {
    const stored = await client.member(shard).db("test").collection("orders").find({}, { raw: true }).toArray();
    const storedBytes = stored.reduce((total, document) => total + document.length, 0);
    expect([shard, stored.length, storedBytes]).toEqual([shard, documents, bytes]);
  }
});

test.each(["at", "size", "coupon,customer.id", "_id:hashed"])(
  "import by %s gives the predicted counts",
  async (key) => {
    const directory = scratchDirectory();
    const options = { shards: 3, shardKey: keyPattern("hashed")(key) };
    await importFile(directory, "test.orders", fileOf(linesOf(ORDERS)), options, recorder());
    await using client = await open(directory);
    for (const { shard, documents } of (await tryKey(key)).distribution) {
      expect(await client.member(shard).db("test").collection("orders").countDocuments()).toBe(documents);
    }
  },
);

test("queries for fields that no document has get a note", async () => {
  const { notes } = await adviseOn(ORDERS, ["size"], { queries: fileOf('{"Size":"S"}\n{"customer.id":1}') });
  expect(notes.join()).toContain("no examined document has: Size.");
});

test.each([
  ["at", ["write hotspot"]],
  ["left", ["write hotspot"]],
  ["due", ["likely write hotspot"]],
  ["size", ["too coarse", "uneven data"]],
  ["at:hashed", ["bad for range queries"]],
  ["customer.id", []],
  ["coupon,customer.id", ["missing values"]],
  ["tags", ["unusable"]],
  ["nothing", ["unusable"]],
])("the faults of %s are %j", async (key, faults) => {
  expect(faultsOf(await tryKey(key))).toEqual(faults);
});

test("an array outside the sample still makes a key unusable", async () => {
  expect(await tryKey("tags", { sample: 100 })).toMatchObject({ score: 0, unshardable: 1 });
});

test("--order-by says which documents are newest", async () => {
  expect(await tryKey("due", { orderBy: "due" })).toMatchObject({ trend: 1 });
  await expect(tryKey("due", { orderBy: "nope" })).rejects.toThrow("--order-by");
});

test("a value over twice the chunk size is jumbo", async () => {
  const documents = Array.from({ length: 40 }, (_, i) => ({ k: i < 30 ? -1 : i, text: "x".repeat(100_000) }));
  const [key] = (await adviseOn(documents, ["k"], { chunkSize: 1 })).keys;
  expect([key.jumboChunks, faultsOf(key)]).toEqual([1, expect.arrayContaining(["jumbo chunks"])]);
});

const RANGE = { "customer.id": { $gte: 10, $lt: 20 } };

test.each([
  ["a filter", RANGE],
  ["find", { find: "orders", filter: RANGE }],
  ["aggregate", { aggregate: "orders", pipeline: [{ $sort: { at: 1 } }, { $match: RANGE }] }],
  ["update", { update: "orders", updates: [{ q: RANGE, u: {} }] }],
  ["a profiler entry", { op: "remove", ns: "shop.orders", command: { q: RANGE, limit: 0 } }],
  [
    "a log line",
    { t: 1, ctx: "c", msg: "Slow query", attr: { ns: "a.orders", command: { count: "orders", query: RANGE } } },
  ],
])("a range in %s goes to one shard, but to all once hashed", async (_name, entry) => {
  const others = [
    { op: "insert", ns: "shop.orders", command: { insert: "orders" } },
    { find: "other", filter: {} },
    { find: "orders", filter: { "customer.id": 7 } },
  ];
  const queries = fileOf(linesOf([entry, ...others]));
  const [ranged, hashed] = (await adviseOn(ORDERS, ["customer.id:hashed", "customer.id"], { queries })).keys;
  expect(ranged).toMatchObject({ key: { "customer.id": 1 }, targeting: { oneShard: 1 } });
  expect(hashed.targeting).toMatchObject({ oneShard: 0.5, allShards: 0.5, hashedRanges: 0.5 });
  expect(hashed.reasons[0]).toMatchObject({ level: "bad", title: "bad for range queries" });
});

test("proposals follow the queries, and a bad query is reported with its line", async () => {
  const reporter = recorder();
  const queries = fileOf('{"customer.id": 1}\n{"a": {"$nope": 1}}\n');
  const { keys } = await advise(fileOf(linesOf(ORDERS)), undefined, { queries }, reporter);
  expect(keys[0].name).toMatch(/^\{ customer\.id/);
  expect(keys.map(({ name }) => name)).toEqual(expect.arrayContaining(["{ at: 1 }", "{ size: 1 }"]));
  expect(reporter.problems).toEqual([expect.stringMatching(/line 2: .*\$nope/)]);
});

test("a sharded collection is put in the order of its ObjectIds", async () => {
  const directory = scratchDirectory();
  const client = await open(directory, { shards: 4 });
  await client.sh.shardCollection("d.c", { n: "hashed" });
  await client
    .db("d")
    .collection("c")
    .insertMany(Array.from({ length: 400 }, (_, n) => ({ n })));
  await client.close();
  const advice = await advise(directory, "d.c", { key: [keyPattern("hashed")("n")] }, recorder());
  expect(advice).toMatchObject({ shards: 4, documents: 400, keys: [{ trend: 1 }] });
  await expect(advise(directory, "d.nope", {}, recorder())).rejects.toThrow("no collection d.nope");
  await expect(advise(directory, undefined, {}, recorder())).rejects.toThrow("name the collection");
});

test("the commands cut no chunks at ids that the documents will not get", async () => {
  const { keys } = await adviseOn([{ a: 1 }, { a: 2 }, { a: 3 }], ["_id"]);
  expect(keys[0].commands).toEqual([expect.objectContaining({ key: expect.anything() })]);
});

test("one document is enough, and none is an error", async () => {
  expect(JSON.stringify(await adviseOn([{ a: 1 }], []))).not.toContain("NaN");
  await expect(adviseOn([], [])).rejects.toThrow("no documents");
});

test("names and values are text in the report, which loads nothing", async () => {
  const documents = ["0", MARKUP, MARKUP, "z"].map((value) => ({ [MARKUP]: value }));
  const report = reportFor(await adviseOn(documents, [MARKUP], { as: `d.${MARKUP}` }));
  expect(report).toContain("&quot;&lt;img src=x onerror=alert(1)&gt;&quot;");
  expect(report).not.toMatch(/<img|<script|<link|https?:/);
});
