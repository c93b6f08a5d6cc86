// What a stream survives, and when it says that it cannot.
import { Timestamp } from "bson";
import { expect, onTestFinished, test } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import { open } from "../../../core/doors/index.ts";
import { failure } from "../../doors/api/doors.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { ManualClock, range, TestCluster, until } from "../placement/support.ts";
import { brief, drain, streamOf, watch } from "./support.ts";

const HISTORY_LOST = 286;

async function removeShard(cluster: TestCluster, name: string): Promise<void> {
  await until(async () => (await cluster.admin({ removeShard: name })).state === "completed");
}

test("a bare open keeps no oplog until a stream needs one, and says so", async () => {
  const client = await open();
  onTestFinished(() => client.close());
  const items = client.db("app").collection<{ _id: number }>("items");
  await items.insertOne({ _id: 1 });
  expect(await client.db("local").listCollections({ name: "oplog.rs" }).toArray()).toEqual([]);
  const stream = await watch(items);
  await items.insertOne({ _id: 2 });
  await client.db("new").collection<{ _id: number }>("items").insertOne({ _id: 3 });
  expect(brief(await drain(stream))).toEqual(["insert 2"]);
  const early = { startAtOperationTime: new Timestamp({ t: 1, i: 0 }) };
  expect((await failure(streamOf(items, early).next())).code).toBe(HISTORY_LOST);
  expect(brief(await drain(streamOf(client.db("new"), early)))).toEqual(["insert 3"]);
});

test("a waiting stream wakes on a write though no time passes", async () => {
  const cluster = await TestCluster.forTest({ clock: new ManualClock() });
  await cluster.admin({ shardCollection: "app.items", key: { _id: "hashed" } });
  const stream = cluster.collection().watch();
  for (const _id of range(6)) {
    const next = stream.next();
    await until(() => cluster.service.cluster.router.operations.all().some(({ command }) => command.has("getMore")));
    await cluster.collection("other").insertOne({ _id });
    await nextTurn();
    await cluster.collection().insertOne({ _id });
    expect((await next).documentKey).toEqual({ _id });
  }
});

test("closing a waiting stream leaves no timer that holds the process", async () => {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  const stream = cluster.collection().watch([], { maxAwaitTimeMS: 123_456 });
  const waits = (): number => [...clock.timers].filter(({ dueMs }) => dueMs === clock.now() + 123_456).length;
  const waiting = stream.hasNext();
  await until(() => waits() > 0);
  await stream.close();
  expect(await waiting).toBe(false);
  await until(() => waits() === 0);
});

test("tokens work after a power cut within the same second, and what was seen is kept", async () => {
  const options = { directory: "/data", shards: 2, clock: new ManualClock() };
  const disk = new FaultyDisk(1);
  const before = await TestCluster.open({ ...options, disk });
  const stream = await watch(before.collection(), { maxAwaitTimeMS: 0 });
  await before.collection().insertOne({ _id: 1 }, { writeConcern: { w: 1, j: false } });
  const [event] = await drain(stream);
  await before.collection("other").insertMany(range(5).map((_id) => ({ _id })));
  await drain(stream);
  const tokens = [event._id, stream.resumeToken];
  const next = disk.restart();
  await before.close();
  const after = await TestCluster.open({ ...options, disk: next });
  onTestFinished(() => after.close());
  await after.collection().insertOne({ _id: 2 });
  expect(await after.collection().countDocuments()).toBe(2);
  for (const resumeAfter of tokens) {
    expect(brief(await drain(streamOf(after.collection(), { resumeAfter, maxAwaitTimeMS: 0 })))).toEqual(["insert 2"]);
  }
});

test("a token older than the oplog is an error, for an open stream too", async () => {
  const cluster = await TestCluster.forTest({ setParameter: { oplogSizeMB: 1 } });
  const items = cluster.collection();
  const stream = await watch(items);
  const resumeAfter = stream.resumeToken;
  await items.insertMany(range(30).map((_id) => ({ _id, text: "x".repeat(100_000) })));
  expect((await failure(stream.next())).code).toBe(HISTORY_LOST);
  expect((await failure(streamOf(items, { resumeAfter }).next())).code).toBe(HISTORY_LOST);
});

test("moving data makes no events, even expanded ones", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(20, [10]);
  await cluster.collection("plain").insertOne({ _id: 0 });
  const stream = await watch(cluster.client, { showExpandedEvents: true });
  await cluster.admin({ moveChunk: "app.items", find: { k: 10 }, to: "shard1", _waitForDelete: true });
  await cluster.admin({ movePrimary: "app", to: "shard2" });
  await cluster.admin({ moveCollection: "app.plain", toShard: "shard1" });
  await cluster.admin({ reshardCollection: "app.items", key: { _id: "hashed" } });
  await cluster.admin({ unshardCollection: "app.items" });
  await cluster.collection("plain").insertOne({ _id: 1 });
  expect(brief(await drain(stream))).toEqual(["reshardCollection items", "insert 1"]);
});

test("an added shard's events are kept from its start, and a removed shard's are known to be gone", async () => {
  const cluster = await TestCluster.forTest({ shards: 1 });
  const items = cluster.collection();
  await cluster.numbered(0, [10]);
  const live = await watch(items);
  const start = { resumeAfter: live.resumeToken };
  const { shardAdded } = await cluster.admin({ addShard: "shard1" });
  await cluster.admin({ moveChunk: "app.items", find: { k: 10 }, to: shardAdded, _waitForDelete: true });
  for (const k of [11, 1, 12]) await items.insertOne({ _id: k, k });
  const events = await drain(live);
  expect(brief(events)).toEqual(["insert 11", "insert 1", "insert 12"]);
  expect(await drain(streamOf(items, start))).toEqual(events);

  await cluster.admin({ moveChunk: "app.items", find: { k: 10 }, to: "shard0", _waitForDelete: true });
  await removeShard(cluster, shardAdded);
  await items.insertOne({ _id: 13, k: 13 });
  expect(brief(await drain(live))).toEqual(["insert 13"]);
  expect(brief(await drain(streamOf(items, { resumeAfter: events[2]._id })))).toEqual(["insert 13"]);
  expect((await failure(streamOf(items, { resumeAfter: events[1]._id }).next())).code).toBe(HISTORY_LOST);
});
