// Orders of about 400 bytes, with documents in arrays in documents: array operators, joins, views and paging.
import type { Collection, Document } from "mongodb";
import { inBatches, type Random, WORDS } from "../common/random.ts";
import { NESTED_APPLICATIONS } from "./applications.ts";
import {
  aggregate,
  anyId,
  anyPeriod,
  type Context,
  count,
  type DataSet,
  find,
  heavy,
  idRange,
  read,
  SETS,
  type Shape,
  SMALL,
  SORTED,
  type Stored,
  TINY,
  timeOf,
  write,
  YEAR_START,
} from "./shape.ts";

const STATUSES = ["done", "done", "done", "done", "sent", "paid", "open", "void"];
const PRODUCTS = 1000;
const CATEGORIES = 200;
const LINE_TOTAL = { $multiply: ["$$item.qty", "$$item.price"] };

const customerCount = (size: number): number => Math.ceil(size / 20);
const anyCustomer = ({ random, size }: Context): number => random.below(customerCount(size));
const anyTag = (random: Random): string => WORDS[random.below(200)];
const newItem = (random: Random): Document => ({
  sku: random.below(PRODUCTS),
  qty: 1 + random.below(5),
  price: random.price(200),
  options: { color: WORDS[random.below(8)] },
});

const document: DataSet["document"] = (_id, size, random) => ({
  _id,
  customer: {
    id: random.below(customerCount(size)),
    tier: random.pick(["gold", "silver", "basic", "basic"]),
    address: { city: WORDS[random.skewed(100)], geo: { zone: random.below(20) } },
  },
  status: random.pick(STATUSES),
  placedAt: timeOf(_id, size, random),
  total: random.price(1000),
  items: random.list(1 + random.below(4), () => newItem(random)),
  tags: random.list(random.below(4), () => anyTag(random)),
  note: random.sentence(3),
});

async function loadOthers({ db, size, random }: Context): Promise<void> {
  const others: [string, number, (id: number) => Stored][] = [
    [
      "customers",
      customerCount(size),
      (_id) => ({
        _id,
        name: random.sentence(2),
        region: random.below(12),
        referrer: _id === 0 ? null : random.below(_id),
      }),
    ],
    [
      "products",
      PRODUCTS,
      (_id) => ({ _id, name: random.sentence(2), category: random.below(CATEGORIES), cost: random.price(100) }),
    ],
    ["categories", CATEGORIES, (_id) => ({ _id, name: WORDS[_id], parent: _id === 0 ? null : (_id - 1) >> 2 })],
  ];
  for (const [name, length, make] of others)
    for (const batch of inBatches(length, make)) await db.collection<Stored>(name).insertMany(batch);
  await db.collection("customers").createIndex({ referrer: 1 });
  const pipeline = [
    { $match: { status: { $ne: "void" } } },
    { $project: { customer: "$customer.id", total: 1, lines: { $size: "$items" } } },
  ];
  await db.createCollection("summaries", { viewOn: "orders", pipeline });
  await db.createCollection("finished", { viewOn: "orders", pipeline: [{ $match: { status: "done" } }] });
}

function join(from: string, localField: string, as: string, foreignField = "_id"): Document {
  return { $lookup: { from, localField, foreignField, as } };
}

function ages(context: Context, today: Date): Document[] {
  const days = { $dateDiff: { startDate: "$placedAt", endDate: today, unit: "day" } };
  return [{ $match: { "customer.id": anyCustomer(context) } }, { $project: { days } }];
}

/** An aggregate on one of the small collections. */
function on(collection: string, stages: (context: Context) => Document[]): Shape["run"] {
  return (context) => context.db.collection(collection).aggregate(stages(context)).toArray();
}

/** A sample is right if it has enough different documents, each as it is stored. */
async function sampleProperties(sample: Document[], { main }: Context): Promise<unknown> {
  const stored = await Promise.all(sample.map(({ _id }) => main.findOne({ _id })));
  return [new Set(sample.map(({ _id }) => _id)).size, JSON.stringify(stored) === JSON.stringify(sample)];
}

