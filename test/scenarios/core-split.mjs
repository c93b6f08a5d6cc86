// split (sh.splitAt, sh.splitFind) and mergeChunks.
import assert from "node:assert/strict";

export default {
  async "the split point belongs to the upper chunk"({
    numbered,
    splitAt,
    moveChunk,
    layout,
    stored,
    shardsHit,
    MIN,
    MAX,
  }) {
    const items = await numbered(100);
    await splitAt(items, { k: 70 });
    assert.deepEqual(await layout(items), [
      [MIN, 70, "shard0"],
      [70, MAX, "shard0"],
    ]);
    assert.deepEqual(await stored(items), [100, 0, 0]);

    await moveChunk(items, { k: 70 }, "shard1", { _waitForDelete: true });
    assert.deepEqual(await stored(items), [70, 30, 0]);
    assert.deepEqual(await shardsHit(items, { k: 70 }), ["shard1"]);
    assert.deepEqual(await shardsHit(items, { k: 69.999 }), ["shard0"]);
  },

  async "pre-splitting an empty collection spreads the first load"({ spread, stored }) {
    const users = await spread("users", { name: 1 }, [{ name: "h" }, { name: "q" }]);
    await users.insertMany(["Zoe", "ann", "gus", "h", "hal", "pat", "pz", "q", "zed"].map((name) => ({ name })));
    assert.deepEqual(await stored(users), [3, 4, 2]);
  },

  async "find and bounds split at the median document"({ admin, numbered, layout, MIN, MAX }) {
    const items = await numbered(100);
    await admin({ split: items.namespace, find: { k: 3 } });
    await admin({ split: items.namespace, bounds: [{ k: 50 }, { k: MAX }] });
    assert.deepEqual(await layout(items), [
      [MIN, 50, "shard0"],
      [50, 75, "shard0"],
      [75, MAX, "shard0"],
    ]);
  },

  async "splitting on an existing bound changes nothing"({ numbered, splitAt, chunks, MIN, MAX }) {
    const items = await numbered(0, [50]);
    const before = await chunks(items);
    for (const k of [50, MIN, MAX]) await splitAt(items, { k });
    assert.deepEqual(await chunks(items), before);
  },

  async "bad requests are refused"({ db, admin, numbered, splitAt, chunks, fails, MAX }) {
    const items = await numbered(10);
    const split = items.namespace;
    await assert.rejects(splitAt(items, { other: 5 }), /not valid for shard key pattern/);
    await assert.rejects(splitAt(items, { k: [5] }), /not valid for shard key pattern/);
    await assert.rejects(admin({ split }), /need to specify find\/bounds or middle/);
    await assert.rejects(admin({ split, find: { k: 1 }, middle: { k: 2 } }), /cannot specify find and middle together/);
    await assert.rejects(admin({ split, bounds: [{ k: 3 }, { k: MAX }] }), /no chunk found/);
    assert.equal((await chunks(items)).length, 1);

    await db.collection("unsharded").insertOne({ k: 1 });
    await fails(splitAt(db.collection("unsharded"), { k: 1 }), 118);
  },

  async "a chunk of one key value cannot be split"({ admin, numbered, chunks, fails, range }) {
    const items = await numbered(0, [5, 6]);
    await items.insertMany(range(0, 20).map(() => ({ k: 5 })));
    await fails(admin({ split: items.namespace, find: { k: 5 } }), 87, /indivisible/);
    assert.equal((await chunks(items)).length, 3);
  },

  async "mergeChunks joins neighbours on one shard only"({ admin, numbered, moveChunk, layout, MIN, MAX }) {
    const items = await numbered(50, [10, 20, 30, 40]);
    await moveChunk(items, { k: 40 }, "shard1");
    const merge = (min, max) => admin({ mergeChunks: items.namespace, bounds: [{ k: min }, { k: max }] });
    await assert.rejects(merge(30, MAX), { name: "MongoServerError" });
    await assert.rejects(merge(5, 30), { name: "MongoServerError" });
    await merge(MIN, 30);
    assert.deepEqual(await layout(items), [
      [MIN, 30, "shard0"],
      [30, 40, "shard0"],
      [40, MAX, "shard1"],
    ]);
    assert.equal(await items.countDocuments(), 50);
  },
};
