// A member's own port shows orphans, but takes no write that the cluster would never read.
import { describe, expect, onTestFinished, test } from "vitest";
import { type Client, type Db, open } from "../../../core/doors/index.ts";

const ROWS = [-2, -1, 1, 2].map((k) => ({ _id: k, k, n: 0 }));

/** shard0 owns the negative keys, and has the others as orphans. The database `other` is on shard1. */
async function split(members: number): Promise<Client> {
  const client = await open({ shards: 2, members });
  onTestFinished(() => client.close());
  await client.sh.enableSharding("app", "shard0");
  await client.sh.enableSharding("other", "shard1");
  await client.sh.shardCollection("app.rows", { k: 1 });
  await client.db("app").collection("rows").insertMany(ROWS);
  await client.sh.splitAt("app.rows", { k: 0 });
  await client.sh.moveChunk("app.rows", { k: 0 }, "shard1");
  return client;
}

const rows = (db: Db) => db.collection("rows");
const change = { $set: { n: 1 } };

const REFUSED: Record<string, (db: Db, direct: Client) => Promise<unknown>> = {
  "an insert": (db) => rows(db).insertOne({ k: 5 }),
  "an upsert": (db) => rows(db).updateOne({ k: 5 }, change, { upsert: true }),
  "an update of an orphan": (db) => rows(db).updateOne({ _id: 1 }, change),
  "an update of many orphans": (db) => rows(db).updateMany({ k: { $gt: 0 } }, change),
  "an update that takes a key away": (db) => rows(db).updateOne({ _id: -1 }, { $set: { k: 5 } }),
  "a replacement that brings an orphan back": (db) => rows(db).replaceOne({ _id: 1 }, { k: -5 }),
  "a delete of an orphan": (db) => rows(db).findOneAndDelete({ _id: 1 }),
  $merge: (db) => db.aggregate([{ $documents: [{ k: 5 }] }, { $merge: "rows" }]).toArray(),
  $out: (db) => db.aggregate([{ $documents: [{ k: 5 }] }, { $out: "rows" }]).toArray(),
  "an insert in a transaction": (db, direct) =>
    direct.withSession((session) => session.withTransaction(() => rows(db).insertOne({ k: 5 }, { session }))),
  "an insert into another shard's database": (_, direct) => rows(direct.db("other")).insertOne({}),
  "a view in another shard's database": (_, direct) => direct.db("other").createCollection("v", { viewOn: "rows" }),
};

describe.each([1, 2])("with %i member(s)", (members) => {
  test.each(Object.entries(REFUSED))("%s is refused, and changes nothing", async (_, write) => {
    const direct = (await split(members)).member("shard0");
    await expect(write(direct.db("app"), direct)).rejects.toMatchObject({ code: 20 });
    expect(await rows(direct.db("app")).find().toArray()).toEqual(ROWS);
    expect(await direct.db("other").listCollections().toArray()).toEqual([]);
  });
});

test("what the shard owns can be written, also beside what is refused", async () => {
  const client = await split(1);
  const direct = rows(client.member("shard0").db("app"));
  const inserting = direct.insertMany([{ k: -7 }, { k: 7 }, { k: [-7] }, { k: -8 }], { ordered: false });
  await expect(inserting).rejects.toMatchObject({ writeErrors: [{ index: 1, code: 20 }, { index: 2 }] });
  await direct.updateOne({ _id: -1 }, { $set: { k: -9 } });
  await direct.deleteOne({ _id: -2 });
  expect(await rows(client.db("app")).distinct("k")).toEqual([-9, -8, -7, 1, 2]);
});

test("the record of a shard's orphans cannot be taken away, which would bring them back", async () => {
  const client = await split(1);
  const tasks = client.member("shard0").db("config").collection("rangeDeletions");
  await expect(tasks.deleteMany({})).rejects.toMatchObject({ code: 20 });
  await expect(tasks.drop()).rejects.toMatchObject({ code: 20 });
  expect(await rows(client.db("app")).countDocuments()).toBe(ROWS.length);
});

test("a view is dropped only where it is stored, and then also for the router", async () => {
  const client = await split(1);
  const view = await client.db("app").createCollection("v", { viewOn: "rows" });
  const elsewhere = client.member("shard1").db("app");
  for (const name of ["v", "system.views"]) {
    await expect(elsewhere.dropCollection(name)).rejects.toMatchObject({ code: 20 });
  }
  expect(await view.countDocuments()).toBe(ROWS.length);
  await client.member("shard0").db("app").dropDatabase();
  expect(await view.countDocuments()).toBe(0);
});