const FINDS: Shape[] = [
  read("findOne by _id", (c) => c.main.findOne({ _id: anyId(c) }), TINY),
  find("the latest five of a key", (c) => [{ "customer.id": anyCustomer(c) }, { sort: { placedAt: -1 }, limit: 5 }], {
    ...TINY,
    ...SORTED,
  }),
  find(
    "a key and a condition that the index lacks",
    (c) => [{ "customer.id": anyCustomer(c), total: { $gt: 700 } }],
    TINY,
  ),
  find(
    "$in on an index, sorted",
    (c) => [{ "customer.id": { $in: c.random.list(5, () => anyCustomer(c)) } }, { sort: { placedAt: -1 }, limit: 10 }],
    { ...TINY, ...SORTED },
  ),
  find("$or of two indexes", (c) => [{ $or: [{ "customer.id": anyCustomer(c) }, { _id: anyId(c) }] }], TINY),
  find("paging with skip", ({ random }) => [{}, { sort: { _id: 1 }, skip: 20 * random.below(50), limit: 20 }], {
    ...TINY,
    ...SORTED,
  }),
  find("paging from the last key", (c) => [{ _id: { $gt: anyId(c) } }, { sort: { _id: 1 }, limit: 20 }], {
    ...TINY,
    ...SORTED,
  }),
  find(
    "a condition after a range in a compound index",
    (c) => [{ status: { $gt: "done" }, total: c.random.price(1000) }],
    SMALL,
  ),
  find("a multikey index", ({ random }) => [{ tags: anyTag(random) }, { projection: { total: 1 } }], SMALL),
  find("$all on a multikey index", ({ random }) => [{ tags: { $all: [anyTag(random), anyTag(random)] } }], SMALL),
  find("$elemMatch in a scan", [{ items: { $elemMatch: { qty: 5, price: { $gt: 198 } } } }]),
  find("deep paths in a scan", [
    { "customer.address.geo.zone": 3, "items.options.color": WORDS[2], "customer.tier": "gold" },
    { projection: { "customer.address.city": 1, "items.sku": 1 } },
  ]),
  find("$slice and $elemMatch in a projection", (c) => [
    { _id: idRange(c, 5000) },
    { projection: { tags: { $slice: 1 }, items: { $elemMatch: { qty: { $gt: 3 } } } } },
  ]),
  find("a positional projection", [{ "items.sku": 7 }, { projection: { "items.$": 1 } }]),
  find("ten thousand documents", (c) => [{ _id: idRange(c, 10_000) }]),
  count("count of a key", (c) => ({ "customer.id": anyCustomer(c) }), TINY),
  count(
    "count of a key and a range",
    ({ random }) => ({ status: "open", total: { $gt: 900 + random.below(90) } }),
    SMALL,
  ),
  count("count of $in along an index", { status: { $in: ["open", "paid"] } }),
  count("count by $size and $not", { tags: { $size: 2 }, "items.qty": { $not: { $gt: 3 } } }),
  read("distinct of a few values along an index", ({ main }) => main.distinct("status"), SMALL),
  read("distinct along a multikey index", ({ main }) => main.distinct("tags", { tags: { $type: "string" } })),
  read(
    "distinct in arrays of a key's documents",
    (c) => c.main.distinct("items.sku", { "customer.id": anyCustomer(c) }),
    TINY,
  ),
  read("findOne on a view", (c) => c.db.collection<Stored>("summaries").findOne({ _id: anyId(c) }), TINY),
  read(
    "a find on a view, by a key",
    (c) =>
      c.db
        .collection("finished")
        .find({ "customer.id": anyCustomer(c) })
        .sort({ placedAt: -1 })
        .limit(5)
        .toArray(),
    { ...TINY, ...SORTED },
  ),
  read("a count on a view", ({ db }) => db.collection("summaries").countDocuments({ lines: { $gt: 3 } })),
  read(
    "a scan of a small collection",
    ({ db, random }) =>
      db
        .collection("products")
        .find({ category: random.below(CATEGORIES) })
        .sort({ cost: 1, _id: 1 })
        .toArray(),
    { ...TINY, ...SORTED },
  ),
];

