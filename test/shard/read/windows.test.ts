// A window's sort is one that an index, a top-k or the shards can do.
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { type Collection, type Document, open } from "../../../core/doors/index.ts";
import { range } from "../../cluster/router/cluster.ts";

const COUNT = 600;
let plain: Collection;
let sharded: Collection;

beforeAll(async () => {
  const client = await open({ shards: 2 });
  const documents = range(COUNT).map((_id) => ({
    _id,
    team: _id % 9 === 0 ? null : _id % 4,
    at: (_id * 7) % COUNT,
    score: _id % 5 === 0 ? null : _id % 13,
  }));
  [plain, sharded] = ["plain", "sharded"].map((name) => client.db("app").collection(name));
  await client.db("admin").command({ shardCollection: "app.sharded", key: { _id: "hashed" } });
  for (const collection of [plain, sharded]) await collection.insertMany(documents);
  await plain.createIndex({ team: 1, at: 1 });
  return () => client.close();
});

const windowOf = (out: Document, partitionBy?: unknown): Document => ({
  $setWindowFields: { ...(partitionBy ? { partitionBy } : {}), sortBy: { at: 1 }, output: { out } },
});

test.each<Document>([
  { $rank: {} },
  { $locf: "$score" },
  { $linearFill: "$score" },
  { $shift: { output: "$score", by: 3 } },
  { $shift: { output: "$score", by: -3 } },
  { $sum: "$score" },
  { $sum: "$score", window: { documents: ["unbounded", "current"] } },
  { $push: "$_id", window: { documents: [-1, 4] } },
  { $push: "$_id", window: { documents: [-4, -2] } },
  { $max: "$_id", window: { documents: [1, "unbounded"] } },
  { $push: "$_id", window: { range: [0, 20] } },
  { $minMaxScaler: { input: "$_id" }, window: { documents: [-2, 2] } },
])("a page of %j is that of a window that sorts all rows itself", async (out) => {
  for (const partitionBy of [undefined, "$team"]) {
    const whole = await plain.aggregate([windowOf(out, { $ifNull: [partitionBy ?? "$absent", null] })]).toArray();
    for (const collection of [plain, sharded]) {
      const page = await collection.aggregate([windowOf(out, partitionBy), { $skip: 62 }, { $limit: 8 }]).toArray();
      expect(page).toEqual(whole.slice(62, 70));
      expect(await collection.aggregate([windowOf(out, partitionBy)]).toArray()).toEqual(whole);
    }
  }
});

test("an index gives the order, and is read only as far as the windows reach", async () => {
  const pipeline = [windowOf({ $shift: { output: "$score", by: 2 } }, "$team"), { $limit: 5 }];
  const text = JSON.stringify(await plain.aggregate(pipeline).explain("executionStats"));
  expect(text).toContain('"indexName":"team_1_at_1"');
  expect(text).toContain('"totalDocsExamined":7');
});

test("an array cannot be a partition", async () => {
  const pipeline = [{ $set: { team: ["$team"] } }, windowOf({ $rank: {} }, "$team")];
  await expect(plain.aggregate(pipeline).toArray()).rejects.toMatchObject({ codeName: "TypeMismatch" });
});

test("a `$merge` that moves documents ahead in the window's index meets each of them once", async () => {
  const client = await open();
  onTestFinished(() => client.close());
  const items = client.db("app").collection("items");
  await items.insertMany(range(4000).map((_id) => ({ _id, team: _id % 8, at: _id, text: "a".repeat(500) })));
  await items.createIndex({ team: 1, at: 1 });
  const moving = [{ $set: { team: { $add: ["$team", 8] } } }, { $match: { team: { $lt: 40 } } }];
  await items.aggregate([windowOf({ $rank: {} }, "$team"), ...moving, { $merge: "items" }]).toArray();
  expect(await items.distinct("team")).toEqual(range(8).map((team) => team + 8));
});
