// Sensor readings of about 130 bytes: windows, gaps, dates in time zones, and statistics.
import type { Document } from "mongodb";
import { NARROW_APPLICATIONS } from "./applications.ts";
import {
  aggregate,
  anyId,
  anyPeriod,
  type Context,
  count,
  DAY_MS,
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
} from "./shape.ts";

const KINDS = ["heat", "damp", "wind", "noise", "light"];
const SITES = 40;
const ZONE = "America/New_York";

const sensorCount = (size: number): number => Math.ceil(size / 200);
const anySensor = ({ random, size }: Context): number => random.below(sensorCount(size));
const anySpot = ({ random }: Context): number[] => [random.next() * 80, random.next() * 80];

const document: DataSet["document"] = (_id, size, random) => ({
  _id,
  sensor: random.below(sensorCount(size)),
  site: `site-${random.below(SITES)}`,
  kind: random.pick(KINDS),
  at: timeOf(_id, size, random),
  value: random.price(1000),
  battery: random.chance(0.2) ? null : random.below(100),
  spot: [random.next() * 89, random.next() * 89],
});

function window(output: Document): Document {
  return { $setWindowFields: { partitionBy: "$sensor", sortBy: { at: 1 }, output } };
}

/** Keeps the cost of returning documents out of a shape that is about computing them. */
function totals(...fields: string[]): Document {
  return { $group: { _id: "$kind", ...Object.fromEntries(fields.map((field) => [field, { $sum: `$${field}` }])) } };
}