const PIPELINES: Shape[] = [
  aggregate(
    "a small pipeline on an index",
    (c) => [
      { $match: { "customer.id": anyCustomer(c) } },
      { $sort: { placedAt: -1 } },
      { $limit: 5 },
      { $project: { total: 1, lines: { $size: "$items" } } },
    ],
    { ...TINY, ...SORTED },
  ),
  aggregate(
    "a small $unwind and $group on an index",
    (c) => [
      { $match: { "customer.id": anyCustomer(c) } },
      { $unwind: "$items" },
      { $group: { _id: "$items.options.color", qty: { $sum: "$items.qty" } } },
      { $sort: { qty: -1, _id: 1 } },
    ],
    { ...TINY, ...SORTED },
  ),
  aggregate(
    "paging in a pipeline",
    ({ random }) => [
      { $match: { _id: { $gte: 0 } } },
      { $sort: { _id: -1 } },
      { $skip: 10 * random.below(50) },
      { $limit: 10 },
    ],
    { ...TINY, ...SORTED },
  ),
  aggregate("$sample of a few", [{ $sample: { size: 5 } }], { ...SMALL, properties: sampleProperties }),
  aggregate("$sample after a filter", [{ $match: { "customer.tier": "gold" } }, { $sample: { size: 20 } }], {
    properties: sampleProperties,
  }),
  aggregate(
    "best sellers by $unwind",
    [
      { $unwind: "$items" },
      {
        $group: {
          _id: "$items.sku",
          qty: { $sum: "$items.qty" },
          revenue: { $sum: { $multiply: ["$items.qty", "$items.price"] } },
        },
      },
      { $sort: { qty: -1, _id: 1 } },
      { $limit: 10 },
    ],
    SORTED,
  ),
  heavy("two $unwinds", [
    { $unwind: "$tags" },
    { $unwind: { path: "$items", includeArrayIndex: "line" } },
    { $group: { _id: { tag: "$tags", line: "$line" }, n: { $sum: 1 } } },
  ]),
  aggregate("two groups in a row", [
    { $group: { _id: { customer: "$customer.id", status: "$status" }, spent: { $sum: "$total" } } },
    { $group: { _id: "$_id.status", mean: { $avg: "$spent" }, customers: { $sum: 1 } } },
  ]),
  aggregate(
    "a month's revenue by city",
    (c) => [
      { $match: { placedAt: anyPeriod(c, 30) } },
      { $group: { _id: "$customer.address.city", revenue: { $sum: "$total" } } },
      { $sort: { revenue: -1, _id: 1 } },
    ],
    SORTED,
  ),
  aggregate("$year and $month", [
    { $group: { _id: { year: { $year: "$placedAt" }, month: { $month: "$placedAt" } }, revenue: { $sum: "$total" } } },
  ]),
  aggregate("$sum of $map of $filter", [
    {
      $group: {
        _id: "$status",
        bulk: {
          $sum: {
            $sum: {
              $map: {
                input: { $filter: { input: "$items", as: "item", cond: { $gte: ["$$item.qty", 3] } } },
                as: "item",
                in: LINE_TOTAL,
              },
            },
          },
        },
      },
    },
  ]),
  heavy(
    "$reduce and $let",
    [
      {
        $project: {
          worth: {
            $reduce: {
              input: "$items",
              initialValue: 0,
              in: { $let: { vars: { item: "$$this" }, in: { $add: ["$$value", LINE_TOTAL] } } },
            },
          },
        },
      },
      { $sort: { worth: -1, _id: 1 } },
      { $limit: 10 },
    ],
    SORTED,
  ),
  heavy("$in, $size and $max of arrays", [
    {
      $group: {
        _id: { $in: [WORDS[3], "$items.options.color"] },
        lines: { $avg: { $size: "$items" } },
        dearest: { $avg: { $max: "$items.price" } },
      },
    },
  ]),
  heavy("set operators", [
    {
      $group: {
        _id: { $size: { $setIntersection: [{ $setUnion: ["$tags", "$items.options.color"] }, WORDS.slice(0, 20)] } },
        n: { $sum: 1 },
      },
    },
  ]),
  heavy("$sortArray and $first", [
    { $set: { best: { $first: { $sortArray: { input: "$items", sortBy: { price: -1, sku: 1 } } } } } },
    { $group: { _id: "$best.options.color", n: { $sum: 1 } } },
  ]),
  aggregate("$zip, $range and $concatArrays", (c) => [
    { $match: { _id: idRange(c, 5000) } },
    {
      $project: {
        lines: { $zip: { inputs: [{ $range: [0, { $size: "$items" }] }, "$items.sku"] } },
        words: { $slice: [{ $concatArrays: ["$tags", ["none"]] }, 2] },
      },
    },
  ]),
  aggregate("$replaceRoot of elements", (c) => [
    { $match: { _id: idRange(c, 5000) } },
    { $unwind: "$items" },
    { $replaceRoot: { newRoot: { $mergeObjects: [{ order: "$_id" }, "$items"] } } },
  ]),
  aggregate("$redact", (c) => [
    { $match: { _id: idRange(c, 5000) } },
    { $redact: { $cond: [{ $eq: ["$qty", 1] }, "$$PRUNE", "$$DESCEND"] } },
  ]),
  heavy("$first of $$ROOT for each key", [
    { $sort: { total: -1, _id: 1 } },
    { $group: { _id: "$customer.id", order: { $first: "$$ROOT" } } },
  ]),
  heavy("$push and $slice", [
    { $sort: { placedAt: -1 } },
    { $group: { _id: "$customer.id", totals: { $push: "$total" } } },
    { $project: { recent: { $slice: ["$totals", 3] } } },
  ]),
  heavy("a window over whole documents", [
    {
      $setWindowFields: {
        partitionBy: "$customer.id",
        sortBy: { placedAt: 1 },
        output: { spent: { $sum: "$total", window: { documents: ["unbounded", "current"] } } },
      },
    },
    { $match: { spent: { $gt: 14_000 } } },
  ]),
];

