// However a join reads the other collection, it must give what one query for each document gives.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { type Db, Decimal128, type Document, Double, Long, ObjectId } from "../../../core/doors/index.ts";
import { EXACT, examining, numbered, openClient, shard, sortedTexts, textOf } from "./support.ts";

const RUNS = { numRuns: Number(process.env.SEEDS ?? 12), seed: Number(process.env.FIRST_SEED ?? 1) };

const PLAIN = [1, 2, 3, new Double(2), Long.fromInt(3), "a", "A", "b", new ObjectId("1".repeat(24)), new Date(1)];
const ODD = [null, Number.NaN, Decimal128.fromString("1.0"), /^a/, {}, { x: 1 }, { x: "a" }, { x: null }];
const ARRAYS = [[], [1, 2], [2, "a", 2], [null, 3], [[1, 2]], [{ x: 1 }, { x: 2 }], [{ x: [1, 3] }, {}], [1, { x: 2 }]];

const collections = fc.constantFrom(PLAIN, [...PLAIN, ...ODD], [...PLAIN, ...ODD, ...ARRAYS]).chain((values) => {
  const value = fc.constantFrom(...values);
  const document = fc.record({ a: value, b: fc.constantFrom(1, 2, "a", null), c: value }, { requiredKeys: [] });
  return fc.array(document, { minLength: 8, maxLength: 16 });
});
const indexes = fc.constantFrom<Document[]>(
  [],
  [{ a: 1 }],
  [{ a: -1, n: 1 }],
  [{ b: 1, a: 1 }],
  [{ "a.x": 1 }],
  [{ a: 1, b: 1, n: -1 }],
);
const fixedFilters = fc.constantFrom<Document>(
  {},
  { b: 1 },
  { n: { $gt: 3 } },
  { c: /a|b/i },
  { $expr: { $ne: ["$b", 2] } },
  { n: { $bitsAllSet: 1 } },
);
const endings = fc.constantFrom<Document[]>(
  [],
  [{ $project: { n: 1, _id: 0 } }],
  [{ $sort: { n: -1 } }, { $limit: 2 }],
  [{ $sort: { n: 1 } }, { $skip: 1 }, { $limit: 1 }],
  [{ $limit: 2 }, { $count: "n" }],
  [{ $group: { _id: null, n: { $sum: "$n" } } }],
  [{ $match: { $expr: { $lte: ["$b", "$$b"] } } }, { $set: { seen: "$$a" } }],
  [
    { $group: { _id: { c: "$c", b: "$b" }, n: { $sum: "$n" } } },
    { $project: { n: 1, has: { $type: "$_id.b" }, _id: 0 } },
  ],
  [{ $group: { _id: "$b", n: { $max: "$n" } } }, { $sort: { _id: -1 } }, { $limit: 1 }],
  [{ $unwind: "$c" }, { $unset: "a" }],
  [{ $replaceWith: { of: "$$ROOT", b: "$$b" } }],
  [{ $group: { _id: "$$b", n: { $max: "$n" } } }],
  [{ $lookup: { from: "foreign", localField: "n", foreignField: "_id", as: "self" } }],
);

/** A way to join, and the filter that finds the matches of one local document. */
interface Form {
  readonly fields?: Document;
  readonly expression?: Document;
  filter(local: Document): Document;
}

function byFields(foreignField: string): Form {
  return {
    fields: { localField: "a", foreignField },
    filter({ a = null }) {
      const values: unknown[] = !Array.isArray(a) ? [a] : a.length > 0 ? a : [null];
      return { $or: values.map((value) => ({ [foreignField]: { $eq: value } })) };
    },
  };
}

const byExpression = (expression: Document): Form => ({ expression, filter: () => ({ $expr: expression }) });

const forms = fc.constantFrom(
  byFields("a"),
  byFields("a.x"),
  byFields("_id"),
  byExpression({ $eq: ["$a", "$$a"] }),
  byExpression({ $eq: ["$$a", "$a.x"] }),
  byExpression({ $and: [{ $eq: ["$a", "$$a"] }, { $eq: ["$b", "$$b"] }, { $gt: ["$n", 1] }] }),
  byExpression({ $in: ["$a", ["$$a", "$$b"]] }),
  byExpression({ $lt: ["$a", "$$a"] }),
);