const READS: Shape[] = [
  read("findOne by _id", (c) => c.main.findOne({ _id: anyId(c) }), TINY),
  read("findOne, the latest of a key", (c) => c.main.findOne({ sensor: anySensor(c) }, { sort: { at: -1 } }), TINY),
  find("a day along a TTL index", (c) => [{ at: anyPeriod(c, 1) }], SMALL),
  find("a key and a period in a compound index", (c) => [{ sensor: anySensor(c), at: anyPeriod(c, 30) }], TINY),
  find("a condition after a range in a compound index", (c) => [
    { sensor: { $gte: 2 }, at: anyPeriod(c, 1) },
    { hint: { sensor: 1, at: -1 } },
  ]),
  find("a covered find", (c) => [{ sensor: anySensor(c) }, { projection: { _id: 0, sensor: 1, at: 1 } }], SMALL),
  find("ten thousand documents", (c) => [{ _id: idRange(c, 10_000) }]),
  find("a scan for one in a thousand", ({ random }) => [{ battery: random.below(100), value: { $lt: 120 } }]),
  find("a scan with $mod and $type", [{ value: { $gt: 990 }, sensor: { $mod: [4, 1] }, battery: { $type: "null" } }]),
  find("top twenty without an index", [{}, { sort: { value: -1, _id: 1 }, limit: 20 }], SORTED),
  find(
    "a page deep in a sort without an index",
    [{ kind: "wind" }, { sort: { value: 1, _id: 1 }, skip: 150, limit: 50 }],
    SORTED,
  ),
  find("$near on a 2d index", (c) => [{ spot: { $near: anySpot(c) } }, { limit: 10 }], { ...SMALL, ...SORTED }),
  find(
    "$box on a 2d index",
    (c) => {
      const [x, y] = anySpot(c);
      return [
        {
          spot: {
            $geoWithin: {
              $box: [
                [x, y],
                [x + 3, y + 3],
              ],
            },
          },
        },
      ];
    },
    SMALL,
  ),
  read("a cursor in batches of a hundred", async (c) => {
    let sum = 0;
    for await (const reading of c.main.find({ _id: idRange(c, 5000) }).batchSize(100)) sum += reading.value;
    return sum;
  }),
  read(
    "a cursor with hasNext and next",
    async (c) => {
      const cursor = c.main.find({ sensor: anySensor(c) });
      let sum = 0;
      while (await cursor.hasNext()) sum += (await cursor.next())?.value;
      return sum;
    },
    SMALL,
  ),
  read("estimatedDocumentCount", ({ main }) => main.estimatedDocumentCount(), TINY),
  count("count of everything", {}),
  count("count of a key", (c) => ({ sensor: anySensor(c) }), TINY),
  count("count of a month along an index", (c) => ({ at: anyPeriod(c, 30) }), SMALL),
  count("count with $ne and $nin", { kind: { $nin: ["heat", "damp"] }, battery: { $ne: null } }),
  read("distinct along an index", ({ main }) => main.distinct("sensor")),
  read("distinct without an index", ({ main }) => main.distinct("site", { value: { $gt: 500 } })),
  aggregate("$first of each group along an index", [
    { $sort: { sensor: 1, at: -1 } },
    { $group: { _id: "$sensor", at: { $first: "$at" }, value: { $first: "$value" } } },
  ]),
  aggregate("$last of each group along an index", [
    { $sort: { sensor: 1, at: -1 } },
    { $group: { _id: "$sensor", value: { $last: "$value" } } },
  ]),
  aggregate("$min and $max of an indexed field", [
    { $group: { _id: null, from: { $min: "$at" }, to: { $max: "$at" } } },
  ]),
  aggregate("$sum, $avg, $min and $max by two fields", [
    {
      $group: {
        _id: { site: "$site", kind: "$kind" },
        n: { $count: {} },
        mean: { $avg: "$value" },
        low: { $min: "$value" },
        high: { $max: "$value" },
      },
    },
  ]),
  aggregate("$stdDevPop and $stdDevSamp", [
    { $group: { _id: "$site", all: { $stdDevPop: "$value" }, sample: { $stdDevSamp: "$battery" } } },
  ]),
  aggregate(
    "$median and $percentile",
    [
      {
        $group: {
          _id: "$kind",
          median: { $median: { input: "$value", method: "approximate" } },
          tail: { $percentile: { input: "$value", p: [0.95], method: "approximate" } },
        },
      },
    ],
    {
      // The method is approximate, and the values are spread evenly up to 1,000.
      properties: (groups) => groups.map(({ _id, median, tail }) => [_id, Math.abs(median - 500) < 150, tail[0] > 850]),
    },
  ),
  aggregate("$topN and $bottom", [
    {
      $group: {
        _id: "$site",
        best: { $topN: { n: 3, sortBy: { value: -1, _id: 1 }, output: "$_id" } },
        last: { $bottom: { sortBy: { at: 1 }, output: "$value" } },
      },
    },
  ]),
  aggregate("$maxN and $minN", [
    { $group: { _id: "$site", high: { $maxN: { n: 3, input: "$value" } }, low: { $minN: { n: 3, input: "$value" } } } },
  ]),
  heavy("$firstN and $lastN after a sort", [
    { $sort: { value: 1, _id: 1 } },
    { $group: { _id: "$site", low: { $firstN: { n: 2, input: "$_id" } }, high: { $lastN: { n: 2, input: "$_id" } } } },
  ]),
  aggregate("$addToSet of a few values", [{ $group: { _id: "$site", kinds: { $addToSet: "$kind" } } }], SETS),
  aggregate("a group for nearly each document", [
    { $group: { _id: { sensor: "$sensor", battery: "$battery" }, n: { $sum: 1 } } },
    { $match: { n: { $gt: 1 } } },
    { $count: "repeated" },
  ]),
  aggregate("$sortByCount", [{ $sortByCount: "$site" }], {
    properties: (rows) => [
      rows.map((row) => row.count),
      Object.fromEntries(rows.map((row) => [row._id, row.count]).sort()),
    ],
  }),
  aggregate(
    "$bucket",
    [
      {
        $bucket: {
          groupBy: "$value",
          boundaries: [0, 10, 100, 500, 900],
          default: "high",
          output: { n: { $sum: 1 }, battery: { $avg: "$battery" } },
        },
      },
    ],
    SORTED,
  ),
  heavy("$bucketAuto", [{ $bucketAuto: { groupBy: "$value", buckets: 8 } }], SORTED),
  aggregate("rounding and arithmetic in a group's key", [
    {
      $group: {
        _id: { $multiply: [{ $floor: { $divide: ["$value", 50] } }, 50] },
        spread: { $avg: { $sqrt: { $abs: { $subtract: ["$value", 500] } } } },
      },
    },
  ]),
  aggregate(
    "$dateTrunc to days",
    [
      { $group: { _id: { $dateTrunc: { date: "$at", unit: "day" } }, mean: { $avg: "$value" } } },
      { $sort: { _id: 1 } },
    ],
    SORTED,
  ),
  aggregate("$dateTrunc to weeks in a time zone", [
    { $group: { _id: { $dateTrunc: { date: "$at", unit: "week", timezone: ZONE } }, n: { $sum: 1 } } },
  ]),
  aggregate("$hour and $dayOfWeek in a time zone", [
    {
      $group: {
        _id: { day: { $dayOfWeek: { date: "$at", timezone: ZONE } }, hour: { $hour: { date: "$at", timezone: ZONE } } },
        n: { $sum: 1 },
      },
    },
  ]),
  heavy("$dateToString in a time zone", [
    {
      $group: {
        _id: { $dateToString: { date: "$at", format: "%Y-%m-%d", timezone: "Europe/Berlin" } },
        high: { $max: "$value" },
      },
    },
  ]),
  heavy("$dateAdd and $dateDiff in a time zone", [
    { $set: { due: { $dateAdd: { startDate: "$at", unit: "month", amount: 1, timezone: ZONE } } } },
    {
      $group: {
        _id: { $dateDiff: { startDate: "$at", endDate: "$due", unit: "day", timezone: ZONE } },
        n: { $sum: 1 },
      },
    },
  ]),
  heavy("$dateToParts and $dateFromParts", [
    { $set: { parts: { $dateToParts: { date: "$at" } } } },
    { $group: { _id: { $dateFromParts: { year: "$parts.year", month: "$parts.month" } }, n: { $sum: 1 } } },
  ]),
  heavy("a running total", [
    window({ sum: { $sum: "$value", window: { documents: ["unbounded", "current"] } } }),
    totals("sum"),
  ]),
  heavy("a moving average and maximum", [
    window({
      mean: { $avg: "$value", window: { documents: [-9, 0] } },
      high: { $max: "$value", window: { documents: [-9, 0] } },
    }),
    totals("mean", "high"),
  ]),
  heavy("a window over a range of time", [
    window({ week: { $sum: "$value", window: { range: [-7, 0], unit: "day" } } }),
    totals("week"),
  ]),
  heavy("$shift and $expMovingAvg", [
    window({
      before: { $shift: { output: "$value", by: -1, default: 0 } },
      smooth: { $expMovingAvg: { input: "$value", N: 5 } },
    }),
    totals("before", "smooth"),
  ]),
  heavy("$derivative and $integral", [
    window({
      rate: { $derivative: { input: "$value", unit: "hour" }, window: { documents: [-1, 0] } },
      area: { $integral: { input: "$value", unit: "hour" }, window: { documents: [-1, 0] } },
    }),
    totals("rate", "area"),
  ]),
  heavy("the top three of each partition by $rank", [
    { $setWindowFields: { partitionBy: "$site", sortBy: { value: -1 }, output: { rank: { $rank: {} } } } },
    { $match: { rank: { $lte: 3 } } },
  ]),
  aggregate(
    "a window over one key",
    (c) => [{ $match: { sensor: anySensor(c) } }, window({ n: { $documentNumber: {} } })],
    SMALL,
  ),
  heavy("$fill from the last value", [
    { $fill: { partitionBy: "$sensor", sortBy: { at: 1 }, output: { battery: { method: "locf" } } } },
    totals("battery"),
  ]),
  aggregate(
    "$densify and a linear $fill",
    (c) => [
      { $match: { sensor: anySensor(c) } },
      { $group: { _id: { $dateTrunc: { date: "$at", unit: "day" } }, value: { $avg: "$value" } } },
      { $project: { _id: 0, day: "$_id", value: 1 } },
      { $densify: { field: "day", range: { step: 1, unit: "day", bounds: "full" } } },
      { $fill: { sortBy: { day: 1 }, output: { value: { method: "linear" } } } },
    ],
    { ...SMALL, ...SORTED },
  ),
  aggregate(
    "a small group on an index",
    (c) => [
      { $match: { sensor: anySensor(c), at: anyPeriod(c, 30) } },
      { $group: { _id: "$kind", mean: { $avg: "$value" } } },
    ],
    TINY,
  ),
];

