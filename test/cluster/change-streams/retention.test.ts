// What the shards keep for a stream beyond their oplogs, and what streams cost the writes that they do not watch.

import type { Document } from "bson";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { View } from "../../../bindings/engine/view.ts";
import { nextTurn } from "../../../core/base/pace.ts";
import { replicaSet } from "../../../core/doors/testing/index.ts";
import { MemberLog } from "../../../core/replication/member-log.ts";
import { failure } from "../../doors/api/doors.ts";
import { datasetOf } from "../../replication/requests.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { ManualClock, range, TestCluster, until } from "../placement/support.ts";
import { brief, drain, streamOf, watch } from "./support.ts";

const HISTORY_LOST = 286;
const SMALL_OPLOG = { setParameter: { oplogSizeMB: 1 } };
const TEXT = "x".repeat(100_000);
/** Three times what the oplog holds. */
const LARGE: Document[] = range(30).map((_id) => ({ _id, text: TEXT }));

async function initialSyncs(cluster: TestCluster): Promise<number[]> {
  const sets = await Promise.all(cluster.shards.map((shard) => shard.send({ kind: "describeSet" })));
  return sets.flatMap(({ members }) => members.map((member) => member.initialSyncs));
}

const MOVES: Record<string, Document> = {
  moveChunk: { moveChunk: "big.items", find: { _id: 0 }, to: "shard1", _waitForDelete: true },
  reshardCollection: { reshardCollection: "big.items", key: { _id: "hashed" } },
  movePrimary: { movePrimary: "big", to: "shard1" },
};

/** `app.items` is on shard1, to which each of the moves brings more than its oplog holds. */
async function prepareMove(cluster: TestCluster): Promise<void> {
  await cluster.admin({ movePrimary: "app", to: "shard1" });
  await cluster.admin({ enableSharding: "big", primaryShard: "shard0" });
  await cluster.admin({ shardCollection: "big.items", key: { _id: 1 } });
  for (const name of ["items", "plain"]) await cluster.collection(name, "big").insertMany(LARGE);
}

describe.each([1, 3])("with %i member(s)", (members) => {
  const open = (): Promise<TestCluster> => TestCluster.forTest({ shards: 2, members, ...SMALL_OPLOG });

  test.each(Object.keys(MOVES))("a stream and a token outlast a large %s", async (name) => {
    const cluster = await open();
    await prepareMove(cluster);
    const items = cluster.collection();
    const [stream, closed] = [await watch(items), await watch(cluster.client)];
    const resumeAfter = closed.resumeToken;
    await closed.close();
    await items.insertOne({ _id: 1 });
    await cluster.admin(MOVES[name]);
    await items.insertOne({ _id: 2 });
    expect(brief(await drain(stream))).toEqual(["insert 1", "insert 2"]);
    expect(brief(await drain(streamOf(cluster.client, { resumeAfter })))).toEqual(["insert 1", "insert 2"]);
  });

  test("an idle stream outlasts large writes that it does not watch", async () => {
    const cluster = await open();
    const items = cluster.collection();
    const stream = await watch(items);
    for (const _id of range(3)) {
      await items.insertOne({ _id });
      await cluster.collection(`other${_id}`).insertMany(LARGE);
    }
    await items.drop();
    await cluster.collection("other").insertMany(LARGE);
    if (members > 1) await replicaSet(cluster.client, "shard0").failover();
    expect(brief(await drain(stream))).toEqual(["insert 0", "insert 1", "insert 2", "drop items", "invalidate"]);
  });

  test("an idle stream and the secondaries outlast a transaction that is larger than the oplog", async () => {
    const cluster = await open();
    const items = cluster.collection();
    await cluster.admin({ shardCollection: "app.items", key: { _id: "hashed" } });
    const stream = await watch(items);
    const syncs = await initialSyncs(cluster);
    await items.insertOne({ _id: "before" });
    await cluster.client.withSession((session) => session.withTransaction(() => items.insertMany(LARGE, { session })));
    await items.insertOne({ _id: "after" });
    expect(await drain(stream)).toHaveLength(LARGE.length + 2);
    expect(await initialSyncs(cluster)).toEqual(syncs);
  });

  test("a stream that is being read and the secondaries outlast a write that is larger than the oplog", async () => {
    const cluster = await open();
    const items = cluster.collection();
    const stream = await watch(items, { batchSize: 1 });
    const syncs = await initialSyncs(cluster);
    await items.insertOne({ _id: "first" });
    await stream.next();
    await items.insertMany(LARGE, { writeConcern: { w: 1 } });
    expect((await drain(stream)).map(({ documentKey }) => documentKey._id)).toEqual(range(LARGE.length));
    expect(await initialSyncs(cluster)).toEqual(syncs);
  });
});

