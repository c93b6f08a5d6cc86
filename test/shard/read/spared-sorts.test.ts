// Sorts that need not run: because a later stage makes them idle, or because an index has the order.
import { expect, test } from "vitest";
import type { Db, Document } from "../../../core/doors/index.ts";
import { examining, numbered, openClient, shard } from "../../query/join/support.ts";

const COUNT = 3000;

async function openIndexed(...indexes: Document[]): Promise<Db> {
  const db = (await openClient()).db("app");
  const make = (i: number): Document => ({ _id: i, kind: i % 2 ? "odd" : "even", n: -i - 1, list: [i, i + COUNT] });
  await db.collection("items").insertMany(numbered(COUNT, make));
  for (const { key, ...options } of indexes) await db.collection("items").createIndex(key, options);
  return db;
}

function idsOf(documents: Document[]): unknown[] {
  return documents.map(({ _id }) => _id);
}

const RANKING = { $setWindowFields: { sortBy: { _id: 1 }, output: { rank: { $rank: {} } } } };

test.each<[Document[], number[]]>([
  [
    [{ $sort: { n: 1 } }, { $sort: { _id: 1 } }],
    [0, 1],
  ],
  [
    [{ $sort: { n: 1 } }, { $match: { kind: "odd" } }, { $sort: { _id: 1 } }],
    [1, 3],
  ],
  [
    [RANKING, { $sort: { _id: 1 } }],
    [0, 1],
  ],
  [[{ $sort: { list: 1 } }], [0, 1]],
  [[{ $sort: { list: -1 } }], [COUNT - 1, COUNT - 2]],
])("%j stops at a limit", async (stages, ids) => {
  const db = await openIndexed({ key: { list: 1 } });
  const [found, work] = await examining(db, () =>
    db
      .collection("items")
      .aggregate([...stages, { $limit: 2 }])
      .toArray(),
  );
  expect(idsOf(found)).toEqual(ids);
  expect(work.documents).toBeLessThan(10);
});

test("a sort stays after a window that overwrites its field, and before one that has ties", async () => {
  const items = (await openIndexed()).collection("items");
  const firstOf = async (...stages: Document[]): Promise<unknown> => (await items.aggregate(stages).next())?._id;
  const overwriting = { sortBy: { n: 1 }, output: { n: { $sum: "$_id", window: { documents: [0, 0] } } } };
  expect(await firstOf({ $setWindowFields: overwriting }, { $sort: { n: 1 } })).toBe(0);
  const byKind = { partitionBy: "$kind", output: { count: { $count: {} } } };
  expect(await firstOf({ $sort: { n: 1 } }, { $setWindowFields: byKind })).toBe(COUNT - 2);
});

test("a count does not sort, and a sample does not project what it leaves", async () => {
  const db = await openIndexed();
  const run = (...stages: Document[]): ReturnType<typeof examining<Document[]>> =>
    examining(db, () => db.collection("items").aggregate(stages).toArray());
  expect(await run({ $sort: { n: 1 } }, { $count: "n" })).toEqual([[{ n: COUNT }], { keys: 0, documents: 0 }]);
  const [sample, work] = await run({ $project: { _id: 0, one: { $literal: 1 } } }, { $sample: { size: 2 } });
  expect(sample).toEqual([{ one: 1 }, { one: 1 }]);
  expect(work.documents).toBeLessThan(10);
});

test.each([undefined, 3])("an index on arrays gives the order of a sort, on %s shards", async (shards) => {
  const client = await openClient(shards);
  const db = client.db("app");
  if (shards) await shard(client, db, "items", { _id: "hashed" });
  const items = db.collection("items");
  const leaves = [1, 5, "x", null, [], [3, 9], [9, 0], [[2], 7], [null, 4]];
  const values = leaves.flatMap((b, c) => [b, { b }, [{ b, c }], [{ b }, { c }], [6, { b }], [[{ b }]]]);
  await items.insertMany([{}, ...values.map((a) => ({ a }))].map((fields, _id) => ({ _id, k: _id % 3, ...fields })));
  const patterns: Record<string, 1 | -1>[] = [{ a: 1 }, { "a.b": -1 }, { "a.b": 1, "a.c": -1 }, { "a.0": 1 }];
  for (const pattern of patterns) {
    await items.createIndexes([{ key: { ...pattern, _id: 1 } }, { key: { k: 1, ...pattern, _id: 1 } }]);
    for (const sign of [1, -1]) {
      const sort = Object.fromEntries(Object.entries({ ...pattern, _id: 1 }).map(([path, way]) => [path, way * sign]));
      for (const filter of [{}, { k: 1 }, { $or: [{ k: 1 }, { k: 2, _id: { $gt: 9 } }] }, { "a.c": { $gt: 3 } }]) {
        const run = (hint?: Document): Promise<Document[]> =>
          items
            .aggregate([{ $match: filter }, { $sort: sort }, { $skip: 2 }, { $project: { _id: 1 } }], { hint })
            .toArray();
        expect([filter, sort, await run()]).toEqual([filter, sort, await run({ $natural: 1 })]);
      }
    }
  }
});

