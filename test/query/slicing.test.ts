// Long evaluations must pause, must give the same answers however often they do, and must do no quadratic work.
import fc from "fast-check";
import { afterAll, beforeAll, beforeEach, describe, expect, test, vi } from "vitest";
import * as programs from "../../bindings/engine/programs.ts";
import * as time from "../../core/base/clock.ts";
import type { Collator } from "../../core/base/compare.ts";
import * as pace from "../../core/base/pace.ts";
import { sum } from "../../core/base/sum.ts";
import { doc } from "../../core/base/values.ts";
import { type Client, type Collection, Decimal128, type Document, open } from "../../core/doors/index.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import { sorted } from "../../core/query/merge-sort.ts";
import { findText } from "../../core/query/pattern/pattern.ts";

const range = (count: number): number[] => Array.from({ length: count }, (_, i) => i);
const SHUFFLED = range(20_000).map((i) => (i * 7919) % 20_000);

let client: Client;
let items: Collection<Document & { _id: number }>;
beforeAll(async () => {
  client = await open({ shards: 2 });
  items = client.db("slices").collection("items");
  await items.insertOne({ _id: 1, list: SHUFFLED, text: `${"ab".repeat(500)}!` });
  // The first script waits for its engine to be compiled, and could be killed before it has begun.
  await items.findOne({ $where: "true" });
});
afterAll(() => client.close());

const loop = (body: unknown): Document => ({ $reduce: { input: "$list", initialValue: 0, in: body } });
const ENDLESS = loop(loop(loop({ $add: ["$$value", 1] })));
const constantLoop = (body: unknown): Document => ({
  $reduce: { input: { $range: [0, 1e5] }, initialValue: 0, in: body },
});
const ENDLESS_CONSTANT = constantLoop({
  $reduce: { input: { $range: [0, 1e5] }, initialValue: "$$value", in: { $add: ["$$value", 1] } },
});
const SPIN = "function () { for (;;); }";
const through = (stage: Document) => () => items.aggregate([stage]).toArray();
const where = ($where: string) => () => items.findOne({ $where });
const accumulator = { init: "function () {}", accumulate: SPIN, accumulateArgs: [], merge: SPIN, lang: "js" };

describe("work without end lets the event loop turn, and killOp ends it", () => {
  test.each<[string, () => Promise<unknown>]>([
    ["a filter", () => items.countDocuments({ $expr: ENDLESS })],
    ["a projection", () => items.findOne({}, { projection: { x: ENDLESS } })],
    ["distinct", () => items.distinct("_id", { $expr: ENDLESS })],
    ["a constant", through({ $set: { x: ENDLESS_CONSTANT } })],
    ["a variable", () => items.findOne({}, { let: { x: ENDLESS_CONSTANT } })],
    ["a group's key", through({ $group: { _id: ENDLESS } })],
    ["an accumulator", through({ $group: { _id: null, x: { $max: ENDLESS } } })],
    ["a bucket", through({ $bucketAuto: { groupBy: ENDLESS, buckets: 1 } })],
    ["a window", through({ $setWindowFields: { output: { x: { $sum: ENDLESS } } } })],
    [
      "a join",
      through({ $lookup: { from: "items", let: { x: ENDLESS }, pipeline: [{ $set: { x: "$$x" } }], as: "x" } }),
    ],
    [
      "a graph",
      through({
        $graphLookup: { from: "items", startWith: ENDLESS, connectFromField: "a", connectToField: "b", as: "x" },
      }),
    ],
    ["an update", () => items.updateOne({}, [{ $set: { x: ENDLESS } }])],
    [
      "a script in an update",
      () => items.updateMany({}, [{ $set: { x: { $function: { body: SPIN, args: [], lang: "js" } } } }]),
    ],
    ["$accumulator", through({ $group: { _id: null, x: { $accumulator: accumulator } } })],
    ["indexOf", where("Array.prototype.indexOf.call({ length: 2 ** 50 }, 1)")],
    ["sort", where("Array.prototype.sort.call({ length: 2 ** 50 })")],
    ["an error's text", where("throw { toString() { for (;;); } }")],
    ["a function that calls itself at once", where(`${SPIN}()`)],
  ])("%s", async (_, start) => {
    const admin = client.db("admin");
    const ended = start().catch(({ code }) => code);
    for (let turn = 0; turn < 6; turn++) await new Promise(setImmediate);
    const { inprog } = await admin.command({ currentOp: 1, ns: /^slices/ });
    await admin.command({ killOp: 1, op: inprog[0].opid });
    expect(await ended).toBe(11601);
  });
});

