// A `$facet` or a `$unionWith` may run its branches apart, and must answer as if it had made one pass.
import { describe, expect, test } from "vitest";
import type { Collection, Document } from "../../../core/doors/index.ts";
import { EXACT, examining, numbered, openClient, shard, sortedTexts, textOf } from "./support.ts";

const COUNT = 4000;
const BY_ID = { $sort: { _id: 1 } };
/** No rewrite moves a stage past this one, which changes nothing. */
const BARRIER = { $redact: "$$KEEP" };
const PAGE = [{ $skip: 5 }, { $limit: 3 }];
const TOTAL = [{ $count: "n" }];
const GROUPS = [{ $group: { _id: "$kind", mean: { $avg: "$n" }, most: { $max: "$n" } } }, BY_ID];
const JOINED = { $lookup: { from: "items", localField: "n", foreignField: "_id", as: "r" } };

async function openItems(shards?: number): Promise<Collection> {
  const client = await openClient(shards);
  const items = client.db("app").collection("items");
  if (shards) await shard(client, client.db("app"), "items", { _id: "hashed" });
  await items.insertMany(
    numbered(COUNT, (_id) => ({ _id, kind: _id % 5 || null, n: (_id * 7919) % COUNT, tags: [_id % 3, 7] })),
  );
  await items.createIndex({ n: 1 });
  return items;
}

describe.each([undefined, 2])("on %s shards", (shards) => {
  const FACETS: [front: Document[], facets: Record<string, Document[]>][] = [
    [[{ $match: { n: { $gte: 10 } } }, { $sort: { n: -1 } }], { total: TOTAL, page: PAGE }],
    [
      [{ $match: { kind: { $ne: 1 } } }],
      { total: TOTAL, groups: GROUPS, page: [{ $sort: { n: 1 } }, ...PAGE, JOINED] },
    ],
    [[], { tags: [{ $unwind: "$tags" }, { $sortByCount: "$tags" }, BY_ID], none: [{ $match: { n: -1 } }, ...TOTAL] }],
    [[{ $match: { n: { $lt: 9 } } }], { all: [BY_ID], total: TOTAL }],
    [[{ $set: { n: { $add: ["$n", 1] } } }], { few: [{ $match: { n: { $lt: 4 } } }, BY_ID], groups: GROUPS }],
  ];

  test("each facet is what its pipeline gives alone", async () => {
    const items = await openItems(shards);
    for (const [front, facets] of FACETS) {
      const expected: Document = {};
      for (const [name, stages] of Object.entries(facets))
        expected[name] = await items.aggregate([...front, ...stages], EXACT).toArray();
      expect(textOf(await items.aggregate([...front, { $facet: facets }], EXACT).toArray())).toBe(textOf([expected]));
    }
  });

  test("stages after a union give the same on each of its sides", async () => {
    const items = await openItems(shards);
    const union = (kind: number): Document => ({ $unionWith: { coll: "items", pipeline: [{ $match: { kind } }] } });
    const front = [{ $sort: { n: 1 } }, { $limit: 50 }, union(1), union(9), union(2)];
    const filter = { $match: { n: { $lt: 40 } } };
    for (const stages of [GROUPS, TOTAL, [filter, { $project: { n: 1 } }], [{ $unwind: "$tags" }, filter, ...GROUPS]]) {
      const plain = await items.aggregate([...front, { $skip: 0 }, { $limit: COUNT }, ...stages], EXACT).toArray();
      expect(plain).not.toEqual([]);
      expect(sortedTexts(await items.aggregate([...front, ...stages], EXACT).toArray())).toEqual(sortedTexts(plain));
    }
  });

  test("a page of a sorted union reads only the top of each side", async () => {
    const items = await openItems(shards);
    const odd = { $unionWith: { coll: "items", pipeline: [{ $match: { n: { $mod: [2, 1] } } }] } };
    const pipeline = [odd, { $unionWith: "items" }, { $sort: { n: -1 } }, ...PAGE];
    const [page, examined] = await examining(items.db, () => items.aggregate(pipeline).toArray());
    expect(page.map(({ n }) => n)).toEqual([3997, 3997, 3997]);
    expect(examined.documents).toBeLessThan(100);
  });
});

test("a facet's filter does not change the order of its input", async () => {
  const items = await openItems();
  const facets = { some: [{ $match: { n: { $lt: 100 } } }, { $limit: 5 }], total: TOTAL };
  expect(await items.aggregate([{ $facet: facets }]).toArray()).toEqual(
    await items.aggregate([BARRIER, { $facet: facets }]).toArray(),
  );
});

test("a text search within a facet fails, however many documents there are", async () => {
  const items = await openItems();
  await items.createIndex({ title: "text" });
  const $facet = { found: [{ $match: { $text: { $search: "a" } } }, BY_ID] };
  for (const front of [[{ $match: { n: 1 } }], []])
    await expect(items.aggregate([...front, { $facet }]).toArray()).rejects.toMatchObject({ code: 27 });
});

test("a page and a total along an index do not read every document", async () => {
  const items = await openItems();
  const pipeline = [{ $match: { n: { $gte: 0 } } }, { $sort: { n: -1 } }, { $facet: { total: TOTAL, page: PAGE } }];
  const [[{ total, page }], examined] = await examining(items.db, () => items.aggregate(pipeline).toArray());
  expect([total, page.map(({ n }: Document) => n)]).toEqual([[{ n: COUNT }], [3994, 3993, 3992]]);
  expect(examined.documents).toBeLessThan(COUNT / 2);
});

test("facets agree with each other when documents are deleted while they run", async () => {
  const items = await openItems();
  const ids = [{ $group: { _id: "$_id" } }, ...TOTAL];
  // The cursor opens the pipeline, which reads no further until it is asked for a batch.
  const { cursor } = await items.db.command(
    { aggregate: "items", pipeline: [{ $facet: { ids, total: TOTAL } }], cursor: { batchSize: 0 } },
    { promoteLongs: false },
  );
  await items.deleteMany({ kind: 1 });
  const more = await items.db.command({ getMore: cursor.id, collection: "items" });
  expect(more.cursor.nextBatch).toEqual([{ ids: [{ n: COUNT }], total: [{ n: COUNT }] }]);
});

test("facets and probes leave out the orphans of a chunk that has moved", async () => {
  const client = await openClient(2);
  const [db, admin] = [client.db("app"), client.db("admin")];
  await admin.command({ balancerStop: 1 });
  await admin.command({ enableSharding: "app", primaryShard: "shard0" });
  await shard(client, db, "items", { _id: 1 });
  const items = db.collection("items");
  await items.insertMany(numbered(COUNT, (_id) => ({ _id, n: _id })));
  await items.createIndex({ n: 1 });
  await admin.command({ moveRange: "app.items", min: { _id: COUNT / 2 }, toShard: "shard1" });
  expect(await items.estimatedDocumentCount()).toBe(1.5 * COUNT);
  const twins = { $lookup: { from: "items", localField: "n", foreignField: "n", as: "r" } };
  const facets = { total: TOTAL, last: [{ $sort: { n: -1 } }, { $limit: 1 }, twins] };
  const last = { _id: COUNT - 1, n: COUNT - 1 };
  expect(await items.aggregate([{ $facet: facets }]).toArray()).toEqual([
    { total: [{ n: COUNT }], last: [{ ...last, r: [last] }] },
  ]);
});
