import { setTimeout as delay } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { type Client, Code, type Collection, type Db, open } from "../../../core/doors/index.ts";
import { failure, type Item, idsOf, numbered } from "../../doors/api/doors.ts";

const ENDLESS = "for (;;);";
const COUNTING = {
  map: "function() { emit(this.group, 1); }",
  reduce: "function(key, all) { return Array.sum(all); }",
};

function called(body: string): { $function: { body: string; args: string[]; lang: string } } {
  return { $function: { body, args: ["$_id"], lang: "js" } };
}

describe("scripts on a sharded collection", () => {
  let client: Client;
  let db: Db;
  let items: Collection<Item>;

  beforeAll(async () => {
    client = await open({ shards: 2 });
    db = client.db("scripts");
    items = db.collection<Item>("items");
    await client.sh.shardCollection("scripts.items", { _id: "hashed" });
    await items.insertMany(numbered(9));
  });
  afterAll(() => client.close());

  test("system.js serves $where and mapReduce", async () => {
    await db.collection<{ _id: string; value: unknown }>("system.js").insertMany([
      { _id: "twice", value: new Code("function(n) { return 2 * n; }") },
      { _id: "wanted", value: 8 },
    ]);
    expect(idsOf(await items.find({ $where: "twice(this._id) == wanted" }).toArray())).toEqual([4]);
    const map = "function() { emit(0, twice(1)); }";
    const { results } = await db.command({ mapReduce: "items", ...COUNTING, map, out: { inline: 1 } });
    expect(results).toEqual([{ _id: 0, value: 18 }]);
  });

  test("a view's script runs for each batch of its cursor", async () => {
    const pipeline = [{ $set: { next: called("function(n) { return n + 1; }") } }];
    await db.createCollection("successors", { viewOn: "items", pipeline });
    const found = await db.collection("successors").find().batchSize(1).toArray();
    expect(found.map(({ next }) => next).sort()).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9]);
  });

  test("mapReduce reduces into a sharded collection of another database", async () => {
    await client.sh.shardCollection("totals.groups", { _id: "hashed" });
    const command = { mapReduce: "items", ...COUNTING, out: { reduce: "groups", db: "totals", sharded: true } };
    await db.command(command);
    expect((await db.command(command)).result).toEqual({ db: "totals", collection: "groups" });
    expect(await client.db("totals").collection("groups").distinct("value")).toEqual([6]);
  });

  test("a script that throws leaves the output as it was", async () => {
    await db.command({ mapReduce: "items", ...COUNTING, out: "counts" });
    const failing = db.command({ mapReduce: "items", ...COUNTING, finalize: "throw 'no'", out: "counts" });
    await expect(failing).rejects.toMatchObject({ code: 139 });
    expect(await db.collection("counts").distinct("value")).toEqual([3]);
  });

  test.each([ENDLESS, "sleep(1000) || true"])("maxTimeMS stops %s", async ($where) => {
    await expect(items.find({ $where }).maxTimeMS(40).toArray()).rejects.toMatchObject({ code: 50 });
  });

  test.each<[string, () => Promise<unknown>]>([
    ["a find", () => items.findOne({ $where: ENDLESS })],
    ["a sleeping find", () => items.findOne({ $where: "sleep(60000)" })],
    ["a delete", () => items.deleteMany({ $where: ENDLESS })],
    ["a mapReduce", () => db.command({ mapReduce: "items", ...COUNTING, map: ENDLESS, out: "never" })],
  ])("killOp ends %s", async (_, start) => {
    const ended = failure(start());
    const admin = client.db("admin");
    await delay(50);
    const { inprog } = await admin.command({ currentOp: 1, ns: /^scripts/ });
    await admin.command({ killOp: 1, op: inprog[0].opid });
    expect(await ended).toMatchObject({ code: 11601 });
  });

  test("a write whose script is slow is applied once", async () => {
    for (const slow of [0, 8]) {
      await items.updateMany({ $where: `this._id == ${slow} ? !sleep(270) : true` }, { $inc: { times: 1 } });
    }
    expect(await items.distinct("times")).toEqual([2]);
  });
});

test("JavaScript can be turned off", async () => {
  const client = await open({ setParameter: { javascriptEnabled: false } });
  try {
    const db = client.db("scripts");
    const items = db.collection<Item>("items");
    await items.insertMany(numbered(1));
    for (const attempt of [
      () => items.findOne({ $where: "true" }),
      () => items.deleteOne({ $where: "true" }),
      () => items.aggregate([{ $set: { one: called("1") } }]).toArray(),
      () => db.command({ mapReduce: "items", ...COUNTING, out: { inline: 1 } }),
    ]) {
      await expect(attempt()).rejects.toThrow(/turned off/);
    }
    await expect(client.db("admin").command({ setParameter: 1, javascriptEnabled: true })).rejects.toThrow(/stays off/);
  } finally {
    await client.close();
  }
});