test("a validator stops at maxTimeMS", async () => {
  const checked = await client.db("slices").createCollection("checked", { validator: { $expr: ENDLESS } });
  await expect(checked.insertOne({ list: SHUFFLED }, { maxTimeMS: 20 })).rejects.toMatchObject({ code: 50 });
});

test("an evaluation that is suspended many times sees one random number and gives the whole answer", async () => {
  const sumFrom = (start: unknown): Document => ({
    $reduce: { input: "$list", initialValue: start, in: { $add: ["$$value", "$$this"] } },
  });
  const sums = { $map: { input: { $range: [0, 30] }, in: { $subtract: [sumFrom("$$random"), "$$random"] } } };
  const script = "function () { let sum = 0; for (let i = 0; i < 3e5; i++) sum += i; return sum; }";
  const output = {
    _id: 0,
    sums: { $let: { vars: { random: { $floor: { $multiply: [{ $rand: {} }, 1e6] } } }, in: sums } },
    rest: { $setDifference: ["$list", { $sortArray: { input: { $range: [2, 20_000] }, sortBy: -1 } }] },
    scripted: { $function: { body: script, args: [], lang: "js" } },
    matches: { $regexMatch: { input: "$text", regex: "(?=a)(a|b)*\\1!$|b!" } },
  };
  expect(await items.aggregate([{ $project: output }]).next()).toEqual({
    sums: range(30).map(() => 199_990_000),
    rest: [0, 1],
    scripted: 44_999_850_000,
    matches: true,
  });
});

test.each<[string, Document, Document | Document[]]>([
  [
    "its filter",
    {
      $expr: {
        $gte: [{ $sum: { $map: { input: { $range: [0, 20] }, in: loop({ $add: ["$$value", "$$IDX"] }) } } }, 0],
      },
    },
    { $inc: { n: 1 } },
  ],
  [
    "its pipeline",
    {},
    [
      {
        $set: {
          n: { $add: ["$n", 1] },
          x: { $map: { input: { $range: [0, 20] }, in: loop({ $add: ["$$value", 1] }) } },
        },
      },
    ],
  ],
])("an update that pauses in %s loses no write that came meanwhile", async (_, filter, update) => {
  await items.updateOne({}, { $set: { n: 0 } });
  const slow = items.updateOne(filter, update);
  await new Promise(setImmediate);
  await Promise.all([slow, items.updateOne({}, { $inc: { n: 10 } })]);
  expect(await items.distinct("n")).toEqual([11]);
});

