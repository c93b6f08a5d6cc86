import { expect, onTestFinished, test } from "vitest";
import { open } from "../../../core/doors/index.ts";

test.each([
  ["one shard", 1],
  ["two shards", 2],
])("the plan cache is listed and cleared on %s", async (_, shards) => {
  const client = await open({ shards });
  onTestFinished(() => client.close());
  const db = client.db("app");
  const items = db.collection("items");
  await client.sh.shardCollection("app.items", { _id: "hashed" });
  await items.insertMany(Array.from({ length: 400 }, (_, n) => ({ common: n % 2, rare: n })));
  await items.createIndexes([{ key: { common: 1 } }, { key: { rare: 1 } }]);
  const cached = (): Promise<object[]> => items.aggregate([{ $planCacheStats: {} }]).toArray();
  const entries = (perShard: number): object[] => Array(shards * perShard).fill({ indexNames: ["rare_1"] });

  await items.find({ common: 1, rare: 7 }).toArray();
  await items.find({ common: 0, rare: 8 }).toArray();
  await items.find({ common: 1, rare: { $lt: 4 } }).toArray();
  expect(await cached()).toMatchObject(entries(2));

  await db.command({ planCacheClear: "items", query: { common: 5, rare: 5 } });
  expect(await cached()).toMatchObject(entries(1));
  await db.command({ planCacheClear: "items" });
  expect(await cached()).toEqual([]);

  await db.command({ planCacheClear: "absent" });
  await expect(db.command({ planCacheClear: "items", sort: { rare: 1 } })).rejects.toMatchObject({ code: 2 });
});
