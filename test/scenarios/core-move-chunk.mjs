// moveChunk and moveRange: their arguments and what they refuse.
import assert from "node:assert/strict";

export default {
  async "find and bounds each select one whole chunk"({
    admin,
    numbered,
    moveChunk,
    layout,
    stored,
    pluck,
    range,
    MIN,
    MAX,
  }) {
    const items = await numbered(90, [30, 60]);
    await moveChunk(items, { k: 45 }, "shard1", { _waitForDelete: true });
    await admin({ moveChunk: items.namespace, bounds: [{ k: 60 }, { k: MAX }], to: "shard2", _waitForDelete: true });
    await moveChunk(items, { k: 45 }, "shard1"); // already there
    assert.deepEqual(await layout(items), [
      [MIN, 30, "shard0"],
      [30, 60, "shard1"],
      [60, MAX, "shard2"],
    ]);
    assert.deepEqual(await stored(items), [30, 30, 30]);
    assert.deepEqual(await pluck(items.find().sort({ k: 1 }), "k"), range(0, 90));
  },

  async "bad requests are refused"({ db, admin, numbered, moveChunk, layout, fails, MIN, MAX }) {
    const items = await numbered(10, [5]);
    const request = { moveChunk: items.namespace, to: "shard1" };
    await fails(admin(request), 72, /need to specify query or bounds/);
    await fails(admin({ ...request, find: { k: 5 }, bounds: [{ k: 5 }, { k: MAX }] }), 72, /bounds and query/);
    await assert.rejects(admin({ ...request, bounds: [{ k: 1 }, { k: 7 }] }), /no chunk found/);
    await assert.rejects(admin({ ...request, find: { other: 1 } }), /no shard key found/);
    await assert.rejects(admin({ ...request, find: { k: { $gt: 1 } } }), /no shard key found/);
    await fails(db.command({ ...request, find: { k: 5 } }), 13, /admin database/);
    await fails(moveChunk(items, { k: 5 }, "shard9"), 70);
    assert.deepEqual(await layout(items), [
      [MIN, 5, "shard0"],
      [5, MAX, "shard0"],
    ]);

    await db.collection("unsharded").insertOne({ k: 1 });
    await fails(moveChunk(db.collection("unsharded"), { k: 1 }, "shard1"), 118);
  },

  async "an oversized chunk moves only with forceJumbo"({ bulky, moveChunk, layout, stored, fails, MIN, MAX }) {
    const items = await bulky(150, () => 5);
    await fails(moveChunk(items, { k: 5 }, "shard1"), 153);
    await fails(moveChunk(items, { k: 5 }, "shard1", { forceJumbo: false }), 153);
    assert.deepEqual(await layout(items), [[MIN, MAX, "shard0"]]);
    await moveChunk(items, { k: 5 }, "shard1", { forceJumbo: true, _waitForDelete: true });
    assert.deepEqual(await stored(items), [0, 150, 0]);
  },

  async "a first chunk brings the indexes; later ones require them"({ numbered, moveChunk, chunks, onShard, fails }) {
    const items = await numbered(30, [10, 20]);
    await items.createIndex({ colour: 1 });
    await moveChunk(items, { k: 20 }, "shard1");
    const copy = await onShard("shard1", items);
    assert.deepEqual((await copy.indexes()).map((index) => index.name).sort(), ["_id_", "colour_1", "k_1"]);

    await copy.dropIndex("colour_1");
    await fails(moveChunk(items, { k: 10 }, "shard1"), 96, /missing 1 indexes.*colour_1/);
    assert.equal((await chunks(items))[1].shard, "shard0");
    await items.createIndex({ colour: 1 });
    await moveChunk(items, { k: 10 }, "shard1");
    assert.equal(await copy.countDocuments(), 20);
  },

  async "moveRange cuts the range out of its chunk"({ admin, numbered, layout, stored, MIN, MAX }) {
    const items = await numbered(100);
    await admin({ moveRange: items.namespace, min: { k: 20 }, max: { k: 45 }, toShard: "shard2", waitForDelete: true });
    assert.deepEqual(await layout(items), [
      [MIN, 20, "shard0"],
      [20, 45, "shard2"],
      [45, MAX, "shard0"],
    ]);
    assert.deepEqual(await stored(items), [75, 0, 25]);
  },

  async "moveRange without max takes about one chunk size"({ admin, bulky, layout, stored, MIN, MAX }) {
    const items = await bulky(200);
    await admin({ moveRange: items.namespace, min: { k: 20 }, toShard: "shard1" });
    const chunks = await layout(items);
    const end = chunks[1][1];
    assert.deepEqual(chunks, [
      [MIN, 20, "shard0"],
      [20, end, "shard1"],
      [end, MAX, "shard0"],
    ]);
    assert.ok(end - 20 >= 40 && end - 20 <= 53, `${end - 20} documents of 20 kB are not about 1 MB`);
    assert.equal((await stored(items))[1], end - 20);
  },

  async "the migration parameters have their defaults and limits"({ members, setParameter, fails }) {
    const { primary } = await members("shard0");
    const get = async (name) => (await primary.admin({ getParameter: 1, [name]: 1 }))[name];
    assert.equal(await get("orphanCleanupDelaySecs"), 3600);
    assert.equal(await get("terminateSecondaryReadsOnOrphanCleanup"), true);
    assert.equal(await get("maxCatchUpPercentageBeforeBlockingWrites"), 10);

    await setParameter("shard0", "orphanCleanupDelaySecs", 7200);
    await setParameter("shard0", "maxCatchUpPercentageBeforeBlockingWrites", 20);
    await fails(primary.admin({ setParameter: 1, maxCatchUpPercentageBeforeBlockingWrites: 101 }), 2);
    assert.equal(await get("orphanCleanupDelaySecs"), 7200);
    assert.equal(await get("maxCatchUpPercentageBeforeBlockingWrites"), 20);
  },
};
