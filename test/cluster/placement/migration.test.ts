import { describe, expect, test } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import { spyOnRequests } from "../../replication/requests.ts";
import { type Items, MAX, ManualClock, MIN, range, TestCluster, until } from "./support.ts";

const ns = "app.items";
const move = (k: number, to: string): object => ({ moveChunk: ns, find: { k }, to });

/** Starts a move to shard1 that stops after its clone, at the recipient's first sync. */
async function heldMove(
  cluster: TestCluster,
  k: number,
): Promise<{ moving: Promise<unknown>; finish(): Promise<unknown> }> {
  let release = (): void => {};
  const held = new Promise<void>((resolve) => {
    release = resolve;
  });
  const sync = spyOnRequests(cluster.shards[1], "awaitWriteConcern").mockImplementationOnce(() => held);
  const moving = cluster.admin(move(k, "shard1"));
  moving.catch(() => {});
  await until(() => sync.mock.calls.length > 0);
  const finish = (): Promise<unknown> => {
    release();
    return moving;
  };
  return { moving, finish };
}

describe("a migration under way", () => {
  test("lets writes through, carries them over, and shows its clone to nobody", async () => {
    const cluster = await TestCluster.forTest();
    await cluster.numbered(8, [2, 6]);
    await cluster.admin(move(6, "shard1"));
    const items = cluster.collection();
    const { finish } = await heldMove(cluster, 2);
    await items.insertOne({ _id: 9, k: 2.5 });
    await items.updateOne({ k: 3 }, { $set: { changed: true } });
    expect((await items.deleteMany({ _id: 4 })).deletedCount).toBe(1);
    const expected = await items.find().sort({ k: 1 }).toArray();
    expect(expected.map(({ k }) => k)).toEqual([0, 1, 2, 2.5, 3, 5, 6, 7]);
    await finish();
    expect(await items.find().sort({ k: 1 }).toArray()).toEqual(expected);
    expect((await cluster.stored())[1]).toBe(6);
  });

  test("stays hidden from a cursor that the recipient opened before it", async () => {
    const cluster = await TestCluster.forTest();
    await cluster.numbered(600, [300]);
    await cluster.admin({ ...move(0, "shard1"), _waitForDelete: true });
    const cursor = cluster.collection().find({}, { batchSize: 2 });
    const first = await cursor.next();
    await cluster.admin(move(300, "shard1"));
    const keys = [first, ...(await cursor.toArray())].map((document) => document?.k);
    expect(keys.sort((left, right) => left - right)).toEqual(range(600));
  });

  test("shows in $currentOp, and ends with killOp", async () => {
    const cluster = await TestCluster.forTest();
    await cluster.numbered(10, [4]);
    const { moving } = await heldMove(cluster, 4);
    const { inprog } = await cluster.admin({ currentOp: 1, desc: "MoveChunk" });
    expect(inprog).toMatchObject([{ ns, counts: { cloned: 6 }, command: { fromShard: "shard0", toShard: "shard1" } }]);
    await cluster.admin({ killOp: 1, op: inprog[0].opid });
    await expect(moving).rejects.toMatchObject({ codeName: "Interrupted" });
    await cluster.expectSound();
    expect(await cluster.stored()).toEqual([10, 0, 0]);
  });

  test("keeps its shards to itself, but the same request joins it", async () => {
    const cluster = await TestCluster.forTest();
    await cluster.numbered(10, [4]);
    const { finish } = await heldMove(cluster, 4);
    await expect(cluster.admin(move(0, "shard2"))).rejects.toMatchObject({ code: 117 });
    await Promise.all([cluster.admin(move(4, "shard1")), finish()]);
    expect(await cluster.collection("changelog", "config").countDocuments({ what: "moveChunk.commit" })).toBe(1);
  });

  test("keeps the splits and survives the merges that are made meanwhile", async () => {
    const cluster = await TestCluster.forTest();
    await cluster.numbered(10, [4]);
    const { finish } = await heldMove(cluster, 4);
    await cluster.admin({ mergeChunks: ns, bounds: [{ k: MIN }, { k: MAX }] });
    await cluster.admin({ split: ns, middle: { k: 7 } });
    await finish();
    expect(await cluster.layout()).toEqual([
      [MIN, 4, "shard0"],
      [4, 7, "shard1"],
      [7, MAX, "shard1"],
    ]);
  });

  test.each([
    ["an index build", (cluster: TestCluster) => cluster.collection().createIndex({ a: 1 }), [10, 0, 0]],
    ["a drop", (cluster: TestCluster) => cluster.collection().drop(), [0, 0, 0]],
    ["setAllowMigrations", (cluster: TestCluster) => cluster.client.sh.disableMigrations(ns), [10, 0, 0]],
  ])("gives way to %s", async (_title, interfere, stored) => {
    const cluster = await TestCluster.forTest();
    await cluster.numbered(10, [4]);
    const { moving } = await heldMove(cluster, 4);
    await interfere(cluster);
    await expect(moving).rejects.toMatchObject({ code: 117 });
    await cluster.orphansGone();
    expect(await cluster.stored()).toEqual(stored);
  });

  test("ends when the cluster closes", async () => {
    const cluster = await TestCluster.forTest();
    await cluster.numbered(10, [4]);
    const { moving } = await heldMove(cluster, 4);
    await cluster.service.close();
    await expect(moving).rejects.toMatchObject({ codeName: "InterruptedAtShutdown" });
  });
});

