import { createHash } from "node:crypto";
import { MongoClient } from "mongodb";
import { expect, onTestFinished, test } from "vitest";
import { GridFSBucket, open } from "../../../core/doors/index.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { Cluster, type Plain, range } from "../../cluster/router/cluster.ts";
import { until } from "./support.ts";

async function crud(cluster: Cluster): Promise<void> {
  await cluster.run({ insert: "c", documents: range(30).map((k) => ({ _id: k, k })) });
  await cluster.all({ find: "c", filter: { k: { $lt: 10 } }, batchSize: 5 });
  await cluster.run({ update: "c", updates: [{ q: { k: 1 }, u: { $set: { x: 1 } } }] });
  await cluster.run({ delete: "c", deletes: [{ q: { k: { $gte: 28 } }, limit: 0 }] });
}

test("serverStatus counts the cluster's work, and on a member's port that member's", async () => {
  const cluster = await Cluster.open();
  await cluster.shard("c", "k", 1, [10, 20]);
  await crud(cluster);
  await cluster.run({ frobnicate: 1 }).catch(() => undefined);
  const status = await cluster.run({ serverStatus: 1, mem: 0 });
  expect(status).toMatchObject({
    process: "mongos",
    opcounters: { insert: 30, query: 1, getmore: 1, update: 1, delete: 1, command: 1 },
    opLatencies: { reads: { ops: 2 }, writes: { ops: 3 } },
    metrics: {
      document: { inserted: 30, returned: 10, updated: 1, deleted: 2 },
      commands: { find: { total: 1, failed: 0 }, "<UNKNOWN>": { failed: 1 } },
      queryExecutor: { scannedObjects: 13 },
    },
  });
  expect(Object.keys(status)).not.toContain("mem");
  expect(await cluster.on("shard2").run({ serverStatus: 1 })).toMatchObject({
    opcounters: { insert: 10, query: 0, update: 0, delete: 1 },
    repl: { setName: "shard2", isWritablePrimary: true },
  });
});

test("serverStatus counts transactions", async () => {
  const client = await open();
  onTestFinished(() => client.close());
  const sessions = [0, 1, 2, 3].map(() => client.startSession());
  await client.db("a").createCollection("c");
  for (const [_id, session] of sessions.entries()) {
    session.startTransaction();
    await client.db("a").collection("c").insertOne({ _id }, { session });
  }
  await Promise.all([sessions[0].commitTransaction(), sessions[1].commitTransaction(), sessions[2].abortTransaction()]);
  const { transactions } = await client.db("admin").command({ serverStatus: 1 });
  expect(transactions).toMatchObject({ totalStarted: 4, totalCommitted: 2, totalAborted: 1, currentInactive: 1 });
});

test("a member tells its own chunk version, and $merge needs the shard key among its fields", async () => {
  const client = await open(":memory:", { shards: 2 });
  onTestFinished(() => client.close());
  await client.sh.shardCollection("a.c", { k: "hashed" });
  await client.listen({ port: 0 });
  const { shards } = await client.db("admin").command({ listShards: 1 });
  const member = new MongoClient(`mongodb://${shards[1].host.split("/")[1]}`, { directConnection: true });
  const { global } = await member
    .db("admin")
    .command({ getShardVersion: "a.c" })
    .finally(() => member.close());
  expect(global).toEqual((await client.db("config").collection("chunks").findOne({ shard: "shard1" })).lastmod);
  const merging = client.db("a").aggregate([{ $documents: [{ k: 1 }] }, { $merge: { into: "c", on: "_id" } }]);
  await expect(merging.toArray()).rejects.toMatchObject({ code: 51190 });
});

