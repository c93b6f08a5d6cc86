// Long-running reads on a secondary while the documents of a migrated chunk are deleted under them.
import assert from "node:assert/strict";

const TERMINATED = /Read has been terminated due to orphan range cleanup/;
const SLOW_SECONDARY_READ = { readPreference: "secondary", batchSize: 5 };

/** 100 documents in two chunks on shard0, and a count of the reads that its secondaries have terminated since. */
async function setUp({ numbered, replicated, members }) {
  const items = await numbered(100, [50]);
  await replicated("shard0", items);
  const { secondaries } = await members("shard0");
  async function total() {
    const statuses = await Promise.all(secondaries.map((member) => member.admin({ serverStatus: 1 })));
    return statuses.reduce((sum, status) => sum + status.metrics.operation.killedDueToRangeDeletion, 0);
  }
  const before = await total();
  return { items, terminated: async () => (await total()) - before };
}

async function moveAndCleanUp({ moveChunk, replicated }, collection, find) {
  await moveChunk(collection, find, "shard1", { _waitForDelete: true });
  await replicated("shard0", collection);
}

export default {
  async "a read older than the migration ends with error 175 and is counted"(cluster) {
    const { items, terminated } = await setUp(cluster);
    const find = items.find({}, SLOW_SECONDARY_READ);
    const aggregate = items.aggregate([{ $match: { k: { $gte: 0 } } }], SLOW_SECONDARY_READ);
    await Promise.all([find.next(), aggregate.next()]);
    await moveAndCleanUp(cluster, items, { k: 50 });

    for (const cursor of [find, aggregate]) {
      const error = await cluster.fails(cursor.toArray(), 175, TERMINATED);
      assert.equal(error.codeName, "QueryPlanKilled");
    }
    assert.equal(await terminated(), 2);
  },

  async "a read that ends within orphanCleanupDelaySecs is complete"(cluster) {
    const { items, terminated } = await setUp(cluster);
    const cursor = items.find({}, SLOW_SECONDARY_READ).sort({ k: 1 });
    await cursor.next();
    await cluster.moveChunk(items, { k: 50 }, "shard1");
    assert.deepEqual(await cluster.pluck(cursor, "k"), cluster.range(1, 100));
    assert.equal(await terminated(), 0);
  },

  async "a read newer than the migration outlives the clean-up"(cluster) {
    const { setParameter, moveChunk, stored, replicated, eventually, pluck, range } = cluster;
    await setParameter("shard0", "orphanCleanupDelaySecs", 2);
    const { items, terminated } = await setUp(cluster);
    await moveChunk(items, { k: 50 }, "shard1");
    await replicated("shard1", items);
    const cursor = items.find({}, SLOW_SECONDARY_READ).sort({ k: 1 });
    await cursor.next();
    await eventually(async () => assert.deepEqual(await stored(items), [50, 50, 0]));
    await replicated("shard0", items);
    assert.deepEqual(await pluck(cursor, "k"), range(1, 100));
    assert.equal(await terminated(), 0);
  },

  async "with termination off, the read silently misses the moved documents"(cluster) {
    await cluster.setParameter("shard0", "terminateSecondaryReadsOnOrphanCleanup", false);
    const { items, terminated } = await setUp(cluster);
    const cursor = items.find({}, SLOW_SECONDARY_READ).sort({ k: 1 });
    await cursor.next();
    await moveAndCleanUp(cluster, items, { k: 50 });
    assert.deepEqual(await cluster.pluck(cursor, "k"), cluster.range(1, 50));
    assert.equal(await terminated(), 0);
  },

  async "resuming from the last sort value yields every document once"(cluster) {
    const { shardCollection, splitAt, replicated, range } = cluster;
    const places = await shardCollection("places", { zipcode: 1 });
    await places.createIndex({ state: 1, zipcode: 1 });
    const all = range(0, 120).map((i) => ({ state: i % 3 ? "NY" : "NJ", zipcode: String(500 + i).padStart(5, "0") }));
    await places.insertMany(all);
    await splitAt(places, { zipcode: "00560" });
    await replicated("shard0", places);

    const seen = [];
    async function readOn() {
      const rest = { state: "NY", zipcode: { $gt: seen.at(-1) ?? "" } };
      for await (const { zipcode } of places.find(rest, SLOW_SECONDARY_READ).sort({ zipcode: 1 })) {
        if (seen.push(zipcode) === 12) await moveAndCleanUp(cluster, places, { zipcode: "00560" });
      }
    }
    await cluster.fails(readOn(), 175, TERMINATED);
    await replicated("shard1", places);
    await readOn();
    assert.deepEqual(
      seen,
      all.filter(({ state }) => state === "NY").map(({ zipcode }) => zipcode),
    );
  },

  async "error 175 for a dropped collection has another message"(cluster) {
    const { items, terminated } = await setUp(cluster);
    const cursor = items.find({}, SLOW_SECONDARY_READ);
    await cursor.next();
    await items.drop();
    await cluster.replicated("shard0", items);
    const error = await cluster.fails(cursor.toArray(), 175);
    assert.doesNotMatch(error.message, TERMINATED);
    assert.equal(await terminated(), 0);
  },

  async "each termination is logged"(cluster) {
    const { items } = await setUp(cluster);
    const cursor = items.find({}, SLOW_SECONDARY_READ);
    await cursor.next();
    await moveAndCleanUp(cluster, items, { k: 50 });
    await cluster.fails(cursor.toArray(), 175, TERMINATED);

    const { secondaries } = await cluster.members("shard0");
    const logs = await Promise.all(secondaries.map((member) => member.admin({ getLog: "global" })));
    const lines = logs
      .flatMap(({ log }) => log)
      .filter((line) => TERMINATED.test(line) && line.includes(`${items.dbName}.`));
    const entries = lines.map((line) => JSON.parse(line)).filter(({ id }) => id === 10016300);
    assert.deepEqual(
      entries.map(({ c, attr }) => [c, attr.orphanCleanupDelaySecs]),
      [["SHARDING", 3600]],
    );
    assert.match(entries[0].msg, TERMINATED);
  },
};
