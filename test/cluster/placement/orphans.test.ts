// Orphans are neither read, nor changed, nor counted as owned, and those that wait for deletion cost nothing.

import type { Document } from "bson";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { Scan } from "../../../bindings/engine/scan.ts";
import type { ClientSession } from "../../../core/doors/index.ts";
import { Dataset } from "../../../core/shard/data/dataset.ts";
import { SystemCollection } from "../../../core/shard/data/documents.ts";
import { datasetOf, spyOnRequests } from "../../replication/requests.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { begin } from "../transactions/support.ts";
import { type Items, MAX, ManualClock, MIN, range, TestCluster } from "./support.ts";

const ns = "app.items";
const moveRange = (min: Document, max: Document, toShard: string): Document => ({ moveRange: ns, min, max, toShard });

describe("beside orphans", () => {
  let cluster: TestCluster;
  const point = (k: number): Document => ({ type: "Point", coordinates: [k / 100, 0] });
  const documents = range(20).map((k) => ({
    ...{ _id: k, k, n: k % 4, m: k, tags: ["a", `t${k}`] },
    ...{ text: "red fish", place: point(k), flat: [k, 0] },
  }));
  const indexes = [
    { n: 1, m: 1 },
    { m: "hashed" },
    { tags: 1 },
    { text: "text" },
    { place: "2dsphere" },
    { flat: "2d" },
  ];

  // Each shard owns some keys and has orphans. The owner has deleted document 7, and changed document 12.
  beforeAll(async () => {
    cluster = await TestCluster.open({ shards: 2, members: 2 });
    await cluster.prepare();
    await cluster.numbered(0);
    for (const items of [cluster.collection(), cluster.collection("twin")]) {
      await items.createIndexes(indexes.map((key) => ({ key: key as Document })));
      await items.insertMany(documents);
    }
    await cluster.admin(moveRange({ k: 5 }, { k: 15 }, "shard1"));
    for (const items of [cluster.collection(), cluster.collection("twin")]) {
      await items.deleteOne({ k: 7 });
      await items.updateOne({ k: 12 }, { $set: { m: 112, text: "blue fish" } }, { writeConcern: { w: 2 } });
    }
    expect(await cluster.stored()).toEqual([20, 9]);
  });
  afterAll(() => cluster.close());

  type Options = { session?: ClientSession; readPreference?: "secondary"; readConcern?: Document };
  type Use = (items: Items, options: Options) => Promise<unknown>;
  const find =
    (filter: Document, more: Document = {}): Use =>
    (items, options) =>
      items.find(filter, { sort: { _id: 1 }, ...more, ...options }).toArray();
  const aggregate =
    (...pipeline: Document[]): Use =>
    (items, options) => {
      const named = JSON.parse(JSON.stringify(pipeline).replaceAll("SELF", items.collectionName));
      return items.aggregate(named, options).toArray();
    };
  const sorted = { $sort: { _id: 1 } };
  const text = { $text: { $search: "red" } };

  const READS: Record<string, Use> = {
    "a collection scan": find({}),
    "a scan in small batches": find({}, { batchSize: 2 }),
    "a lookup by _id": (items, options) => items.findOne({ _id: 7 }, options),
    "a lookup by another index": (items, options) => items.findOne({ m: 12 }, options),
    "an index scan": find({ n: { $gte: 0 } }, { hint: "n_1_m_1" }),
    "a covered query": find({ n: 3 }, { projection: { _id: 0, n: 1, m: 1 }, sort: { m: 1 }, hint: "n_1_m_1" }),
    "a covered range of the key": find({ k: { $gte: 0 } }, { projection: { _id: 0, k: 1 }, sort: { k: 1 } }),
    "a multikey scan": find({ tags: { $in: ["a", "t7"] } }),
    "a union of indexes": find({ $or: [{ n: 3 }, { tags: "t12" }] }),
    "a filter that the engine cannot judge": find({ $expr: { $eq: [{ $substrCP: ["$text", 0, 1] }, "r"] } }),
    "a sort with a limit": find({}, { sort: { text: 1, m: -1 }, limit: 12, skip: 1 }),
    "a text search": find(text),
    "a text search with scores": find(text, { projection: { score: { $meta: "textScore" } } }),
    "a text count": (items, options) => items.countDocuments(text, options),
    $near: find({ place: { $near: { $geometry: point(0) } } }, { sort: undefined }),
    "$near on a plane": find({ flat: { $near: [0, 0] } }, { sort: undefined }),
    $geoWithin: find({ place: { $geoWithin: { $centerSphere: [[0, 0], 1] } } }),
    $geoNear: aggregate({ $geoNear: { near: point(0), key: "place", distanceField: "d" } }),
    countDocuments: (items, options) => items.countDocuments({}, options),
    "a count in an index": (items, options) => items.countDocuments({ n: 3 }, options),
    $sample: aggregate({ $sample: { size: 100 } }, sorted),
    "a sample of a few": aggregate({ $sample: { size: 4 } }, { $match: { $or: [{ k: 7 }, { m: 12 }] } }),
    "the greatest of each group": aggregate({ $match: { n: 0 } }, { $group: { _id: "$n", m: { $max: "$m" } } }),
    "both ends of each group": aggregate({ $group: { _id: "$n", from: { $min: "$m" }, to: { $max: "$m" } } }, sorted),
    "a skip scan": find({ n: { $gte: 0 }, m: { $in: [7, 12, 112] } }, { hint: "n_1_m_1" }),
    "a pushed group": aggregate({ $group: { _id: "$n", m: { $sum: "$m" } } }, sorted),
    "a group of first documents": aggregate(
      { $sort: { n: 1, m: 1 } },
      { $group: { _id: "$n", m: { $last: "$m" } } },
      sorted,
    ),
    "a pushed unwind": aggregate({ $unwind: "$tags" }, { $group: { _id: "$tags", n: { $sum: 1 } } }, sorted),
    "a pushed top": aggregate({ $set: { z: { $multiply: ["$m", 2] } } }, { $sort: { z: 1 } }, { $limit: 12 }),
    $lookup: aggregate(
      { $lookup: { from: "SELF", localField: "n", foreignField: "n", as: "like" } },
      { $project: { m: { $sum: "$like.m" } } },
      sorted,
    ),
    $graphLookup: aggregate(
      { $match: { k: 0 } },
      { $graphLookup: { from: "SELF", startWith: 7, connectFromField: "n", connectToField: "m", as: "found" } },
    ),
  };
  const OUTSIDE_TRANSACTIONS: Record<string, Use> = {
    "the count command": (items, options) => items.count({ n: 3 }, options),
    distinct: async (items, options) => (await items.distinct("m", {}, options)).sort(),
    "distinct in an index": async (items, options) =>
      (await items.distinct("tags", { tags: { $gt: "a" } }, options)).sort(),
    $unionWith: aggregate({ $match: { k: 0 } }, { $unionWith: "SELF" }, sorted),
  };

  async function expectAsTwin(use: Use, options: Options): Promise<void> {
    expect(await use(cluster.collection(), options)).toEqual(await use(cluster.collection("twin"), options));
  }

  test.each(Object.entries({ ...READS, ...OUTSIDE_TRANSACTIONS }))("%s sees none", async (title, read) => {
    await expectAsTwin(read, {});
    await expectAsTwin(read, { readPreference: "secondary" });
    await expectAsTwin(read, { readConcern: { level: "majority" } });
    if (title in READS) await expectAsTwin(read, begin(cluster.client));
  });

  const change = { $set: { seen: true } };
  const WRITES: Record<string, Use> = {
    updateMany: (items, options) => items.updateMany({}, change, options),
    "updateOne by _id": (items, options) => items.updateOne({ _id: 7 }, change, options),
    "updateOne by an index": (items, options) => items.updateOne({ m: 12 }, change, options),
    "an update by text": (items, options) => items.updateMany(text, change, options),
    "an update by place": (items, options) =>
      items.updateMany({ flat: { $geoWithin: { $center: [[9, 0], 4] } } }, change, options),
    replaceOne: (items, options) => items.replaceOne({ m: 7 }, { k: 7 }, options),
    "a sorted findAndModify": (items, options) =>
      items.findOneAndDelete({ m: { $gte: 7 } }, { sort: { m: 1 }, ...options }),
    deleteOne: (items, options) => items.deleteOne({ _id: 7 }, options),
    deleteMany: (items, options) => items.deleteMany({ n: 3 }, options),
  };

  test.each(Object.entries(WRITES))("%s changes none", async (_title, write) => {
    const options = begin(cluster.client);
    await expectAsTwin(write, options);
    await options.session.abortTransaction();
  });

  test("nor do these writes outside a transaction", async () => {
    const orphans = (): Promise<unknown> =>
      cluster.client
        .member("shard0", 0)
        .db("app")
        .collection("items")
        .find({ k: { $gte: 5, $lt: 15 } })
        .toArray();
    for (const write of Object.values(WRITES)) await expectAsTwin(write, {});
    expect(await orphans()).toEqual(documents.slice(5, 15));
  });
});