test("top, $indexStats and $collStats count each use of a collection until it is dropped", async () => {
  const cluster = await Cluster.open({});
  await cluster.run({ createIndexes: "c", indexes: [{ key: { k: 1 }, name: "k" }] });
  await crud(cluster);
  await cluster.run({ find: "c", filter: { x: 1 } });
  const usage = async (): Promise<Plain> => (await cluster.run({ top: 1 }, "admin")).totals["app.c"];
  expect(await usage()).toMatchObject({ total: { count: 7 }, queries: { count: 2 }, writeLock: { count: 3 } });
  expect((await usage()).total.time).toBeGreaterThan(0);
  const first = (stage: Plain): Promise<Plain[]> => cluster.all({ aggregate: "c", pipeline: [stage], cursor: {} });
  expect((await first({ $indexStats: {} })).map(({ name, accesses }) => [name, accesses.ops])).toEqual([
    ["_id_", 0],
    ["k", 3],
  ]);
  expect(await first({ $collStats: { latencyStats: {}, queryExecStats: {} } })).toMatchObject([
    { latencyStats: { writes: { ops: 3 } }, queryExecStats: { collectionScans: { total: 1 } } },
  ]);
  await cluster.run({ drop: "c" });
  await cluster.run({ create: "c" });
  expect(await usage()).toMatchObject({ total: { count: 1 } });
});

test("the profiler keeps each command with its own share of a cursor's work", async () => {
  const cluster = await Cluster.open({});
  expect(await cluster.run({ profile: 2 })).toMatchObject({ was: 0, slowms: 100 });
  await crud(cluster);
  await cluster.run({ count: "c" }, "other");
  await expect(cluster.run({ drop: "system.profile" })).rejects.toThrow("turn off profiling");
  await expect(cluster.run({ insert: "system.profile", documents: [{}] })).rejects.toThrow("system");
  await cluster.run({ profile: 0 });
  const entries = await cluster.all({ find: "system.profile", filter: { ns: { $in: ["app.c", "other.c"] } } });
  expect(entries).toMatchObject([
    { op: "insert", ninserted: 30 },
    { op: "query", nreturned: 5, planSummary: "COLLSCAN", command: { find: "c" } },
    { op: "getmore", nreturned: 5, cursorExhausted: true },
    { op: "update", nModified: 1, command: { q: { k: 1 } } },
    { op: "remove", ndeleted: 2, docsExamined: 30 },
  ]);
  expect(entries[1].docsExamined + entries[2].docsExamined).toBe(30);
  expect(await cluster.all({ find: "system.profile", filter: { "command.profile": 2 } })).toEqual([]);
  await cluster.run({ drop: "system.profile" });
  await cluster.run({ create: "system.profile", capped: true, size: 100_000, max: 2 });
  await cluster.run({ profile: 1, filter: { op: "query" } });
  for (const k of range(4)) await cluster.run({ find: "c", filter: { k } });
  await cluster.run({ count: "c" });
  expect((await cluster.all({ find: "system.profile" })).map(({ command }) => command.filter.k)).toEqual([2, 3]);
});

test("with shards, a member profiles the routed commands that reach it", async () => {
  const cluster = await Cluster.open();
  await cluster.shard("c", "k", 1, [10, 20]);
  await expect(cluster.run({ profile: 2 })).rejects.toThrow("mongos");
  await cluster.on("shard1").run({ profile: 2 });
  for (const k of [5, 15, 25]) await cluster.run({ find: "c", filter: { k } });
  const entries = await cluster.on("shard1").all({ find: "system.profile", filter: { ns: "app.c" } });
  expect(entries.map(({ command }) => command.filter)).toEqual([{ k: 15 }]);
  expect(await cluster.on("shard1").run({ shardingState: 1 }, "admin")).toEqual({ enabled: true, shardName: "shard1" });
  expect((await cluster.run({ getShardVersion: "app.c", fullMetadata: true }, "admin")).chunks).toHaveLength(3);
});

test("dbStats gives each shard's part, and the size of the disk", async () => {
  const cluster = await Cluster.open({ shards: 3, directory: scratchDirectory() });
  await cluster.shard("c", "k", 1, [10, 20]);
  await crud(cluster);
  const { objects, raw, fsUsedSize, fsTotalSize, freeStorageSize } = await cluster.run({ dbStats: 1 });
  expect(freeStorageSize).toBeUndefined();
  const detailed = await cluster.run({ dbStats: 1, freeStorage: 1 });
  for (const part of [detailed, ...Object.values(detailed.raw)]) {
    expect(part).toMatchObject({ freeStorageSize: 0, indexFreeStorageSize: 0, totalFreeStorageSize: 0 });
  }
  expect([objects, Object.values<Plain>(raw).map((part) => part.objects)]).toEqual([28, [10, 10, 8]]);
  expect(fsTotalSize).toBeGreaterThan(fsUsedSize);
});

