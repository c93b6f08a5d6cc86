// Migrations between shards that have secondaries.
import assert from "node:assert/strict";

export default {
  async "writes made during a migration reach the recipient"({ numbered, holdMigration, onShard }) {
    const items = await numbered(6, [3]);
    const finish = await holdMigration(items, { k: 3 }, "shard1");
    await items.insertOne({ _id: 9, k: 9 });
    await items.updateOne({ k: 4 }, { $set: { changed: true } });
    await items.deleteOne({ k: 5 });
    await items.updateOne({ k: 0 }, { $set: { changed: true } });
    assert.equal(await items.countDocuments(), 6);
    await finish();

    const received = await (await onShard("shard1", items)).find().sort({ k: 1 }).toArray();
    assert.deepEqual(received, [
      { _id: 3, k: 3 },
      { _id: 4, k: 4, changed: true },
      { _id: 9, k: 9 },
    ]);
    assert.equal(await items.countDocuments({ changed: true }), 2);
  },

  async "a shard donates one chunk at a time, and a retry is safe"({
    numbered,
    moveChunk,
    holdMigration,
    chunks,
    fails,
  }) {
    const items = await numbered(30, [10, 20]);
    const owners = async () => (await chunks(items)).map((chunk) => chunk.shard);
    const finish = await holdMigration(items, { k: 10 }, "shard1");
    await fails(moveChunk(items, { k: 20 }, "shard2"), 117, /currently donating/);
    assert.deepEqual(await owners(), ["shard0", "shard0", "shard0"]);
    await finish();
    await moveChunk(items, { k: 20 }, "shard2");
    assert.deepEqual(await owners(), ["shard0", "shard1", "shard2"]);
    assert.equal(await items.countDocuments(), 30);
  },

  async "writeConcern counts only with _secondaryThrottle"({ numbered, moveChunk, chunks, members, fails }) {
    const items = await numbered(40, [10, 20, 30]);
    const { all } = await members("shard1");
    const impossible = { w: all.length + 1, wtimeout: 1000 };
    await fails(moveChunk(items, { k: 0 }, "shard1", { _secondaryThrottle: true, writeConcern: impossible }), 100);

    await moveChunk(items, { k: 10 }, "shard1", { _secondaryThrottle: true, writeConcern: { w: all.length } });
    for (const member of all) assert.equal(await member.own(items).countDocuments(), 10);

    await moveChunk(items, { k: 20 }, "shard2", { _secondaryThrottle: false, writeConcern: impossible });
    await moveChunk(items, { k: 30 }, "shard2", { _secondaryThrottle: true });
    assert.deepEqual(
      (await chunks(items)).map((chunk) => chunk.shard),
      ["shard0", "shard1", "shard2", "shard2"],
    );
  },

  async "secondaries hide orphans, and lose them with the primary"({
    numbered,
    moveChunk,
    members,
    replicated,
    eventually,
    pluck,
    range,
  }) {
    const items = await numbered(100, [30, 60]);
    const storedOnMembers = async () =>
      Promise.all((await members("shard0")).all.map((member) => member.own(items).countDocuments({ k: { $lt: 60 } })));
    await moveChunk(items, { k: 60 }, "shard1");
    for (const shard of ["shard0", "shard1"]) await replicated(shard, items);
    assert.deepEqual(await pluck(items.find({}, { readPreference: "secondary" }).sort({ _id: 1 }), "k"), range(0, 100));

    await moveChunk(items, { k: 30 }, "shard2", { _waitForDelete: true });
    await eventually(async () => assert.deepEqual([...new Set(await storedOnMembers())], [30]));
  },
};
