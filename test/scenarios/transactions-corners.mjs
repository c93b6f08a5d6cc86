// What a transaction across shards may not do, and how it shows from outside. MongoDB 8.3 passes these.
import assert from "node:assert/strict";

async function setUp({ client, spread, defer }) {
  const items = await spread("items", { k: 1 }, [{ k: 10 }, { k: 20 }]);
  await items.insertMany([1, 11, 21].map((k) => ({ _id: k, k })));
  return {
    items,
    begin(options) {
      const session = client.startSession();
      defer(() => session.endSession());
      session.startTransaction(options);
      return { session };
    },
    async watch() {
      const stream = items.watch([], { maxAwaitTimeMS: 50 });
      defer(() => stream.close());
      await stream.tryNext();
      return stream;
    },
  };
}

export default {
  async "it refuses what a sharded cluster of MongoDB does"(cluster) {
    const { db, fails } = cluster;
    const { items, begin } = await setUp(cluster);
    await fails(items.distinct("k", {}, begin()), 263);
    await fails(items.distinct("k", {}, { readConcern: { level: "snapshot" } }), 72);
    await fails(items.aggregate([{ $unionWith: "other" }], begin()).toArray(), 263);
    await fails(db.command({ create: "made" }, begin({ readConcern: { level: "majority" } })), 72);
    const moves = [1, 11].map((k) => ({ updateOne: { filter: { k }, update: { $set: { k: 25 } } } }));
    await fails(items.bulkWrite(moves, begin()), 72);
  },

  async "it creates no collection once it writes to two shards"(cluster) {
    const { items, begin } = await setUp(cluster);
    const writer = begin();
    await items.deleteOne({ k: 21 }, writer);
    await cluster.db.collection("made").insertOne({}, writer);
    await cluster.fails(writer.session.commitTransaction(), 263);
    assert.equal((await items.deleteOne({ k: 21 })).deletedCount, 1);
  },

  async "a migration gives up on one that stays open"(cluster) {
    const { items, begin } = await setUp(cluster);
    await cluster.setParameter("shard0", "migrationLockAcquisitionMaxWaitMS", 100);
    const writer = begin();
    await items.updateOne({ k: 1 }, { $set: { held: true } }, writer);
    await cluster.fails(cluster.moveChunk(items, { k: 1 }, "shard1"), 24);
    await writer.session.commitTransaction();
    assert.equal(await items.countDocuments({ held: true }, writer), 1);
  },

  async "$currentOp lists it between statements"(cluster) {
    const { items, begin } = await setUp(cluster);
    const writer = begin();
    const listed = (options) => {
      const pipeline = [{ $currentOp: options }, { $match: { "lsid.id": writer.session.id.id, active: false } }];
      return cluster.pluck(cluster.client.db("admin").aggregate(pipeline), "shard");
    };
    await items.updateOne({ k: 11 }, { $set: { held: true } }, writer);
    assert.deepEqual(await listed({}), ["shard1"]);
    assert.deepEqual(await listed({ idleSessions: false }), []);
    await writer.session.commitTransaction();
    assert.deepEqual(await listed({}), []);
  },

  async "its change events have one cluster time"(cluster) {
    const { items, begin, watch } = await setUp(cluster);
    const [stream, writer] = [await watch(), begin()];
    for (const k of [2, 3, 22]) await items.insertOne({ k }, writer);
    await writer.session.commitTransaction();
    await items.insertOne({ k: 4 }, writer);
    const times = [];
    while (times.length < 4) times.push((await stream.next()).clusterTime);
    assert.deepEqual(
      times.map((time) => time.compare(times[0])),
      [0, 0, 0, 1],
    );
  },

  async "a document that moves is deleted before it is inserted"(cluster) {
    const { items, watch } = await setUp(cluster);
    const stream = await watch();
    await items.updateOne({ k: 21 }, { $set: { k: 2 } });
    assert.deepEqual([(await stream.next()).operationType, (await stream.next()).operationType], ["delete", "insert"]);
  },
};
