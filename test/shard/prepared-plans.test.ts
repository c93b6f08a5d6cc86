// A prepared plan must answer as if the request had been planned with its own values.
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Scan } from "../../bindings/engine/scan.ts";
import { Binary, BSON, Decimal128, Double, Int32, Long, ObjectId, open } from "../../core/doors/index.ts";
import { MATCH } from "../../core/query/pipeline/stages/filtering.ts";
import { PreparedPlan } from "../../core/shard/read/prepared-plans.ts";
import { GroupSource } from "../../core/shard/read/pushdown-sources.ts";
import { ManualClock } from "../cluster/placement/support.ts";

const RUNS = Number(process.env.SEEDS ?? 40);
const SEED = Number(process.env.FIRST_SEED ?? 1);
/** A shape with a literal this long is never prepared. */
const UNPREPARED = "x".repeat(300);

const FAMILIES = [
  [0, -0, 1, 2, 3, 2.5, -1, 2 ** 53, Infinity, -Infinity, new Double(2), Long.fromInt(3), 2n ** 53n + 1n],
  ["", "a", "A", "ab", "b", "é", "a\0b"],
  [false, true],
  [new Date(0), new Date(5), new Date(-5)],
  [new ObjectId("0".repeat(24)), new ObjectId("f".repeat(24)), new ObjectId("1".repeat(24))],
  [{}, { x: 1 }, { x: 2 }, { x: "a" }, { x: [1, 2] }],
  [new Binary(Buffer.of(1)), new Binary(Buffer.of(1, 2))],
  [null, Number.NaN, [], [1, 2], ["a"], /^a/, Decimal128.fromString("2.5")],
];
const anyValue = fc.oneof(
  { weight: 5, arbitrary: fc.constantFrom(...FAMILIES[0], ...FAMILIES[1]) },
  { weight: 2, arbitrary: fc.constantFrom(...FAMILIES.flat()) },
);
const documents = fc.array(fc.record({ a: anyValue, b: anyValue, c: anyValue }, { requiredKeys: [] }), {
  minLength: 20,
  maxLength: 40,
});

/** A request's shape has holes. Each run fills a hole from its family, or now and then with a value of another type. */
class Hole {
  constructor(readonly family: number) {}
}
const hole = fc.constantFrom(0, 0, 0, 0, 1, 1, 2, 3, 4, 5, 6).map((family) => new Hole(family));
const path = fc.constantFrom("a", "a", "b", "b", "c", "_id", "a.x");
const fieldTest = fc.oneof(
  { weight: 4, arbitrary: hole },
  {
    weight: 3,
    arbitrary: fc
      .tuple(fc.constantFrom("$gt", "$gte", "$lt", "$lte", "$ne"), hole)
      .map(([name, value]) => ({ [name]: value })),
  },
  {
    weight: 3,
    arbitrary: fc
      .tuple(fc.constantFrom("$gt", "$gte"), fc.constantFrom("$lt", "$lte"), hole)
      .map(([lower, upper, value]) => ({ [lower]: value, [upper]: value })),
  },
  fc.tuple(fc.constantFrom("$in", "$nin", "$all"), hole).map(([name, value]) => ({ [name]: [value, value] })),
  hole.map((value) => ({ $elemMatch: { $gte: value, $lte: value } })),
  hole.map((value) => ({ $not: { $gt: value } })),
  fc.constantFrom(null, { $exists: true }, { $gt: null }),
);
const conjunction = fc.dictionary(path, fieldTest, { minKeys: 1, maxKeys: 2, noNullPrototype: true });
const filter = fc.oneof(
  { weight: 5, arbitrary: conjunction },
  fc.tuple(fc.constantFrom("$or", "$and"), conjunction, conjunction).map(([name, ...all]) => ({ [name]: all })),
);
const update = fc
  .tuple(
    fc.constantFrom("$set", "$inc", "$max", "$push", "$addToSet", "$pull", "$unset"),
    fc.constantFrom("b", "c", "d"),
    hole,
  )
  .map(([operator, field, value]) => ({ [operator]: { [field]: value } }));
const shape = fc.record({
  method: fc.constantFrom("find", "find", "first", "sorted", "count", "distinct", "group", "updateMany", "modify"),
  filter,
  update,
});