/** `[owned, orphans]` of each shard, on which all reports must agree. */
async function distribution(cluster: TestCluster): Promise<number[][]> {
  const { shards } = await cluster.collection().getShardDistribution();
  const counts = shards.map(({ docs, orphans }) => [docs, orphans]);
  const [report] = await cluster.client
    .db("admin")
    .aggregate([{ $shardedDataDistribution: {} }])
    .toArray();
  expect(report.shards.map((each: Document) => [each.numOwnedDocuments, each.numOrphanedDocs])).toEqual(counts);
  const total = await cluster.collection().countDocuments();
  const { count, numOrphanDocs } = await cluster.client.db("app").command({ collStats: "items" });
  const analysis = await cluster.admin({ analyzeShardKey: ns, key: { _id: 1 } });
  expect([count - numOrphanDocs, analysis.keyCharacteristics.numDocsTotal]).toEqual([total, total]);
  return counts;
}

async function refine(cluster: TestCluster): Promise<void> {
  await cluster.collection().createIndex({ k: 1, _id: 1 });
  await cluster.admin({ refineCollectionShardKey: ns, key: { k: 1, _id: 1 } });
}

describe("the counts of orphans", () => {
  test("hold through a refinement, a restart and their deletion", async () => {
    const clock = new ManualClock();
    const options = { directory: "/data", disk: new FaultyDisk(1), shards: 2, cacheSizeMB: 8, clock };
    let cluster = await TestCluster.forTest(options);
    await cluster.numbered(10);
    await cluster.admin(moveRange({ k: 4 }, { k: 7 }, "shard1"));
    const expected = [
      [7, 3],
      [3, 0],
    ];
    expect(await distribution(cluster)).toEqual(expected);
    await refine(cluster);
    expect(await distribution(cluster)).toEqual(expected);
    await cluster.close();
    cluster = await TestCluster.forTest(options);
    await cluster.collection().dropIndex("k_1");
    expect(await distribution(cluster)).toEqual(expected);
    await clock.advance(3_600_000);
    await cluster.expectSound();
    expect(await distribution(cluster)).toEqual([
      [7, 0],
      [3, 0],
    ]);
  });

  test("are the same on a secondary, and gone after resharding", async () => {
    const cluster = await TestCluster.forTest({ shards: 2, members: 2 });
    await cluster.numbered(10);
    await cluster.admin(moveRange({ k: 4 }, { k: 7 }, "shard1"));
    await refine(cluster);
    await cluster.shards[0].send({ kind: "sync" });
    expect(await cluster.shards[0].send({ kind: "collectionStats", ns, member: 1 })).toMatchObject({
      count: 10,
      orphanCount: 3,
    });
    await cluster.admin({ reshardCollection: ns, key: { _id: 1 }, numInitialChunks: 2 });
    expect(await distribution(cluster)).toEqual([
      [5, 0],
      [5, 0],
    ]);
  });

  test("fall while a range is being deleted", async () => {
    const clock = new ManualClock();
    const setParameter = { rangeDeleterBatchSize: 2, rangeDeleterBatchDelayMS: 1000 };
    const cluster = await TestCluster.forTest({ shards: 2, clock, setParameter });
    await cluster.numbered(10);
    await cluster.admin(moveRange({ k: 4 }, { k: MAX }, "shard1"));
    for (const [delayMs, orphans] of [
      [0, 6],
      [3_600_000, 4],
      [1000, 2],
    ]) {
      await clock.advance(delayMs);
      expect((await distribution(cluster))[0]).toEqual([4, orphans]);
    }
  });

  test("take in the copy that a move is making", async () => {
    const cluster = await TestCluster.forTest({ shards: 2 });
    await cluster.numbered(10);
    let during: unknown;
    spyOnRequests(cluster.shards[1], "awaitWriteConcern").mockImplementationOnce(async () => {
      during = await distribution(cluster);
    });
    await cluster.admin(moveRange({ k: 4 }, { k: MAX }, "shard1"));
    expect(during).toEqual([
      [10, 0],
      [0, 6],
    ]);
    expect(await distribution(cluster)).toEqual([
      [4, 6],
      [6, 0],
    ]);
  });
});