describe("an update whose evaluation pauses", () => {
  const turn = (): Promise<void> => new Promise(setImmediate);
  const zeroAfter = (steps: unknown): Document => ({
    $reduce: { input: { $range: [0, steps] }, initialValue: 0, in: { $multiply: ["$$value", "$$this"] } },
  });
  const slowIncrement = [
    { $set: { n: { $add: [{ $ifNull: ["$n", 0] }, 1, zeroAfter({ $ifNull: ["$steps", 10_000] })] } } },
  ];
  const rowsNamed = (name: string): Collection<Document & { _id: number }> => client.db("slices").collection(name);

  // A slice ends after 50 looks at the stopwatch, whatever the machine's speed.
  beforeEach(async () => {
    await turn();
    let nowMs = time.elapsedMs();
    const stopwatch = vi.spyOn(time, "elapsedMs").mockImplementation(() => {
      nowMs += 0.1;
      return nowMs;
    });
    return () => stopwatch.mockRestore();
  });

  test("changes no document twice when a transaction takes the one that it is at", async () => {
    const rows = rowsNamed("taken");
    await rows.insertMany([0, 0, 10_000, 0].map((steps, _id) => ({ _id, n: 0, steps })));
    for (const round of [1, 2, 3]) {
      await turn();
      const slow = rows.updateMany({}, slowIncrement);
      while ((await rows.findOne({ _id: 1 }))?.n < round) await turn();
      await client.withSession((session) =>
        session.withTransaction(async () => {
          await rows.deleteOne({ _id: 2 }, { session });
          await rows.countDocuments({ $expr: zeroAfter({ $add: ["$n", 10_000] }) }, { session });
          await session.abortTransaction();
        }),
      );
      await slow;
      expect(await rows.distinct("n")).toEqual([round]);
    }
  });

  test("updates what another upsert has inserted meanwhile", async () => {
    const rows = rowsNamed("upserted");
    await Promise.all(range(3).map(() => rows.updateOne({ _id: 1 }, slowIncrement, { upsert: true })));
    expect(await rows.find().toArray()).toEqual([{ _id: 1, n: 3 }]);
    const other = rows.updateOne({ _id: 1, n: 0 }, slowIncrement, { upsert: true });
    await expect(other).rejects.toMatchObject({ code: 11000 });
  });

  test("ends although another writer changes the document at every turn", async () => {
    const rows = rowsNamed("busy");
    await rows.insertOne({ _id: 1, n: 0 });
    let isDone = false;
    const slow = rows.updateOne({ _id: 1 }, slowIncrement).finally(() => {
      isDone = true;
    });
    let writes = 0;
    for (; !isDone && writes < 100; writes++) {
      await turn();
      await rows.updateOne({ _id: 1 }, { $inc: { n: 1 } });
    }
    await slow;
    expect(writes).toBeLessThan(100);
    expect(await rows.distinct("n")).toEqual([writes + 1]);
  });
});

test.each<[string, Document]>([
  ["$all", { list: { $all: range(500).map(String) } }],
  [
    "$in of $expr",
    { $expr: { $allElementsTrue: { $map: { input: "$list", in: { $in: ["$$this", range(500).map(String)] } } } } },
  ],
])("%s looks at each value only a few times", (_, filter) => {
  let keys = 0;
  const collator: Collator = {
    spec: doc(),
    sortKey(text) {
      keys++;
      return text;
    },
  };
  expect(compileFilter(parseFilter(doc(filter)), { collator }).matches(doc({ list: range(500).map(String) }))).toBe(
    true,
  );
  expect(keys).toBeLessThan(5000);
});

test("many $or clauses on one indexed field are planned and routed without trying every order of them", async () => {
  const $and = range(30).map((i) => ({ $or: [{ _id: { $lt: -i } }, { _id: { $gt: 0 } }] }));
  const sharded = client.db("slices").collection<Document & { _id: number }>("sharded");
  await client.sh.shardCollection(sharded.namespace, { _id: "hashed" });
  await sharded.insertOne({ _id: 1, text: "" });
  expect(await sharded.countDocuments({ $and, text: { $exists: true } })).toBe(1);
});

test("a large value is not copied into the bounds of each value or branch beside it", async () => {
  const large = "x".repeat(200_000);
  const rows = client.db("slices").collection("bounds");
  await rows.createIndex({ a: 1, b: 1, c: 1 });
  await rows.insertMany(
    [5, -1].flatMap((small) => [
      { a: large, b: small },
      { a: small, b: large },
    ]),
  );
  const some = { $in: range(150) };
  for (const filter of [
    { a: large, b: some },
    { a: some, b: large },
    { a: large, $or: range(150).map((b) => ({ b, c: null })) },
  ]) {
    const opened = vi.spyOn(programs, "describeScan");
    expect(await rows.find(filter).sort({ c: 1 }).toArray()).toHaveLength(1);
    const keys = opened.mock.calls.flatMap(([{ segments }]) => segments.map(({ low }) => low.length));
    expect(sum(keys)).toBeGreaterThan(0);
    expect(sum(keys)).toBeLessThan(10 * large.length);
    opened.mockRestore();
  }
});

