// Streams over shards of several members, and over shards on worker threads.
import { expect, test } from "vitest";
import { replicaSet } from "../../../core/doors/testing/index.ts";
import { range, TestCluster } from "../placement/support.ts";
import { brief, drain, watch } from "./support.ts";

const UNREPLICATED = { writeConcern: { w: 1 } };

async function spread(): Promise<TestCluster> {
  const cluster = await TestCluster.forTest({ shards: 2, members: 3 });
  await cluster.client.db("app").createCollection("items", { changeStreamPreAndPostImages: { enabled: true } });
  await cluster.numbered(0, [10]);
  await cluster.admin({ moveChunk: "app.items", find: { k: 10 }, to: "shard1" });
  return cluster;
}

test("an event waits for a majority, and later events of other shards wait for it", async () => {
  const cluster = await spread();
  const items = cluster.collection();
  const stream = await watch(items);
  const set = replicaSet(cluster.client, "shard0");
  const secondaries = await set.secondaries();
  for (const member of secondaries) await set.hold(member);
  for (const k of [1, 12]) await items.insertOne({ _id: k, k }, UNREPLICATED);
  expect(await drain(stream)).toEqual([]);
  const waiting = items.watch([], { resumeAfter: stream.resumeToken, maxAwaitTimeMS: 60_000 });
  const next = waiting.next();
  await set.release(secondaries[0]);
  expect(brief([await next, await waiting.next()])).toEqual(["insert 1", "insert 12"]);
  await waiting.close();
});

test("a stream outlives a failover, with its images and without what was rolled back", async () => {
  const cluster = await spread();
  const items = cluster.collection();
  const stream = await watch(items, { fullDocumentBeforeChange: "required" });
  const set = replicaSet(cluster.client, "shard0");
  await items.insertOne({ _id: 1, k: 1 }, { writeConcern: { w: "majority" } });
  await items.deleteOne({ k: 1 }, { writeConcern: { w: "majority" } });
  await set.partition([(await set.primary()) as number]);
  await items.insertOne({ _id: 2, k: 2 }, UNREPLICATED);
  await set.failover();
  await set.heal();
  for (const k of [3, 13]) await items.insertOne({ _id: k, k });
  const events = await drain(stream);
  expect(brief(events)).toEqual(["insert 1", "delete 1", "insert 3", "insert 13"]);
  expect(events[1].fullDocumentBeforeChange).toEqual({ _id: 1, k: 1 });
});

test("shards on threads give one order", async () => {
  const cluster = await TestCluster.forTest({ threads: 2 });
  const items = cluster.collection();
  await cluster.admin({ shardCollection: "app.items", key: { _id: "hashed" } });
  const { resumeToken: resumeAfter } = await watch(items);
  const stream = items.watch([], { resumeAfter, maxAwaitTimeMS: 60_000 });
  const writing = (async () => {
    for (const _id of range(100)) await items.insertOne({ _id });
  })();
  for (const _id of range(100)) expect((await stream.next()).documentKey).toEqual({ _id });
  await writing;
  await stream.close();
});
