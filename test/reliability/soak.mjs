// 200 connections write and scan a collection of steady size while the balancer moves it. Memory, files and handles
// must level off. `npm run test:soak -- 120` runs for 120 seconds; the default is ten minutes.
import assert from "node:assert/strict";
import { mkdtempSync, readdirSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { MongoClient } from "mongodb";
import { open } from "../../dist/index.mjs";
import { Random } from "../fuzz/random.mjs";
import { measureResources, show } from "./resources.mjs";

const seconds = Number(process.argv[2] ?? 600);
const CONNECTIONS = 200;
const SAMPLES = Math.min(30, Math.ceil(seconds / 2));
const DOCUMENTS = Math.min(20_000, seconds * 500);
/** A shorter run is over before caches have filled, and shows only that nothing fails. */
const LEVELS_OFF_SECONDS = 60;
/** How far the last third's peak may lie above the middle third's: a share of it, and an amount. */
const ALLOWED = {
  heap: [0.1, 8],
  external: [0.1, 24],
  resident: [0.1, 32],
  files: [0.25, 8],
  descriptors: [0, 2],
  handles: [0, 10],
};

const directory = mkdtempSync(join(tmpdir(), "shardlite-"));
const setParameter = { orphanCleanupDelaySecs: 0, syncdelay: Math.ceil(seconds / 30), oplogSizeMB: 4 };
const cluster = await open(directory, { shards: 3, cacheSizeMB: 16, setParameter });
const { uri } = await cluster.listen({ port: 0 });
const driver = await MongoClient.connect(uri, {
  minPoolSize: CONNECTIONS,
  maxPoolSize: CONNECTIONS,
  maxConnecting: 50,
});
const items = driver.db("app").collection("items");
let [isOver, operations] = [false, 0];

function itemOf(random, _id) {
  return { _id, group: random.integer(0, 99), padding: "x".repeat(random.integer(100, 1500)) };
}

async function useConnection(seed) {
  const random = new Random(seed);
  for (; !isOver; operations++) {
    const _id = random.integer(0, DOCUMENTS - 1);
    const scan = () => items.aggregate([{ $group: { _id: "$group", n: { $sum: 1 } } }]).toArray();
    const replace = () =>
      items.replaceOne({ _id }, itemOf(random, _id), { upsert: true, writeConcern: { j: random.chance(0.1) } });
    await (random.chance(0.005)
      ? scan()
      : random.oneOf(
          replace,
          () => items.deleteOne({ _id }).then(replace),
          () => items.updateMany({ _id: { $gte: _id, $lt: _id + 5 } }, { $inc: { visits: 1 } }),
          () => items.find({ group: _id % 100 }, { limit: 20, batchSize: 8 }).toArray(),
          () => items.findOne({ _id }),
        ));
  }
}

/** A zone that keeps changing its shard keeps the balancer at work. */
async function moveZone(round) {
  await cluster.sh.addShardToZone(`shard${(round + 1) % 3}`, "hot");
  await cluster.sh.removeShardFromZone(`shard${round % 3}`, "hot");
}

function fileMiB() {
  return readdirSync(directory).reduce((sum, name) => sum + statSync(join(directory, name)).size, 0) / 2 ** 20;
}

try {
  const random = new Random(0);
  await cluster.sh.shardCollection("app.items", { _id: 1 });
  await cluster.db("admin").command({ configureCollectionBalancing: "app.items", chunkSize: 1 });
  await items.createIndex({ group: 1 });
  await items.insertMany(Array.from({ length: DOCUMENTS }, (_, _id) => itemOf(random, _id)));
  await cluster.sh.addShardToZone("shard0", "hot");
  await cluster.sh.updateZoneKeyRange("app.items", { _id: 0 }, { _id: DOCUMENTS / 4 }, "hot");
  const working = Promise.all(Array.from({ length: CONNECTIONS }, (_, seed) => useConnection(seed)));
  const samples = [];
  for (let round = 0; round < SAMPLES; round++) {
    await moveZone(round);
    await Promise.race([setTimeout((seconds * 1000) / SAMPLES), working]);
    samples.push({ ...(await measureResources()), files: fileMiB() });
    show(`sample ${round + 1}`, { operations, ...samples.at(-1) });
  }
  isOver = true;
  await working;

  const migrations = await cluster.db("config").collection("changelog").countDocuments({ what: "moveChunk.commit" });
  show("in all", { operations, migrations });
  assert.equal((await items.distinct("_id")).length, DOCUMENTS);
  assert.equal(await items.countDocuments(), DOCUMENTS);
  assert((await driver.db("app").command({ validate: "items", full: true })).valid);
  if (seconds >= LEVELS_OFF_SECONDS) {
    assert(migrations > 0, "the balancer moved nothing");
    for (const [name, [share, amount]] of Object.entries(ALLOWED)) {
      const peak = (third) => Math.max(...samples.slice(third * 10, third * 10 + 10).map((sample) => sample[name]));
      assert(peak(2) <= peak(1) * (1 + share) + amount, `${name} still grows: from ${peak(1)} to ${peak(2)}`);
    }
  }
} finally {
  isOver = true;
  await driver.close();
  await cluster.close();
  rmSync(directory, { recursive: true, force: true });
}
