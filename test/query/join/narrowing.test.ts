// Joins whose sub-pipeline an index serves better than a hash table of all candidates would.
import { describe, expect, test } from "vitest";
import type { Db, Document } from "../../../core/doors/index.ts";
import { examining, numbered, openClient, shard, textOf } from "./support.ts";

const COUNT = 12_000;
const PADDING = "x".repeat(400);
const SAME_KIND = { $eq: ["$kind", "$$kind"] };
const EITHER = [{ $eq: ["$_id", "$$n"] }, { $eq: ["$n", "$$n"] }];

test.each<[string, Document[], (n: number) => number[]]>([
  ["an $or in an $expr", [{ $match: { $expr: { $or: EITHER } } }, { $sort: { _id: 1 } }], (n) => [n, COUNT - n]],
  [
    "an $or of $exprs",
    [{ $match: { $or: EITHER.map(($expr) => ({ $expr })) } }, { $sort: { _id: 1 } }],
    (n) => [n, COUNT - n],
  ],
  [
    "a range within a common key",
    [{ $match: { $expr: { $and: [SAME_KIND, { $lte: ["$_id", "$$n"] }] } } }, { $sort: { _id: -1 } }, { $limit: 1 }],
    (n) => [n],
  ],
  [
    "the top of a common key",
    [{ $match: { $expr: SAME_KIND } }, { $sort: { n: 1 } }, { $limit: 1 }],
    () => [COUNT - 1],
  ],
])("a lookup by %s leaves most documents unread", async (_name, pipeline, idsFor) => {
  const db = (await openClient()).db("app");
  await db.collection("items").insertMany(numbered(COUNT, (_id) => ({ _id, kind: "a", n: COUNT - _id, PADDING })));
  await db.collection("items").createIndexes([{ key: { kind: 1 } }, { key: { n: 1 } }]);
  await db.collection("few").insertMany(numbered(5, (i) => ({ n: i + 1, kind: "a" })));
  const $lookup = { from: "items", let: { n: "$n", kind: "$kind" }, pipeline, as: "found" };
  const [results, work] = await examining(db, () => db.collection("few").aggregate([{ $lookup }]).toArray());
  expect(results.map(({ found }) => found.map(({ _id }: Document) => _id))).toEqual([1, 2, 3, 4, 5].map(idsFor));
  expect(work.documents).toBeLessThan(COUNT / 2);
});

