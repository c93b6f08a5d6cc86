// Hashed indexes and hashed shard keys.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

const THIRD = 3074457345618258602n; // where three equal shares of the 64-bit hash space meet

const holds = ({ min, max }, field, hash) =>
  (typeof min[field] !== "bigint" || min[field] <= hash) && (typeof max[field] !== "bigint" || hash < max[field]);

export default {
  async "$toHashedIndexKey gives the values in hashed-keys.json"({ driver, hashes }) {
    const { EJSON } = driver.BSON;
    const recorded = JSON.parse(readFileSync(new URL("hashed-keys.json", import.meta.url), "utf8"));
    // The driver cannot send the two deprecated types.
    const pairs = recorded.filter(({ value }) => !value?.$undefined && !value?.$dbPointer);
    const actual = await hashes(pairs.map(({ value }) => EJSON.deserialize({ value }, { relaxed: false }).value));
    for (const [i, { value, hash }] of pairs.entries()) {
      assert.equal(String(actual[i]), hash.$numberLong, `the hash of ${JSON.stringify(value)}`);
    }
  },

  async "an empty collection starts with one equal chunk on each shard"({ shardCollection, layout, SHARDS, MIN, MAX }) {
    for (const [name, options] of [
      ["plain", {}],
      ["asked", { numInitialChunks: 12 }],
      ["excessive", { numInitialChunks: 9000 }],
    ]) {
      const collection = await shardCollection(name, { a: "hashed" }, options);
      const chunks = await layout(collection);
      assert.deepEqual(
        chunks.map(([min, max]) => [min, max]),
        [
          [MIN, -THIRD],
          [-THIRD, THIRD],
          [THIRD, MAX],
        ],
      );
      assert.deepEqual(chunks.map(([, , shard]) => shard).sort(), SHARDS);
      assert.deepEqual(
        (await collection.indexes()).map((index) => index.name),
        ["_id_", "a_hashed"],
      );
    }
  },

  async "a collection with data starts with one chunk"({ db, shardCollection, layout, fails, range, MIN, MAX }) {
    const active = db.collection("active");
    await active.insertMany(range(0, 50).map((a) => ({ a })));
    await active.createIndex({ a: 1 });
    await fails(shardCollection("active", { a: "hashed" }), 72);
    await active.createIndex({ a: "hashed" });
    await shardCollection("active", { a: "hashed" });
    assert.deepEqual(await layout(active), [[MIN, MAX, "shard0"]]);
  },

  async "rising ObjectIds spread evenly, each to the chunk of its hash"({
    driver,
    shardCollection,
    chunks,
    hashes,
    onShard,
    pluck,
    range,
  }) {
    const events = await shardCollection("events", { _id: "hashed" });
    const ids = range(0, 600).map((i) => new driver.ObjectId(`65a1b2c3d4e5f60718${i.toString(16).padStart(6, "0")}`));
    await events.insertMany(ids.map((_id) => ({ _id })));
    const hashed = await hashes(ids);
    for (const chunk of await chunks(events)) {
      const expected = ids.filter((_, i) => holds(chunk, "_id", hashed[i]));
      const held = await pluck((await onShard(chunk.shard, events)).find().sort({ _id: 1 }), "_id");
      assert.deepEqual(held.map(String), expected.map(String));
      assert.ok(held.length > 160 && held.length < 240, `${chunk.shard} holds ${held.length} of 600`);
    }
  },

  async "equality is targeted, a range goes everywhere"({
    shardCollection,
    shardsHit,
    chunks,
    hashes,
    pluck,
    range,
    SHARDS,
  }) {
    const items = await shardCollection("items", { a: "hashed" });
    await items.insertMany(range(0, 60).map((a) => ({ a })));
    const all = await chunks(items);
    const owners = (await hashes([1, 2, 42])).map((hash) => all.find((chunk) => holds(chunk, "a", hash)).shard);
    assert.deepEqual(await shardsHit(items, { a: 1 }), [owners[0]]);
    assert.deepEqual(await shardsHit(items, { a: { $in: [1, 2, 42] } }), [...new Set(owners)].sort());
    assert.deepEqual(await shardsHit(items, { a: { $gte: 10, $lt: 13 } }), SHARDS);
    assert.deepEqual(await pluck(items.find({ a: { $gte: 10, $lt: 13 } }).sort({ a: 1 }), "a"), [10, 11, 12]);
  },

  async "fractions collide in the hash but stay apart in queries"({ shardCollection, stored, pluck }) {
    const items = await shardCollection("items", { a: "hashed" });
    await items.insertMany([2, 2.2, 2.3, 2.9].map((a) => ({ a })));
    assert.deepEqual((await stored(items)).sort(), [0, 0, 4]);
    assert.deepEqual(await pluck(items.find({ a: 2.3 }), "a"), [2.3]);
    assert.equal((await items.deleteMany({ a: 2 })).deletedCount, 1);
    assert.equal(await items.countDocuments(), 3);
  },

  async "sub-documents hash whole; arrays and uniqueness are refused"({
    db,
    shardCollection,
    shardsHit,
    fails,
    SHARDS,
  }) {
    const items = await shardCollection("items", { a: "hashed" });
    await items.insertMany([
      { _id: 1, a: { b: 1, c: 2 } },
      { _id: 2, a: { c: 2, b: 1 } },
    ]);
    assert.equal((await shardsHit(items, { a: { b: 1, c: 2 } })).length, 1);
    assert.deepEqual(await items.find({ a: { b: 1, c: 2 } }).toArray(), [{ _id: 1, a: { b: 1, c: 2 } }]);
    assert.deepEqual(await shardsHit(items, { "a.b": 1 }), SHARDS);
    await fails(items.insertOne({ a: [1] }), 61);
    await fails(shardCollection("unique", { a: "hashed" }, { unique: true }), 72, /cannot be declared unique/);

    const unsharded = db.collection("unsharded");
    await fails(unsharded.createIndex({ a: "hashed" }, { unique: true }), 16764);
    await unsharded.createIndex({ a: "hashed" });
    await fails(unsharded.insertOne({ a: [1] }), 16766);
  },

  async "a hashed index serves equality, and a plain one beside it serves ranges"({ db, range }) {
    const items = db.collection("items");
    await items.insertMany(range(0, 100).map((a) => ({ a })));
    const examined = async (filter) =>
      (await items.find(filter).explain("executionStats")).executionStats.totalDocsExamined;
    await items.createIndex({ a: "hashed" });
    assert.equal(await examined({ a: 7 }), 1);
    assert.equal(await examined({ a: { $gte: 95 } }), 100);
    await items.createIndex({ a: 1 });
    assert.equal(await examined({ a: { $gte: 95 } }), 5);
  },

  async "a compound key may hash one field"({ shardCollection, chunks, layout, shardsHit, SHARDS, MIN, MAX }) {
    const first = await shardCollection("first", { user: "hashed", day: 1 });
    const lowerBounds = (await chunks(first)).map((chunk) => chunk.min);
    assert.deepEqual(
      lowerBounds,
      [MIN, -THIRD, THIRD].map((user) => ({ user, day: MIN })),
    );
    assert.equal((await shardsHit(first, { user: 7, day: { $gt: 3 } })).length, 1);
    assert.deepEqual(await shardsHit(first, { day: 3 }), SHARDS);

    const second = await shardCollection("second", { region: 1, user: "hashed" });
    assert.deepEqual(await layout(second), [[{ region: MIN, user: MIN }, { region: MAX, user: MAX }, "shard0"]]);
  },

  async "chunks are split and moved by hash values"({
    admin,
    shardCollection,
    splitAt,
    layout,
    hashes,
    stored,
    fails,
    range,
    SHARDS,
  }) {
    const items = await shardCollection("items", { a: "hashed" });
    await items.insertMany(range(0, 90).map((a) => ({ a })));
    await fails(splitAt(items, { a: 5 }), 87, /not allowed for hashed fields/);
    await splitAt(items, { a: 0n });
    const [, [, , from], upper] = await layout(items);
    assert.deepEqual(upper, [0n, THIRD, from]);

    const to = SHARDS.find((shard) => shard !== from);
    const before = await stored(items);
    await admin({ moveChunk: items.namespace, bounds: [{ a: 0n }, { a: THIRD }], to, _waitForDelete: true });
    const moved = (await hashes(range(0, 90))).filter((hash) => hash >= 0n && hash < THIRD).length;
    const change = (shard) => (shard === to ? moved : shard === from ? -moved : 0);
    assert.deepEqual(
      await stored(items),
      SHARDS.map((shard, i) => before[i] + change(shard)),
    );
    assert.equal(await items.countDocuments(), 90);
  },

  async "moveChunk's find takes a field value and hashes it"({
    shardCollection,
    moveChunk,
    chunks,
    shardsHit,
    SHARDS,
  }) {
    const items = await shardCollection("items", { a: "hashed" });
    const before = (await chunks(items)).map((chunk) => chunk.shard);
    // 1 itself lies in the middle chunk; its hash lies in the last one.
    const to = SHARDS.find((shard) => !before.slice(1).includes(shard));
    await moveChunk(items, { a: 1 }, to);
    assert.deepEqual(
      (await chunks(items)).map((chunk) => chunk.shard),
      [before[0], before[1], to],
    );
    assert.deepEqual(await shardsHit(items, { a: 1 }), [to]);
  },

  async "doubles beyond 2^53 are stored and found"({ shardCollection, shardsHit, pluck }) {
    const items = await shardCollection("items", { a: "hashed" });
    const values = [2 ** 53 + 2, 2 ** 60, 1e30, 1e31, Infinity];
    await items.insertMany(values.map((a) => ({ a })));
    for (const a of values) {
      assert.deepEqual(await pluck(items.find({ a }), "a"), [a]);
      assert.equal((await shardsHit(items, { a })).length, 1);
    }
  },

  async "an index may hash one of its fields, and a hashed key's index may be dropped"({
    db,
    shardCollection,
    shardsHit,
    fails,
  }) {
    const unsharded = db.collection("unsharded");
    assert.equal(await unsharded.createIndex({ a: 1, b: "hashed", c: -1 }), "a_1_b_hashed_c_-1");
    await fails(unsharded.createIndex({ a: "hashed", b: "hashed" }), 31303);

    const items = await shardCollection("items", { a: "hashed" });
    await items.dropIndex("a_hashed");
    await items.insertOne({ _id: 1, a: 7 });
    assert.equal((await shardsHit(items, { a: 7 })).length, 1);
    assert.deepEqual(await items.find({ a: 7 }).toArray(), [{ _id: 1, a: 7 }]);
  },
};
