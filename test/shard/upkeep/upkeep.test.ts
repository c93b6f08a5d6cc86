import { expect, test } from "vitest";
import { compactStore } from "../../../bindings/engine/compaction.ts";
import { nthRecord, treeKeyOf } from "../../../bindings/engine/record-key.ts";
import { MemoryDisk } from "../../../bindings/host/memory.ts";
import { auditPages } from "../../../bindings/inspect/audit.ts";
import { Image } from "../../../bindings/inspect/image.ts";
import { encodeBatch } from "../../../core/base/batch.ts";
import { encodeKey } from "../../../core/base/keys.ts";
import { doc } from "../../../core/base/values.ts";
import { open } from "../../../core/doors/index.ts";
import { contentOf, isSame, openStore, sorted } from "../../bindings/engine/stores.ts";
import { range } from "../../cluster/placement/support.ts";
import { seededRandom } from "../../fuzz/random.mjs";
import { openOn, overwrite, problemsIn, readFile, seeds } from "../../reliability/support.ts";
import { datasetOf } from "../../replication/requests.ts";

function bytesIn(disk: MemoryDisk): number {
  return (disk.list("/db") ?? []).reduce((sum, name) => sum + disk.open(`/db/${name}`, "read").size(), 0);
}

test("dbHash answers as MongoDB 8.3 does", async () => {
  await using client = await open();
  const db = client.db("reliability");
  await db.collection<{ _id: number; x: unknown }>("a").insertMany([
    { _id: 2, x: [1, 2] },
    { _id: 1, x: 3 },
  ]);
  await db.createCollection("v", { viewOn: "a" });
  await (await db.createCollection<{ _id: number }>("cap", { capped: true, size: 9999 })).insertMany([
    { _id: 2 },
    { _id: 1 },
  ]);
  expect(await db.command({ dbHash: 1 })).toMatchObject({ capped: ["cap"], md5: "b33cef2b373207c29cb41bab20f1b43f" });
  expect((await db.command({ dbHash: 1, collections: ["a", "no"] })).md5).toBe("5c05883f87531ec1de74258b43aea6e8");
  for (const [command, code] of [
    [{ dbHash: 1, collections: [1] }, 2],
    [{ validate: "no" }, 26],
    [{ validate: "v" }, 166],
    [{ validate: "a", full: true, background: true }, 72],
    [{ compact: "no" }, 26],
    [{ compact: "v" }, 166],
  ] as const) {
    await expect(db.command(command)).rejects.toMatchObject({ code });
  }
});

test("validate and check name the entries that an index lacks, and those that no document explains", async () => {
  const disk = new MemoryDisk();
  const cluster = await openOn(disk);
  const app = cluster.client.db("app");
  await cluster.collection().insertMany(range(50).map((k) => ({ _id: k, k: [k, -1] })));
  await cluster.collection().createIndex({ k: 1 });
  await app.command({ collMod: "items", validator: { _id: { $gte: 2 } } });
  const sound = { valid: true, nrecords: 50, nNonCompliantDocuments: 2, keysPerIndex: { _id_: 50, k_1: 100 } };
  expect(await app.command({ validate: "items", full: true })).toMatchObject(sound);

  const dataset = datasetOf(cluster.shards[0]);
  const { tree } = dataset.require("app.items").indexNamed("k_1");
  dataset.view.remove(tree, encodeKey(7) + treeKeyOf(nthRecord(8)));
  dataset.view.put(tree, encodeKey(99) + treeKeyOf(nthRecord(3)), new Uint8Array(0));
  dataset.view.createTree("plain");
  expect(await app.command({ validate: "items" })).toMatchObject({
    valid: false,
    missingIndexEntries: [{ indexName: "k_1", idKey: { _id: 7 } }],
    extraIndexEntries: [{ indexName: "k_1", recordId: 3 }],
    indexDetails: { _id_: { valid: true }, k_1: { valid: false } },
  });
  await cluster.client.close();
  expect((await problemsIn(disk)).join("\n")).toMatch(
    /belongs to nothing\n.*index k_1 of app.items: it lacks 1 .*\n.*explain 99/,
  );
});

