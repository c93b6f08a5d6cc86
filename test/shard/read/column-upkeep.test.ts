// When scans use columns, and that those stay right beside writes, snapshots, transactions and migrations.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Scan } from "../../../bindings/engine/scan.ts";
import { type Client, type Collection, type Document, open } from "../../../core/doors/index.ts";
import { range } from "../../cluster/router/cluster.ts";

const COUNT = 5000;
const COLORS = ["red", "green", "blue", "gray"];
const TOTALS = [
  { $match: { n: { $gte: 0 } } },
  { $group: { _id: "$color", n: { $sum: "$n" } } },
  { $sort: { _id: 1 } },
];

const item = (_id: number): Document => ({
  _id,
  color: COLORS[_id % 4],
  n: 1,
  code: `code ${_id}`,
  parts: [{ at: _id }],
});
const totals = async (items: Collection, options = {}): Promise<number[]> =>
  (await items.aggregate(TOTALS, options).toArray()).map(({ n }) => n);

async function openItems(options = {}): Promise<{ client: Client; items: Collection }> {
  const client = await open(options);
  onTestFinished(() => client.close());
  const items = client.db("app").collection("items");
  await items.insertMany(range(COUNT).map(item));
  return { client, items };
}

async function explained(items: Collection, pipeline: Document[], options = {}): Promise<Document> {
  const reply = await items.aggregate(pipeline, options).explain("executionStats");
  const { queryPlanner, executionStats } = reply.stages?.[0].$cursor ?? reply;
  return { ...queryPlanner.engine, ...executionStats.engine, examined: executionStats.totalDocsExamined };
}

/** Returns a function that counts the documents that scans have read from columns since this call. */
function watchColumns(): () => number {
  let count = 0;
  const { close } = Scan.prototype;
  const spy = vi.spyOn(Scan.prototype, "close").mockImplementation(function (this: Scan) {
    count += this.describeColumns().documents;
    close.call(this);
  });
  onTestFinished(() => spy.mockRestore());
  return () => count;
}

describe("explain", () => {
  test("names the stages that run in the engine, and the paths that are columns", async () => {
    const { items } = await openItems();
    expect(await explained(items, [...TOTALS, { $limit: 2 }, { $project: { text: { $toString: "$n" } } }])).toEqual({
      filter: "all",
      stages: ["$group", "$sort"],
      columns: ["n", "color"],
      docsOnColumns: COUNT,
      docsLeftToHost: 0,
      examined: COUNT,
    });
  });

  test("counts what is left to the host", async () => {
    const { items } = await openItems();
    const match = { color: "red", $expr: { $eq: [{ $toUpper: "$code" }, "CODE 8"] } };
    expect(await explained(items, [{ $match: match }])).toMatchObject({ filter: "part", docsLeftToHost: COUNT / 4 });
  });

  test("shows that a limit ends the scan within a block", async () => {
    const { items } = await openItems();
    const found = await explained(items, [{ $match: { color: "blue" } }, { $limit: 3 }]);
    expect(found).toMatchObject({ docsOnColumns: 11, examined: 11 });
  });

  test("shows that a path through arrays is given up, and one with unique strings is not", async () => {
    const { items } = await openItems();
    const match = { $match: { code: { $gt: "code 4" }, "parts.at": { $lt: 100 } } };
    expect(await items.aggregate([match]).toArray()).toHaveLength(65);
    expect((await explained(items, [match])).columns).toEqual(["code"]);
  });

  test("shows that a comparison under a collation is judged value by value", async () => {
    const { items } = await openItems();
    const collation = { locale: "en", strength: 2 };
    expect(await items.countDocuments({ color: { $in: ["RED", "Gray"] } }, { collation })).toBe(COUNT / 2);
    const { docsOnColumns, docsLeftToHost } = await explained(items, [{ $match: { color: "RED" } }], { collation });
    expect(docsOnColumns).toBe(COUNT);
    // The host may put a value off when its slice is over.
    expect(docsLeftToHost).toBeLessThan(COUNT / 2);
  });
});

test("a snapshot uses the blocks that have not changed since, and keeps its own answer", async () => {
  const { client, items } = await openItems();
  await totals(items);
  const session = client.startSession();
  session.startTransaction();
  expect(await totals(items, { session })).toEqual([1250, 1250, 1250, 1250]);
  await items.updateOne({ _id: COUNT - 2 }, { $set: { n: 11 } });
  await items.deleteOne({ _id: COUNT - 1 });
  const onColumns = watchColumns();
  expect(await totals(items, { session })).toEqual([1250, 1250, 1250, 1250]);
  expect(onColumns()).toBe(4095);
  expect(await totals(items)).toEqual([1260, 1249, 1250, 1250]);
  await session.endSession();
});

