// Filters that are tried before the stage that they follow: what they spare, and that they change no answer.
import { describe, expect, test } from "vitest";
import type { Db, Document } from "../../core/doors/index.ts";
import { EXACT, examining, numbered, openClient, shard, sortedTexts } from "./join/support.ts";

const JOIN = { from: "other", localField: "k", foreignField: "_id" };
const HIDE_SECRETS = { $redact: { $cond: ["$secret", "$$PRUNE", "$$DESCEND"] } };

describe("an index serves a filter", () => {
  async function openIndexed(): Promise<Db> {
    const db = (await openClient()).db("app");
    await db.collection("items").insertMany(numbered(200, (i) => ({ k: i % 100, o: { k: i % 100, list: [i] } })));
    await db.collection("items").createIndexes([{ key: { k: 1 } }, { key: { "o.k": 1 } }]);
    return db;
  }

  test.each<[Document, Document, number]>([
    [{ $project: { n: "$k" } }, { n: 7 }, 2],
    [{ $set: { n: "$k" } }, { $or: [{ n: 7 }, { "o.k": -1 }] }, 2],
    [{ $set: { n: "$k" } }, { $expr: { $eq: ["$n", 7] } }, 2],
    [{ $project: { p: "$o" } }, { "p.k": 7 }, 2],
    [{ $project: { n: "$o.k" } }, { n: 7 }, 2],
    [{ $project: { p: { n: "$k" } } }, { "p.n": { $in: [7, -1] } }, 2],
    [{ $project: { "o.k": 1 } }, { "o.k": 7 }, 2],
    [{ $set: { "o.x": 1 } }, { "o.k": 7 }, 2],
    [{ $unset: "o.list" }, { "o.k": 7 }, 2],
    [{ $unwind: "$o.list" }, { "o.k": 7 }, 2],
    [{ $lookup: { ...JOIN, as: "o.joined" } }, { "o.k": 7 }, 2],
    [HIDE_SECRETS, { k: 7 }, 2],
    [{ $group: { _id: "$k", all: { $push: "$o" } } }, { _id: 7 }, 1],
    [{ $group: { _id: { n: "$o.k", list: "$o.list" } } }, { "_id.n": { $lt: 1, $ne: null } }, 2],
    [{ $setWindowFields: { partitionBy: "$o.k", output: { n: { $count: {} } } } }, { "o.k": 7 }, 2],
  ])("after %j: %j", async (stage, $match, count) => {
    const db = await openIndexed();
    const [found, work] = await examining(db, () => db.collection("items").aggregate([stage, { $match }]).toArray());
    expect([found.length, work.documents]).toEqual([count, 2]);
  });

  test("on a view that renames its field, and explain shows the stored name", async () => {
    const db = await openIndexed();
    const view = await db.createCollection("view", { viewOn: "items", pipeline: [{ $project: { _id: 0, n: "$k" } }] });
    for (const n of [7, 8]) {
      const [found, work] = await examining(db, () => view.find({ n }).toArray());
      expect(found).toEqual([{ n }, { n }]);
      expect(work.keys).toBeLessThan(5);
    }
    expect(JSON.stringify(await view.find({ n: 7 }).explain())).toMatch(/"parsedQuery":\{"k":/);
  });
});

const LEAVES = [1, 2, 1n, "x", "X", null, [], [1, 2], [[1]], [null], { b: 1 }, { b: 1, secret: true }];
const VALUES = [
  ...LEAVES,
  ...LEAVES.flatMap((b) => [{ b }, { b, c: [1, 2] }, [{ b }], [{ b, secret: true }, { c: 1 }], [[{ b }]], [1, { b }]]),
  ...[{}, { 0: 1 }, [{ 0: 1 }], { c: 1 }],
];
const TESTS = [
  ...[1, "x", null, [], [1, 2], { b: 1 }, { $gt: 1 }, { $lte: 1 }, { $in: [2, "x"] }, { $in: [2, null] }, { $ne: 1 }],
  ...[
    { $gte: 1, $ne: 2 },
    { $all: [1, 2] },
    /^x/,
    { $exists: true },
    { $type: "long" },
    { $size: 1 },
    { $elemMatch: { $eq: 1 } },
  ],
];

function filtersOn(path: string): Document[] {
  return [
    ...TESTS.map((each) => ({ [path]: each })),
    { [`${path}.0`]: 1 },
    { $or: [{ [path]: 2 }, { [`${path}.b`]: 1 }] },
    { $nor: [{ [path]: 2 }] },
    { $expr: { $eq: [`$${path}`, [1]] } },
  ];
}

const COUNT = { n: { $count: {} } };
/** No filter is taken past this stage. */
const BARRIER = { $replaceWith: "$$ROOT" };

test.each<[Document, string]>([
  [{ $project: { r: "$a" } }, "r"],
  [{ $set: { r: "$a", a: 1 } }, "r.b"],
  [{ $project: { r: "$a.b" } }, "r"],
  [{ $project: { r: "$a.0" } }, "r"],
  [{ $set: { "a.r": "$k" } }, "a.r"],
  [{ $project: { "a.b": 1 } }, "a.b"],
  [{ $project: { "a.b": 1 } }, "a"],
  [{ $project: { "a.b": 1, "a.c": "$k" } }, "a.b"],
  [{ $set: { "a.c": 1 } }, "a.b"],
  [{ $set: { "a.b": 1 } }, "a.0.b"],
  [{ $unset: "a.c" }, "a.b"],
  [{ $unset: "a.c" }, "a"],
  [{ $unwind: "$a.c" }, "a.b"],
  [{ $unwind: { path: "$k", includeArrayIndex: "a.c" } }, "a.b"],
  [{ $lookup: { ...JOIN, as: "a.c" } }, "a.b"],
  [HIDE_SECRETS, "a"],
  [HIDE_SECRETS, "a.b"],
  [{ $group: { _id: "$a", ...COUNT } }, "_id"],
  [{ $group: { _id: "$a.b", ...COUNT } }, "_id"],
  [{ $group: { _id: { r: "$a", k: "$k" }, ...COUNT } }, "_id.r.b"],
  [{ $setWindowFields: { partitionBy: { r: "$a" }, output: COUNT } }, "a"],
  [{ $setWindowFields: { partitionBy: "$k", output: COUNT } }, "a"],
])("after %j, filters on %s find what they would in place", async (stage, path) => {
  const items = (await openClient()).db("app").collection("items");
  await items.insertMany([{ k: 1 }, ...VALUES.map((a, i) => ({ a, k: i % 3 }))]);
  for (const collation of [undefined, { locale: "en", strength: 1 }]) {
    const run = async (...stages: Document[]): Promise<string[]> =>
      sortedTexts(await items.aggregate([stage, ...stages], { ...EXACT, collation }).toArray());
    for (const $match of filtersOn(path)) {
      expect([$match, await run({ $match })]).toEqual([$match, await run(BARRIER, { $match })]);
    }
  }
});

test.each<Document>([
  { $set: { "o.x": 1 } },
  { $lookup: { ...JOIN, as: "o.joined" } },
  { $unwind: { path: "$list", includeArrayIndex: "o.at" } },
])("after %j, a division does not overtake the filter that guards it", async (stage) => {
  const items = (await openClient()).db("app").collection("items");
  await items.insertMany(numbered(2, (k) => ({ k, o: { k }, list: [1] })));
  const guarded = [
    { $match: { "o.k": { $ne: 0 } } },
    { $project: { _id: 0, n: "$k" } },
    { $match: { $expr: { $divide: [1, "$n"] } } },
  ];
  expect(await items.aggregate([stage, ...guarded]).toArray()).toEqual([{ n: 1 }]);
});

test("a filter on groups by the shard key goes to one shard", async () => {
  const client = await openClient(3);
  const db = client.db("app");
  await shard(client, db, "items", { k: "hashed" });
  await db.collection("items").insertMany(numbered(30, (k) => ({ k })));
  const cursor = db.collection("items").aggregate([{ $group: { _id: "$k", ...COUNT } }, { $match: { _id: 7 } }]);
  expect(Object.keys((await cursor.explain()).shards)).toHaveLength(1);
  expect(await cursor.toArray()).toEqual([{ _id: 7, n: 1 }]);
});
