// Zones: pinning ranges of the shard key to shards.
import assert from "node:assert/strict";

export default {
  async "bad zones and ranges are refused"({ admin, config, numbered, addZone, zoneRange, fails }) {
    const items = await numbered(0);
    await fails(admin({ addShardToZone: "shard9", zone: "east" }), 70);
    await fails(zoneRange(items, { k: 0 }, { k: 10 }, "east"), 177);
    await addZone("shard1", "east");
    await addZone("shard2", "west");
    await zoneRange(items, { k: 0 }, { k: 10 }, "east");
    await fails(zoneRange(items, { k: 9 }, { k: 20 }, "west"), 178);
    await fails(zoneRange(items, { k: 50 }, { k: 20 }, "west"), 2);
    await fails(zoneRange(items, { other: 50 }, { other: 60 }, "west"), 61);
    await zoneRange(items, { k: 10 }, { k: 20 }, "west");
    await fails(admin({ removeShardFromZone: "shard1", zone: "east" }), 163);

    await items.drop();
    assert.equal(await config.collection("tags").countDocuments({ ns: items.namespace }), 0);
    await admin({ removeShardFromZone: "shard1", zone: "east" });
    assert.equal(await config.collection("shards").countDocuments({ tags: "east" }), 0);
  },

  async "zones defined first place the initial chunks"({
    db,
    shardCollection,
    addZone,
    zoneRange,
    stored,
    shardsHit,
    MIN,
    MAX,
  }) {
    const events = db.collection("events");
    await addZone("shard1", "eu");
    await addZone("shard2", "us");
    await zoneRange(events, { region: "eu", tenant: MIN }, { region: "eu", tenant: MAX }, "eu");
    await zoneRange(events, { region: "us", tenant: MIN }, { region: "us", tenant: MAX }, "us");
    await shardCollection("events", { region: 1, tenant: 1 });
    await events.insertMany([
      { region: "eu", tenant: 1 },
      { region: "eu", tenant: "b" },
      { region: "us", tenant: 1 },
    ]);
    assert.deepEqual(await stored(events), [0, 2, 1]);
    assert.deepEqual(await shardsHit(events, { region: "eu", tenant: 9 }), ["shard1"]);
  },

  async "zones on a hashed key are ranges of hashes"({
    db,
    shardCollection,
    addZone,
    zoneRange,
    hashes,
    stored,
    fails,
    range,
    MIN,
    MAX,
  }) {
    const items = db.collection("items");
    await addZone("shard1", "low");
    await addZone("shard2", "high");
    await zoneRange(items, { a: MIN }, { a: 0n }, "low");
    await shardCollection("other", { a: "hashed" });
    await fails(zoneRange(db.collection("other"), { a: 0 }, { a: 10 }, "high"), 72, /NumberLong/);
    await zoneRange(items, { a: 0n }, { a: MAX }, "high");
    await shardCollection("items", { a: "hashed" });

    await items.insertMany(range(0, 60).map((a) => ({ a })));
    const negative = (await hashes(range(0, 60))).filter((hash) => hash < 0n).length;
    assert.deepEqual(await stored(items), [0, negative, 60 - negative]);
  },
};
