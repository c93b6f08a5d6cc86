import { type Document, Long, Timestamp, UUID } from "bson";
import { MongoClient } from "mongodb";
import { describe, expect, onTestFinished, test } from "vitest";
import { nextTurn } from "../../core/base/pace.ts";
import { replicaSet } from "../../core/doors/testing/index.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";
import { Cluster, range } from "../cluster/router/cluster.ts";
import { type Item, idsIn, setUp } from "./support.ts";

const ALONE = { writeConcern: { w: 1 } };

async function isPending(promise: Promise<unknown>): Promise<boolean> {
  const waited = nextTurn().then(nextTurn).then(nextTurn);
  return Promise.race([promise.then(() => false), waited.then(() => true)]);
}

describe("commitQuorum", () => {
  test.each([
    [0, false],
    [2, false],
    ["majority", false],
    [3, true],
    ["votingMembers", true],
  ])("%j waits for a member that lags: %s", async (commitQuorum, waits) => {
    const { items, set, on } = await setUp();
    await items.insertOne({ _id: 1 });
    await set.hold(2);
    const built = items.createIndex({ a: 1 }, { commitQuorum });
    if (waits) expect(await isPending(built)).toBe(true);
    else await built;
    await set.release(2);
    await built;
    if (waits) expect(await on(2).indexExists("a_1")).toBe(true);
  });

  test.each([
    [4, 278],
    ["nowhere", 79],
    [-1, 9],
    [51, 9],
    ["", 9],
    [true, 14],
  ])("%j fails with %i, and builds nothing", async (commitQuorum, code) => {
    const { items } = await setUp();
    await items.insertOne({ _id: 1 });
    await expect(items.createIndex({ a: 1 }, { commitQuorum })).rejects.toMatchObject({ code });
    expect(await items.indexExists("a_1")).toBe(false);
  });
});

// The clock stands still, so a wait that only a timeout ends would hang.
describe.each(["shard0", "shard1"])("closing ends a migration", { timeout: 5000 }, (shard) => {
  test.each(["has no primary", "is locked"])(`while ${shard} %s`, async (trouble) => {
    const { client, items } = await setUp({ shards: 2, members: 3 });
    const admin = client.db("admin");
    await admin.command({ enableSharding: "app", primaryShard: "shard0" });
    await admin.command({ shardCollection: "app.items", key: { _id: 1 } });
    await items.insertOne({ _id: 1 });
    if (trouble === "is locked") await client.member(shard, 0).db("admin").command({ fsync: 1, lock: true });
    else for (const member of [0, 1]) await replicaSet(client, shard).stop(member);
    const moved = admin.command({ moveChunk: "app.items", find: { _id: 1 }, to: "shard1" }).catch((error) => error);
    expect(await isPending(moved)).toBe(true);
    await client.close();
    expect(await moved).toBeInstanceOf(Error);
  });
});