const INDEXES = [
  [{ a: 1 }],
  [{ a: -1, b: 1 }],
  [{ a: 1, b: -1, _id: 1 }],
  [{ b: -1 }, { sparse: true }],
  [{ b: "hashed" }],
  [{ "a.x": 1 }],
  [{ a: 1, c: 1 }, { partialFilterExpression: { a: { $gt: 1 } } }],
  [{ b: 1, a: 1 }, { collation: { locale: "en", strength: 1 } }],
  [{ "$**": 1 }],
];
const step = fc.oneof(
  {
    weight: 20,
    arbitrary: fc.record({ shape: fc.nat(2), picks: fc.array(fc.nat(999), { minLength: 9, maxLength: 9 }) }),
  },
  fc.record({ index: fc.nat(INDEXES.length - 1) }),
);

function fill(part, picks: number[]) {
  if (part instanceof Hole) {
    const pick = picks.pop() ?? 0;
    const family = pick % 10 === 0 ? FAMILIES.flat() : FAMILIES[part.family];
    return family[Math.floor(pick / 10) % family.length];
  }
  if (Array.isArray(part)) return part.map((item) => fill(item, picks));
  if (part === null || typeof part !== "object") return part;
  return Object.fromEntries(Object.entries(part).map(([name, field]) => [name, fill(field, picks)]));
}

const byId = (all) => all.sort((left, right) => left._id - right._id);
const METHODS = {
  find: async (things, where) => byId(await things.find(where).batchSize(7).toArray()),
  // Any match is a right answer, so it is checked against all of them.
  async first(things, where) {
    const found = await things.findOne(where, { projection: { _id: 1 } });
    return found && (await things.countDocuments({ $and: [{ _id: found._id }, where], $comment: UNPREPARED }));
  },
  sorted: (things, where) => things.find(where, { sort: { b: -1, _id: 1 }, limit: 3, projection: { c: 0 } }).toArray(),
  count: (things, where) => things.countDocuments(where),
  distinct: (things, where) => things.distinct("_id", where),
  group: (things, where) =>
    things.aggregate([{ $match: where }, { $group: { _id: 0, n: { $sum: "$_id" } } }]).toArray(),
  // An update of many that fails has changed whichever documents its plan came to first.
  updateMany: (things, where, change) => things.updateMany(where, { $set: { e: Object.values(change)[0] } }),
  modify: (things, where, change) =>
    things.findOneAndUpdate(where, change, { sort: { _id: 1 }, returnDocument: "after" }),
};

test.each([
  ["one shard", 1, undefined],
  ["a collation", 1, { locale: "en", strength: 2 }],
  ["three shards", 3, undefined],
])(
  "warm, cold and unprepared plans give the same answers, with %s",
  async (_, shards, collation) => {
    const client = await open(":memory:", { shards });
    const db = client.db("a");
    let calls = 0;
    // A new comment makes a new shape.
    const comments = {
      warm: () => ({}),
      cold: () => ({ $comment: `${calls++}` }),
      plain: () => ({ $comment: UNPREPARED }),
    };
    const each = async (work) => {
      const outcomes = [];
      for (const [name, comment] of Object.entries(comments)) {
        const outcome = await work(db.collection(name), comment).catch(({ code }) => ({ code }));
        outcomes.push(BSON.EJSON.stringify({ outcome }, { relaxed: false }));
      }
      return outcomes;
    };
    const steps = fc.array(step, { minLength: 40, maxLength: 60 });
    const firstIndexes = fc.uniqueArray(fc.nat(INDEXES.length - 1), { maxLength: 3 });
    const property = fc.asyncProperty(
      documents,
      fc.tuple(shape, shape, shape),
      firstIndexes,
      steps,
      async (stored, shapes, indexes, script) => {
        await db.dropDatabase();
        await each(async (things) => {
          await db.createCollection(things.collectionName, { collation });
          if (shards > 1) await client.sh.shardCollection(things.namespace, { _id: "hashed" });
          await things.insertMany(stored.map((fields, _id) => ({ _id, ...fields })));
        });
        for (const next of [...indexes.map((index) => ({ index })), ...script]) {
          const outcomes = await each(async (things, comment) => {
            if ("index" in next) {
              const [keys, options] = INDEXES[next.index];
              return things.dropIndex(keys).catch(() => things.createIndex(keys, options));
            }
            const { method, ...parts } = shapes[next.shape];
            const { filter: where, update: change } = fill(parts, [...next.picks]);
            return METHODS[method](things, { ...where, ...comment() }, change);
          });
          expect(outcomes.slice(0, 2)).toEqual([outcomes[2], outcomes[2]]);
        }
        expect(new Set(await each((things) => METHODS.find(things, {}))).size).toBe(1);
      },
    );
    await fc.assert(property, { numRuns: RUNS, seed: SEED });
    await client.close();
  },
  RUNS * 1000,
);

