import { expect, test } from "vitest";
import { doc } from "../../../core/base/values.ts";
import { msUntilWindow } from "../../../core/cluster/config/settings.ts";
import { MAX, ManualClock, MIN, range, TestCluster, until } from "./support.ts";

const ns = "app.items";
const HOUR_MS = 3_600_000;
const PADDING = "x".repeat(100_000);

async function balanced(cluster: TestCluster): Promise<void> {
  await cluster.admin({ balancerStart: 1 });
  await until(async () => (await cluster.admin({ balancerCollectionStatus: ns })).balancerCompliant);
  await cluster.admin({ balancerStop: 1 });
}

test("it makes no rounds while nothing happens, and writes wake it", async () => {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  const { balancer } = cluster.service.cluster.placement;
  await cluster.numbered(10);
  await cluster.admin({ configureCollectionBalancing: ns, chunkSize: 1 });
  await cluster.admin({ balancerStart: 1 });
  await clock.advance(HOUR_MS);
  const { rounds } = balancer;
  for (const _ of range(5)) await clock.advance(HOUR_MS);
  await cluster.collection().find().toArray();
  expect(balancer.rounds).toBe(rounds);

  await cluster.collection().insertMany(range(50).map((k) => ({ k, padding: PADDING })));
  await clock.advance(10_000);
  await until(async () => (await cluster.stored()).every((count) => count > 0));
});

test("a range of unusually large documents is split further, not marked as jumbo", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(50, [], PADDING);
  await cluster.collection().insertMany(range(2000).map((n) => ({ k: 50 + n })));
  await cluster.admin({ configureCollectionBalancing: ns, chunkSize: 1 });
  await balanced(cluster);
  expect((await cluster.chunks()).filter(({ jumbo }) => jumbo)).toEqual([]);
  expect((await cluster.chunks())[0].shard).not.toBe("shard0");
});

test("it starts when its window opens", async () => {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  const { sh } = cluster.client;
  await cluster.numbered(1);
  await sh.addShardToZone("shard2", "far");
  await sh.updateZoneKeyRange(ns, { k: MIN }, { k: MAX }, "far");
  const activeWindow = { start: "23:00", stop: "6:00" };
  await cluster.collection("settings", "config").updateOne({ _id: "balancer" }, { $set: { activeWindow } });
  await sh.startBalancer();
  await clock.advance(10 * HOUR_MS);
  expect(await cluster.layout()).toEqual([[MIN, MAX, "shard0"]]);
  await clock.advance(HOUR_MS);
  await until(async () => (await cluster.chunks())[0].shard === "shard2");
});

test.each([
  ["9:00", "17:00", 0],
  ["13:30", "17:00", 1.5],
  ["23:00", "12:00", 0],
  ["23:00", "6:00", 11],
  ["noon", "6:00", 0],
])("at noon, the window from %s to %s opens in %d hours", (start, stop, hours) => {
  const noon = new Date(2030, 0, 1, 12).getTime();
  expect(msUntilWindow(doc({ activeWindow: { start, stop } }), noon)).toBe(hours * HOUR_MS);
});

test("the auto-merger joins settled neighbours, but not across a zone's bound or when it is off", async () => {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  const { sh } = cluster.client;
  await cluster.numbered(10, [2, 4, 6, 8]);
  await sh.addShardToZone("shard0", "high");
  await sh.updateZoneKeyRange(ns, { k: 6 }, { k: MAX }, "high");
  await cluster.admin({ mergeAllChunksOnShard: ns, shard: "shard0" });
  await sh.disableAutoMerger(ns);
  await sh.startBalancer();
  await clock.advance(2 * HOUR_MS);
  expect(await cluster.chunks()).toHaveLength(5);
  await sh.enableAutoMerger(ns);
  await clock.advance(HOUR_MS);
  await until(async () => (await cluster.chunks()).length < 5);
  expect(await cluster.layout()).toEqual([
    [MIN, 6, "shard0"],
    [6, MAX, "shard0"],
  ]);
});

test("users may switch balancing in config.collections, and change nothing else there", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(1);
  await cluster.client.sh.disableBalancing(ns);
  await cluster.admin({ configureCollectionBalancing: ns, chunkSize: 4 });
  const collections = cluster.collection("collections", "config");
  await expect(collections.updateOne({ _id: ns }, { $set: { key: { a: 1 } } })).rejects.toMatchObject({ code: 20 });
  await expect(collections.replaceOne({ _id: ns }, { noBalance: true })).rejects.toMatchObject({ code: 20 });
  expect(await collections.findOne({ _id: ns })).toMatchObject({ key: { k: 1 }, noBalance: true });
});

test("presplitHashedZones gives each shard of a zone an equal part of its hashes", async () => {
  const cluster = await TestCluster.forTest();
  const { sh } = cluster.client;
  for (const shard of ["shard1", "shard2"]) await sh.addShardToZone(shard, "eu");
  await sh.updateZoneKeyRange(ns, { region: "eu", user: MIN }, { region: "ev", user: MIN }, "eu");
  await sh.shardCollection(ns, { region: 1, user: "hashed" }, { presplitHashedZones: true });
  const inZone = (await cluster.chunks()).filter(({ min }) => min.region === "eu");
  expect(inZone.map(({ min, shard }) => [min.user, shard])).toEqual([
    [MIN, "shard1"],
    [0, "shard2"],
  ]);
  await cluster.collection().insertMany(range(100).map((user) => ({ region: "eu", user })));
  const [outside, ...inside] = await cluster.stored();
  expect([outside, Math.min(...inside) > 30]).toEqual([0, true]);
});

test("a new shard gets its share, and a drained one goes", async () => {
  const cluster = await TestCluster.forTest({ shards: 1 });
  const { sh } = cluster.client;
  await cluster.numbered(60, [], PADDING);
  await cluster.collection("plain").insertOne({ _id: 1 });
  await cluster.admin({ configureCollectionBalancing: ns, chunkSize: 1 });
  await expect(sh.removeShard("shard0")).rejects.toMatchObject({ code: 20 });
  expect(await sh.addShard()).toMatchObject({ shardAdded: "shard1" });
  await balanced(cluster);
  expect((await cluster.stored())[1]).toBeGreaterThanOrEqual(15);

  expect(await sh.removeShard("shard1")).toMatchObject({ state: "started", dbsToMove: [] });
  await expect(sh.movePrimary("app", "shard1")).rejects.toMatchObject({ code: 70 });
  await balanced(cluster);
  expect(await sh.removeShard("shard1")).toMatchObject({ state: "completed" });
  expect(await cluster.stored()).toEqual([60]);

  await sh.addShard("", { name: "archive" });
  await sh.removeShard("shard0");
  await balanced(cluster);
  expect(await sh.removeShard("shard0")).toMatchObject({ state: "ongoing", remaining: { chunks: 0, dbs: 1 } });
  await sh.movePrimary("app", "archive");
  expect(await sh.removeShard("shard0")).toMatchObject({ state: "completed" });
  expect([await cluster.collection().countDocuments(), await cluster.stored("plain")]).toEqual([60, [1]]);
});
