import { expect, test } from "vitest";
import { scratchDirectory } from "../bindings/host/scratch.ts";
import { range } from "../cluster/router/cluster.ts";
import { type Item, idsIn, setUp } from "./support.ts";

test("one member keeps an oplog from its first read on, in MongoDB's shape", async () => {
  const { client, items } = await setUp({});
  const oplog = client.db("local").collection("oplog.rs");
  await items.insertOne({ _id: 0 });
  const start = await oplog.findOne();
  await items.insertOne({ _id: 1, n: 1 });
  await items.updateOne({ _id: 1 }, { $inc: { n: 1 } });
  await items.replaceOne({ _id: 1 }, { m: 1 });
  await items.deleteOne({ _id: 1 });
  await items.createIndex({ n: 1 });
  await items.rename("others");
  const entries = await oplog.find({ ts: { $gt: start?.ts } }).toArray();
  expect(entries).toMatchObject([
    { op: "i", ns: "app.items", o: { _id: 1, n: 1 }, o2: { _id: 1 }, t: 1, v: 2, wall: expect.any(Date) },
    { op: "u", o: { $v: 2, diff: { u: { n: 2 } } }, o2: { _id: 1 } },
    { op: "u", o: { _id: 1, m: 1 } },
    { op: "d", o: { _id: 1 } },
    { op: "c", ns: "app.$cmd", o: { createIndexes: "items", name: "n_1" } },
    { op: "c", o: { renameCollection: "app.items", to: "app.others" } },
  ]);
  const explained = await oplog.find({ ts: { $gte: entries[4].ts } }).explain("executionStats");
  expect(explained.executionStats.totalDocsExamined).toBe(2);
  await expect(oplog.insertOne({})).rejects.toMatchObject({ code: 73 });
  await expect(oplog.drop()).rejects.toThrow(/oplog/);
  await expect(client.db("local").dropDatabase()).rejects.toThrow();
});

test("timestamps keep rising after a restart, though the clock has gone back", async () => {
  const directory = scratchDirectory();
  const first = await setUp({}, directory);
  await first.clock.advance(3_600_000);
  const before = await first.client.db("local").collection("oplog.rs").findOne();
  await first.client.close();
  const { client, items } = await setUp({}, directory);
  await items.insertOne({ _id: 1 });
  expect(
    await client
      .db("local")
      .collection("oplog.rs")
      .countDocuments({ ts: { $gt: before?.ts } }),
  ).toBe(2);
});

test("secondaries keep up with a loop of awaited inserts, in an oplog that stays within its size", async () => {
  const { client, admin, items, on } = await setUp({ members: 3, setParameter: { oplogSizeMB: 1 } });
  const padding = "x".repeat(4000);
  for (const _id of range(1000)) await items.insertOne({ _id, padding }, { writeConcern: { w: 1 } });
  expect(await on(2).countDocuments()).toBeGreaterThan(900);
  expect((await client.rs.printReplicationInfo()).usedMB).toBeLessThanOrEqual(1);
  const { log } = await admin(2, { getLog: "global" });
  expect(log.filter((line: string) => line.includes("Initial sync done"))).toHaveLength(1);
});

test("secondaries end up with the primary's catalog", async () => {
  const { client, items, set } = await setUp();
  const db = client.db("app");
  await items.insertMany(range(5).map((_id) => ({ _id, n: _id, tags: ["a", `${_id}`], text: "some words" })));
  await items.createIndexes([
    { key: { tags: 1 } },
    { key: { text: "text" } },
    { key: { n: 1 }, expireAfterSeconds: 5 },
  ]);
  await db.command({ collMod: "items", validator: { n: { $gte: 0 } }, index: { name: "n_1", hidden: true } });
  const collated = await db.createCollection("collated", { collation: { locale: "en", strength: 2 } });
  await collated.createIndex({ a: 1 }, { collation: { locale: "simple" } });
  await collated.createIndex({ b: 1 });
  const capped = await db.createCollection<Item>("capped", { capped: true, size: 4096, max: 2 });
  await capped.insertMany(range(5).map((_id) => ({ _id })));
  await items.aggregate([{ $out: "copy" }]).toArray();
  await items.aggregate([{ $limit: 2 }, { $out: "copy" }]).toArray();
  await set.settle();
  const contents = async (member: number): Promise<unknown[]> => {
    const own = client.member("shard0", member).db("app");
    const infos = await own.listCollections({}, { nameOnly: false }).toArray();
    const parts = infos.flatMap(({ name }) => [own.collection(name).indexes(), own.collection(name).find().toArray()]);
    return [infos, await Promise.all(parts)];
  };
  expect(await contents(1)).toEqual(await contents(0));
  expect((await client.rs.status()).members[1].infoMessage).toBe("");
});

test("applyOps replays an oplog elsewhere, and again without harm", async () => {
  const [source, target] = [await setUp({ members: 2 }), await setUp({})];
  await source.items.insertMany([{ _id: 1, list: [1] }, { _id: 2 }]);
  await source.items.updateOne({ _id: 1 }, { $push: { list: 2 as never }, $inc: { n: 1 } });
  await source.items.createIndex({ n: 1 });
  await source.items.deleteOne({ _id: 2 });
  const applyOps = await source.client.db("local").collection("oplog.rs").find().toArray();
  for (const _round of range(2)) {
    expect(await target.client.db("admin").command({ applyOps })).toMatchObject({ applied: applyOps.length });
    expect(await target.items.find().toArray()).toEqual([{ _id: 1, list: [1, 2], n: 1 }]);
  }
  expect(await target.items.indexExists("n_1")).toBe(true);
  const missing = [{ op: "i", ns: "app.missing", o: { _id: 1 } }];
  await expect(target.client.db("admin").command({ applyOps: missing })).rejects.toMatchObject({ code: 26 });
  expect(await idsIn(target.items)).toEqual([1]);
});