test.each([
  [{ a: 1, b: 1 }, {}],
  [{ a: -1, b: 1 }, {}],
  [{ k: -1, a: -1, b: -1 }, {}],
  [{ k: "hashed", a: 1 }, {}],
  [{ a: 1 }, { partialFilterExpression: { a: { $gte: 2 } } }],
  [
    { a: 1, b: 1 },
    { partialFilterExpression: { a: { $gte: 2 } }, unique: true },
  ],
])("a range on %j is right for all bounds, whichever bounds it was first planned with", async (keys, options) => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.createIndex(keys, options);
  await things.insertMany(Array.from({ length: 24 }, (_, _id) => ({ _id, k: _id % 2, a: _id % 5, b: -_id })));
  const bounds = [1, 2, 3].flatMap((low) => [1, 2, 3].map((high) => [low, high]));
  const operators = ["$gt", "$gte", ""].flatMap((lower) => ["$lt", "$lte", ""].map((upper) => [lower, upper]));
  for (const names of operators.slice(0, -1)) {
    for (const first of bounds) {
      for (const values of [first, ...bounds]) {
        const a = Object.fromEntries(names.map((name, at) => [name, values[at]]).filter(([name]) => name));
        const find = (hint) => things.find({ k: 1, a, $comment: `${first}` }, { sort: { b: 1 }, hint }).toArray();
        expect(await find(undefined), JSON.stringify([first, a])).toEqual(await find({ $natural: 1 }));
      }
    }
  }
  await client.close();
});

/** Returns how many of the work's queries were planned, and did not take a generic plan. */
async function timesPlanned(work: () => Promise<unknown>): Promise<number> {
  const planned = vi.spyOn(PreparedPlan.prototype, "learn");
  try {
    await work();
    return planned.mock.calls.length;
  } finally {
    planned.mockRestore();
  }
}

test.each([1, 3])("a repeated request is planned once, whatever comes with it, on %i members", async (members) => {
  const client = await open(":memory:", { members });
  const things = client.db("a").collection("things");
  await things.createIndex({ a: 1, b: -1 });
  await things.insertMany(Array.from({ length: 20 }, (_, _id) => ({ _id, a: _id % 4, b: _id })));
  const session = client.startSession();
  const requests = [
    (n) => things.findOne({ _id: n }, { projection: { a: 1 }, session }),
    (n) =>
      things
        .find({ a: n % 4, b: { $lt: n + 5 } })
        .sort({ b: 1 })
        .toArray(),
    (n) => things.countDocuments({ a: n, c: { $in: [n, n + 1] } }),
    (n) => things.findOneAndUpdate({ _id: n }, { $push: { list: { n } } }),
    (n) => session.withTransaction(() => things.updateOne({ _id: n }, { $max: { c: n } }, { session })),
    (n) => things.bulkWrite([1, 2].map((step) => ({ deleteOne: { filter: { _id: 100 * step + n } } }))),
    (n) => client.db("a").command({ count: "things", query: { a: n } }),
  ];
  for (const request of requests) {
    expect(await timesPlanned(() => request(0))).toBe(1);
    expect(await timesPlanned(() => request(1).then(() => request(2)))).toBe(0);
  }
  await client.close();
});

test("a plan is made again after a change to the indexes or to what the collection remembers", async () => {
  const client = await open();
  const db = client.db("a");
  const things = db.collection("things");
  await things.insertMany(Array.from({ length: 20 }, (_, _id) => ({ _id, a: _id % 4, b: _id % 5 })));
  const count = async () => expect(await things.countDocuments({ a: 1, b: 1 })).toBe(1);
  const changes = [
    () => things.createIndexes([{ key: { a: 1 } }, { key: { b: 1 } }]),
    () => db.command({ planCacheClear: "things" }),
    () => things.insertOne({ a: [7, 8] }),
    () => things.dropIndex({ b: 1 }),
  ];
  await count();
  for (const change of changes) {
    await change();
    expect([await timesPlanned(count), await timesPlanned(count)]).toEqual([1, 0]);
  }
  await client.close();
});

