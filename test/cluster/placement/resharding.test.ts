import { Timestamp } from "bson";
import { expect, onTestFinished, test, vi } from "vitest";
import { Store } from "../../../bindings/engine/store.ts";
import { nextTurn } from "../../../core/base/pace.ts";
import { datasetOf } from "../../replication/requests.ts";
import { MAX, MIN, range, TestCluster } from "./support.ts";

const ns = "app.items";

test("a ranged key is cut by a sample, and indexes and options come along", async () => {
  const cluster = await TestCluster.forTest();
  const items = cluster.collection();
  await cluster.client.db("app").createCollection("items", { collation: { locale: "en", strength: 2 } });
  await cluster.admin({ shardCollection: ns, key: { k: 1 }, collation: { locale: "simple" } });
  await items.insertMany(range(900).map((k) => ({ _id: `id${k}`, k, to: { rank: (k * 7) % 900 } })));
  await items.createIndex({ colour: 1 });
  await cluster.admin({ reshardCollection: ns, key: { "to.rank": 1 }, numInitialChunks: 3 });
  expect(await cluster.layout()).toEqual([
    [MIN, 300, "shard0"],
    [300, 600, "shard1"],
    [600, MAX, "shard2"],
  ]);
  expect((await items.indexes()).map(({ name }) => name)).toEqual(["_id_", "k_1", "colour_1", "to.rank_1"]);
  expect(await items.findOne({ _id: "ID899" })).toMatchObject({ k: 899 });
  await cluster.expectSound();
});

test("zones and shardDistribution say where the new chunks go", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(90);
  await cluster.client.sh.addShardToZone("shard2", "low");
  const zones = [{ zone: "low", min: { _id: MIN }, max: { _id: 70 } }];
  await cluster.admin({ reshardCollection: ns, key: { _id: 1 }, zones, numInitialChunks: 3 });
  expect(await cluster.stored()).toEqual([20, 0, 70]);
  await expect(cluster.admin({ reshardCollection: ns, key: { k: 1 } })).rejects.toMatchObject({ code: 2 });
  const shardDistribution = [
    { shard: "shard1", min: { k: MIN }, max: { k: 5 } },
    { shard: "shard0", min: { k: 5 }, max: { k: MAX } },
  ];
  await cluster.admin({ reshardCollection: ns, key: { k: 1 }, zones: [], shardDistribution });
  expect(await cluster.stored()).toEqual([85, 5, 0]);
  expect(await cluster.collection("tags", "config").countDocuments()).toBe(0);
});

test.each([
  ["an array in the new key", [{ _id: 1, k: 1, j: [1] }], 61],
  [
    "one _id twice on a recipient",
    [
      { _id: 1, k: 1, j: 1 },
      { _id: 1, k: 9, j: 1 },
    ],
    11000,
  ],
])("%s stops it, and the collection stays as it was", async (_title, documents, code) => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(0, [5]);
  await cluster.admin({ moveChunk: ns, find: { k: 5 }, to: "shard1", _waitForDelete: true });
  await cluster.collection().insertMany(documents);
  await expect(cluster.admin({ reshardCollection: ns, key: { j: "hashed" } })).rejects.toMatchObject({ code });
  expect(await cluster.collection().find().sort({ k: 1 }).toArray()).toEqual(documents);
  await cluster.expectSound();
});

test("orphans are not copied, and it can be aborted", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(3000, [1000]);
  await cluster.admin({ moveChunk: ns, find: { k: 1000 }, to: "shard1" });
  await cluster.collection().deleteMany({ k: { $gte: 2500 } });
  const command = { reshardCollection: ns, key: { k: "hashed" } };
  const aborted = expect(cluster.admin(command)).rejects.toMatchObject({ codeName: "ReshardCollectionAborted" });
  await cluster.admin({ abortReshardCollection: ns });
  await aborted;
  await cluster.admin(command);
  expect(await cluster.collection().countDocuments()).toBe(2500);
  await cluster.expectSound();
});

