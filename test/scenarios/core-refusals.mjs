// What the sharding commands refuse, ignore and record. MongoDB 8.3 passes these.
import assert from "node:assert/strict";

export default {
  async "a prefix of the key does not go to the chunk that ends at it"({ spread, shardsHit, MIN }) {
    const bounds = ["EU", "US"].map((region) => ({ region, user: MIN }));
    const users = await spread("users", { region: 1, user: 1 }, bounds);
    await users.insertMany([{ region: "EU", user: MIN }, { region: "EU" }]);
    assert.deepEqual(await shardsHit(users, { region: "EU" }), ["shard1"]);
    assert.deepEqual(await shardsHit(users, { region: { $in: ["AS", "US"] } }), ["shard0", "shard2"]);
    assert.equal(await users.countDocuments({ region: "EU" }), 2);
  },

  async "a whole subdocument pins the key's field in it"({ spread, shardsHit }) {
    const items = await spread("items", { "_id.day": 1 }, [{ "_id.day": 10 }, { "_id.day": 20 }]);
    const _id = { day: 11, site: "a" };
    await items.insertOne({ _id });
    assert.deepEqual(await shardsHit(items, { _id }), ["shard1"]);
    assert.deepEqual(await items.findOne({ _id }), { _id });
  },

  async "explain gives a split pipeline in its own stages"({ spread }) {
    const items = await spread("items", { k: 1 }, [{ k: 10 }, { k: 20 }]);
    const { splitPipeline } = await items.aggregate([{ $group: { _id: "$v" } }]).explain("queryPlanner");
    assert.deepEqual(splitPipeline.shardsPart.flatMap(Object.keys), ["$group"]);
    assert.deepEqual(splitPipeline.mergerPart.flatMap(Object.keys), ["$mergeCursors", "$group"]);
  },

  async "a unique index with a collation cannot hold across shards"({ db, numbered, shardCollection, fails }) {
    const options = { unique: true, collation: { locale: "en", strength: 2 } };
    await fails((await numbered(1)).createIndex({ k: 1, name: 1 }, options), 67);
    await db.collection("names").createIndex({ k: 1, name: 1 }, options);
    await fails(shardCollection("names", { k: 1 }), 72);
  },

  async "the key's index is neither hidden nor made under another name"({ db, numbered, shardCollection, fails }) {
    await numbered(1);
    await fails(db.command({ collMod: "items", index: { name: "k_1", hidden: true } }), 72);
    await fails(db.command({ convertToCapped: "items", size: 4096 }), 28769);
    await db.collection("sparse").createIndex({ k: 1 }, { sparse: true });
    await fails(shardCollection("sparse", { k: 1 }), 86);
  },

  async "chunks stay while a hashed key has no index"({ shardCollection, moveChunk, shardsHit, fails }) {
    const items = await shardCollection("items", { k: "hashed" });
    await items.insertOne({ k: 1 });
    const to = (await shardsHit(items, { k: 1 }))[0] === "shard0" ? "shard1" : "shard0";
    await items.dropIndex("k_hashed");
    await fails(moveChunk(items, { k: 1 }, to), 27);
    await items.createIndex({ k: "hashed" });
    await moveChunk(items, { k: 1 }, to);
  },

  async "config.settings takes no mistyped setting"({ changeSetting, fails }) {
    await fails(changeSetting("chunksize", { $set: { value: 2000 } }), 121);
    await fails(changeSetting("chunkSize", { $set: { value: 1 } }), 121);
    await fails(changeSetting("balancer", { $set: { activeWindow: { start: "01:00" } } }), 121);
    await fails(changeSetting("balancer", { $set: { stoped: true } }), 121);
  },

  async "zones that come before the key must have its fields"({ db, addZone, zoneRange, shardCollection, fails }) {
    await addZone("shard1", "there");
    await zoneRange(db.collection("items"), { a: 1 }, { a: 5 }, "there");
    await fails(zoneRange(db.collection("items"), { b: 7 }, { b: 9 }, "there"), 16634);
    for (const key of [{ b: 1 }, { a: 1, b: 1 }, { a: "hashed" }]) await fails(shardCollection("items", key), 72);
    await shardCollection("items", { a: 1 });
  },

  async "each chunk command has its own codes, and the older ones ignore unknown fields"(cluster) {
    const { admin, db, numbered, moveChunk, fails, MIN, MAX } = cluster;
    const items = await numbered(10);
    const [ns, missing] = [items.namespace, `${db.databaseName}.missing`];
    await admin({ split: ns, middle: { k: 5 }, unknown: 1 });
    await moveChunk(items, { k: 5 }, "shard1", { maxChunkSizeBytes: 2 ** 30 });
    await fails(admin({ mergeChunks: ns, bounds: [{ k: MIN }, { k: MAX }] }), 13388);
    await fails(admin({ mergeChunks: ns, bounds: [{ k: MIN }] }), 2);
    await fails(admin({ mergeChunks: ns, bounds: [{ x: 1 }, { x: 2 }] }), 72);
    await fails(admin({ clearJumboFlag: ns, find: { x: 1 } }), 51260);
    await fails(admin({ moveRange: missing, min: { k: 1 }, toShard: "shard1" }), 26);
    await fails(admin({ refineCollectionShardKey: missing, key: { k: 1 } }), 26);
    await fails(admin({ getShardVersion: missing }), 26);
    assert.equal((await admin({ getShardVersion: db.databaseName })).primaryShard, "shard0");
  },

  async "an upsert leaves its filter's shard only as a retryable write"({ spread, db }) {
    const items = await spread("items", { k: 1 }, [{ k: 10 }, { k: 20 }]);
    const upsert = { update: "items", updates: [{ q: { k: 1 }, u: { $set: { k: 21 } }, upsert: true }] };
    const { writeErrors } = await db.command(upsert);
    assert.equal(writeErrors[0].code, 20);
    await items.updateOne({ k: 1 }, { $set: { k: 21 } }, { upsert: true });
    assert.equal(await items.countDocuments({ k: 21 }), 1);
  },

  async "a ranged key is resharded into 90 chunks, if it has the values"({ admin, numbered, chunks, fails }) {
    const items = await numbered(3000);
    await fails(admin({ reshardCollection: items.namespace, key: { none: 1 }, demoMode: true }), 4952606);
    await admin({ reshardCollection: items.namespace, key: { _id: 1 }, demoMode: true });
    assert.equal((await chunks(items)).length, 90);
  },

  async "a draining shard lists the unsharded collections of its databases"({ admin, db, numbered, defer }) {
    await numbered(10);
    await db.collection("plain").insertOne({});
    defer(() => admin({ stopShardDraining: "shard0" }));
    const own = ({ collectionsToMove }) => collectionsToMove.filter((ns) => ns.startsWith(`${db.databaseName}.`));
    assert.deepEqual(own(await admin({ removeShard: "shard0" })), [`${db.databaseName}.plain`]);
    assert.ok((await admin({ removeShard: "shard0" })).remaining.estimatedRemainingBytes > 0);
  },

  async "the changelog has renames and drops"({ numbered, config, db, pluck }) {
    await (await (await numbered(1)).rename("other")).drop();
    const filter = { ns: new RegExp(`^${db.databaseName}\\.`), what: /^(rename|drop)/ };
    const logged = await pluck(config.collection("changelog").find(filter), "what");
    const expected = ["dropCollection", "dropCollection.start", "renameCollection.end", "renameCollection.start"];
    assert.deepEqual(logged.sort(), expected);
  },

  async "the recipient's parameters slow a clone down"({ numbered, moveChunk, setParameter }) {
    const items = await numbered(6);
    await setParameter("shard1", "migrateCloneInsertionBatchSize", 2);
    await setParameter("shard1", "migrateCloneInsertionBatchDelayMS", 40);
    assert.ok((await moveChunk(items, { k: 0 }, "shard1")).millis >= 100);
  },
};