test.each([
  ["updates", (items: Items, turn: number) => items.updateOne({ k: (turn * 31) % 20_000 }, { $inc: { n: 1 } })],
  ["bulk inserts", (items: Items) => items.insertMany(range(5000).map((k) => ({ k, n: 1 })))],
])("a move ends under a loop of %s that never rests, and loses none", async (_title, write) => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(20_000);
  const items = cluster.collection();
  let isMoving = true;
  let written = 0;
  const moving = cluster.admin({ ...move(0, "shard1"), forceJumbo: true }).finally(() => (isMoving = false));
  for (let turn = 0; isMoving; turn++) {
    const result = await write(items, turn);
    written += "insertedCount" in result ? result.insertedCount : result.modifiedCount;
  }
  await moving;
  const totals = await items.aggregate([{ $group: { _id: null, n: { $sum: "$n" } } }]).toArray();
  expect(totals).toEqual([{ _id: null, n: written }]);
});

test("a range cannot return while its orphans are there", async () => {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  await cluster.numbered(10, [4]);
  await cluster.admin(move(4, "shard1"));
  let error: unknown;
  cluster.admin(move(4, "shard0")).catch((reason) => (error = reason));
  await until(() => clock.advance(1000).then(() => error !== undefined));
  expect(error).toMatchObject({ code: 96, message: expect.stringContaining("orphanCleanupDelaySecs") });
  await clock.advance(3_600_000);
  await cluster.orphansGone();
  await cluster.admin(move(4, "shard0"));
  expect((await cluster.stored())[0]).toBe(10);
});

test("an _id that the recipient has under another key stops the move, and both documents stay", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(0, [4]);
  await cluster.admin(move(4, "shard1"));
  await cluster.collection().insertMany([
    { _id: 1, k: 1 },
    { _id: 1, k: 9 },
  ]);
  await expect(cluster.admin(move(1, "shard1"))).rejects.toMatchObject({ code: 96 });
  await cluster.collection().createIndex({ a: 1 });
  await nextTurn();
  expect(await cluster.collection().find().sort({ k: 1 }).toArray()).toEqual([
    { _id: 1, k: 1 },
    { _id: 1, k: 9 },
  ]);
});

