// What a cursor gives when its collection changes between batches, how much it gives at once, and what it keeps.

import { BSON, UUID } from "bson";
import { MongoClient } from "mongodb";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Scan } from "../../../bindings/engine/scan.ts";
import { fileDisk } from "../../../bindings/host/files.ts";
import { packKeys } from "../../../core/base/keys.ts";
import { type Client, type Collection, type Document, open } from "../../../core/doors/index.ts";
import { ManualClock } from "../../../core/doors/testing/index.ts";
import { EncodedRows } from "../../../core/query/rows/rows.ts";
import { GATHERING, JOINS_AND_WINDOWS, SORTS_AND_GROUPS } from "../../../core/query/spill/budget.ts";
import { Sorter } from "../../../core/query/spill/sorter.ts";
import { failure, idsOf } from "../../doors/api/doors.ts";
import { Cluster, range, THIRD } from "./cluster.ts";

const MEGABYTE = 2 ** 20;
const MAX_REPLY_BYTES = 16 * MEGABYTE + 16 * 1024;

async function openClient(shards = 1): Promise<Client> {
  const client = await open({ shards });
  onTestFinished(() => client.close());
  return client;
}

function pointAt(x: number): Document {
  return { type: "Point", coordinates: [x / 1000, 0] };
}

async function openFruit(): Promise<Collection> {
  const fruit = (await openClient()).db("app").collection("fruit");
  await fruit.createIndexes([{ key: { name: "text" } }, { key: { at: "2dsphere" } }, { key: { kind: 1, n: 1 } }]);
  await fruit.insertMany(range(40).map((n) => ({ _id: n, n, name: "plum", kind: n % 2, at: pointAt(1) })));
  return fruit;
}

const PLUM = { $text: { $search: "plum" } };
const NEAR = { at: { $near: { $geometry: pointAt(0), $maxDistance: 10_000 } } };

describe.each<[string, Document, Document?]>([
  ["text", PLUM],
  ["text of several terms", { $text: { $search: "plum fig" } }],
  ["text with a negation", { $text: { $search: "plum -fig" } }],
  ["text by score", PLUM, { score: { $meta: "textScore" } }],
  ["text in an $or", { $or: [PLUM, { kind: 1 }] }],
  ["nearness", NEAR],
  ["merged index walks", { kind: { $in: [0, 1] } }, { n: 1 }],
  ["an $or of indexes", { $or: [{ kind: 0 }, { kind: 1, n: { $gt: 0 } }] }],
])("a cursor over %s", (_, filter, sort) => {
  test.each(["changed", "deleted"])("leaves out what was %s after its last batch", async (how) => {
    const fruit = await openFruit();
    const cursor = fruit.find(filter, { sort, batchSize: 18 });
    await cursor.hasNext();
    const given = idsOf(cursor.readBufferedDocuments());
    const kept = range(40).filter((n) => n % 3 === 0 && !given.includes(n));
    const others = { n: { $nin: kept } };
    if (how === "deleted") await fruit.deleteMany(others);
    else await fruit.updateMany(others, { $set: { name: "pear", kind: 2, at: pointAt(50_000) } });
    expect(idsOf(await cursor.toArray()).toSorted((a, b) => Number(a) - Number(b))).toEqual(kept);
  });
});

test("a document that has moved comes at its new distance", async () => {
  const fruit = await openFruit();
  const cursor = fruit.find(NEAR, { batchSize: 2 });
  await cursor.next();
  await fruit.updateMany({ n: { $in: [2, 3] } }, [{ $set: { at: pointAt(60) } }]);
  expect(idsOf(await cursor.toArray())).toEqual([1, ...range(40).slice(4), 2, 3]);
});

test("a document that did not fit its batch is looked at again", async () => {
  const items = (await openClient()).db("app").collection("items");
  await items.insertMany(range(2).map((_id) => ({ _id, on: true, pad: "x".repeat(9 * MEGABYTE) })));
  const cursor = items.find({ on: true });
  await cursor.next();
  await items.updateMany({}, { $set: { on: false } });
  expect(idsOf(await cursor.toArray())).toEqual([]);
});

