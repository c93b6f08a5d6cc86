// Operators that the engine lacks, within stages that it runs. columns.test.ts holds their answers equal to the plain ones.
import { expect, onTestFinished, test, vi } from "vitest";
import type { Callbacks } from "../../../bindings/engine/program-writer.ts";
import { Scan } from "../../../bindings/engine/scan.ts";
import { type Collection, type Document, open } from "../../../core/doors/index.ts";
import { range } from "../../cluster/router/cluster.ts";

const COUNT = 3000;
const SPELLINGS = ["b", "A", "a", "B", "á"];
const COLLATED = { collation: { locale: "en", strength: 1 } };

async function openItems(): Promise<Collection> {
  const client = await open();
  onTestFinished(() => client.close());
  const items = client.db("app").collection("items");
  await items.insertMany(range(COUNT).map((_id) => ({ _id, word: SPELLINGS[_id % 5], n: 1, list: [_id, _id + 0.25] })));
  return items;
}

async function engineOf(items: Collection, pipeline: Document[], options = {}): Promise<Document> {
  const reply = await items.aggregate(pipeline, options).explain("executionStats");
  const { queryPlanner, executionStats } = reply.stages?.[0].$cursor ?? reply;
  return { ...queryPlanner.engine, ...executionStats.engine };
}

/** Has `answer` stand between the engine and each scan's first computation. */
function intercept(answer: (compute: () => string) => string): void {
  const { run } = Scan.prototype;
  const intercepted = new WeakSet();
  const spy = vi.spyOn(Scan.prototype, "run").mockImplementation(function (this: Scan, ...args) {
    const { computations } = (this as unknown as { callbacks: Callbacks }).callbacks;
    const [compute] = computations;
    if (compute && !intercepted.has(this)) {
      intercepted.add(this);
      computations[0] = (bytes, at) => answer(() => compute(bytes, at));
    }
    return run.apply(this, args);
  });
  onTestFinished(() => spy.mockRestore());
}

const countBy = (_id: unknown): Document[] => [{ $group: { _id, n: { $sum: 1 } } }, { $sort: { _id: 1 } }];

test("the host is asked once about each value, and again by the next request", async () => {
  const items = await openItems();
  const pipeline = countBy({ $indexOfCP: [{ $replaceOne: { input: "$word", find: "b", replacement: "xa" } }, "a"] });
  const expected = [
    { _id: -1, n: 1800 },
    { _id: 0, n: 600 },
    { _id: 1, n: 600 },
  ];
  const answer = vi.fn((compute) => compute());
  intercept(answer);
  expect(await items.aggregate(pipeline).toArray()).toEqual(expected);
  expect(answer).toHaveBeenCalledTimes(SPELLINGS.length);
  expect(await items.aggregate(pipeline).toArray()).toEqual(expected);
  expect(answer).toHaveBeenCalledTimes(2 * SPELLINGS.length);
  expect(await engineOf(items, pipeline)).toMatchObject({ columns: ["word"], docsLeftToHost: 0 });
});

test("a long formula is left to generated code", async () => {
  const items = await openItems();
  const short = { $add: [{ $sin: "$_id" }, { $sqrt: { $exp: "$n" } }] };
  expect(await engineOf(items, countBy(short))).toMatchObject({ stages: ["$group"] });
  expect((await engineOf(items, countBy({ $cos: short }))).stages ?? []).toEqual([]);
});

test("the size and the type of a large value need no call", async () => {
  const items = await openItems();
  await items.insertOne({ list: range(5000) });
  const pipeline = countBy({ $cond: [{ $isArray: "$list" }, { $gt: [{ $bsonSize: "$$ROOT" }, 20_000] }, null] });
  expect(await items.aggregate(pipeline).toArray()).toEqual([
    { _id: false, n: COUNT },
    { _id: true, n: 1 },
  ]);
  expect(await engineOf(items, pipeline)).toMatchObject({ docsLeftToHost: 0 });
});