test("an update that repeats a large value is refused soon after the limit of a document", async () => {
  const update = items.updateOne({}, { $set: { "list.$[]": "x".repeat(1e6) } } as Document);
  await expect(update).rejects.toMatchObject({ code: 10334, message: expect.stringContaining(`${32 * 2 ** 20}`) });
});

test("validate and dbHash can pause after each document", async () => {
  await using single = await open();
  const db = single.db("few");
  await db.collection("rows").insertMany(range(20).map(() => ({})));
  for (const command of [{ validate: "rows" }, { dbHash: 1 }]) {
    const pauses = vi.spyOn(pace, "nextSlice");
    const isDue = vi.spyOn(pace, "mustYield").mockReturnValue(true);
    await db.command(command).finally(() => isDue.mockRestore());
    expect(pauses.mock.calls.length).toBeGreaterThanOrEqual(20);
    pauses.mockRestore();
  }
});

test("a long text's collation key does not depend on where the text is cut into parts", () => {
  const collator = makeCollator(doc({ locale: "cs", strength: 1, numericOrdering: true })) as Collator;
  const word = "ch12\u{1f600}c\u0323\u030c";
  for (const shift of range(word.length)) {
    const start = "x".repeat(shift + 1);
    expect(collator.sortKey(start + word.repeat(500))).toBe(
      collator.sortKey(start) + collator.sortKey(word).repeat(500),
    );
  }
});

test("the sliced sort is stable", () => {
  const byTens = (left: number, right: number): number => (left % 10) - (right % 10);
  expect(sorted(SHUFFLED, byTens)).toEqual(SHUFFLED.toSorted(byTens));
});

test("the linear search finds what indexOf finds", () => {
  const text = fc.array(fc.constantFrom("a".repeat(20), "a", "b"), { maxLength: 12 }).map((parts) => parts.join(""));
  const property = fc.property(text, text, text, fc.nat(30), (before, wanted, after, from) => {
    for (const whole of [before + after, before + wanted + after])
      expect(findText(whole, wanted, from)).toBe(whole.indexOf(wanted, from));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("a sorted $first and $last settle ties as a stable sort does", async () => {
  const rows = client.db("slices").collection<Document & { _id: number }>("ties");
  // The engine leaves the decimal to the host, and keeps a missing key apart from null.
  await rows.insertMany(range(4).map((_id) => ({ _id, rank: 1, amount: _id === 1 ? 1 : new Decimal128("1") })));
  await rows.insertMany([
    { _id: 4, rank: 1, amount: 1, key: null },
    { _id: 5, rank: 1, amount: 1 },
  ]);
  const $group = { _id: "$key", first: { $first: "$_id" }, last: { $last: "$_id" }, sum: { $sum: "$amount" } };
  expect(await rows.aggregate([{ $sort: { rank: 1 } }, { $group }]).toArray()).toMatchObject([{ first: 0, last: 5 }]);
});

test("a covariance of decimals keeps their digits", async () => {
  const $documents = ["100000000000000000001", "100000000000000000003"].map((digits) => ({
    x: new Decimal128(digits),
  }));
  const output = { c: { $covariancePop: ["$x", "$x"] } };
  const [{ c }] = await client
    .db("slices")
    .aggregate([{ $documents }, { $setWindowFields: { output } }])
    .toArray();
  expect(Number(c.toString())).toBe(1);
});

test("a document that a script changes keeps the order of its fields", async () => {
  const body = "function (inner) { inner.added = 1; return inner; }";
  const changed = {
    $function: {
      body,
      args: [
        {
          $literal: new Map([
            ["b", "x"],
            ["1", "y"],
          ]),
        },
      ],
      lang: "js",
    },
  };
  const names = { $map: { input: { $objectToArray: changed }, in: "$$this.k" } };
  expect(await items.findOne({}, { projection: { _id: 0, names } })).toEqual({ names: ["b", "1", "added"] });
});
