// Judging, refining and replacing a shard key.
import assert from "node:assert/strict";

export default {
  async "refining adds a suffix, so that one value can be split"({
    admin,
    config,
    shardCollection,
    splitAt,
    moveChunk,
    layout,
    stored,
    fails,
    range,
    MIN,
    MAX,
  }) {
    const users = await shardCollection("users", { plan: 1 });
    await users.insertMany(range(0, 20).map((user) => ({ plan: "free", user })));
    await splitAt(users, { plan: "free" });
    const refine = (key) => admin({ refineCollectionShardKey: users.namespace, key });
    await fails(refine({ plan: 1, user: 1 }), 72, /create an index/);
    await users.createIndex({ plan: 1, user: 1 });
    await fails(refine({ user: 1, plan: 1 }), 72, /does not extend/);

    await refine({ plan: 1, user: 1 });
    assert.deepEqual((await config.collection("collections").findOne({ _id: users.namespace })).key, {
      plan: 1,
      user: 1,
    });
    assert.deepEqual(await layout(users), [
      [{ plan: MIN, user: MIN }, { plan: "free", user: MIN }, "shard0"],
      [{ plan: "free", user: MIN }, { plan: MAX, user: MAX }, "shard0"],
    ]);
    await splitAt(users, { plan: "free", user: 15 });
    await moveChunk(users, { plan: "free", user: 15 }, "shard1", { _waitForDelete: true });
    assert.deepEqual(await stored(users), [15, 5, 0]);
  },

  async "analyzeShardKey reports cardinality, frequency and monotonicity"({ db, admin, fails, range }) {
    const orders = db.collection("orders");
    const status = (n) => (n % 2 ? "paid" : n % 10 ? "open" : "lost");
    await orders.insertMany(
      range(0, 500).map((n) => ({ _id: n, serial: n, scattered: (n * 419) % 500, status: status(n) })),
    );
    await orders.createIndexes([
      { key: { serial: 1 }, unique: true },
      { key: { scattered: 1 } },
      { key: { status: 1 } },
    ]);
    async function analyze(key) {
      return (await admin({ analyzeShardKey: orders.namespace, key, readWriteDistribution: false })).keyCharacteristics;
    }
    const summary = (each) => [each.numDocsTotal, each.numDistinctValues, each.isUnique, each.monotonicity.type];
    assert.deepEqual(summary(await analyze({ serial: 1 })), [500, 500, true, "monotonic"]);
    assert.deepEqual(summary(await analyze({ scattered: 1 })), [500, 500, false, "not monotonic"]);

    const { numDistinctValues, mostCommonValues } = await analyze({ status: 1 });
    assert.equal(numDistinctValues, 3);
    const frequencies = mostCommonValues.map(({ value, frequency }) => [value.status, frequency]);
    assert.deepEqual(frequencies, [
      ["paid", 250],
      ["open", 200],
      ["lost", 50],
    ]);
    await fails(analyze({ unindexed: 1 }), 20, /supporting index/);
  },

  async "reshardCollection replaces the key"({ admin, config, numbered, stored, shardsHit, pluck, range, SHARDS }) {
    const items = await numbered(300, [100]);
    // Without demoMode, MongoDB waits at least five minutes before it commits.
    await admin({ reshardCollection: items.namespace, key: { _id: "hashed" }, demoMode: true });
    assert.deepEqual((await config.collection("collections").findOne({ _id: items.namespace })).key, { _id: "hashed" });
    const counts = await stored(items);
    assert.ok(
      counts.every((count) => count > 70 && count < 130),
      `uneven: ${counts}`,
    );
    assert.equal((await shardsHit(items, { _id: 7 })).length, 1);
    assert.deepEqual(await shardsHit(items, { k: 7 }), SHARDS);
    assert.deepEqual(await pluck(items.find().sort({ k: 1 }), "k"), range(0, 300));
  },

  async "$merge copies into a collection with another key"({ numbered, shardCollection, stored, range, pluck }) {
    const items = await numbered(90);
    const copy = await shardCollection("copy", { _id: "hashed" });
    await items.aggregate([{ $merge: { into: "copy" } }]).toArray();
    assert.deepEqual(await pluck(copy.find().sort({ k: 1 }), "k"), range(0, 90));
    const counts = await stored(copy);
    assert.ok(
      counts.every((count) => count > 15),
      `uneven: ${counts}`,
    );
  },
};