test("a chunk moves with the highest key, a missing key, a collation and a validator", async () => {
  const cluster = await TestCluster.forTest();
  const options = { collation: { locale: "en", strength: 2 }, validator: { n: { $exists: true } } };
  await cluster.client.db("app").createCollection("items", options);
  await cluster.admin({ shardCollection: ns, key: { k: 1 }, collation: { locale: "simple" } });
  const documents = [
    { _id: 1, n: 1 },
    { _id: 2, k: "A", n: 1 },
    { _id: 3, k: "a", n: 1 },
    { _id: 4, k: MAX },
  ];
  await cluster.collection().insertMany(documents, { bypassDocumentValidation: true });
  await cluster.admin({ moveRange: ns, min: { k: "a" }, toShard: "shard1", waitForDelete: true });
  await cluster.admin({ moveRange: ns, max: { k: "A" }, toShard: "shard2", waitForDelete: true });
  expect(await cluster.stored()).toEqual([1, 2, 1]);
  expect(await cluster.collection().find().sort({ _id: 1 }).toArray()).toEqual(documents);
  expect(await cluster.collection().countDocuments({ k: "a" })).toBe(2);
  await expect(cluster.collection().insertOne({ k: "z" })).rejects.toMatchObject({ code: 121 });
});

test("splitVector cuts a range into halves of the given size", async () => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(100);
  const splitKeys = async (options: object): Promise<number[]> =>
    (await cluster.admin({ splitVector: ns, keyPattern: { k: 1 }, ...options })).splitKeys.map(({ k }) => k);
  const documentBytes = 21;
  expect(await splitKeys({ maxChunkSizeBytes: 60 * documentBytes })).toEqual([30, 60, 90]);
  expect(await splitKeys({ maxChunkSizeBytes: 60 * documentBytes, maxSplitPoints: 1 })).toEqual([30]);
  expect(await splitKeys({ force: true, min: { k: 20 }, max: { k: 40 } })).toEqual([30]);
  expect(await splitKeys({ maxChunkSize: 1 })).toEqual([]);
});

test.each([
  [{ enableSharding: "app", primaryShard: "shard1" }, 48],
  [{ enableSharding: "admin" }, 72],
  [{ enableSharding: "other", primaryShard: "config" }, 70],
  [{ shardCollection: "config.x", key: { k: 1 } }, 20],
  [{ shardCollection: "app.b", key: { "a.$b": 1 } }, 2],
  [{ shardCollection: "app.b", key: { a: 1 }, collation: { locale: "fr" } }, 2],
  [{ shardCollection: "app.b", key: { a: "hashed" }, presplitHashedZones: true }, 31387],
  [{ shardCollection: ns, key: { k: 1 }, unique: true }, 23],
  [{ split: "missing.x", middle: { k: 1 } }, 26],
  [{ moveChunk: ns, bounds: [{ j: 1 }, { j: 2 }], to: "shard1" }, 656451],
  [{ moveChunk: ns, find: { k: 1 }, to: "config" }, 70],
  [{ moveRange: ns, toShard: "shard1" }, 72],
  [{ moveRange: ns, toShard: "shard1", min: { k: 1 }, max: { k: 7 } }, 11089203],
  [{ moveRange: ns, toShard: "shard1", min: { k: 3 }, max: { k: 1 } }, 2],
  [{ moveRange: ns, toShard: "shard1", min: { k: MAX } }, 2],
  [{ mergeChunks: ns, bounds: [{ k: 4 }, { k: MIN }] }, 2],
  [{ updateZoneKeyRange: ns, min: { k: 1 }, max: { k: 2 } }, 40414],
  [{ movePrimary: "admin", to: "shard1" }, 72],
  [{ moveCollection: ns, toShard: "shard1" }, 26],
  [{ reshardCollection: ns, key: { j: 1 }, unique: true }, 2],
  [{ reshardCollection: ns, key: { j: 1 }, numInitialChunks: 5 }, 4952606],
  [{ abortReshardCollection: ns }, 339],
  [{ analyzeShardKey: "app.none", key: { k: 1 } }, 26],
  [{ addShard: "rs/example.invalid:27017" }, 238],
  [{ addShard: "", name: "../up" }, 2],
  [{ addShard: "", name: "Config" }, 2],
  [{ commitShardRemoval: "shard0" }, 117],
])("%j fails with %i and changes nothing", async (command, code) => {
  const cluster = await TestCluster.forTest();
  await cluster.numbered(10, [4]);
  await expect(cluster.admin(command)).rejects.toMatchObject({ code });
  expect(await cluster.layout()).toEqual([
    [MIN, 4, "shard0"],
    [4, MAX, "shard0"],
  ]);
  expect(await cluster.stored()).toEqual([10, 0, 0]);
});