test("a full validate reads the file, and so finds damage that the cache hides", async () => {
  const disk = new MemoryDisk();
  const cluster = await openOn(disk, { shards: 2, cacheSizeMB: 8, setParameter: {} });
  await cluster.prepare();
  await cluster.numbered(20, [10], "precious");
  await cluster.admin({ moveChunk: "app.items", find: { k: 10 }, to: "shard1" });
  await datasetOf(cluster.shards[0]).store.checkpoint();
  const path = "/db/shard0-0.data";
  overwrite(disk, path, readFile(disk, path).indexOf("precious"), Buffer.from("P"));
  const validate = (full: boolean) => cluster.client.db("app").command({ validate: "items", full });
  expect(await validate(false)).toMatchObject({ valid: true });
  expect(await validate(true)).toMatchObject({
    valid: false,
    raw: { shard0: { valid: false, errors: [expect.stringMatching(/page \d+ is not/)] }, shard1: { valid: true } },
  });
  await cluster.close();
});

test("check finds documents outside their shard's chunks, but not the orphans that await deletion", async () => {
  const disk = new MemoryDisk();
  let cluster = await openOn(disk, { shards: 2, setParameter: {} });
  await cluster.prepare();
  await cluster.numbered(20, [5, 10]);
  await cluster.admin({ moveChunk: "app.items", find: { k: 10 }, to: "shard1" });
  expect(await cluster.stored()).toEqual([20, 10]);
  await cluster.client.close();
  expect(await problemsIn(disk)).toEqual([]);
  cluster = await openOn(disk, { setParameter: {} });
  const documents = encodeBatch([doc({ _id: "stray", k: 1 })]);
  await cluster.client.topology.shard("shard1").send({ kind: "insert", ns: "app.items", documents, ordered: true });
  await cluster.client.close();
  expect(await problemsIn(disk)).toEqual([expect.stringMatching(/^app.items on shard1: 1 document outside .*stray/)]);
});

test("compact gives back the space of deleted documents, also where they lay between others", async () => {
  const disk = new MemoryDisk();
  let cluster = await openOn(disk);
  const documents = range(12_000).map((k) => ({ _id: k, k: k % 2, padding: "x".repeat(k % 999 ? 300 : 40_000) }));
  await cluster.collection().insertMany(documents);
  await cluster.collection("later").insertMany(documents.slice(0, 1000));
  await cluster.client.close();
  const full = bytesIn(disk);
  cluster = await openOn(disk);
  await cluster.collection().deleteMany({ k: 1 });
  const before = bytesIn(disk);
  const app = cluster.client.db("app");
  expect((await app.command({ compact: "items", freeSpaceTargetMB: 100 })).bytesFreed).toBe(0);
  expect((await app.command({ compact: "items", dryRun: true })).estimatedBytesFreed).toBeGreaterThan(full / 4);
  expect((await app.command({ compact: "items" })).bytesFreed).toBe(before - bytesIn(disk));
  expect(bytesIn(disk)).toBeLessThan(full * 0.6);
  expect(await cluster.collection().find().toArray()).toEqual(documents.filter(({ k }) => k === 0));
  await cluster.client.close();
  expect(await problemsIn(disk)).toEqual([]);
});

test.each(seeds(4))("compaction %i keeps a tree, its snapshots and the writes between its slices", async (seed) => {
  const random = seededRandom(seed);
  const store = await openStore(new MemoryDisk());
  const model = new Map<string, string>();
  const keyLength = [8, 700, 1100][seed % 3];
  const change = (removes: boolean): void => {
    const number = random(2500);
    const key = `${number}`.padStart(number % 3 ? keyLength : 8, "0");
    const value = `${random(1000)}`.padEnd(random(60) ? random(600) : 20_000, "v");
    if (removes) expect(store.main.remove(0, key)).toBe(model.delete(key));
    else store.main.put(0, key, Buffer.from(model.set(key, value).get(key) as string));
  };
  store.main.createTree("plain");
  for (let i = 0; i < 6000; i++) change(i >= 4000);
  const [snapshot, former, { storageBytes }] = [store.snapshot(), sorted(model), store.main.stats(0)];
  for (const wait of compactStore(store, [0])) {
    await wait;
    change(random(2) === 0);
  }
  expect(store.main.stats(0).storageBytes).toBeLessThan(storageBytes);
  expect([isSame(contentOf(store.main), sorted(model)), isSame(contentOf(snapshot), former)]).toEqual([true, true]);
  expect(auditPages(new Image(store))).toMatchObject({ problems: [], byTree: new Map([[0, []]]) });
});
