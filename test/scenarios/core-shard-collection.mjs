// shardCollection: the kinds of key, and the rules about indexes, uniqueness and values.
import assert from "node:assert/strict";

const indexKeys = async (collection) => (await collection.indexes()).map((index) => index.key);

export default {
  async "a ranged key on an empty collection makes one chunk and the index"({ shardCollection, layout, MIN, MAX }) {
    const logs = await shardCollection("logs", { timestamp: 1 });
    assert.deepEqual(await layout(logs), [[MIN, MAX, "shard0"]]);
    assert.deepEqual(await indexKeys(logs), [{ _id: 1 }, { timestamp: 1 }]);

    const orders = await shardCollection("orders", { customer: 1, day: 1 });
    assert.deepEqual(await layout(orders), [[{ customer: MIN, day: MIN }, { customer: MAX, day: MAX }, "shard0"]]);
  },

  async "a collection with data needs an index that starts with the key"({
    db,
    shardCollection,
    fails,
    layout,
    MIN,
    MAX,
  }) {
    const users = db.collection("users");
    await users.insertMany([
      { t: 1, name: "a" },
      { t: 2, name: "b" },
    ]);
    await fails(shardCollection("users", { t: 1 }), 72, /create an index that starts with the proposed shard key/);
    await users.createIndex({ name: 1, t: 1 });
    await fails(shardCollection("users", { t: 1 }), 72);

    await users.createIndex({ t: 1, name: 1 });
    await shardCollection("users", { t: 1 });
    assert.deepEqual(await layout(users), [[MIN, MAX, "shard0"]]);
    assert.equal(await users.countDocuments(), 2);
    assert.equal((await users.indexes()).length, 3);
  },

  async "the last index that supports the key cannot be dropped"({ shardCollection, fails }) {
    const places = await shardCollection("places", { zip: 1 });
    await fails(places.dropIndex("zip_1"), 370);
    await places.createIndex({ zip: 1, name: 1 });
    await places.dropIndex("zip_1");
    await fails(places.dropIndex("zip_1_name_1"), 370);
    assert.deepEqual(await indexKeys(places), [{ _id: 1 }, { zip: 1, name: 1 }]);
  },

  async "malformed keys are refused, descending ones included"({ db, config, shardCollection, fails }) {
    for (const key of [{}, { customer: 1, day: -1 }, { a: "text" }, { a: "2dsphere" }, { a: "hashed", b: "hashed" }]) {
      await fails(shardCollection("bad", key), 2);
    }
    await fails(db.command({ shardCollection: `${db.databaseName}.bad`, key: { a: 1 } }), 13, /admin database/);
    assert.equal(await config.collection("collections").findOne({ _id: `${db.databaseName}.bad` }), null);
  },

  async "repeating the command is harmless, another key is an error"({ shardCollection, splitAt, chunks, fails }) {
    const items = await shardCollection("items", { k: 1 });
    await splitAt(items, { k: 5 });
    await shardCollection("items", { k: 1 });
    await fails(shardCollection("items", { other: 1 }), 23);
    assert.equal((await chunks(items)).length, 2);
  },

  async "unique indexes must start with the key"({ db, config, shardCollection, fails }) {
    const accounts = await shardCollection("accounts", { email: 1 }, { unique: true });
    assert.equal((await config.collection("collections").findOne({ _id: accounts.namespace })).unique, true);
    await accounts.insertOne({ email: "a@example.com" });
    await fails(accounts.insertOne({ email: "a@example.com" }), 11000);
    await fails(accounts.createIndex({ phone: 1 }, { unique: true }), 67);
    await accounts.createIndex({ email: 1, phone: 1 }, { unique: true });

    await db.collection("people").createIndex({ phone: 1 }, { unique: true });
    await fails(shardCollection("people", { email: 1 }), 72, /unique index/);
    await db.collection("plain").createIndex({ email: 1 });
    await fails(shardCollection("plain", { email: 1 }, { unique: true }), 72, /not unique/);
  },

  async "_id is unique within a shard only"({ spread, fails, stored }) {
    const items = await spread("items", { k: 1 }, [{ k: 10 }, { k: 20 }]);
    await items.insertMany([
      { _id: "same", k: 1 },
      { _id: "same", k: 11 },
    ]);
    await fails(items.insertOne({ _id: "same", k: 2 }), 11000);
    assert.deepEqual(await stored(items), [1, 1, 0]);
    assert.equal((await items.find({ _id: "same" }).toArray()).length, 2);
  },

  async "arrays are refused as key values"({ db, shardCollection, fails }) {
    const items = await shardCollection("items", { "a.b": 1 });
    await fails(items.insertOne({ a: { b: [1] } }), 61, /cannot contain array values/);
    await fails(items.insertOne({ a: [{ b: 1 }] }), 61);
    await items.insertOne({ _id: 1, a: { b: 1 }, tags: [1, 2] });
    await fails(items.updateOne({ "a.b": 1 }, { $set: { "a.b": [1] } }), 54);
    assert.deepEqual(await items.find().toArray(), [{ _id: 1, a: { b: 1 }, tags: [1, 2] }]);

    await db.collection("tagged").insertOne({ tags: [1, 2] });
    await db.collection("tagged").createIndex({ tags: 1 });
    await fails(shardCollection("tagged", { tags: 1 }), 72);
  },

  async "a missing key counts as null"({ spread, stored, shardsHit, pluck }) {
    const items = await spread("items", { k: 1 }, [{ k: null }, { k: 0 }]);
    await items.insertMany([{ _id: 1 }, { _id: 2, k: null }, { _id: 3, k: 7 }]);
    assert.deepEqual(await stored(items), [0, 2, 1]);
    assert.deepEqual(await shardsHit(items, { k: null }), ["shard1"]);
    assert.deepEqual(await pluck(items.find({ k: null }).sort({ _id: 1 }), "_id"), [1, 2]);
    assert.deepEqual(await items.find({ k: { $exists: false } }).toArray(), [{ _id: 1 }]);
  },

  async "enableSharding is optional and may be repeated"({ driver, client, db, admin, config, chunks, defer }) {
    const reply = await admin({ enableSharding: db.databaseName });
    assert.ok(reply.operationTime instanceof driver.Timestamp);
    assert.ok(reply.$clusterTime.clusterTime instanceof driver.Timestamp);

    const fresh = client.db(`${db.databaseName}_fresh`);
    defer(() => fresh.dropDatabase());
    await admin({ shardCollection: `${fresh.databaseName}.items`, key: { k: 1 } });
    const { primary } = await config.collection("databases").findOne({ _id: fresh.databaseName });
    assert.deepEqual(
      (await chunks(fresh.collection("items"))).map((chunk) => chunk.shard),
      [primary],
    );
  },

  async "an index is built on every shard, and its options change only by dropping it"({
    spread,
    onShard,
    fails,
    SHARDS,
  }) {
    const items = await spread("items", { k: 1 }, [{ k: 10 }, { k: 20 }]);
    const name = "n".repeat(200);
    const sparseOn = async (shard) =>
      (await (await onShard(shard, items)).indexes()).find((index) => index.name === name).sparse ?? false;
    await items.createIndex({ colour: 1 }, { name });
    await fails(items.createIndex({ colour: 1 }, { name, sparse: true }), 86);
    assert.deepEqual(await Promise.all(SHARDS.map(sparseOn)), [false, false, false]);
    await items.dropIndex(name);
    await items.createIndex({ colour: 1 }, { name, sparse: true });
    assert.deepEqual(await Promise.all(SHARDS.map(sparseOn)), [true, true, true]);
  },
};