test("after a refinement, a move waits for the orphans in its range, and not for their neighbours", async () => {
  const cluster = await TestCluster.forTest({ setParameter: { receiveChunkWaitForRangeDeleterTimeoutMS: 0 } });
  await cluster.numbered(10);
  await cluster.admin(moveRange({ k: 4 }, { k: 7 }, "shard1"));
  await cluster.admin({ ...moveRange({ k: MIN }, { k: 4 }, "shard2"), waitForDelete: true });
  await refine(cluster);
  const inside = moveRange({ k: 6, _id: 0 }, { k: 7, _id: MIN }, "shard0");
  await expect(cluster.admin(inside)).rejects.toMatchObject({ code: 96 });
  await cluster.admin(moveRange({ k: MIN, _id: MIN }, { k: 4, _id: MIN }, "shard0"));
  expect(await cluster.collection().countDocuments()).toBe(10);
});

describe("the work", () => {
  function spyOn<T extends object>(target: T, method: keyof T): { mock: { calls: unknown[] }; mockClear(): unknown } {
    const spy = vi.spyOn(target as Record<string, () => unknown>, method as string);
    onTestFinished(() => spy.mockRestore());
    return spy;
  }

  test("of a move and a read does not grow with the ranges that await deletion", async () => {
    const cluster = await TestCluster.forTest({ clock: new ManualClock() });
    await cluster.numbered(100);
    const spies = [spyOn(Scan.prototype, "run"), spyOn(SystemCollection.prototype, "all")];
    const costs: number[][] = [];
    for (const k of range(30)) {
      for (const spy of spies) spy.mockClear();
      await cluster.admin(moveRange({ k: 2 * k }, { k: 2 * k + 1 }, "shard1"));
      await cluster.collection().countDocuments({ k: { $gte: 90 } });
      costs.push(spies.map(({ mock }) => mock.calls.length));
    }
    expect(costs[29]).toEqual(costs[3]);
    expect(costs[29][1]).toBe(0);
  });

  test("of copying, catching up and deleting is cut by bytes, also where few documents are large", async () => {
    const cluster = await TestCluster.forTest({ shards: 2 });
    await cluster.numbered(4000);
    const items = cluster.collection();
    await items.updateMany({ k: { $lt: 12 } }, { $set: { padding: "x".repeat(600_000) } });
    const sizes: number[] = [];
    const note = (_collection: unknown, { bytes }: { bytes: Buffer }): void => void sizes.push(bytes.length);
    for (const shard of cluster.shards) {
      datasetOf(shard).observers.add({ inserted: note, deleted: note, replaced: () => {} });
    }
    spyOnRequests(cluster.shards[1], "awaitWriteConcern").mockImplementationOnce(async () => {
      for (const k of range(6)) await items.deleteOne({ k });
    });
    await cluster.admin({ ...moveRange({ k: MIN }, { k: 12 }, "shard1"), waitForDelete: true });
    expect(await cluster.stored()).toEqual([3988, 6]);
    expect(Math.max(...sizes)).toBeLessThan(2 * 2 ** 20);
  });

  test("of resharding pins no snapshot to copy from, and that of a move only while it copies", async () => {
    const cluster = await TestCluster.forTest({ shards: 2 });
    await cluster.numbered(10);
    const [taken, released] = [spyOn(Dataset.prototype, "snapshot"), spyOn(Dataset.prototype, "release")];
    const pinned: number[] = [];
    spyOnRequests(cluster.shards[1], "awaitWriteConcern").mockImplementation(() => {
      pinned.push(taken.mock.calls.length - released.mock.calls.length);
    });
    await cluster.admin(moveRange({ k: 4 }, { k: MAX }, "shard1"));
    await cluster.admin({ reshardCollection: ns, key: { _id: "hashed" } });
    expect(new Set(pinned)).toEqual(new Set([0]));
  });
});