test("a large value of the document is not copied for each unwound row", async () => {
  const items = await openItems();
  await items.insertOne({ n: "a".repeat(50_000), list: range(1000) });
  const pipeline = [{ $unwind: "$list" }, { $group: { _id: null, total: { $sum: "$n" } } }];
  expect(await items.aggregate(pipeline).toArray()).toEqual([{ _id: null, total: 2 * COUNT }]);
  expect(await engineOf(items, pipeline)).toMatchObject({ docsLeftToHost: 0 });
});

test.each(["later", "maybe"])("an unwound row counts once when the host sometimes says %s", async (verdict) => {
  const items = await openItems();
  let calls = 0;
  intercept((compute) => (++calls % 101 === 0 ? verdict : compute()));
  const pipeline = [{ $unwind: "$list" }, { $group: { _id: null, total: { $sum: { $trunc: ["$list", 1] } } } }];
  const [{ total }] = await items.aggregate(pipeline).toArray();
  expect(total).toBeCloseTo(COUNT * (COUNT - 1) + COUNT * 0.2, 3);
  expect(calls).toBeGreaterThan(COUNT);
});

test("an error is the operator's own", async () => {
  const items = await openItems();
  await expect(items.aggregate(countBy({ $ln: "$_id" })).toArray()).rejects.toMatchObject({ code: 28766 });
});

test("a large input or result is left to the host", async () => {
  const items = await openItems();
  await items.insertMany([{ word: "a".repeat(20_000) }, { word: "a".repeat(9000) }]);
  const pipeline = countBy({ $strLenBytes: { $replaceAll: { input: "$word", find: "a", replacement: "aa" } } });
  expect((await items.aggregate(pipeline).toArray()).map(({ _id }) => _id)).toEqual([1, 2, 18_000, 40_000]);
  expect(await engineOf(items, pipeline)).toMatchObject({ docsLeftToHost: 2 });
});

test("finished groups are ranked by what the host computes", async () => {
  const items = await openItems();
  const pipeline = [
    { $match: { $expr: { $regexMatch: { input: "$word", regex: "a" } } } },
    { $group: { _id: "$_id" } },
    { $set: { sine: { $round: [{ $sin: "$_id" }, 9] } } },
    { $sort: { sine: -1 } },
    { $limit: 1 },
  ];
  const [best] = range(COUNT)
    .filter((id) => id % 5 === 2)
    .sort((left, right) => Math.sin(right) - Math.sin(left));
  expect(await items.aggregate(pipeline).toArray()).toMatchObject([{ _id: best }]);
  expect(await engineOf(items, pipeline)).toMatchObject({ filter: "part", stages: ["$group", "$set", "$sort"] });
});

test("a chain of computed fields does not grow exponentially", async () => {
  const items = await openItems();
  const chain = range(60).map(() => ({ $set: { n: { $pow: ["$n", "$n"] } } }));
  const pipeline = [{ $set: { n: { $pow: [1, 1] } } }, ...chain, ...countBy("$n")];
  expect(await items.aggregate(pipeline).toArray()).toEqual([{ _id: 1, n: COUNT }]);
});

test("under a collation, the engine's groups are merged under the spelling that came first", async () => {
  const items = await openItems();
  await items.updateOne({ _id: 3 }, { $set: { n: [] } });
  const pipeline = [{ $group: { _id: "$word", n: { $sum: "$n" } } }, { $sort: { _id: 1 } }, { $limit: 2 }];
  expect(await items.aggregate(pipeline, COLLATED).toArray()).toEqual([
    { _id: "A", n: 1800 },
    { _id: "b", n: 1199 },
  ]);
  expect(await engineOf(items, pipeline, COLLATED)).toMatchObject({ stages: ["$group"], columns: ["word", "n"] });
  const comparing = [{ $group: { _id: null, n: { $sum: { $cond: [{ $eq: ["$word", "a"] }, 1, 0] } } } }];
  expect(await items.aggregate(comparing, COLLATED).toArray()).toEqual([{ _id: null, n: 1800 }]);
});