/** These have constants elsewhere than in a filter's comparisons. */
const CONSTANTS: Shape[] = [
  find("a prefix pattern on an index", ({ random }) => [{ tags: new RegExp(`^${anyTag(random)}`) }, { limit: 10 }], {
    ...TINY,
    properties: (found) => found.length,
  }),
  find("a key and a fixed pattern", (c) => [{ "customer.id": anyCustomer(c), note: /^ba/i }], TINY),
  find("a key and $expr", (c) => [{ "customer.id": anyCustomer(c), $expr: { $gt: [{ $size: "$items" }, 2] } }], TINY),
  find(
    "a key and a computed projection",
    (c) => [{ "customer.id": anyCustomer(c) }, { projection: { lines: { $size: "$items" }, tags: { $slice: 1 } } }],
    TINY,
  ),
  aggregate("a small pipeline with a fixed date", (c) => ages(c, new Date(YEAR_START)), TINY),
  aggregate("a small pipeline with a changing date", (c) => ages(c, anyPeriod(c, 1).$lt), TINY),
  aggregate(
    "a small pipeline with a later filter",
    (c) => [
      { $match: { "customer.id": anyCustomer(c) } },
      { $unwind: "$items" },
      { $match: { "items.price": { $gt: c.random.price(200) } } },
      { $project: { items: 1 } },
    ],
    TINY,
  ),
  aggregate(
    "a page and its total by $facet",
    (c) => [
      { $match: { "customer.id": anyCustomer(c) } },
      {
        $facet: {
          total: [{ $count: "n" }],
          page: [{ $sort: { total: -1, _id: 1 } }, { $skip: 5 * c.random.below(3) }, { $limit: 5 }],
        },
      },
    ],
    TINY,
  ),
];