test.each<[string, (ring: Collection) => { next(): Promise<unknown>; toArray(): Promise<unknown> }]>([
  ["a scan", (ring) => ring.find({}, { batchSize: 2 })],
  ["a reverse scan", (ring) => ring.find({}, { batchSize: 2, sort: { $natural: -1 } })],
  ["a pipeline", (ring) => ring.aggregate([{ $set: { a: 1 } }], { batchSize: 2 })],
])("%s reports being overtaken in a capped collection", async (_, read) => {
  const ring = await (await openClient()).db("app").createCollection("ring", { capped: true, size: 1e6, max: 2000 });
  const write = (count: number): Promise<unknown> => ring.insertMany(range(count).map(() => ({})));
  await write(2000);
  const [keepsUp, overtaken] = [read(ring), read(ring)];
  await Promise.all([keepsUp.next(), overtaken.next()]);
  await write(1);
  await keepsUp.toArray();
  await write(2000);
  expect(await failure(overtaken.toArray())).toMatchObject({ code: 136 });
  expect(await ring.deleteMany({})).toMatchObject({ deletedCount: 2000 });
});

test.each([1, 2])("replies stay within the limit, with %i shards", async (shards) => {
  const server = await openClient(shards);
  if (shards > 1) await server.sh.shardCollection("app.items", { _id: "hashed" });
  await using client = await MongoClient.connect((await server.listen()).uri);
  const db = client.db("app");
  const options = { session: client.startSession(), useBigInt64: true };
  const stream = await db.command({ aggregate: "items", pipeline: [{ $changeStream: {} }], cursor: {} }, options);
  const items = server.db("app").collection("items");
  await items.insertMany(range(4300).map((_id) => ({ _id, pad: "x".repeat(4000) })));
  const cursor = { batchSize: 1e6 };
  const whole = [
    { find: "items", ...cursor },
    { getMore: stream.cursor.id, collection: "items" },
  ];
  const merged = [
    { find: "items", sort: { _id: 1 }, ...cursor },
    { aggregate: "items", pipeline: [{ $skip: 1 }, { $set: { a: 1 } }], cursor },
  ];
  for (const command of shards > 1 ? merged : whole) {
    const size = BSON.calculateObjectSize(await db.command(command, options));
    expect(size).toBeGreaterThan(15 * MEGABYTE);
    expect(size).toBeLessThanOrEqual(MAX_REPLY_BYTES);
  }
});

test("an error that would quote too much keeps its code", async () => {
  await using client = await MongoClient.connect((await (await openClient()).listen()).uri);
  const items = await client
    .db("app")
    .createCollection("items", { validator: { $and: [{ a: 1 }, { a: 2 }, { a: 3 }] } });
  const document = { a: "x".repeat(6 * MEGABYTE) };
  const expected = { code: 121, errInfo: { truncated: true } };
  expect(await failure(items.insertOne(document))).toMatchObject(expected);
  expect(await failure(items.findOneAndReplace({}, document, { upsert: true }))).toMatchObject(expected);
});

/** The size of the buffers that can be reached from `root`, without passing through the cluster itself. */
function bytesHeldBy(root: object): number {
  const boundaries = new Set(["shard", "operation", "router", "context", "view", "collection", "environment", "plan"]);
  const seen = new Set<unknown>([root]);
  let bytes = 0;
  for (const each of seen) {
    if (each instanceof ArrayBuffer) bytes += each.byteLength;
    else if (ArrayBuffer.isView(each)) seen.add(each.buffer);
    else if (typeof each === "object" && each !== null) {
      for (const [name, value] of Object.entries(each)) if (!boundaries.has(name)) seen.add(value);
    }
  }
  return bytes;
}

test.each([1, 3])("an idle cursor keeps no batch, with %i shards", async (shards) => {
  const cluster = await Cluster.open({ shards });
  if (shards > 1) await cluster.shard("items", "_id", "hashed", [-THIRD, THIRD]);
  await cluster.run({ insert: "items", documents: range(1000).map((_id) => ({ _id, pad: "x".repeat(10_000) })) });
  for (const command of [
    { find: "items", batchSize: 300 },
    { find: "items", sort: { _id: 1 }, skip: 1, batchSize: 300 },
    { aggregate: "items", pipeline: [], cursor: { batchSize: 300 } },
  ]) {
    const { id } = await cluster.run(command);
    await cluster.run({ getMore: id, collection: "items", batchSize: 200 });
    expect(bytesHeldBy(cluster.service.cluster.cursors.get(id)?.source as object)).toBeLessThan(MEGABYTE);
  }
});

function rowOf(size: number): EncodedRows {
  const bytes = Buffer.alloc(size);
  bytes.writeInt32LE(size);
  return new EncodedRows(bytes, 1);
}

const addRow = (sorter: Sorter, row: EncodedRows): unknown => Array.from(sorter.add(row, packKeys(["key"])));