describe.each([undefined, 2])("on %s shards", (shards) => {
  const LATEST = [{ $sort: { n: 1 } }, { $limit: 1 }];
  const BELOW = { $match: { $expr: { $lt: ["$at", "$$n"] } } };
  const byKind = (from: string, foreignField: string, pipeline: Document[]): Document => ({
    $lookup: { from, localField: "kind", foreignField, pipeline, as: "found" },
  });

  /** The first item is the only one of its kind, and nothing is of the kind "none". */
  async function openItems(kinds: string[]): Promise<Db> {
    const client = await openClient(shards);
    const db = client.db("app");
    if (shards) await shard(client, db, "items", { _id: "hashed" });
    const items = numbered(COUNT, (_id) => {
      const kind = _id === 0 ? "rare" : "ab"[_id % 2];
      return { _id, kind, unindexed: kind, n: COUNT - _id, size: _id % 9, PADDING };
    });
    await db.collection("items").insertMany(items);
    const partial = { key: { size: 1 }, partialFilterExpression: { kind: "rare" } };
    await db.collection("items").createIndexes([{ key: { kind: 1 } }, { key: { n: 1 } }, partial]);
    await db.createCollection("renamed", { viewOn: "items", pipeline: [{ $project: { at: "$n", type: "$kind" } }] });
    await db.collection("few").insertMany(kinds.map((kind, i) => ({ _id: i, n: i + 1, kind })));
    return db;
  }

  const run = (db: Db, pipeline: Document[]): ReturnType<typeof examining<Document[]>> =>
    examining(db, () => db.collection("few").aggregate(pipeline).toArray());
  const idsOf = (results: Document[]): number[][] => results.map(({ found }) => found.map(({ _id }: Document) => _id));

  test("a limit ends the read of common keys, however they are found", async () => {
    const db = await openItems(["a", "b", "a"]);
    for (const lookup of [
      byKind("items", "unindexed", [{ $limit: 2 }]),
      byKind("items", "kind", [{ $match: { size: { $gt: 1 } } }, { $skip: 1 }, { $limit: 2 }]),
      byKind("renamed", "type", [{ $limit: 2 }]),
    ]) {
      const [results, work] = await run(db, [lookup]);
      expect(idsOf(results).map((ids) => ids.map((id) => id % 2))).toEqual([0, 1, 0].map((n) => [n, n]));
      expect(work.documents, textOf(lookup)).toBeLessThan(COUNT / 10);
    }
  });

  test("a rare key and an absent one get their tops beside common ones", async () => {
    const db = await openItems(["a", "rare", "none", "b"]);
    for (const lookup of [
      byKind("items", "kind", LATEST),
      byKind("items", "unindexed", LATEST),
      byKind("renamed", "type", [{ $sort: { at: 1 } }, { $limit: 1 }]),
    ]) {
      expect(idsOf((await run(db, [lookup]))[0]), textOf(lookup)).toEqual([[COUNT - 2], [0], [], [COUNT - 1]]);
    }
    const [results] = await run(db, [byKind("renamed", "type", [{ $limit: 30 }])]);
    expect(idsOf(results).map((ids) => new Set(ids).size)).toEqual([30, 1, 0, 30]);
  });

  test("the top of a common key is read once for all its documents", async () => {
    const db = await openItems(Array(200).fill("a"));
    const [results, work] = await run(db, [byKind("items", "unindexed", [{ $sort: { n: 1 } }, { $limit: 40 }])]);
    expect(idsOf(results)).toEqual(Array(200).fill(Array.from({ length: 40 }, (_, i) => COUNT - 2 - 2 * i)));
    expect(work.documents).toBeLessThan(COUNT / 2);
  });

  test("a limit after an unwinding lookup limits its read", async () => {
    const db = await openItems(["a"]);
    const uncorrelated = { $lookup: { from: "items", pipeline: [{ $sort: { n: 1 } }], as: "found" } };
    const page = [{ $unwind: "$found" }, { $skip: 1 }, { $limit: 2 }];
    const [sorted, sortedWork] = await run(db, [uncorrelated, ...page]);
    expect(sorted.map(({ found }) => found.n)).toEqual([2, 3]);
    const [keyed, keyedWork] = await run(db, [byKind("items", "kind", []), ...page]);
    expect(keyed.map(({ found }) => found.kind)).toEqual(["a", "a"]);
    expect(Math.max(sortedWork.documents, keyedWork.documents)).toBeLessThan(20);
  });

  test("a view's field is found by the index on its origin", async () => {
    const db = await openItems(["a", "a", "a"]);
    const [ranges, rangeWork] = await run(db, [
      { $lookup: { from: "renamed", let: { n: "$n" }, pipeline: [BELOW, { $sort: { at: 1 } }], as: "found" } },
    ]);
    expect(idsOf(ranges)).toEqual([[], [COUNT - 1], [COUNT - 1, COUNT - 2]]);
    expect(rangeWork.documents).toBeLessThan(COUNT / 4);
    // A limit after the join makes its first batch small, so that there is a second.
    await db.collection("few").insertMany(numbered(97, (i) => ({ _id: i + 3, n: i + 4 })));
    const $lookup = { from: "renamed", localField: "n", foreignField: "at", as: "found" };
    const [keyed, keyedWork] = await run(db, [{ $lookup }, { $match: { found: { $size: 1 } } }, { $limit: 200 }]);
    expect(idsOf(keyed)).toEqual(Array.from({ length: 100 }, (_, i) => [COUNT - i - 1]));
    expect(keyedWork.documents).toBe(100 + 100);
  });

  test("a view that leaves few documents is not asked for each document's range", async () => {
    const db = await openItems(Array(20).fill("a"));
    const pipeline = [{ $match: { unindexed: "rare" } }, { $project: { at: "$n" } }];
    await db.createCollection("rare", { viewOn: "items", pipeline });
    const $lookup = { from: "rare", let: { n: { $add: ["$n", COUNT] } }, pipeline: [BELOW], as: "found" };
    const [results, work] = await run(db, [{ $lookup }]);
    expect(idsOf(results)).toEqual(Array(20).fill([0]));
    expect(work.documents).toBeLessThan(3 * COUNT);
  });
});
