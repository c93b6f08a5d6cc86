// What applications see while chunks move, and what becomes of the documents left behind.
import assert from "node:assert/strict";

const ascending = (numbers) => numbers.sort((a, b) => a - b);

/** The lower bounds of the ranges that shard0 has yet to delete. */
async function pendingDeletions(members, collection) {
  const tasks = (await members("shard0")).primary.client.db("config").collection("rangeDeletions");
  return (await tasks.find({ nss: collection.namespace }).toArray()).map((task) => task.range.min);
}

export default {
  async "busy writers lose nothing and double nothing"({ numbered, moveChunk, range }) {
    const items = await numbered(30, [10, 20]);
    const expected = range(0, 30).map(() => 0);
    let moving = true;
    async function write(first) {
      for (let k = first; moving; k = (k + 7) % 30) {
        assert.equal((await items.updateOne({ k }, { $inc: { hits: 1 } })).modifiedCount, 1);
        await items.insertOne({ k: k + 0.5, about: k });
        expected[k]++;
      }
    }
    async function move() {
      for (const [k, to] of [
        [10, "shard1"],
        [20, "shard2"],
        [10, "shard2"],
        [0, "shard1"],
      ])
        await moveChunk(items, { k }, to);
    }
    await Promise.all([write(0), write(11), write(22), move().finally(() => (moving = false))]);

    const all = await items.find().toArray();
    for (const [k, count] of expected.entries()) {
      assert.deepEqual(
        all.filter((each) => each.k === k).map((each) => each.hits ?? 0),
        [count],
        `updates of ${k}`,
      );
      assert.equal(all.filter((each) => each.about === k).length, count, `inserts beside ${k}`);
    }
  },

  async "an open cursor on the primary holds the clean-up back"({
    numbered,
    moveChunk,
    setParameter,
    stored,
    eventually,
    pluck,
    range,
  }) {
    await setParameter("shard0", "orphanCleanupDelaySecs", 0);
    const items = await numbered(100, [50]);
    const cursor = items.find({}, { batchSize: 5 });
    const first = await cursor.next();
    await moveChunk(items, { k: 50 }, "shard1");
    assert.deepEqual(await stored(items), [100, 50, 0]);

    assert.deepEqual(ascending([first.k, ...(await pluck(cursor, "k"))]), range(0, 100));
    await eventually(async () => assert.deepEqual(await stored(items), [50, 50, 0]));
  },

  async "orphans stay on the donor and never show through the router"({
    numbered,
    moveChunk,
    members,
    stored,
    pluck,
    range,
  }) {
    const items = await numbered(100, [60]);
    await moveChunk(items, { k: 60 }, "shard1");
    assert.deepEqual(await stored(items), [100, 40, 0]);
    assert.deepEqual(await pendingDeletions(members, items), [{ k: 60 }]);

    assert.deepEqual(ascending(await pluck(items.find(), "k")), range(0, 100));
    assert.equal(await items.countDocuments(), 100);
    assert.equal((await items.updateMany({}, { $inc: { hits: 1 } })).modifiedCount, 100);
    assert.equal((await items.deleteMany({ _id: { $gte: 90 } })).deletedCount, 10);
    assert.equal(await items.findOne({ _id: 95 }), null);
    assert.deepEqual(ascending(await items.distinct("k")), range(0, 90));
  },

  async "only the estimated count and read concern available include orphans"({ db, numbered, moveChunk }) {
    const items = await numbered(100, [60]);
    await moveChunk(items, { k: 60 }, "shard1");
    assert.equal((await db.command({ count: items.collectionName, query: { k: { $gte: 0 } } })).n, 100);
    assert.equal(await items.estimatedDocumentCount(), 140);
    assert.equal((await items.find({}, { readConcern: { level: "available" } }).toArray()).length, 140);
  },

  async "orphans go once orphanCleanupDelaySecs has passed"({
    numbered,
    moveChunk,
    setParameter,
    members,
    stored,
    eventually,
  }) {
    await setParameter("shard0", "orphanCleanupDelaySecs", 3);
    const items = await numbered(100, [60]);
    const started = Date.now();
    await moveChunk(items, { k: 60 }, "shard1");
    await eventually(async () => assert.deepEqual(await stored(items), [60, 40, 0]));
    assert.ok(Date.now() - started >= 3000, "the orphans went early");
    await eventually(async () => assert.deepEqual(await pendingDeletions(members, items), []));
  },

  async "a chunk can return, without what was deleted meanwhile"({ numbered, moveChunk, stored, pluck, range }) {
    const items = await numbered(20, [10]);
    await moveChunk(items, { k: 10 }, "shard1", { _waitForDelete: true });
    await items.deleteMany({ k: { $gte: 15 } });
    await moveChunk(items, { k: 10 }, "shard0", { _waitForDelete: true });
    assert.deepEqual(await stored(items), [15, 0, 0]);
    assert.deepEqual(await pluck(items.find().sort({ k: 1 }), "k"), range(0, 15));
  },

  async "a query without the key examines orphans before it drops them"({ numbered, moveChunk }) {
    const items = await numbered(100, [60]);
    await moveChunk(items, { k: 60 }, "shard1");
    const { executionStats } = await items.find({ _id: { $gte: 50 } }).explain("executionStats");
    assert.deepEqual([executionStats.nReturned, executionStats.totalDocsExamined], [50, 90]);
  },
};