test("once idle sorts hold their share of memory, the next one goes to disk", () => {
  const sorters = range(6).map(() => new Sorter({ disk: fileDisk, allowDiskUse: true }));
  const sort = (sorter: Sorter): boolean => {
    addRow(sorter, rowOf(12 * MEGABYTE));
    Array.from(sorter.finish());
    return sorter.spilled;
  };
  expect(sorters.slice(0, 5).map(sort)).toEqual([false, false, false, true, true]);
  for (const sorter of sorters.slice(0, 5)) sorter.close();
  expect(sort(sorters[5])).toBe(false);
  sorters[5].close();
});

test("once running sorts hold their share of memory, the next one spills early", () => {
  const sorters = range(16).map(() => new Sorter({ disk: fileDisk, allowDiskUse: true }));
  const row = rowOf(14 * MEGABYTE);
  for (const sorter of sorters) addRow(sorter, row);
  expect(sorters.findIndex(({ spilled }) => spilled)).toBe(14);
  expect(sorters[15].spilled).toBe(true);
  for (const sorter of sorters) sorter.close();
  expect(GATHERING.bytes).toBe(0);
});

test("the engine keeps less of a top-k sort while idle groups fill its pool", async () => {
  const items = (await openClient()).db("app").collection("items");
  await items.insertMany(range(1500).map((_id) => ({ _id, n: -_id, pad: "x".repeat(2000) })));
  const drains = vi.spyOn(Scan.prototype, "drain");
  onTestFinished(() => drains.mockRestore());
  const drainsOfOneSort = async (): Promise<number> => {
    drains.mockClear();
    expect((await items.find().sort({ n: 1 }).limit(1400).toArray()).at(-1)?._id).toBe(100);
    return drains.mock.calls.length;
  };
  expect(await drainsOfOneSort()).toBe(1);
  const pipeline = [{ $group: { _id: "$_id", first: { $first: "$pad" }, last: { $last: "$pad" } } }];
  const cursors = range(18).map(() => items.aggregate(pipeline, { batchSize: 1 }));
  for (const cursor of cursors) await cursor.next();
  expect(await drainsOfOneSort()).toBeGreaterThan(2);
  expect(await cursors.at(-1)?.toArray()).toHaveLength(1499);
  for (const cursor of cursors) await cursor.close();
  expect(await drainsOfOneSort()).toBe(1);
});

test.each<[string, Document, number]>([
  ["groups", { $group: { _id: "$_id", pad: { $first: { $concat: ["$pad", "$pad"] } } } }, 2],
  ["windows", { $setWindowFields: { output: { pad: { $last: "$pad" } } } }, 10],
])("once idle %s hold their share of memory, the next ones go to disk", async (_, stage, fitting) => {
  const items = (await openClient()).db("app").collection("items");
  await items.insertMany(range(100).map((_id) => ({ _id, pad: String(_id).padEnd(105_000) })));
  const pool = "$group" in stage ? SORTS_AND_GROUPS : JOINS_AND_WINDOWS;
  const before = pool.bytes;
  const cursors = range(fitting + 3).map(() => items.aggregate([stage], { batchSize: 1 }));
  const held: number[] = [];
  for (const cursor of cursors) held.push((await cursor.hasNext()) ? pool.bytes - before : 0);
  expect(held[0]).toBeGreaterThan(10_000_000);
  expect((held.at(-1) as number) - held[fitting]).toBeLessThan(MEGABYTE);
  expect(await cursors.at(-1)?.toArray()).toHaveLength(100);
  for (const cursor of cursors) await cursor.close();
  await vi.waitFor(() => expect(pool.bytes).toBe(before));
});

test("a session's cursor outlasts the idle timeout, and ends when the session has gone unused", async () => {
  const clock = new ManualClock();
  const cluster = await Cluster.open({ clock });
  await cluster.run({ insert: "items", documents: range(9).map((_id) => ({ _id })) });
  const lsid = { id: new UUID() };
  const { id } = await cluster.run({ find: "items", batchSize: 1, lsid });
  const more = { getMore: id, collection: "items", batchSize: 1, lsid };
  await clock.advance(29 * 60_000);
  await cluster.run({ ping: 1, lsid });
  await clock.advance(29 * 60_000);
  expect((await cluster.run(more)).batch).toEqual([{ _id: 1 }]);
  await clock.advance(31 * 60_000);
  await expect(cluster.run(more)).rejects.toMatchObject({ code: 43 });
});