describe("reads", () => {
  test("a session's read on a secondary waits for its write", async () => {
    const { client, set, items } = await setUp({ members: 2 });
    await set.hold(1);
    const session = client.startSession();
    await items.insertOne({ _id: 1 }, { ...ALONE, session });
    const reading = idsIn(items, { readPreference: "secondary", session });
    expect(await isPending(reading)).toBe(true);
    await set.release(1);
    expect(await reading).toEqual([1]);
  });

  test("a secondary does not serve a range that it has yet to receive", async () => {
    const { client, set, items } = await setUp({ shards: 2, members: 3 });
    await client.sh.enableSharding("app", "shard1");
    await client.sh.shardCollection("app.items", { _id: 1 });
    await items.insertMany(range(4).map((_id) => ({ _id })));
    await set.hold(2);
    await client.sh.moveChunk("app.items", { _id: 0 }, "shard0");
    for (const _turn of range(4)) expect(await idsIn(items, { readPreference: "secondary" })).toEqual(range(4));
  });

  test("a majority cursor keeps its moment, and a linearizable read needs a majority", async () => {
    const { set, items } = await setUp();
    await items.insertMany(range(4).map((_id) => ({ _id })));
    const cursor = items.find({}, { readConcern: { level: "majority" }, batchSize: 1 });
    await cursor.next();
    await set.partition([0]);
    await items.deleteMany({}, ALONE);
    expect(await cursor.toArray()).toHaveLength(3);
    const reading = idsIn(items, { readConcern: { level: "linearizable" } });
    expect(await isPending(reading)).toBe(true);
    await set.heal();
    expect(await reading).toEqual([]);
  });

  test("the default concerns apply where none is given, and are kept", async () => {
    const directory = scratchDirectory();
    const first = await setUp({ members: 2 }, directory);
    const defaults = { defaultWriteConcern: { w: 1 }, defaultReadConcern: { level: "majority" } };
    await first.client.db("admin").command({ setDefaultRWConcern: 1, ...defaults });
    await first.client.close();
    const { client, set, items } = await setUp({}, directory);
    expect(await client.db("admin").command({ getDefaultRWConcern: 1 })).toMatchObject(defaults);
    await set.hold(1);
    await items.insertOne({ _id: 1 });
    expect([await idsIn(items), await idsIn(items, { readConcern: { level: "local" } })]).toEqual([[], [1]]);
  });
});

describe("fsync", () => {
  test.each([1, 2])("a lock holds writes back and lets reads through, with %i member(s)", async (members) => {
    const { client, clock, items } = await setUp({ members });
    const admin = client.db("admin");
    await items.insertOne({ _id: 1 });
    expect(await admin.command({ fsync: 1, lock: true })).toMatchObject({ lockCount: 1 });
    const writing = items.insertOne({ _id: 2 });
    const late = expect(items.deleteMany({}, { maxTimeMS: 5 })).rejects.toMatchObject({ code: 50 });
    await clock.advance(10);
    await late;
    expect([await isPending(writing), await idsIn(items)]).toEqual([true, [1]]);
    await admin.command({ fsyncUnlock: 1 });
    await writing;
    await expect(admin.command({ fsyncUnlock: 1 })).rejects.toMatchObject({ code: 20 });
    await admin.command({ fsync: 1, lock: true });
    const interrupted = expect(items.insertOne({ _id: 3 })).rejects.toThrow();
    await client.close();
    await interrupted;
  });
});