test.each([{}, { _id: { $gte: 0 } }])(
  "a partial index is used though a shape's first values miss it: %j",
  async (rest) => {
    const client = await open();
    const things = client.db("a").collection("things");
    await things.insertMany(
      Array.from({ length: 200 }, (_, _id) => ({ _id, at: -_id, state: _id < 2 ? "new" : "old" })),
    );
    await things.createIndex({ at: 1 }, { name: "waiting", partialFilterExpression: { state: "new" } });
    for (const state of ["old", "new"]) await things.find({ ...rest, state }, { sort: { at: 1 } }).toArray();
    const statistics = await things.aggregate([{ $indexStats: {} }, { $match: { name: "waiting" } }]).next();
    expect(statistics?.accesses.ops).toBe(1);
    await client.close();
  },
);

test("a long list is planned with its values, so that the engine can search it", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertOne({ _id: 1, a: [{ b: 0 }] });
  const filters = [
    (values) => ({ a: { $nin: values } }),
    (values) => ({ a: { $elemMatch: { b: { $in: values } } } }),
    (values) => ({ $or: values.map((value) => ({ "a.b": value })) }),
  ];
  for (const filter of filters) {
    // A list counts as long sooner in a scan of the collection than beside an index.
    for (const [indexed, longest] of [
      [{}, 1],
      [{ _id: 1 }, 8],
    ]) {
      const count = (length) => async () =>
        expect(await things.countDocuments({ ...indexed, ...filter(Array.from({ length }, (_, i) => i)) })).toBe(1);
      await count(longest)().then(count(longest + 1));
      expect([await timesPlanned(count(longest)), await timesPlanned(count(longest + 1))]).toEqual([0, 1]);
    }
  }
  await client.close();
});

test("the engine groups by boundaries that are variables, with each request's own", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertMany(Array.from({ length: 10 }, (_, a) => ({ a })));
  const random = vi.spyOn(Math, "random");
  const grouped = vi.spyOn(GroupSource.prototype, "next");
  const pipeline = [{ $bucket: { groupBy: "$a", boundaries: [0, "$$end"], default: "rest" } }];
  for (const end of [3, 7]) {
    grouped.mockClear();
    // A `let` is part of the shape, so only such a variable can differ between two requests of one plan.
    random.mockReturnValue(end / 8);
    expect(await things.aggregate(pipeline, { let: { end: { $multiply: [8, { $rand: {} }] } } }).toArray()).toEqual([
      { _id: 0, count: end },
      { _id: "rest", count: 10 - end },
    ]);
    expect(grouped).toHaveBeenCalled();
  }
  vi.restoreAllMocks();
  await client.close();
});

test("a sample leaves no mark on a constant document of its pipeline", async () => {
  const client = await open();
  const pipeline = [
    { $documents: [{}, {}, {}] },
    { $replaceWith: { $literal: { a: 1 } } },
    { $sample: { size: 3 } },
    { $group: { _id: { $meta: "randVal" } } },
  ];
  const countValues = async () => (await client.db("a").aggregate(pipeline).toArray()).length;
  expect([await countValues(), await countValues()]).toEqual([3, 3]);
  await client.close();
});

test("calls that only look alike do not share a command", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertMany([{ a: 1 }, { a: 2 }, { a: 3 }]);
  const storedAs = (value, stored) => Object.defineProperty(value, "toBSON", { value: () => stored });
  // As in the driver, a limit that is not a number is left out.
  expect(await things.countDocuments({}, { limit: new Int32(2) })).toBe(3);
  expect(await things.countDocuments({}, { limit: 2 })).toBe(2);
  expect(await things.countDocuments({ a: { $in: [1] } })).toBe(1);
  expect(await things.countDocuments({ a: { $in: storedAs([1], [1, 2]) } })).toBe(2);
  expect(await things.countDocuments({ a: storedAs({ $in: [1] }, { $gt: 0 }) })).toBe(3);
  await client.close();
});

test("cursors of one shape that are open together each keep their own place", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertMany(Array.from({ length: 10 }, (_, _id) => ({ _id })));
  const cursors = [0, 4, 7].map((from) => things.find({ _id: { $gte: from } }).batchSize(1));
  const seen = [];
  for (let round = 0; round < 3; round++) for (const cursor of cursors) seen.push((await cursor.next())?._id);
  expect(seen).toEqual([0, 4, 7, 1, 5, 8, 2, 6, 9]);
  await client.close();
});

