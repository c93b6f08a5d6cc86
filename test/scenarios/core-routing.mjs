// Which shards an operation reaches, and how the router merges what they return.
import assert from "node:assert/strict";

/** Keys 0..89, thirty on each shard; `score` is a permutation of them and `group` cuts across shards. */
async function setUp({ spread, range }) {
  const items = await spread("items", { k: 1 }, [{ k: 30 }, { k: 60 }]);
  const documents = range(0, 90).map((k) => ({ _id: k, k, score: (k * 37) % 90, group: k % 4 }));
  await items.insertMany(documents);
  return { items, documents };
}

export default {
  async "reads go only to the shards that can hold a match"(cluster) {
    const { items } = await setUp(cluster);
    const { shardsHit, shardsIn, SHARDS } = cluster;
    const cases = [
      [{ k: 30 }, ["shard1"]],
      [{ k: 5, group: 1 }, ["shard0"]],
      [{ k: { $gte: 35, $lt: 50 } }, ["shard1"]],
      [{ k: { $gt: 45 } }, ["shard1", "shard2"]],
      [{ k: { $in: [1, 89] } }, ["shard0", "shard2"]],
      [{ $or: [{ k: 1 }, { k: 31 }] }, ["shard0", "shard1"]],
      [{ $or: [{ k: 1 }, { group: 2 }] }, SHARDS],
      [{ k: { $ne: 5 } }, SHARDS],
      [{ _id: 5 }, SHARDS],
    ];
    for (const [filter, shards] of cases)
      assert.deepEqual(await shardsHit(items, filter), shards, JSON.stringify(filter));

    const stage = async (filter) => (await items.find(filter).explain("queryPlanner")).queryPlanner.winningPlan.stage;
    assert.deepEqual([await stage({ k: 1 }), await stage({})], ["SINGLE_SHARD", "SHARD_MERGE"]);
    const pipeline = [{ $match: { k: { $gte: 40 } } }, { $group: { _id: "$group" } }];
    assert.deepEqual(shardsIn(await items.aggregate(pipeline).explain("queryPlanner")), ["shard1", "shard2"]);

    const { executionStats } = await items.find({ k: { $gte: 50 } }).explain("executionStats");
    const returned = executionStats.executionStages.shards.map(({ shardName, nReturned }) => [shardName, nReturned]);
    assert.deepEqual(
      [executionStats.nReturned, returned.sort()],
      [
        40,
        [
          ["shard1", 10],
          ["shard2", 30],
        ],
      ],
    );
  },

  async "a compound key targets by its prefix"({ spread, shardsHit, SHARDS }) {
    const events = await spread("events", { tenant: 1, day: 1 }, [
      { tenant: "big", day: 100 },
      { tenant: "m", day: 0 },
    ]);
    assert.deepEqual(await shardsHit(events, { tenant: "acme" }), ["shard0"]);
    assert.deepEqual(await shardsHit(events, { tenant: "big" }), ["shard0", "shard1"]);
    assert.deepEqual(await shardsHit(events, { tenant: "big", day: { $gte: 100 } }), ["shard1"]);
    assert.deepEqual(await shardsHit(events, { tenant: "zed", day: 5 }), ["shard2"]);
    assert.deepEqual(await shardsHit(events, { day: 5 }), SHARDS);
  },

  async "a rising key sends every new document to one shard"(cluster) {
    const day = (n) => new Date(Date.UTC(2024, 0, n));
    const logs = await cluster.spread("logs", { at: 1 }, [{ at: day(10) }, { at: day(20) }]);
    await logs.insertMany(cluster.range(20, 60).map((n) => ({ at: day(n) })));
    assert.deepEqual(await cluster.stored(logs), [0, 0, 40]);
    assert.deepEqual(await cluster.shardsHit(logs, { at: { $gte: day(11), $lte: day(12) } }), ["shard1"]);
  },

  async "sort, skip and limit apply to the merged result"(cluster) {
    const { items, documents } = await setUp(cluster);
    const { pluck } = cluster;
    const byScore = documents.toSorted((a, b) => b.score - a.score).map(({ k }) => k);
    assert.deepEqual(await pluck(items.find({}, { batchSize: 7 }).sort({ score: -1 }), "k"), byScore);
    assert.deepEqual(await pluck(items.find().sort({ score: -1 }).skip(35).limit(10), "k"), byScore.slice(35, 45));
    const projected = await items.find().sort({ group: -1, k: 1 }).limit(2).project({ _id: 1 }).toArray();
    assert.deepEqual(projected, [{ _id: 3 }, { _id: 7 }]);
    assert.equal((await items.find().skip(85).toArray()).length, 5);
    assert.equal((await items.find().limit(31).toArray()).length, 31);
  },

  async "count, distinct and $group combine the shards"(cluster) {
    const { items, documents } = await setUp(cluster);
    assert.equal(await items.countDocuments({ group: 1 }), 23);
    assert.equal((await cluster.db.command({ count: "items", query: { group: 1 }, skip: 20, limit: 10 })).n, 3);
    assert.deepEqual((await items.distinct("group")).sort(), [0, 1, 2, 3]);

    const group = { _id: "$group", n: { $sum: 1 }, mean: { $avg: "$score" }, best: { $first: "$k" } };
    const actual = await items
      .aggregate([{ $sort: { score: -1 } }, { $group: group }, { $sort: { _id: 1 } }])
      .toArray();
    const expected = [0, 1, 2, 3].map((_id) => {
      const own = documents.filter((each) => each.group === _id).sort((a, b) => b.score - a.score);
      return { _id, n: own.length, mean: own.reduce((sum, each) => sum + each.score, 0) / own.length, best: own[0].k };
    });
    assert.deepEqual(actual, expected);
  },

  async "single writes without the key change exactly one document"(cluster) {
    const { items } = await setUp(cluster);
    assert.equal((await items.updateOne({ group: 1 }, { $set: { picked: true } })).modifiedCount, 1);
    assert.equal(await items.countDocuments({ picked: true }), 1);
    assert.equal((await items.deleteOne({ group: 2 })).deletedCount, 1);
    assert.equal(await items.countDocuments(), 89);
    assert.equal((await items.findOneAndUpdate({ group: 3 }, { $set: { last: true } }, { sort: { k: -1 } })).k, 87);
    assert.equal((await items.updateMany({ group: 0 }, { $set: { all: true } })).modifiedCount, 23);

    assert.equal((await items.updateOne({ name: "new" }, { $set: { k: 45.5 } }, { upsert: true })).upsertedCount, 1);
    assert.deepEqual(await cluster.stored(items, { name: "new" }), [0, 1, 0]);
    await cluster.fails(items.updateMany({ name: "none" }, { $set: { x: 1 } }, { upsert: true }), 61);
  },
};