/** Each of these reads the whole collection, unless the optimizer or the planner sees that an index can serve it. */
const REWRITES: Shape[] = [
  aggregate(
    "$match on a renamed field",
    (c) => [{ $project: { key: "$_id", total: 1 } }, { $match: { key: anyId(c) } }],
    SMALL,
  ),
  read(
    "a find on a view, by a renamed key",
    (c) =>
      c.db
        .collection("summaries")
        .find({ customer: anyCustomer(c) })
        .toArray(),
    SMALL,
  ),
  aggregate(
    "$match on the key of a $group",
    (c) => [{ $group: { _id: "$customer.id", spent: { $sum: "$total" } } }, { $match: { _id: anyCustomer(c) } }],
    SMALL,
  ),
  aggregate(
    "$match beside a nested $lookup",
    (c) => [join("customers", "customer.id", "customer.details"), { $match: { "customer.id": anyCustomer(c) } }],
    SMALL,
  ),
  aggregate(
    "$match after $redact",
    (c) => [{ $redact: { $cond: [{ $eq: ["$qty", 5] }, "$$PRUNE", "$$DESCEND"] } }, { $match: { _id: anyId(c) } }],
    SMALL,
  ),
  aggregate("a $sort that another replaces", [{ $sort: { total: 1 } }, { $sort: { _id: -1 } }, { $limit: 5 }], {
    ...SMALL,
    ...SORTED,
  }),
  aggregate(
    "a page of a window, sorted again",
    [
      {
        $setWindowFields: {
          sortBy: { _id: 1 },
          output: { recent: { $sum: "$total", window: { documents: [-2, 0] } } },
        },
      },
      { $sort: { _id: 1 } },
      { $limit: 10 },
    ],
    { ...SMALL, ...SORTED },
  ),
  find("a page in the order of an array", [{}, { sort: { tags: -1 }, limit: 5 }], {
    ...SMALL,
    properties: (found) => found.map(({ tags }) => tags.toSorted().at(-1)),
  }),
  find(
    "$or in $expr",
    (c) => [{ $expr: { $or: [{ $eq: ["$_id", anyId(c)] }, { $eq: ["$customer.id", anyCustomer(c)] }] } }],
    SMALL,
  ),
  read(
    "$lookup by either of two fields",
    on("customers", () => [
      { $limit: 30 },
      {
        $lookup: {
          from: "orders",
          let: { id: "$_id" },
          pipeline: [{ $match: { $expr: { $or: [{ $eq: ["$_id", "$$id"] }, { $eq: ["$customer.id", "$$id"] }] } } }],
          as: "orders",
        },
      },
      { $project: { n: { $size: "$orders" } } },
    ]),
  ),
  aggregate("$lookup of the latest with a common key", [
    { $limit: 100 },
    {
      $lookup: {
        from: "orders",
        localField: "status",
        foreignField: "status",
        pipeline: [{ $sort: { _id: -1 } }, { $limit: 1 }],
        as: "latest",
      },
    },
  ]),
];

const JOINS: Shape[] = [
  aggregate(
    "$lookup for one document",
    (c) => [
      { $match: { _id: anyId(c) } },
      join("customers", "customer.id", "buyer"),
      join("products", "items.sku", "products"),
    ],
    { ...TINY, ...SETS },
  ),
  heavy("$lookup, $unwind and $group", [
    join("customers", "customer.id", "buyer"),
    { $unwind: "$buyer" },
    { $group: { _id: "$buyer.region", revenue: { $sum: "$total" } } },
  ]),
  aggregate("$lookup by an array", (c) => [
    { $match: { _id: idRange(c, 2000) } },
    join("products", "items.sku", "products"),
    { $project: { cost: { $sum: "$products.cost" } } },
  ]),
  read(
    "$lookup of many for each",
    on("customers", () => [
      { $match: { _id: { $lt: 500 } } },
      join("orders", "_id", "orders", "customer.id"),
      { $project: { n: { $size: "$orders" }, spent: { $sum: "$orders.total" } } },
    ]),
  ),
  read(
    "$lookup with let and a pipeline",
    on("customers", () => [
      { $match: { _id: { $lt: 500 } } },
      {
        $lookup: {
          from: "orders",
          let: { id: "$_id" },
          as: "latest",
          pipeline: [
            { $match: { $expr: { $eq: ["$customer.id", "$$id"] } } },
            { $sort: { placedAt: -1 } },
            { $limit: 3 },
            { $project: { total: 1 } },
          ],
        },
      },
    ]),
  ),
  read(
    "$lookup without an index",
    on("categories", () => [
      join("products", "_id", "products", "category"),
      { $project: { n: { $size: "$products" } } },
    ]),
  ),
  read(
    "$graphLookup to the root",
    on("products", () => [
      {
        $graphLookup: {
          from: "categories",
          startWith: "$category",
          connectFromField: "parent",
          connectToField: "_id",
          as: "path",
        },
      },
      { $project: { path: "$path.name" } },
    ]),
    SETS,
  ),
  read(
    "$graphLookup to the leaves",
    on("customers", () => [
      { $match: { _id: { $lt: 20 } } },
      {
        $graphLookup: {
          from: "customers",
          startWith: "$_id",
          connectFromField: "_id",
          connectToField: "referrer",
          as: "network",
          maxDepth: 3,
          depthField: "depth",
        },
      },
      { $project: { n: { $size: "$network" }, depth: { $avg: "$network.depth" } } },
    ]),
  ),
  aggregate("$unionWith", [
    { $match: { status: "open" } },
    { $project: { key: "$customer.id" } },
    { $unionWith: { coll: "customers", pipeline: [{ $project: { key: "$referrer" } }] } },
    { $group: { _id: "$key" } },
    { $count: "n" },
  ]),
  heavy(
    "$facet of three groups",
    [
      {
        $facet: {
          tiers: [{ $group: { _id: "$customer.tier", n: { $sum: 1 } } }],
          tags: [{ $unwind: "$tags" }, { $group: { _id: "$tags", n: { $sum: 1 } } }],
          totals: [{ $bucket: { groupBy: "$total", boundaries: [0, 100, 500, 1000] } }],
        },
      },
    ],
    SETS,
  ),
  read(
    "$documents and $lookup",
    (c) =>
      c.db
        .aggregate([{ $documents: c.random.list(10, () => ({ order: anyId(c) })) }, join("orders", "order", "found")])
        .toArray(),
    SMALL,
  ),
];