const SLOW = { $reduce: { input: { $range: [0, 20_000] }, initialValue: "$k", in: { $add: ["$$value", 1] } } };

test.each([
  ["a long scan", { count: "c", query: { $expr: { $lt: [SLOW, 0] } } }],
  ["an index build", { createIndexes: "c", indexes: [{ key: { words: "text" }, name: "words" }] }],
  ["an endless script", { find: "c", filter: { $where: "for (;;) {}" } }],
])("killOp ends %s", async (_name, command) => {
  const cluster = await Cluster.open({});
  const words = range(40).join("s word");
  await cluster.run({ insert: "c", documents: range(5000).map((k) => ({ k, words })) });
  const outcome = cluster.run({ ...command, comment: "doomed" }).catch((error) => error.codeName);
  const { opid } = await until(
    async () => (await cluster.run({ currentOp: 1, "command.comment": "doomed" }, "admin")).inprog[0],
  );
  const { lockInfo } = await cluster.run({ lockInfo: 1 }, "admin");
  expect(lockInfo).toHaveLength("createIndexes" in command ? 1 : 0);
  await cluster.run({ killOp: 1, op: opid }, "admin");
  expect(await outcome).toBe("Interrupted");
  expect(await cluster.all({ listIndexes: "c" })).toHaveLength(1);
});

test("GridFS and filemd5 work on a sharded fs.chunks", async () => {
  await using client = await open({ shards: 2 });
  const db = client.db("files");
  await client.sh.shardCollection("files.fs.chunks", { files_id: 1, n: 1 });
  const content = Buffer.from(range(5000).join());
  const bucket = new GridFSBucket(db, { chunkSizeBytes: 1000 });
  const upload = bucket.openUploadStream("numbers");
  await new Promise((resolve) => upload.end(content, () => resolve(undefined)));
  const middle = { files_id: upload.id, n: 10 };
  await client.db("admin").command({ split: "files.fs.chunks", middle });
  const { primary } = (await client.db("config").collection("databases").findOne()) ?? {};
  await client.sh.moveChunk("files.fs.chunks", middle, primary === "shard0" ? "shard1" : "shard0");
  expect(Buffer.concat(await bucket.openDownloadStream(upload.id).toArray()).equals(content)).toBe(true);
  const md5 = createHash("md5").update(content).digest("hex");
  expect(await db.command({ filemd5: upload.id, root: "fs" })).toMatchObject({ md5, numChunks: 24 });
  await db.collection("fs.chunks").deleteOne(middle);
  await expect(db.command({ filemd5: upload.id })).rejects.toMatchObject({ code: 10040 });
});

test("the wire's traffic is counted, and shutdown closes the ports and the cluster", async () => {
  await using client = await open();
  const driver = await MongoClient.connect((await client.listen()).uri, { serverSelectionTimeoutMS: 300 });
  onTestFinished(() => driver.close());
  const admin = driver.db("admin");
  await admin.command({ ping: "x".repeat(50_000) });
  const { network } = await admin.command({ serverStatus: 1 });
  expect(network.bytesIn).toBeGreaterThan(50_000);
  expect(network.bytesOut).toBeLessThan(10_000);
  await expect(admin.command({ shutdown: 1 })).rejects.toMatchObject({ name: "MongoNetworkError" });
  await expect(client.db("d").command({ ping: 1 })).rejects.toThrow("closed");
});

test("without auth, shutdown is refused to other machines", async () => {
  const { service } = await Cluster.open({});
  const request = { db: "admin", body: new Map([["shutdown", 1]]) };
  await expect(async () => service.connect({ client: "192.0.2.7:4000" }).run(request)).rejects.toThrow("localhost");
  expect(service.cluster.closing).toBeUndefined();
});

test("on a member's port, shutdown stops that member alone", async () => {
  const cluster = await Cluster.open({ shards: 1, members: 3 });
  await cluster.run({ insert: "c", documents: [{ _id: 1 }] });
  await cluster.on("shard0").run({ shutdown: 1 }, "admin");
  await expect(cluster.on("shard0").run({ count: "c" })).rejects.toThrow();
  expect(await cluster.run({ insert: "c", documents: [{ _id: 2 }] })).toMatchObject({ n: 1 });
});