test("endless new shapes push out old plans, and leave no scan in the engine", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertOne({ _id: 1 });
  const closed = vi.spyOn(Scan.prototype, "close");
  const first = () => things.findOne({ _id: 1 });
  await first();
  for (let i = 0; i < 12_000; i++) await things.findOne({ _id: 1, [`f${i}`]: { $ne: 1 } });
  expect(closed.mock.calls.length).toBeGreaterThanOrEqual(11_000);
  closed.mockRestore();
  expect([await timesPlanned(first), await timesPlanned(first)]).toEqual([1, 0]);
  await client.close();
});

test.each([1, 2])("stages that requests share never see another request's values, on %i shards", async (shards) => {
  const clock = new ManualClock();
  const client = await open(":memory:", { shards, clock });
  const db = client.db("a");
  const things = db.collection("things");
  if (shards > 1) await client.sh.shardCollection("a.things", { _id: "hashed" });
  await things.insertMany(Array.from({ length: 10 }, (_, _id) => ({ _id, k: _id % 4 })));
  await db.createCollection("dated", { viewOn: "things", pipeline: [{ $set: { now: "$$NOW" } }] });
  const pipelines = [
    [{ $set: { now: "$$NOW" } }],
    [{ $group: { _id: null } }, { $set: { now: "$$NOW" } }],
    [
      { $lookup: { from: "dated", localField: "k", foreignField: "_id", as: "one" } },
      { $replaceWith: { $first: "$one" } },
    ],
  ];
  for (const least of [2, 2, 2, 3, 2, 3, 3, 3]) {
    await clock.advance(1000);
    for (const pipeline of pipelines)
      expect((await things.aggregate(pipeline).toArray())[0].now).toEqual(new Date(clock.now()));
    const found = await things.findOne({ _id: least }, { projection: { now: "$$NOW", next: { $add: ["$k", 1] } } });
    expect(found).toEqual({ _id: least, now: new Date(clock.now()), next: least + 1 });
    const large = [{ $group: { _id: "$k", n: { $sum: 1 } } }, { $match: { n: { $gte: least } } }, { $count: "groups" }];
    expect(await things.aggregate(large).toArray()).toEqual([{ groups: least === 2 ? 4 : 2 }]);
  }
  await client.close();
});

test("a repeated pipeline is compiled once, and so is one whose later filter keeps its value", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertMany(Array.from({ length: 10 }, (_, _id) => ({ _id, list: [_id, 1] })));
  const run = (_id) => things.aggregate([{ $match: { _id } }, { $unwind: "$list" }, { $match: { list: 1 } }]).toArray();
  // The spy holds on to what it returns, which the garbage collector could otherwise take at any time.
  vi.spyOn(WeakRef.prototype, "deref");
  await run(1)
    .then(() => run(2))
    .then(() => run(3));
  const compiled = vi.spyOn(MATCH, "compile");
  expect(await timesPlanned(async () => expect(await run(4)).toEqual([{ _id: 4, list: 1 }]))).toBe(0);
  expect(compiled).not.toHaveBeenCalled();
  vi.restoreAllMocks();
  await client.close();
});

test("a read of a view is planned once for each of the view's definitions", async () => {
  const client = await open();
  const db = client.db("a");
  await db.collection("things").insertMany(Array.from({ length: 10 }, (_, _id) => ({ _id })));
  await db.createCollection("inner", { viewOn: "things", pipeline: [] });
  const view = await db.createCollection("outer", { viewOn: "inner", pipeline: [] });
  const reads = [
    async (_id) => (await view.findOne({ _id }))?.a,
    async (_id) => (await view.distinct("a", { _id }))[0],
    async (_id) => (await view.aggregate([{ $match: { _id } }]).next())?.a,
  ];
  for (const step of [1, 2]) {
    await db.command({ collMod: "inner", viewOn: "things", pipeline: [{ $set: { a: { $add: ["$_id", step] } } }] });
    for (const read of reads) {
      const check = (id) => async () => expect(await read(id)).toBe(id + step);
      expect([await timesPlanned(check(3)), await timesPlanned(check(4))]).toEqual([1, 0]);
    }
  }
  await client.close();
});

