// A database that an earlier build wrote must open whole. If this fails, the format needs a new version.
import { readdirSync, readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { type Document, Long, serialize, UUID } from "bson";
import { MongoClient } from "mongodb";
import { afterAll, beforeAll, expect, test } from "vitest";
import { MemoryDisk } from "../../bindings/host/memory.ts";
import { systemClock } from "../../core/base/clock.ts";
import type { TestCluster } from "../cluster/placement/support.ts";
import { COLLECTIONS, FIXTURE, SESSION_ID, USER } from "./fixture-content.mjs";
import { openOn, overwrite, problemsIn } from "./support.ts";

let cluster: TestCluster;

function unpack(): MemoryDisk {
  const disk = new MemoryDisk();
  disk.makeDirectory("/db");
  for (const name of readdirSync(FIXTURE)) {
    const path = `/db/${name.slice(0, -".gz".length)}`;
    disk.open(path, "create");
    overwrite(disk, path, 0, gunzipSync(readFileSync(`${FIXTURE}/${name}`)));
  }
  return disk;
}

function oplogOf(shard: string): Promise<Document[]> {
  return cluster.client.member(shard).db("local").collection("oplog.rs").find().toArray();
}

beforeAll(async () => {
  // Sessions expire, so the test runs on the day that the fixture was made.
  const dated = await openOn(unpack(), { setParameter: { orphanCleanupDelaySecs: 2 ** 31 - 1 } });
  const [{ wall }] = await dated.client.member("shard0").db("local").collection("oplog.rs").find().limit(1).toArray();
  await dated.client.close();
  const ageMs = Date.now() - wall.getTime() - 60_000;
  const clock = { now: () => Date.now() - ageMs, after: systemClock.after };
  cluster = await openOn(unpack(), { clock, setParameter: {} });
});

afterAll(() => cluster.client.close());

test("every page is sound, and every index has the keys that this build makes", async () => {
  expect(await problemsIn(unpack())).toEqual([]);
});

test.each(Object.entries<Document>(COLLECTIONS))("%s has its documents, options and indexes", async (name, content) => {
  const { documents, recovered = documents, options = {}, indexes = [] } = content;
  const collection = cluster.collection(name);
  const found = await collection.find({}, { raw: true }).sort({ _id: 1 }).toArray();
  const hex = (bytes: unknown): string => Buffer.from(bytes as Uint8Array).toString("hex");
  expect(found.map(hex)).toEqual(recovered.map((document: Document) => hex(serialize(document))));
  expect(await collection.options()).toMatchObject(options);
  for (const [key, { collation }, filter, count] of indexes) {
    const hint = filter.$text ? undefined : key;
    expect((await collection.find(filter, { hint, collation }).toArray()).length, JSON.stringify(key)).toBe(count);
  }
});

test("the cluster has its members, chunks, zones, orphans, view and oplog", async () => {
  expect(cluster.service.topology.members().length).toBe(4);
  expect((await cluster.chunks("ranged")).map(({ shard }) => shard)).toEqual(["shard0", "shard1"]);
  expect(await cluster.collection("tags", "config").distinct("tag")).toEqual(["upper"]);
  expect(await cluster.stored("ranged")).toEqual([20, 10]);
  expect(await cluster.collection("hashed").findOne({ _id: 777 })).toEqual({ _id: 777, n: 777 });
  expect(await cluster.collection("view").countDocuments()).toBe(4);
  const inserts = (await oplogOf("shard0")).filter(({ op }) => op === "i");
  expect(inserts.filter(({ ns }) => ns === "app.journaled").length).toBe(3);
  expect(inserts.filter(({ ns }) => ns === "config.preparedTransactions").length).toBe(1);
});

test("a retryable write is not done again", async () => {
  const retryable = { lsid: { id: new UUID(SESSION_ID) }, txnNumber: Long.fromInt(1) };
  const reply = await cluster.client.db("app").command({ insert: "retried", documents: [{ _id: 1 }], ...retryable });
  expect([reply.n, reply.writeErrors]).toEqual([1, undefined]);
});

test("its user can log in", async () => {
  const { uri } = await cluster.client.listen({ port: 0, auth: true });
  await using driver = await MongoClient.connect(uri, { auth: { username: USER.user, password: USER.pwd } });
  expect(await driver.db("app").collection("capped").countDocuments()).toBe(5);
});