describe("retryable writes", () => {
  test.each<Document>([
    { insert: "items", documents: range(20).map((n) => ({ k: n + 100 })) },
    {
      insert: "items",
      documents: [
        { _id: 50, k: 50 },
        { _id: 1, k: 1 },
        { _id: 51, k: 51 },
      ],
      ordered: false,
    },
    { update: "items", updates: [1, 2, 99].map((k) => ({ q: { k }, u: { $inc: { n: 1 } }, upsert: true })) },
    {
      delete: "items",
      deletes: [
        { q: {}, limit: 1 },
        { q: {}, limit: 1 },
      ],
    },
    { findAndModify: "items", query: { k: 1 }, update: { $inc: { n: 1 } }, new: true, fields: { n: 1 } },
    { findAndModify: "items", query: { k: 77 }, update: { $inc: { n: 1 } }, new: true, upsert: true },
    { findAndModify: "items", query: {}, sort: { k: -1 }, remove: true },
  ])("%j gives its first answer again after a restart and a failover", async (write) => {
    const directory = scratchDirectory();
    const command = { ...write, lsid: { id: new UUID() }, txnNumber: Long.ONE };
    const send = async (cluster: Cluster): Promise<unknown[]> => {
      const reply = await cluster.run(command);
      for (const name of ["$clusterTime", "operationTime", "retriedStmtId", "retriedStmtIds"]) delete reply[name];
      return [reply, await cluster.all({ find: "items", sort: { k: 1 } })];
    };
    const first = await Cluster.open({ directory, shards: 2, members: 2 });
    await first.run({ shardCollection: "app.items", key: { k: "hashed" } }, "admin");
    await first.run({ insert: "items", documents: range(5).map((k) => ({ _id: k, k })) });
    const outcome = await send(first);
    expect(await send(first)).toEqual(outcome);
    await first.service.close();
    const second = await Cluster.open({ directory });
    for (const shard of ["shard0", "shard1"]) await second.on(shard).run({ replSetStepDown: 60 }, "admin");
    expect(await send(second)).toEqual(outcome);
  });

  test("one that only a stopped member has is not applied again when that member is elected", async () => {
    const directory = scratchDirectory();
    const updates = [{ q: { _id: 1 }, u: { $inc: { n: 1 } }, upsert: true }];
    const command = { update: "items", updates, lsid: { id: new UUID() }, txnNumber: Long.ONE, ...ALONE };
    const first = await Cluster.open({ directory, members: 2 });
    await first.run(command);
    await first.service.close();
    const cluster = await Cluster.open({ directory });
    const [shard] = cluster.service.topology.shards;
    for (const member of [0, 1]) await shard.send({ kind: "control", control: { kind: "crash", member } });
    const retry = expect(cluster.run(command)).rejects.toMatchObject({ labels: ["RetryableWriteError"] });
    for (const member of [0, 1]) await shard.send({ kind: "control", control: { kind: "restart", member } });
    await shard.send({ kind: "control", control: { kind: "elect" } });
    await retry;
    expect(await cluster.run(command)).toMatchObject({ n: 1 });
    expect(await cluster.all({ find: "items" })).toEqual([{ _id: 1, n: 1 }]);
  });

  test("one that was rolled back is applied by its retry, once", async () => {
    const { set, items } = await setUp();
    await items.insertOne({ _id: 1, n: 0 });
    await set.partition([0]);
    const writing = items.updateOne({ _id: 1 }, { $inc: { n: 1 } });
    await set.elect();
    await set.heal();
    expect(await writing).toMatchObject({ modifiedCount: 1 });
    expect(await items.findOne()).toEqual({ _id: 1, n: 1 });
  });
});

test("the official driver follows a replica set through a failover", async () => {
  const { client, set, on } = await setUp();
  const { uri } = await client.listen({ port: 0 });
  const driver = await MongoClient.connect(uri, { replicaSet: "shard0", minHeartbeatFrequencyMS: 10 });
  onTestFinished(() => driver.close());
  const items = driver.db("app").collection<Item>("items");
  await items.insertOne({ _id: 1 });
  await set.failover();
  await items.insertOne({ _id: 2 });
  await driver.withSession((session) => session.withTransaction(() => items.insertOne({ _id: 3 }, { session })));
  expect(await items.countDocuments({}, { readPreference: "secondary" })).toBe(3);
  for (const write of [() => on(2).drop(), () => on(2).createIndex({ a: 1 }), () => on(2).rename("b")]) {
    await expect(write()).rejects.toMatchObject({ code: 10107 });
  }
});

test.each([
  [new Timestamp({ t: 2 ** 32 - 1, i: 1 }), 72],
  [new Timestamp({ t: 0, i: 0 }), 72],
  [5, 14],
])("the afterClusterTime %o fails with %i", async (afterClusterTime, code) => {
  const { client } = await setUp({});
  const read = client.db("app").command({ find: "items", readConcern: { afterClusterTime } });
  await expect(read).rejects.toMatchObject({ code });
});

test("a session reads on in a cluster that has not reached the time which it brings along", async () => {
  const { client, items } = await setUp({});
  const session = client.startSession();
  const clusterTime = new Timestamp({ t: 2 ** 32 - 1, i: 1 });
  session.advanceClusterTime({ clusterTime });
  session.advanceOperationTime(clusterTime);
  expect(await items.countDocuments({}, { session })).toBe(0);
});