test.each([{ a: 1 }, { a: -1, b: 1 }, { k: 1, a: -1, b: -1 }, { a: "hashed" }, { tags: 1 }])(
  "a list on %j is planned once, and is right in any order and with repeats",
  async (keys) => {
    const client = await open();
    const things = client.db("a").collection("things");
    await things.createIndex(keys);
    await things.insertMany(
      Array.from({ length: 90 }, (_, _id) => ({
        _id,
        k: _id % 2,
        a: (_id % 45) / 2,
        b: _id,
        tags: [_id % 7, _id % 11],
      })),
    );
    const path = "tags" in keys ? "tags" : "a";
    const value = fc.oneof(
      fc.nat(45).map((n) => n / 2),
      fc.nat(22).map(BigInt),
    );
    for (const length of [1, 3, 20]) {
      for (const sort of keys.a === -1 ? [undefined, { a: 1 }, { a: -1 }] : [undefined]) {
        const find = (list, extra = {}) =>
          things
            .find({ k: 1, [path]: { $in: list }, b: { $gt: 3 }, ...extra }, { sort, hint: keys, batchSize: 4 })
            .toArray();
        await find(Array.from({ length }, (_, i) => i));
        for (const list of fc.sample(fc.array(value, { minLength: length, maxLength: length }), {
          numRuns: 8,
          seed: SEED,
        })) {
          const expected = await find(list, { $comment: UNPREPARED });
          expect(await timesPlanned(async () => expect(await find(list)).toEqual(expected))).toBe(0);
        }
      }
    }
    await client.close();
  },
);

test.each([1, 2])("all the pages of a result share a plan, on %i shards", async (shards) => {
  const client = await open(":memory:", { shards });
  const db = client.db("a");
  const things = db.collection("things");
  if (shards > 1) await client.sh.shardCollection("a.things", { _id: "hashed" });
  await things.insertMany(Array.from({ length: 20 }, (_, _id) => ({ _id })));
  const view = await db.createCollection("view", { viewOn: "things", pipeline: [] });
  const filter = { _id: { $gte: 5 } };
  const pages = [
    (skip) => things.find(filter).sort({ _id: 1 }).skip(skip).limit(2).toArray(),
    async (skip) => (await db.command({ find: "things", skip, filter, sort: { _id: 1 }, limit: 2 })).cursor.firstBatch,
    (skip) => view.find(filter, { skip, sort: { _id: 1 }, limit: 2 }).toArray(),
  ];
  for (const page of pages) {
    const check = async (skip) => expect(await page(skip)).toEqual([{ _id: 5 + skip }, { _id: 6 + skip }]);
    await check(0).then(() => check(2));
    const planned = await timesPlanned(() => check(4).then(() => check(11)));
    expect(planned).toBe(page === pages[2] ? 2 * shards : 0);
    if (page === pages[1]) await check(new Double(3));
    await expect(page(-1)).rejects.toMatchObject({ codeName: "BadValue" });
  }
  await client.close();
});

test("a list on a later field still holds where the fields before it have no single value", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.createIndex({ k: 1, a: 1 });
  await things.insertMany(Array.from({ length: 12 }, (_, _id) => ({ _id, k: [_id], a: _id % 3 })));
  await things.createIndex({ _id: 1, a: 1 });
  for (const field of ["k", "_id"]) {
    for (const before of [{}, { [field]: { $gte: 0 } }]) {
      for (const a of [0, 1, 2]) {
        expect(await things.countDocuments({ ...before, a: { $in: [a] } }, { hint: { [field]: 1, a: 1 } })).toBe(4);
      }
    }
  }
  await client.close();
});

test("a date or a pattern is part of a shape, until too many have been in its place", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertMany(Array.from({ length: 12 }, (_, _id) => ({ _id, name: `n${_id}` })));
  const requests = [
    async (n) => (await things.findOne({ _id: { $gte: 0 }, name: new RegExp(`^N${n}$`, "i") }))?._id,
    async (n) => (await things.aggregate([{ $set: { at: new Date(n) } }]).next())?.at.getTime(),
  ];
  for (const request of requests) {
    const check = (n) => async () => expect(await request(n)).toBe(n);
    for (let n = 0; n < 12; n++) await check(n)();
    expect([await timesPlanned(check(1)), await timesPlanned(check(11))]).toEqual([0, 1]);
  }
  expect(await things.findOne({ _id: { $gte: 0 }, name: /^N1$/ })).toBeNull();
  await client.close();
});
