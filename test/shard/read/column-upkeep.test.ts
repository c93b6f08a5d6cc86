// When scans use columns, and that those stay right beside writes, snapshots, transactions and migrations.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import type { Callbacks, Judge } from "../../../bindings/engine/program-writer.ts";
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
    const match = { color: "red", $expr: { $setEquals: [["$code"], ["code 8"]] } };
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

test("dictionaries stay within the cache when a scan fills the vectors that another began", async () => {
  const client = await open({ cacheSizeMB: 4 });
  onTestFinished(() => client.close());
  const items = client.db("app").collection("items");
  await items.insertMany(range(30_000).map((_id) => ({ _id, isRare: _id % 2000 === 0, code: `${_id}`.padEnd(150) })));
  const highest = { $group: { _id: null, code: { $max: "$code" } } };
  expect((await items.aggregate([{ $match: { isRare: true } }, highest]).next())?.code.trim()).toBe("8000");
  expect((await items.aggregate([highest]).next())?.code.trim()).toBe("9999");
  const { cache } = await client.db("admin").command({ serverStatus: 1 });
  expect(Number(cache.bytes)).toBeLessThan(1.1 * 4 * 2 ** 20);
});

test("a filter shares the columns that its group has made again", async () => {
  const { items } = await openItems();
  await items.updateMany({}, [{ $set: { name: { $concat: ["$code", "!"] } } }]);
  const match = { code: { $gte: "code 4" }, name: { $lt: "code 5" } };
  expect(await items.countDocuments(match)).toBe(1111);
  const pipeline = [
    { $match: match },
    { $group: { _id: { color: "$color", name: "$name" }, last: { $max: "$code" }, all: { $addToSet: "$code" } } },
  ];
  const groups = await items.aggregate(pipeline).toArray();
  expect(groups.filter(({ _id, last, all }) => _id.name === `${last}!` && all[0] === last)).toHaveLength(1111);
});

test("a filter tests more distinct values than it remembers", async () => {
  const { items } = await openItems();
  await items.insertMany(range(65_000).map((at) => ({ code: `more ${at}` })));
  expect(await items.countDocuments({ code: /^more 6....$/ })).toBe(5000);
  expect(await items.countDocuments({ code: { $in: ["code 7", "more 64999", "more 65000"] } })).toBe(2);
});

describe("the work of a scan", () => {
  test("is small if its first match is early", async () => {
    const { items } = await openItems();
    const judge = vi.fn<Judge>();
    const { run } = Scan.prototype;
    const spy = vi.spyOn(Scan.prototype, "run").mockImplementation(function (this: Scan, ...args) {
      const { judges } = (this as unknown as { callbacks: Callbacks }).callbacks;
      if (judges[0] !== judge) judges[0] = judge.mockImplementation(judges[0]);
      return run.apply(this, args);
    });
    onTestFinished(() => spy.mockRestore());
    expect(await items.findOne({ code: { $gt: "CODE 2" } }, { collation: { locale: "en" } })).toEqual(item(3));
    expect(judge).toHaveBeenCalled();
    expect(judge.mock.calls.length).toBeLessThan(20);
  });

  test("counts its expressions", async () => {
    const { items } = await openItems();
    const isListed = { $in: ["$code", range(60).map((at) => at + 1)] };
    await items.countDocuments({ code: "" });
    const slices = vi.spyOn(Scan.prototype, "run");
    onTestFinished(() => slices.mockRestore());
    expect(await items.countDocuments({ $expr: isListed })).toBe(0);
    expect(slices.mock.calls.length).toBeGreaterThan(2);
  });

  test.each([
    ["an expression", [{ $group: { _id: null, n: { $sum: { $size: "$b" } } } }], 2500 ** 2],
    ["a filter", [{ $match: { $or: [{ a: 1 }, { b: -1 }] } }, { $group: { _id: null, n: { $sum: "$a" } } }], 1],
  ])("goes to the host, which can pause, if %s walks a long array for each unwound row", async (_, stages, n) => {
    const { client } = await openItems();
    const lists = client.db("app").collection("lists");
    await lists.insertOne({ a: range(2500), b: range(2500) });
    const pipeline = [{ $unwind: "$a" }, ...stages];
    expect(await lists.aggregate(pipeline).toArray()).toEqual([{ _id: null, n }]);
    expect((await explained(lists, pipeline)).docsLeftToHost).toBe(1);
  });

  test("has no large constant, which each row of a block might compare or keep", async () => {
    const { items } = await openItems();
    const stagesWith = async (text: string): Promise<string[]> =>
      (await explained(items, [{ $group: { _id: { $eq: ["$n", text] }, n: { $sum: 1 } } }])).stages;
    expect(await stagesWith("short")).toEqual(["$group"]);
    expect(await stagesWith("long".repeat(5000))).toEqual([]);
  });
});

test("the columns of many collections give way to those in use, also after some are dropped", async () => {
  const client = await open({ cacheSizeMB: 4 });
  onTestFinished(() => client.close());
  const collections = range(120).map((at) => client.db("app").collection(`items${at}`));
  for (const [at, items] of collections.entries()) {
    await items.insertMany(range(130).map((n) => ({ n })));
    expect((await explained(items, [{ $match: { n: { $lt: at } } }])).docsOnColumns).toBe(130);
    if (at % 5 === 4) await collections[at - (at % 3)].drop();
  }
  const { cache } = await client.db("admin").command({ serverStatus: 1 });
  expect(Number(cache.bytes)).toBeLessThan(1.1 * 4 * 2 ** 20);
});
