// Writes the fixture database: `node test/reliability/make-fixture.mjs`, after a build. It is the image of a crash, so
// that it has journal records and a prepared transaction too. Run it for a new format only.
import assert from "node:assert/strict";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { Long, UUID } from "bson";
import { open } from "../../dist/index.mjs";
import { COLLECTIONS, FIXTURE, SESSION_ID, USER } from "./fixture-content.mjs";

async function fill(client, name) {
  const { options, shardKey, documents, indexes = [] } = COLLECTIONS[name];
  const collection = await client.db("app").createCollection(name, options);
  if (shardKey) await client.sh.shardCollection(`app.${name}`, shardKey);
  await collection.insertMany(documents, { writeConcern: { w: 2 } });
  for (const [key, indexOptions] of indexes) await collection.createIndex(key, indexOptions);
}

async function fillAll(client) {
  const [admin, app] = [client.db("admin"), client.db("app")];
  await admin.command({ balancerStop: 1 });
  await admin.command({ enableSharding: "app", primaryShard: "shard0" });
  for (const name of Object.keys(COLLECTIONS)) if (name !== "journaled") await fill(client, name);
  await app.createCollection("view", { viewOn: "hashed", pipeline: [{ $match: { n: { $lt: 4 } } }] });
  await admin.command({ createUser: USER.user, pwd: USER.pwd, roles: ["readAnyDatabase"] });
  await admin.command({ split: "app.ranged", middle: { _id: 10 } });
  await admin.command({ moveChunk: "app.ranged", find: { _id: 10 }, to: "shard1" });
  await client.sh.addShardToZone("shard1", "upper");
  await client.sh.updateZoneKeyRange("app.ranged", { _id: 10 }, { _id: 20 }, "upper");
  const retryable = { lsid: { id: new UUID(SESSION_ID) }, txnNumber: Long.fromInt(1) };
  await app.command({ insert: "retried", documents: [{ _id: 1 }], ...retryable });
}

async function isPrepared(client) {
  const count = (shard) => client.member(shard).db("config").collection("preparedTransactions").countDocuments();
  return (await count("shard0")) + (await count("shard1")) === 2;
}

function copyFiles(directory) {
  rmSync(FIXTURE, { recursive: true, force: true });
  mkdirSync(FIXTURE, { recursive: true });
  for (const name of readdirSync(directory).filter((file) => !file.startsWith("shardlite."))) {
    writeFileSync(join(FIXTURE, `${name}.gz`), gzipSync(readFileSync(join(directory, name)), { level: 9 }));
  }
}

const directory = mkdtempSync(join(tmpdir(), "shardlite-"));
// The orphans of the migration are to outlast the fixture.
const options = { shards: 2, members: 2, setParameter: { orphanCleanupDelaySecs: 2 ** 31 - 1 } };
const first = await open(directory, options);
await fillAll(first);
await first.close();

const client = await open(directory, options);
await fill(client, "journaled");
const session = client.startSession();
session.startTransaction();
for (const _id of [0, 19])
  await client
    .db("app")
    .collection("ranged")
    .updateOne({ _id }, { $inc: { balance: 1 } }, { session });
let isCommitted = false;
const committing = session.commitTransaction().then(() => {
  isCommitted = true;
});
while (!(await isPrepared(client))) assert(!isCommitted, "the transaction was never seen prepared");
copyFiles(directory);
await committing;
await client.close();
rmSync(directory, { recursive: true });