test("the last of a group that is sorted by an array goes by each document's least element", async () => {
  const items = (await openClient()).db("app").collection("items");
  await items.insertMany([[0], [0, 2], [0]].map((list, _id) => ({ _id, k: 1, list })));
  const order = { list: 1, k: 1, _id: 1 };
  await items.createIndex(order);
  const pipeline = [{ $sort: order }, { $group: { _id: "$k", last: { $last: "$_id" } } }];
  expect(await items.aggregate(pipeline).toArray()).toEqual([{ _id: 1, last: 2 }]);
});

const PARTIAL = { key: { list: 1 }, partialFilterExpression: { kind: "odd" } };

test("a join takes the top of each key from an index, though a partial index tests the key too", async () => {
  const db = await openIndexed({ key: { kind: 1, n: 1 } }, PARTIAL);
  const pipeline = [{ $sort: { n: 1 } }, { $limit: 1 }];
  const $lookup = { from: "items", localField: "kind", foreignField: "kind", pipeline, as: "top" };
  const [found, work] = await examining(db, () =>
    db
      .collection("items")
      .aggregate([{ $limit: 2 }, { $lookup }])
      .toArray(),
  );
  expect(found.map(({ top }) => idsOf(top))).toEqual([[COUNT - 2], [COUNT - 1]]);
  expect(work.documents).toBeLessThan(10);
});

test("under a collation, a join asks an index for the top of a key that has many documents", async () => {
  const collation = { locale: "en", strength: 1 };
  const db = await openIndexed({ key: { kind: 1, n: 1 }, collation, name: "top" });
  const pipeline = [{ $sort: { n: 1 } }, { $limit: 1 }];
  const $lookup = { from: "items", localField: "kind", foreignField: "kind", pipeline, as: "top" };
  const [found, work] = await examining(db, () =>
    db
      .collection("items")
      .aggregate([{ $limit: 20 }, { $lookup }], { collation })
      .toArray(),
  );
  expect(found.map(({ top }) => top[0]._id)).toEqual(found.map(({ _id }) => COUNT - 2 + (_id % 2)));
  const usage = await db
    .collection("items")
    .aggregate([{ $indexStats: {} }, { $match: { name: "top" } }])
    .next();
  expect(usage?.accesses.ops).toBeGreaterThan(0);
  expect(work.documents).toBeLessThan(COUNT * 0.75);
});

test.each(["full", [-COUNT - 4, 0]])(
  "a $densify within %j reads an index only as far as a limit needs",
  async (bounds) => {
    const db = await openIndexed({ key: { n: 1 } });
    const items = db.collection("items");
    await items.deleteOne({ n: 1 - COUNT });
    const stages = [{ $densify: { field: "n", range: { step: 1, bounds } } }];
    const [found, work] = await examining(db, () => items.aggregate([...stages, { $limit: 9 }]).toArray());
    const first = bounds === "full" ? -COUNT : -COUNT - 4;
    expect(found.map(({ n }) => n)).toEqual(numbered(9, (i) => first + i));
    expect(work.documents).toBeLessThan(10);
  },
);

test.each([1, -1] as const)(
  "under a collation, a sort by %i of mostly numbers puts text in its order",
  async (direction) => {
    const items = (await openIndexed()).collection("items");
    const texts = ["a", ["B"], "c", { k: "d" }, { k: "E" }];
    await items.insertMany(texts.map((n, i) => ({ _id: COUNT + i, n })));
    const ascending = [...numbered(COUNT, (i) => COUNT - 1 - i), ...numbered(texts.length, (i) => COUNT + i)];
    const expected = direction === 1 ? ascending : ascending.toReversed();
    const options = { collation: { locale: "en" }, sort: { n: direction } };
    expect(idsOf(await items.find({}, options).toArray())).toEqual(expected);
    expect(idsOf(await items.find({}, { ...options, limit: 7 }).toArray())).toEqual(expected.slice(0, 7));
    const { queryPlanner } = await items.find({}, { ...options, limit: 7 }).explain();
    expect(queryPlanner.engine.stages).toEqual(["$sort"]);
  },
);

test("a $mod is tested on the keys of an index", async () => {
  const db = await openIndexed({ key: { n: 1 } });
  const find = () =>
    db
      .collection("items")
      .find({ n: { $mod: [1000, 0] } })
      .toArray();
  const [found, work] = await examining(db, find);
  expect(idsOf(found)).toEqual([2999, 1999, 999]);
  expect(work.documents).toBe(3);
});