test("a unique value that changes hands during the copy is no conflict, and a new collection comes along", async () => {
  const cluster = await TestCluster.forTest();
  const seats = cluster.collection("seats");
  await seats.createIndex({ seat: 1 }, { unique: true });
  await seats.insertMany(range(20_000).map((seat) => ({ _id: seat, seat })));
  await cluster.client.db("app").createCollection("first", { viewOn: "seats", pipeline: [{ $limit: 1 }] });
  let isMoving = true;
  let turns = 0;
  const swap = async (): Promise<void> => {
    for (; isMoving; turns++) {
      await seats.updateOne({ _id: turns }, { $set: { seat: -1 - turns } });
      await seats.updateOne({ _id: 19_999 - turns }, { $set: { seat: turns } });
      await cluster.collection("late").insertOne({ _id: turns });
      await nextTurn();
    }
  };
  await Promise.all([cluster.admin({ movePrimary: "app", to: "shard2" }).finally(() => (isMoving = false)), swap()]);
  expect([await cluster.stored("seats"), await cluster.stored("late")]).toEqual([
    [0, 0, 20_000],
    [0, 0, turns],
  ]);
  expect(await seats.countDocuments({ seat: { $lt: 0 } })).toBe(turns);
  expect(await cluster.collection("first").countDocuments()).toBe(1);
});

test("a capped collection keeps its order, and an empty timestamp its value", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.client.db("app").createCollection("items", { capped: true, size: 4096, max: 3 });
  const at = new Timestamp({ t: 0, i: 0 });
  const documents = [9, 2, 7, 4].map((_id) => ({ _id, at }));
  await cluster.client.db("app").command({ insert: "items", documents, bypassEmptyTsReplacement: true });
  await cluster.admin({ movePrimary: "app", to: "shard1" });
  await cluster.collection().insertOne({ _id: 1 });
  expect(await cluster.collection().find().toArray()).toEqual([{ _id: 7, at }, { _id: 4, at }, { _id: 1 }]);
});

test("off its primary shard, an unsharded collection still acts as one", async () => {
  const cluster = await TestCluster.forTest();
  const { sh } = cluster.client;
  await cluster.numbered(10, [5]);
  await sh.unshardCollection(ns, "shard2");
  const items = cluster.collection();
  await items.createIndex({ email: 1 }, { unique: true, sparse: true });
  await items.updateMany({ email: "a" }, { $set: { k: 10 } }, { upsert: true });
  await items.updateOne({ k: 1 }, { $set: { k: [1] } });
  await expect(sh.splitAt(ns, { _id: 1 })).rejects.toMatchObject({ code: 118 });
  expect(await sh.getShardedDataDistribution().toArray()).toEqual([]);
  const stage = { $listClusterCatalog: { shards: true, tracked: true } };
  const catalog = await cluster.client.db("app").aggregate([stage]).toArray();
  expect(catalog).toMatchObject([{ ns, sharded: false, tracked: true, shards: ["shard2"] }]);
  await items.rename("renamed");
  expect(await cluster.stored("renamed")).toEqual([0, 0, 11]);
  await sh.moveCollection("app.renamed", "shard0");
  expect([await cluster.stored("renamed"), await cluster.chunks("renamed")]).toEqual([[11, 0, 0], []]);
  await sh.moveCollection("app.renamed", "shard1");
  await cluster.collection("renamed").drop();
  expect([await cluster.stored("renamed"), await cluster.chunks("renamed")]).toEqual([[0, 0, 0], []]);
});

test("orphans from before a refinement stay hidden, and go in time", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(20, [10]);
  await cluster.admin({ moveChunk: ns, find: { k: 10 }, to: "shard1" });
  await cluster.collection().createIndex({ k: 1, _id: 1 });
  await cluster.client.sh.refineCollectionShardKey(ns, { k: 1, _id: 1 });
  expect(await cluster.collection().countDocuments()).toBe(20);
  const [deletion] = await cluster.shards[0].send({ kind: "listRangeDeletions" });
  await cluster.shards[0].send({ kind: "readyRangeDeletion", id: deletion.id, immediate: true });
  await cluster.expectSound();
});

test("it takes no snapshot of a donor, which would keep every replaced page until it ends", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(100);
  const snapshot = vi.spyOn(Store.prototype, "snapshot");
  onTestFinished(() => snapshot.mockRestore());
  const donor = datasetOf(cluster.shards[0]).store;
  const shardDistribution = [{ shard: "shard1", min: { _id: MIN }, max: { _id: MAX } }];
  await cluster.admin({ reshardCollection: ns, key: { _id: 1 }, shardDistribution });
  expect(await cluster.stored()).toEqual([0, 100, 0]);
  expect(snapshot.mock.contexts.includes(donor)).toBe(false);
  await cluster.admin({ moveChunk: ns, find: { _id: 0 }, to: "shard0" });
  expect(snapshot.mock.contexts.includes(datasetOf(cluster.shards[1]).store)).toBe(true);
});