test("a token outlasts a large move and a restart", async () => {
  const disk = new FaultyDisk(1);
  const options = { directory: "/data", shards: 2, ...SMALL_OPLOG };
  const before = await TestCluster.forTest({ ...options, disk });
  await prepareMove(before);
  const resumeAfter = (await watch(before.collection())).resumeToken;
  await before.collection().insertOne({ _id: 1 });
  await before.admin(MOVES.moveChunk);
  await before.close();
  const after = await TestCluster.open({ ...options, disk: disk.restart() });
  onTestFinished(() => after.close());
  expect(brief(await drain(streamOf(after.collection(), { resumeAfter })))).toEqual(["insert 1"]);
});

test("an idle stream outlasts the draining and the removal of a shard", async () => {
  const cluster = await TestCluster.forTest({ shards: 2, ...SMALL_OPLOG });
  await prepareMove(cluster);
  await cluster.admin({ movePrimary: "app", to: "shard0" });
  const stream = await watch(cluster.collection());
  for (const to of ["shard1", "shard0"]) await cluster.admin({ ...MOVES.moveChunk, to });
  await until(async () => (await cluster.admin({ removeShard: "shard1" })).state === "completed");
  await cluster.collection().insertOne({ _id: 1 });
  expect(brief(await drain(stream))).toEqual(["insert 1"]);
});

test.each(["abandoned", "closed"])("nothing stays stored for a stream that is %s", async (fate) => {
  const cluster = await TestCluster.forTest({ shards: 1, ...SMALL_OPLOG });
  const items = cluster.collection();
  const stream = await watch(items);
  await items.insertMany(LARGE.slice(0, 5));
  await cluster.collection("other").insertMany(LARGE);
  const dataset = datasetOf(cluster.shards[0]);
  const keptBytes = (): number => dataset.view.stats(dataset.systemTree("archived events") as number).valueBytes;
  expect(keptBytes()).toBeGreaterThan(5 * TEXT.length);
  await (fate === "closed" ? stream.close() : items.insertMany(LARGE.slice(5)));
  expect(keptBytes()).toBe(0);
  if (fate === "abandoned") expect((await failure(stream.next())).code).toBe(HISTORY_LOST);
});

test("the oplogs of a cluster in memory share one budget", async () => {
  const members = 7;
  const cluster = await TestCluster.forTest({ shards: 4, members });
  for (const _ of range(4)) {
    await cluster.collection().insertMany(LARGE);
    await cluster.collection().drop();
  }
  await replicaSet(cluster.client, "shard0").settle();
  let bytes = 0;
  for (const member of range(members)) {
    bytes += (await cluster.client.member("shard0", member).db("local").command({ collStats: "oplog.rs" })).size;
  }
  // The idle shards leave their shares to the busy one.
  expect(bytes / 2 ** 20).toBeGreaterThan(60);
  expect(bytes / 2 ** 20).toBeLessThanOrEqual(64);
});

test.each([1, 3])("with %i member(s), a write wakes and delays no stream that does not watch it", async (members) => {
  const cluster = await TestCluster.forTest({ shards: 1, members, clock: new ManualClock() });
  const streams = range(5).map((number) => cluster.collection(`watched${number}`).watch());
  const events = streams.map((stream) => stream.next());
  const getMores = (): unknown[] =>
    cluster.service.cluster.router.operations.all().filter(({ command }) => command.has("getMore"));
  await until(() => getMores().length === streams.length);
  for (const _ of range(5)) await nextTurn();
  const reads = vi.spyOn(MemberLog.prototype, "readEvents");
  const pages = vi.spyOn(View.prototype, "readEntries");
  onTestFinished(() => void vi.restoreAllMocks());
  await cluster.collection("other").insertMany(range(1000).map((_id) => ({ _id })));
  for (const _ of range(5)) await nextTurn();
  expect(reads).not.toHaveBeenCalled();

  pages.mockClear();
  for (const number of range(5)) await cluster.collection(`watched${number}`).insertOne({ _id: number });
  expect(brief(await Promise.all(events))).toEqual(range(5).map((number) => `insert ${number}`));
  expect(pages.mock.results.flatMap(({ value }) => value).length).toBeLessThan(100);
});

test("converting to a capped collection shows only a rename", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.collection().insertOne({ _id: 1 });
  const stream = await watch(cluster.client);
  await cluster.client.db("app").command({ convertToCapped: "items", size: 4096 });
  expect((await drain(stream)).map(({ operationType }) => operationType)).toEqual(["rename"]);
});
