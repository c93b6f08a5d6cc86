// The config database and the statistics that sh.status() and getShardDistribution() are built from.
import assert from "node:assert/strict";

export default {
  async "the router describes itself, its shards and its databases"({ db, admin, config, SHARDS }) {
    assert.equal((await admin({ hello: 1 })).msg, "isdbgrid");
    const { shards } = await admin({ listShards: 1 });
    assert.deepEqual(shards.map((shard) => shard._id).sort(), SHARDS);
    for (const { _id, host } of shards) {
      assert.match(host, /^[^/]+\/[^,]+:\d+(,[^,]+:\d+)*$/);
      assert.equal((await config.collection("shards").findOne({ _id })).host, host);
    }
    assert.equal((await config.collection("databases").findOne({ _id: db.databaseName })).primary, "shard0");
  },

  async "config.collections and config.chunks follow splits, moves and drops"({
    driver,
    config,
    numbered,
    splitAt,
    moveChunk,
    chunks,
  }) {
    const items = await numbered(0);
    const entry = await config.collection("collections").findOne({ _id: items.namespace });
    assert.deepEqual([entry.key, entry.unique, entry.noBalance], [{ k: 1 }, false, false]);
    assert.ok(entry.uuid instanceof driver.UUID);

    const versions = async () => (await chunks(items)).map(({ lastmod }) => [lastmod.t, lastmod.i]);
    assert.deepEqual(await versions(), [[1, 0]]);
    await splitAt(items, { k: 46 });
    assert.deepEqual(await versions(), [
      [1, 1],
      [1, 2],
    ]);
    await moveChunk(items, { k: 46 }, "shard1");
    assert.deepEqual(await versions(), [
      [2, 1],
      [2, 0],
    ]);

    await items.drop();
    assert.equal(await config.collection("collections").findOne({ _id: items.namespace }), null);
    assert.equal(await config.collection("chunks").countDocuments({ uuid: entry.uuid }), 0);
  },

  async "config.changelog records what was done"({ admin, config, numbered, moveChunk, eventually, MIN, MAX }) {
    const items = await numbered(30, [10, 20]);
    await admin({ mergeChunks: items.namespace, bounds: [{ k: MIN }, { k: 20 }] });
    await moveChunk(items, { k: 20 }, "shard2");
    await eventually(async () => {
      const log = await config.collection("changelog").find({ ns: items.namespace }).sort({ time: 1 }).toArray();
      const details = (what) => log.filter((entry) => entry.what === what).map((entry) => entry.details);
      assert.deepEqual(
        details("shardCollection.start").map((each) => each.shardKey),
        [{ k: 1 }],
      );
      assert.deepEqual(
        details("split").map((each) => each.right.min),
        [{ k: 10 }, { k: 20 }],
      );
      assert.equal(details("merge").length, 1);
      for (const what of ["moveChunk.start", "moveChunk.commit", "moveChunk.from", "moveChunk.to"]) {
        const moves = details(what).map(({ min, max, from, to }) => [min, max, from, to]);
        assert.deepEqual(moves, [[{ k: 20 }, { k: MAX }, "shard0", "shard2"]], what);
      }
      assert.equal(details("moveChunk.from")[0].note, "success");
      assert.equal(details("moveChunk.commit")[0].counts.cloned, 10);
    }, 10_000);
  },

  async "$collStats and $shardedDataDistribution count owned and orphaned documents"({
    driver,
    client,
    numbered,
    moveChunk,
  }) {
    const items = await numbered(100, [70]);
    await moveChunk(items, { k: 70 }, "shard1");
    const size = driver.BSON.calculateObjectSize({ _id: 0, k: 0 });

    const stats = await items.aggregate([{ $collStats: { storageStats: {} } }, { $sort: { shard: 1 } }]).toArray();
    assert.deepEqual(
      stats.map(({ shard, storageStats: each }) => [shard, each.count, each.size, each.avgObjSize, each.numOrphanDocs]),
      [
        ["shard0", 100, 100 * size, size, 30],
        ["shard1", 30, 30 * size, size, 0],
      ],
    );

    const pipeline = [{ $shardedDataDistribution: {} }, { $match: { ns: items.namespace } }];
    const [{ shards }] = await client.db("admin").aggregate(pipeline).toArray();
    assert.deepEqual(
      shards.map((each) => [each.shardName, each.numOwnedDocuments, each.ownedSizeBytes, each.numOrphanedDocs]).sort(),
      [
        ["shard0", 70, 70 * size, 30],
        ["shard1", 30, 30 * size, 0],
      ],
    );
  },

  async "unsharded collections live on the primary shard and follow movePrimary"({
    db,
    admin,
    config,
    numbered,
    stored,
    shardsHit,
  }) {
    const items = await numbered(5);
    const notes = db.collection("notes");
    await notes.insertMany([{ n: 1 }, { n: 2 }]);
    assert.deepEqual(await stored(notes), [2, 0, 0]);

    await admin({ movePrimary: db.databaseName, to: "shard2" });
    assert.equal((await config.collection("databases").findOne({ _id: db.databaseName })).primary, "shard2");
    assert.deepEqual(await stored(notes), [0, 0, 2]);
    assert.deepEqual(await shardsHit(notes, {}), ["shard2"]);
    assert.deepEqual(await stored(items), [5, 0, 0]);
  },

  async "$currentOp shows on which shards a query holds cursors"({ client, spread, range }) {
    const items = await spread("items", { k: 1 }, [{ k: 300 }, { k: 600 }]);
    await items.insertMany(range(0, 900).map((k) => ({ k })));
    const pipeline = [{ $currentOp: { idleCursors: true } }, { $match: { type: "idleCursor", ns: items.namespace } }];
    const busy = async () => (await client.db("admin").aggregate(pipeline).toArray()).map(({ shard }) => shard).sort();
    const cursor = items.find({ k: { $gte: 300 } }, { batchSize: 2 }).sort({ k: 1 });
    await cursor.next();
    assert.deepEqual(await busy(), ["shard1", "shard2"]);
    await cursor.toArray();
    assert.deepEqual(await busy(), []);
  },
};