/** The copies make several batches, and the later ones have keys that the first lacks. */
async function fill(
  db: Db,
  locals: Document[],
  foreigners: Document[],
  keys: Document[],
  options: Document,
): Promise<void> {
  await db.collection("foreign").insertMany(foreigners.map((fields, n) => ({ _id: n, n, ...fields })));
  await db
    .collection("local")
    .insertMany(numbered(140, (i) => ({ _id: i, ...locals[i < 128 ? i % 3 : i % locals.length] })));
  for (const key of keys) await db.collection("foreign").createIndex(key, options);
}

test.each([undefined, 3])("a lookup gives what a query for each document gives, on %s shards", async (shards) => {
  const client = await openClient(shards);
  const joins = fc.array(fc.tuple(forms, fixedFilters, endings), { minLength: 3, maxLength: 3 });
  const collations = fc.constantFrom({}, {}, { collation: { locale: "en", strength: 2 } });
  let run = 0;
  const property = fc.asyncProperty(
    collections,
    collections,
    indexes,
    joins,
    collations,
    async (locals, foreigners, keys, cases, options) => {
      const db = client.db(`run${run++}`);
      if (shards) await shard(client, db, "foreign", { _id: "hashed" });
      await fill(db, locals, foreigners, keys, options);
      for (const [form, fixed, ending] of cases) {
        const first = form.expression ? { $and: [{ $expr: form.expression }, fixed] } : fixed;
        const $lookup = {
          from: "foreign",
          as: "r",
          let: { a: "$a", b: "$b" },
          ...form.fields,
          pipeline: [{ $match: first }, ...ending],
        };
        const joined = await db
          .collection("local")
          .aggregate([{ $lookup }], { ...options, ...EXACT })
          .toArray();
        expect(joined).toHaveLength(140);
        for (const { r, ...local } of joined.slice(124)) {
          const variable = (name: string): unknown => (name in local ? { $literal: local[name] } : "$$REMOVE");
          const settings = { ...options, ...EXACT, let: { a: variable("a"), b: variable("b") }, hint: { $natural: 1 } };
          const alone = db
            .collection("foreign")
            .aggregate([{ $match: form.filter(local) }, { $match: fixed }, ...ending], settings);
          expect(sortedTexts(r), textOf(local)).toEqual(sortedTexts(await alone.toArray()));
        }
      }
      await db.dropDatabase();
    },
  );
  await fc.assert(property, RUNS);
});

