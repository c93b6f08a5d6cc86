// Joins whose sub-pipeline an index serves better than a hash table of all candidates would.
import { expect, test } from "vitest";
import type { Document } from "../../../core/doors/index.ts";
import { examining, numbered, openClient } from "./support.ts";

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
