// Reads whose rows stay bytes, over so many batches that the memory of one is used again for the next.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Client, type Collection, type Document, open } from "../../../core/doors/index.ts";

const stored = Array.from({ length: 6000 }, (_, _id) => ({
  _id,
  kind: `kind ${_id % 1500}`,
  items: [_id % 7, _id % 11].map((qty) => ({ qty })),
  note: "x".repeat(200),
}));
const totalOf = ({ items }: (typeof stored)[number]): number => items[0].qty + items[1].qty;
const TOTAL = { $reduce: { input: "$items", initialValue: 0, in: { $add: ["$$value", "$$this.qty"] } } };
const LARGE = { $expr: { $gt: [TOTAL, 9] } };
const large = stored.filter((each) => totalOf(each) > 9);

let client: Client;
let orders: Collection;
beforeAll(async () => {
  client = await open();
  orders = client.db("shop").collection("orders");
  await orders.insertMany(stored);
});
afterAll(() => client.close());

test("a find tests, sorts and projects", async () => {
  const options = { projection: { total: TOTAL, items: { $slice: -1 } }, sort: { "items.qty": 1, _id: -1 } } as const;
  const least = ({ items }: (typeof stored)[number]): number => Math.min(items[0].qty, items[1].qty);
  const expected = large
    .toSorted((a, b) => least(a) - least(b) || b._id - a._id)
    .map((each) => ({ _id: each._id, items: [each.items[1]], total: totalOf(each) }));
  expect(await orders.find(LARGE, options).toArray()).toEqual(expected);
  expect(await orders.countDocuments(LARGE)).toBe(large.length);
});

test.each([3, 300])("a find of %d sorts by a field that its projection does not read", async (count) => {
  const found = orders.find({ _id: { $lt: count } }, { projection: { id: "$_id", _id: 0 }, sort: { kind: -1 } });
  const expected = stored.slice(0, count).toSorted((a, b) => (a.kind < b.kind ? 1 : -1));
  expect(await found.toArray()).toEqual(expected.map(({ _id }) => ({ id: _id })));
});

const withTotals = stored.map((each) => ({ ...each, total: totalOf(each) }));
const firsts = withTotals.slice(0, 1500);

test.each<[string, Document[], unknown[]]>([
  ["the client", [{ $unset: "none" }], withTotals],
  ["a sort", [{ $sort: { _id: -1, total: 1 } }], withTotals.toReversed()],
  [
    "a group of whole documents",
    [{ $group: { _id: "$kind", first: { $first: "$$ROOT" } } }, { $replaceWith: "$first" }, { $sort: { _id: 1 } }],
    firsts,
  ],
  [
    "a group by a string",
    [
      { $unwind: "$items" },
      { $group: { _id: "$kind", n: { $min: "$_id" }, t: { $first: "$total" } } },
      { $sort: { n: 1 } },
    ],
    firsts.map(({ _id, kind, total }) => ({ _id: kind, n: _id, t: total })),
  ],
  [
    "each pipeline of a facet",
    [{ $facet: { a: [{ $match: { total: 16 } }, { $count: "n" }], b: [{ $skip: 5999 }] } }],
    [{ a: [{ n: withTotals.filter(({ total }) => total === 16).length }], b: withTotals.slice(-1) }],
  ],
])("a stage's rows reach %s unharmed", async (_name, stages, expected) => {
  expect(await orders.aggregate([{ $set: { total: TOTAL } }, ...stages]).toArray()).toEqual(expected);
});