describe("with 20 customers and 2,000 orders", () => {
  const BY_CUSTOMER = { from: "orders", localField: "_id", foreignField: "customer", as: "r" };
  const OWN = { $match: { $expr: { $eq: ["$customer", "$$id"] } } };

  async function openShop(): Promise<Db> {
    const db = (await openClient()).db("shop");
    await db.collection("customers").insertMany(numbered(20, (_id) => ({ _id })));
    await db
      .collection("orders")
      .insertMany(numbered(2000, (_id) => ({ _id, customer: _id % 20, at: _id, parts: [{ x: 1, y: 2 }, 3] })));
    await db.collection("orders").createIndex({ customer: 1, at: 1 });
    return db;
  }

  const run = (db: Db, pipeline: Document[]): Promise<Document[]> =>
    db.collection("customers").aggregate(pipeline).toArray();

  test("the latest order of each is all that is read, also with a filter after the join", async () => {
    const db = await openShop();
    const $lookup = {
      from: "orders",
      let: { id: "$_id" },
      pipeline: [OWN, { $sort: { at: -1 } }, { $limit: 1 }],
      as: "r",
    };
    const [found, examined] = await examining(db, () =>
      run(db, [{ $match: { _id: { $gte: 0 } } }, { $lookup }, { $match: { "r.at": { $gt: 1997 } } }]),
    );
    expect(found.map(({ r }) => r[0].at)).toEqual([1998, 1999]);
    expect(examined.documents).toBe(20 + 20);
  });

  test("a filter on unwound orders narrows the scan of the index", async () => {
    const db = await openShop();
    const since = (at: number): Promise<Document[]> =>
      run(db, [
        { $lookup: BY_CUSTOMER },
        { $unwind: "$r" },
        { $match: { "r.at": { $gt: at } } },
        { $project: { at: "$r.at" } },
      ]);
    expect(await since(1998)).toEqual([{ _id: 19, at: 1999 }]);
    const [found, examined] = await examining(db, () => since(1997));
    expect([found.map(({ at }) => at), examined.keys]).toEqual([[1998, 1999], 2]);
  });

  test("a count of each one's orders comes from the index", async () => {
    const db = await openShop();
    const $lookup = { from: "orders", let: { id: "$_id" }, pipeline: [OWN, { $count: "n" }], as: "r" };
    const [found, examined] = await examining(db, () => run(db, [{ $lookup }]));
    expect(found).toEqual(numbered(20, (_id) => ({ _id, r: [{ n: 100 }] })));
    expect(examined).toEqual({ keys: 2000, documents: 20 });
  });

  test.each<[Document]>([
    [{ $project: { v: "$r.parts.x" } }],
    [{ $project: { "r.parts.y": 1, n: { $size: "$r" } } }],
    [{ $project: { v: { $first: "$r" } } }],
    [{ $group: { _id: null, v: { $max: { $sum: "$r.at" } } } }],
  ])("reading only what %j needs changes nothing", async (stage) => {
    const db = await openShop();
    const whole = await run(db, [{ $lookup: BY_CUSTOMER }, { $replaceWith: "$$ROOT" }, stage]);
    expect(textOf(await run(db, [{ $lookup: BY_CUSTOMER }, stage]))).toBe(textOf(whole));
  });

  test.each([2000, 50_000])("a document of %d bytes is in each of its unwound results", async (length) => {
    const db = await openShop();
    const front = [
      { $limit: 2 },
      { $set: { text: "x".repeat(length), n: 1 } },
      { $lookup: BY_CUSTOMER },
      { $unwind: "$r" },
    ];
    const sums = (v: unknown): Promise<Document[]> =>
      run(db, [...front, { $group: { _id: null, v: { $sum: v }, at: { $max: "$r.at" } } }]);
    expect(await sums("$n")).toEqual([{ _id: null, v: 200, at: 1981 }]);
    expect(await sums({ $strLenBytes: "$text" })).toEqual([{ _id: null, v: 200 * length, at: 1981 }]);
  });

  test("a field that an unmatched document lacks keeps its place for a later stage", async () => {
    const db = await openShop();
    const $lookup = { ...BY_CUSTOMER, localField: "none" };
    const $unwind = { path: "$r", preserveNullAndEmptyArrays: true };
    const [first] = await run(db, [{ $lookup }, { $unwind }, { $set: { later: 1 } }, { $set: { r: 2 } }]);
    expect(Object.keys(first)).toEqual(["_id", "r", "later"]);
  });

  test("a range within a key that has many documents is read by the index", async () => {
    const db = await openShop();
    await db.collection("orders").updateMany({ _id: { $gt: 5 } }, { $set: { customer: 1 } });
    const within = [{ $eq: ["$customer", "$$one"] }, { $gt: ["$at", "$$id"] }, { $lt: ["$at", { $add: ["$$id", 3] }] }];
    const $lookup = {
      from: "orders",
      let: { id: "$_id", one: 1 },
      pipeline: [{ $match: { $expr: { $and: within } } }],
      as: "r",
    };
    const [found, examined] = await examining(db, () => run(db, [{ $skip: 4 }, { $limit: 2 }, { $lookup }]));
    expect(found.map(({ r }) => r.map(({ at }: Document) => at))).toEqual([[6], [6, 7]]);
    expect(examined.keys).toBe(1995 + 3);
  });

  test("a list that is no array fails as $in does", async () => {
    const db = await openShop();
    const pipeline = [{ $match: { $expr: { $in: ["$_id", "$$ids"] } } }];
    await expect(
      run(db, [{ $lookup: { from: "orders", let: { ids: "$_id" }, pipeline, as: "r" } }]),
    ).rejects.toMatchObject({ code: 40081 });
  });

  test("a list that is no array does no harm behind a guard, and the later stages still run", async () => {
    const db = await openShop();
    const pipeline = [
      { $match: { $expr: { $and: [{ $isArray: "$$ids" }, { $in: ["$_id", "$$ids"] }] } } },
      { $facet: { n: [{ $count: "n" }] } },
    ];
    const ids = { $cond: ["$_id", ["$_id", 100, 100], "$none"] };
    const found = await run(db, [{ $limit: 2 }, { $lookup: { from: "orders", let: { ids }, pipeline, as: "r" } }]);
    expect(found.map(({ r }) => r)).toEqual([[{ n: [] }], [{ n: [{ n: 2 }] }]]);
  });

  test("each document has its own long list to leave out", async () => {
    const db = await openShop();
    const pipeline = [{ $match: { $expr: { $not: { $in: ["$_id", "$$ids"] } } } }, { $project: { _id: 1 } }];
    const $lookup = { from: "orders", let: { ids: { $range: ["$_id", 2000] } }, pipeline, as: "r" };
    const found = await run(db, [{ $limit: 3 }, { $lookup }]);
    expect(found.map(({ r }) => r)).toEqual([[], [{ _id: 0 }], [{ _id: 0 }, { _id: 1 }]]);
  });

  test("thousands of matches keep their order, and the next document starts afresh", async () => {
    const db = await openShop();
    const pipeline = [{ $project: { _id: 0, n: { $range: [0, "$$count"] } } }, { $unwind: "$n" }];
    const $lookup = { from: "orders", let: { count: { $subtract: [3, "$_id"] } }, pipeline, as: "r" };
    const found = await run(db, [{ $limit: 2 }, { $lookup }]);
    expect(found.map(({ r }) => r)).toEqual([3, 2].map((count) => numbered(2000 * count, (i) => ({ n: i % count }))));
  });

  test("large documents that a nested join unwinds stay with their own customer", async () => {
    const db = await openShop();
    const pipeline = [
      { $limit: 1 },
      { $set: { text: "x".repeat(2000), others: [1, 2] } },
      { $lookup: { from: "customers", localField: "others", foreignField: "_id", as: "s" } },
      { $unwind: "$s" },
      { $project: { other: "$s._id" } },
    ];
    expect(await run(db, [{ $lookup: { ...BY_CUSTOMER, pipeline } }])).toEqual(
      numbered(20, (_id) => ({ _id, r: [1, 2].map((other) => ({ _id, other })) })),
    );
  });

  test("a nested join reads each of its documents once", async () => {
    const db = await openShop();
    const pipeline = [
      { $limit: 1 },
      { $lookup: { from: "orders", localField: "parts.x", foreignField: "_id", as: "s" } },
    ];
    const [found, examined] = await examining(db, () => run(db, [{ $lookup: { ...BY_CUSTOMER, pipeline } }]));
    expect(found.map(({ r }) => r[0].s[0]._id)).toEqual(Array(20).fill(1));
    expect(examined.documents).toBe(20 + 20 + 1);
  });

  test("a search of a long chain finds each link at its depth", async () => {
    const db = await openShop();
    await db.collection("links").insertMany(numbered(300, (_id) => ({ _id, next: [(_id + 1) % 300, null] })));
    const $graphLookup = {
      from: "links",
      startWith: "$_id",
      connectFromField: "next",
      connectToField: "_id",
      depthField: "d",
      as: "r",
    };
    const found = await run(db, [{ $graphLookup }, { $project: { "r.d": 1, "r._id": 1 } }]);
    expect(found).toEqual(numbered(20, (_id) => ({ _id, r: numbered(300, (d) => ({ _id: (_id + d) % 300, d })) })));
  });
});

test("a join within a transaction sees its snapshot and its writes, also through a view", async () => {
  const client = await openClient(2);
  const db = client.db("shop");
  await shard(client, db, "orders", { customer: "hashed" });
  await db.collection("customers").insertMany(numbered(6, (_id) => ({ _id })));
  await db.collection("orders").insertMany(numbered(6, (customer) => ({ customer, n: 1 })));
  await db.createCollection("large", { viewOn: "orders", pipeline: [{ $match: { n: { $gt: 1 } } }] });
  const session = client.startSession();
  session.startTransaction();
  await db.collection("orders").insertOne({ customer: 1, n: 2 }, { session });
  await db.collection("orders").insertOne({ customer: 2, n: 3 });
  const sums = async (from: string): Promise<number[]> => {
    const $lookup = { from, localField: "_id", foreignField: "customer", as: "r" };
    const cursor = db
      .collection("customers")
      .aggregate([{ $lookup }, { $project: { n: { $sum: "$r.n" } } }], { session });
    return (await cursor.toArray()).map(({ n }) => n);
  };
  expect([await sums("orders"), await sums("large")]).toEqual([
    [1, 3, 1, 1, 1, 1],
    [0, 2, 0, 0, 0, 0],
  ]);
  await session.endSession();
});