function newReadings({ random }: Context, length: number): Stored[] {
  return random.list(length, (id) => document(id, length, random));
}

const loadScratch = (context: Context): Promise<unknown> =>
  context.scratch.insertMany(newReadings(context, Math.min(context.size, 20_000)));
const readScratch = ({ scratch }: Context): Promise<unknown> => scratch.find().toArray();
const ON_SCRATCH = { before: loadScratch, after: readScratch };

const WRITES: Shape[] = [
  write(
    "insertOne",
    async ({ scratch, random, size }) =>
      (await scratch.insertOne(document(random.below(2 ** 31), size, random))).insertedId,
    { ...TINY, after: readScratch },
  ),
  write("deleteOne", async (c) => (await c.scratch.deleteOne({ _id: c.random.below(1000) })).deletedCount, {
    ...TINY,
    ...ON_SCRATCH,
  }),
  write("findOneAndDelete from a queue", ({ scratch }) => scratch.findOneAndDelete({}, { sort: { _id: 1 } }), {
    ...TINY,
    ...ON_SCRATCH,
  }),
  write(
    "deleteMany",
    async ({ scratch }) => (await scratch.deleteMany({ value: { $lt: 500 } })).deletedCount,
    ON_SCRATCH,
  ),
  write(
    "updateMany with operators",
    async ({ scratch }) =>
      (
        await scratch.updateMany(
          { kind: { $ne: "heat" } },
          { $mul: { value: 2 }, $unset: { spot: "" }, $rename: { site: "place" } },
        )
      ).modifiedCount,
    ON_SCRATCH,
  ),
  write(
    "updateMany with a pipeline",
    async ({ scratch }) =>
      (await scratch.updateMany({}, [{ $set: { due: { $add: ["$at", DAY_MS] }, low: { $lt: ["$battery", 20] } } }]))
        .modifiedCount,
    ON_SCRATCH,
  ),
  write(
    "bulkWrite of upserts",
    async ({ scratch, random }) => {
      const upserts = random.list(5000, () => ({
        updateOne: {
          filter: { _id: random.below(3000) },
          update: { $inc: { n: 1 }, $max: { value: random.price(1000) } },
          upsert: true,
        },
      }));
      return (await scratch.bulkWrite(upserts)).upsertedCount;
    },
    { after: readScratch },
  ),
  write("$out", (c) => c.main.aggregate([{ $match: { _id: idRange(c, 20_000) } }, { $out: "scratch" }]).toArray(), {
    after: readScratch,
  }),
  write(
    "$merge",
    (c) =>
      c.main
        .aggregate([{ $match: { _id: { $lt: 30_000 } } }, { $project: { seen: "$at" } }, { $merge: "scratch" }])
        .toArray(),
    ON_SCRATCH,
  ),
  write("createIndex", ({ scratch }) => scratch.createIndex({ site: 1, value: -1 }), { before: loadScratch }),
];

export const NARROW: DataSet = {
  collection: "readings",
  indexes: [
    { key: { sensor: 1, at: -1 } },
    { key: { at: 1 }, expireAfterSeconds: 2 ** 31 - 1 },
    { key: { spot: "2d" } },
  ],
  document,
  shapes: [...READS, ...NARROW_APPLICATIONS, ...WRITES],
};