function newOrders({ random }: Context, length: number): Stored[] {
  return random.list(length, (id) => document(id, length, random));
}

/** The driver's types allow array operators only on fields that are declared as arrays. */
function arraysOf({ db }: Context): Collection<{ _id: number; items: Document[]; tags: string[] }> {
  return db.collection("scratch");
}

function updateOne(
  name: string,
  update: (random: Random) => [filter: Document, update: Document, options?: Document],
): Shape {
  return write(
    name,
    async (context) => {
      const [filter, change, options] = update(context.random);
      return (await context.scratch.updateOne({ _id: context.random.below(1000), ...filter }, change, options))
        .modifiedCount;
    },
    { ...TINY, before: (c) => c.scratch.insertMany(newOrders(c, 1000)), after: readScratch },
  );
}

function readScratch({ scratch }: Context): Promise<unknown> {
  return scratch.find().toArray();
}

let orders: Stored[] = [];

const WRITES: Shape[] = [
  write("insertMany under multikey indexes", async ({ scratch }) => (await scratch.insertMany(orders)).insertedCount, {
    before(context) {
      orders = newOrders(context, Math.min(context.size, 10_000));
      return context.scratch.createIndexes([{ key: { tags: 1 } }, { key: { "items.sku": 1 } }]);
    },
    after: readScratch,
  }),
  updateOne("$push with $slice", (random) => [{}, { $push: { items: { $each: [newItem(random)], $slice: -5 } } }]),
  updateOne("$addToSet and $pull", (random) => [
    {},
    { $addToSet: { tags: anyTag(random) }, $pull: { items: { qty: 1 } } },
  ]),
  updateOne("a positional update", () => [{ "items.qty": 2 }, { $inc: { "items.$.price": 1 } }]),
  updateOne("an update with arrayFilters", () => [
    {},
    { $set: { "items.$[line].options.gift": true } },
    { arrayFilters: [{ "line.qty": { $gt: 2 } }] },
  ]),
  write(
    "$push to a document of 600 KB",
    async (c) => (await arraysOf(c).updateOne({ _id: 0 }, { $push: { items: newItem(c.random) } })).modifiedCount,
    {
      ...SMALL,
      before: ({ scratch, random }) => scratch.insertOne({ _id: 0, items: random.list(8000, () => newItem(random)) }),
      after: readScratch,
    },
  ),
  write(
    "an update that waits for the disk",
    async ({ scratch, random }) =>
      (
        await scratch.updateOne(
          { _id: random.below(10) },
          { $inc: { n: 1 } },
          { upsert: true, writeConcern: { j: true } },
        )
      ).matchedCount,
    { ...SMALL, after: readScratch },
  ),
];

export const NESTED: DataSet = {
  collection: "orders",
  indexes: [{ key: { "customer.id": 1, placedAt: -1 } }, { key: { status: 1, total: 1 } }, { key: { tags: 1 } }],
  document,
  loadOthers,
  shapes: [...FINDS, ...PIPELINES, ...CONSTANTS, ...REWRITES, ...JOINS, ...NESTED_APPLICATIONS, ...WRITES],
};
