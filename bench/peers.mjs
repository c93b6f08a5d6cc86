// What the benchmarks share: the engines under test, and ways to time them.
import { mkdtempSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { MongoClient } from "mongodb";
import { startMongo } from "../test/reference/mongo.mjs";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));
export const ENTRY = join(ROOT, "dist", "index.cjs");
const require = createRequire(import.meta.url);

/** Why each peer that cannot run here cannot. */
export function missingPeers() {
  const missing = {};
  if (!process.env.MONGO_BIN) missing.mongod = "set MONGO_BIN to the folder of a release build of mongod and mongos";
  try {
    require.resolve("better-sqlite3");
  } catch {
    missing.sqlite = "run `npm install --no-save better-sqlite3@12`";
  }
  return missing;
}

export async function inTempFolder(work) {
  const folder = mkdtempSync(join(tmpdir(), "shardlite-bench-"));
  try {
    return await work(folder);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

export function withShardlite(options, work) {
  return inTempFolder(async (folder) => {
    const client = await require(ENTRY).open(folder, { cacheSizeMB: 1024, ...options });
    return work(client).finally(() => client.close());
  });
}

export async function withMongoDB(topology, work) {
  const server = await startMongo({ cacheGB: 1, ...topology });
  const client = new MongoClient(server.uri, { w: 1 });
  return work(client).finally(() => client.close().finally(server.stop));
}

export async function insertInBatches(collection, documents, options = { ordered: false }) {
  for (let at = 0; at < documents.length; at += 1000)
    await collection.insertMany(documents.slice(at, at + 1000), options);
}

export async function elapsedMs(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

export function median(numbers) {
  return numbers.toSorted((a, b) => a - b)[numbers.length >> 1];
}

/** The median time of several runs, after one that warms up. */
export async function medianMs(work, runs = 5) {
  const times = [];
  for (let run = 0; run <= runs; run++) times.push(await elapsedMs(() => work(run)));
  return median(times.slice(1));
}