test("a snapshot does not use columns that were built after a write that it does not see", async () => {
  const { client, items } = await openItems();
  const session = client.startSession();
  session.startTransaction();
  await items.findOne({}, { session });
  await items.updateOne({ _id: 2 }, { $set: { n: 11 } });
  expect(await totals(items)).toEqual([1260, 1250, 1250, 1250]);
  expect(await totals(items, { session })).toEqual([1250, 1250, 1250, 1250]);
  await session.endSession();
});

test.each([
  ["small", ""],
  ["large", "x".repeat(4000)],
])("a %s transaction sees its own writes, and others see them once it commits", async (_, pad) => {
  const { client, items } = await openItems();
  await totals(items);
  await client.withSession((session) =>
    session.withTransaction(async () => {
      await items.updateMany({ _id: { $lt: pad ? 4000 : 4 } }, { $set: { pad }, $inc: { n: 1 } }, { session });
      expect(await totals(items, { session })).toEqual(Array(4).fill(pad ? 2250 : 1251));
      expect(await totals(items)).toEqual(Array(4).fill(1250));
    }),
  );
  expect(await totals(items)).toEqual(Array(4).fill(pad ? 2250 : 1251));
});

test("a collection that takes the place of a dropped one has none of its columns", async () => {
  const { items } = await openItems();
  await totals(items);
  await items.drop();
  await items.insertMany(range(COUNT).map((_id) => ({ ...item(_id), n: 2 })));
  expect(await totals(items)).toEqual(Array(4).fill(2500));
});

test("orphans in warm columns are hidden", async () => {
  const { client, items } = await openItems({ shards: 2, setParameter: { orphanCleanupDelaySecs: 3600 } });
  const admin = client.db("admin");
  await admin.command({ balancerStop: 1 });
  await admin.command({ shardCollection: "app.items", key: { _id: 1 } });
  await totals(items);
  const { primary } = (await client.db("config").collection("databases").findOne({ _id: "app" })) as Document;
  const toShard = primary === "shard0" ? "shard1" : "shard0";
  await admin.command({ moveRange: "app.items", min: { _id: 1000 }, max: { _id: 3000 }, toShard });
  expect(await items.estimatedDocumentCount()).toBe(COUNT + 2000);
  expect(await totals(items)).toEqual(Array(4).fill(1250));
  expect(await items.countDocuments({ color: "red" })).toBe(1250);
  expect(await items.find({ n: 1 }).sort({ code: 1 }).limit(4).toArray()).toEqual([0, 1, 10, 100].map(item));
});

test("columns and pages together stay within the cache", async () => {
  const client = await open({ cacheSizeMB: 1 });
  onTestFinished(() => client.close());
  const items = client.db("app").collection("items");
  const fields = range(20).map((at) => `f${at}`);
  await items.insertMany(range(20_000).map((_id) => Object.fromEntries(fields.map((name) => [name, _id]))));
  for (const name of [...fields, ...fields]) expect(await items.countDocuments({ [name]: { $gte: 500 } })).toBe(19_500);
  const { cache } = await client.db("admin").command({ serverStatus: 1 });
  expect(Number(cache.bytes)).toBeLessThan(1.1 * 2 ** 20);
});

test("a queue keeps no columns for the documents that it has lost", async () => {
  const { client, items } = await openItems();
  const cachedBytes = async (): Promise<number> =>
    Number((await client.db("admin").command({ serverStatus: 1 })).cache.bytes);
  const held: number[] = [];
  for (let first = 0; first < 40_000; first += 250) {
    await items.deleteMany({ _id: { $lt: first + 250 } });
    await items.insertMany(range(250).map((at) => item(COUNT + first + at)));
    expect(await items.countDocuments({ n: 1 })).toBe(COUNT);
    if (first % 10_000 === 0) held.push(await cachedBytes());
  }
  expect(held[3] - held[1]).toBeLessThan(100_000);
});

test("a large set is only counted, also when the host must merge its pieces", async () => {
  const { items } = await openItems();
  const many = range(30_000).map((at) => ({ _id: COUNT + at, color: "red", code: `${at}`.padEnd(60), n: 1 }));
  await items.insertMany(many);
  const pipeline = [
    { $group: { _id: "$color", codes: { $addToSet: "$code" }, n: { $sum: "$n" }, first: { $min: "$_id" } } },
    { $project: { codes: { $size: "$codes" }, n: 1, first: 1 } },
    { $sort: { codes: -1, _id: 1 } },
    { $limit: 1 },
  ];
  expect(await items.aggregate(pipeline).toArray()).toEqual([{ _id: "red", codes: 31_250, n: 31_250, first: 0 }]);
  await items.insertOne({ _id: 1e6, color: "red", code: "code 0", n: Infinity });
  expect(await items.aggregate(pipeline).toArray()).toEqual([{ _id: "red", codes: 31_250, n: Infinity, first: 0 }]);
});
