// Everything a scenario works with. A runner hands each scenario one `cluster` object, so a scenario
// file imports nothing but node:assert and can live in any folder.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import * as driver from "mongodb";

const SHARDS = Object.freeze(["shard0", "shard1", "shard2"]);
const MIN = new driver.MinKey();
const MAX = new driver.MaxKey();

/** The integers from `from` up to, but without, `to`. */
const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);

/** One field of each document that a cursor yields. */
const pluck = async (cursor, field) => (await cursor.toArray()).map((document) => document[field]);

/** Asserts that a promise rejects with this server error code (and message); resolves to the error. */
async function fails(promise, code, message) {
  const error = await promise.then(
    () => assert.fail(`expected error ${code}, but it succeeded`),
    (error) => error,
  );
  assert.equal(error.code, code, `expected error ${code}, got ${error.code}: ${error.message}`);
  if (message) assert.match(error.message, message);
  return error;
}

/** The shards that a query or write was sent to, by name, from its explain output. */
function shardsIn(explained) {
  const shards = explained.queryPlanner?.winningPlan.shards.map((shard) => shard.shardName);
  return (shards ?? Object.keys(explained.shards)).sort();
}

export function openCluster(uri, databaseName) {
  const undo = [];
  const clients = [];
  const directClients = new Map();
  let ended = false;

  /** Another client of the router; it is closed with the scenario. */
  function connect(options = {}, address = uri) {
    clients.push(new driver.MongoClient(address, { serverSelectionTimeoutMS: 10_000, ...options }));
    return clients.at(-1);
  }

  const client = connect();
  const db = client.db(databaseName);
  const config = client.db("config");
  const admin = (command, options) => client.db("admin").command(command, options);

  /** Registers work for the end of the scenario, pass or fail; the last registered runs first. */
  const defer = (work) => void undo.push(work);

  /** Repeats `check` until it stops throwing and resolves to its result, or fails at the deadline. */
  async function eventually(check, ms = 60_000) {
    const deadline = Date.now() + ms;
    for (let pause = 5; ; pause = Math.min(pause * 2, 250)) {
      try {
        return await check();
      } catch (error) {
        if (ended || Date.now() > deadline) throw error;
      }
      await sleep(pause);
    }
  }

  // Collections and chunks

  async function shardCollection(name, key, options = {}) {
    await admin({ shardCollection: `${databaseName}.${name}`, key, ...options });
    return db.collection(name);
  }

  const splitAt = (collection, middle) => admin({ split: collection.namespace, middle });
  const moveChunk = (collection, find, to, options = {}) =>
    admin({ moveChunk: collection.namespace, find, to, ...options });

  /** A collection sharded on `key` with two split points: one chunk on each shard, in shard order. */
  async function spread(name, key, [second, third]) {
    const collection = await shardCollection(name, key);
    await splitAt(collection, second);
    await splitAt(collection, third);
    await moveChunk(collection, second, "shard1");
    await moveChunk(collection, third, "shard2");
    return collection;
  }

  /** Documents `{ _id: k, k }` for k in 0..count-1, sharded on k, all on shard0, split at `points`. */
  async function numbered(count, points = []) {
    const collection = await shardCollection("items", { k: 1 });
    if (count) await collection.insertMany(range(0, count).map((k) => ({ _id: k, k })));
    for (const k of points) await splitAt(collection, { k });
    return collection;
  }

  /** Like `numbered`, with documents of about 20 kB, a chunk size of 1 MB and keys given by `keyOf`. */
  async function bulky(count, keyOf = (i) => i) {
    const collection = await shardCollection("bulky", { k: 1 });
    await admin({ configureCollectionBalancing: collection.namespace, chunkSize: 1 });
    await collection.insertMany(range(0, count).map((i) => ({ _id: i, k: keyOf(i), padding: "x".repeat(20_000) })));
    return collection;
  }

  /** The documents of config.chunks for a collection, in key order. 64-bit integers come as BigInt. */
  async function chunks(collection) {
    const { uuid } = await config.collection("collections").findOne({ _id: collection.namespace });
    return config.collection("chunks").find({ uuid }, { useBigInt64: true }).sort({ min: 1 }).toArray();
  }

  /** `[min, max, shard]` for each chunk; the bounds of a one-field key are given as bare values. */
  async function layout(collection) {
    const bare = (bound) => (Object.keys(bound).length === 1 ? Object.values(bound)[0] : bound);
    return (await chunks(collection)).map(({ min, max, shard }) => [bare(min), bare(max), shard]);
  }

  const shardsHit = async (collection, filter) => shardsIn(await collection.find(filter).explain("queryPlanner"));

  /** The 64-bit hash, as a BigInt, that a hashed key gives each of the values. */
  function hashes(values) {
    const pipeline = [{ $documents: values.map((value) => ({ value: { $literal: value } })) }];
    pipeline.push({ $project: { hash: { $toHashedIndexKey: "$value" } } });
    return pluck(db.aggregate(pipeline, { useBigInt64: true }), "hash");
  }

  // Members

  /** Direct connections `{ host, client, admin }` to a shard's members, found through listShards. */
  async function members(shard) {
    const { shards } = await admin({ listShards: 1 });
    const hosts = shards
      .find(({ _id }) => _id === shard)
      .host.split("/")[1]
      .split(",");
    const all = await Promise.all(hosts.map(member));
    return { all, primary: all.find((each) => each.isPrimary), secondaries: all.filter((each) => !each.isPrimary) };
  }

  async function member(host) {
    if (!directClients.has(host)) directClients.set(host, connect({ directConnection: true }, `mongodb://${host}/`));
    const direct = directClients.get(host);
    const run = (command) => direct.db("admin").command(command);
    const own = (collection) => direct.db(collection.dbName).collection(collection.collectionName);
    return { host, client: direct, admin: run, own, isPrimary: (await run({ hello: 1 })).isWritablePrimary };
  }

  /** A collection as one shard's primary stores it, orphans included. */
  const onShard = async (shard, collection) => (await members(shard)).primary.own(collection);

  /** How many matching documents each shard's primary stores, in shard order, orphans included. */
  const stored = (collection, filter = {}) =>
    Promise.all(SHARDS.map(async (shard) => (await onShard(shard, collection)).countDocuments(filter)));

  /** Waits until every secondary of the shard stores the same documents as its primary. */
  async function replicated(shard, collection) {
    const { primary, secondaries } = await members(shard);
    const contents = (each) => each.own(collection).find().sort({ _id: 1 }).toArray();
    for (const secondary of secondaries) {
      await eventually(async () => assert.deepEqual(await contents(secondary), await contents(primary)));
    }
  }

  /** Sets a server parameter on every member of a shard until the scenario ends. */
  async function setParameter(shard, name, value) {
    for (const each of (await members(shard)).all) {
      const { was } = await each.admin({ setParameter: 1, [name]: value });
      defer(() => each.admin({ setParameter: 1, [name]: was }));
    }
  }

  /** Halts a shard's replication by locking its secondaries; resolves to the function that resumes it. */
  async function pauseReplication(shard) {
    const locked = [];
    async function resume() {
      while (locked.length) await locked.pop().admin({ fsyncUnlock: 1 });
    }
    defer(resume);
    for (const secondary of (await members(shard)).secondaries) {
      await secondary.admin({ fsync: 1, lock: true });
      locked.push(secondary);
    }
    return resume;
  }

  /**
   * Starts a migration that cannot commit, because the recipient cannot reach a majority.
   * Resolves, once it is under way, to the function that lets it finish and waits for it.
   */
  async function holdMigration(collection, find, to, options) {
    const started = () =>
      config.collection("changelog").countDocuments({ ns: collection.namespace, what: "moveChunk.start" });
    const before = await started();
    const resume = await pauseReplication(to);
    const moving = moveChunk(collection, find, to, options);
    const finish = () => resume().then(() => moving);
    defer(() => finish().catch(() => {}));
    const underWay = eventually(async () => assert.ok((await started()) > before, "the migration has not started"));
    await Promise.race([underWay, moving.then(() => assert.fail("the migration committed without a majority"))]);
    return finish;
  }

  // Zones and the balancer

  async function addZone(shard, zone) {
    await admin({ addShardToZone: shard, zone });
    defer(async () => {
      const ranges = await config.collection("tags").find({ tag: zone }, { promoteValues: false }).toArray();
      for (const { ns, min, max } of ranges) await admin({ updateZoneKeyRange: ns, min, max, zone: null });
      await admin({ removeShardFromZone: shard, zone });
    });
  }

  const zoneRange = (collection, min, max, zone) => admin({ updateZoneKeyRange: collection.namespace, min, max, zone });

  /** Applies an update to one document of config.settings until the scenario ends. */
  async function changeSetting(_id, update) {
    const settings = config.collection("settings");
    const before = await settings.findOne({ _id });
    await settings.updateOne({ _id }, update, { upsert: true });
    defer(() => (before ? settings.replaceOne({ _id }, before) : settings.deleteOne({ _id })));
  }

  const balancerStatusOf = (collection) => admin({ balancerCollectionStatus: collection.namespace });

  /** Runs the balancer until it has nothing left to do for the collection, then stops it. */
  async function balance(collection) {
    await admin({ balancerStart: 1 });
    await eventually(async () => assert.equal((await balancerStatusOf(collection)).balancerCompliant, true), 90_000);
    await admin({ balancerStop: 1 });
  }

  /** Runs the balancer until it has finished a whole round, then stops it. */
  async function balancerRound() {
    const rounds = async () => (await admin({ balancerStatus: 1 })).numBalancerRounds;
    await admin({ balancerStart: 1 });
    const first = await rounds();
    await eventually(async () => assert.ok((await rounds()) >= first + 2, "the balancer is not making rounds"));
    await admin({ balancerStop: 1 });
  }

  // Each scenario starts with the balancer stopped and an empty database whose primary shard is shard0.

  async function prepare() {
    const { mode } = await admin({ balancerStatus: 1 });
    await admin({ balancerStop: 1 });
    defer(() => admin(mode === "off" ? { balancerStop: 1 } : { balancerStart: 1 }));
    await admin({ enableSharding: databaseName, primaryShard: "shard0" });
    defer(() => db.dropDatabase());
  }

  async function restore() {
    ended = true;
    const errors = [];
    while (undo.length)
      await Promise.resolve()
        .then(undo.pop())
        .catch((error) => errors.push(error));
    await Promise.all(clients.map((each) => each.close()));
    if (errors.length) throw errors[0];
  }

  const cluster = {
    ...{ driver, SHARDS, MIN, MAX, range, pluck, fails, shardsIn },
    ...{ client, db, config, admin, connect, defer, eventually },
    ...{ shardCollection, splitAt, moveChunk, spread, numbered, bulky, chunks, layout, shardsHit, hashes },
    ...{ members, onShard, stored, replicated, setParameter, pauseReplication, holdMigration },
    ...{ addZone, zoneRange, changeSetting, balancerStatusOf, balance, balancerRound },
  };
  return { cluster, prepare, restore };
}
