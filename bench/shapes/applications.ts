// Requests named for the screen or the report that makes them, in the forms that application developers write.
import type { Document } from "mongodb";
import { WORDS } from "../common/random.ts";
import {
  aggregate,
  anyId,
  anyPeriod,
  type Context,
  DAY_MS,
  find,
  heavy,
  read,
  type Shape,
  SMALL,
  SORTED,
  TINY,
  YEAR_START,
} from "./shape.ts";

const YEAR_END = new Date(YEAR_START + 366 * DAY_MS);

// There is a sensor for each 200 readings, and a customer for each 20 orders.
const anySensor = ({ random, size }: Context): number => random.below(Math.ceil(size / 200));
const anyCustomer = ({ random, size }: Context): number => random.below(Math.ceil(size / 20));

const countIf = (condition: Document): Document => ({ $sum: { $cond: [condition, 1, 0] } });
const monthOf = (date: string): Document => ({ $dateToString: { format: "%Y-%m", date } });

export const NARROW_APPLICATIONS: readonly Shape[] = [
  find(
    "app: the next page of an alert feed",
    (c) => {
      const last = { at: anyPeriod(c, 1).$lt, _id: anyId(c) };
      return [
        { value: { $gte: 800 }, $or: [{ at: { $lt: last.at } }, { at: last.at, _id: { $lt: last._id } }] },
        { sort: { at: -1, _id: -1 }, limit: 25, projection: { spot: 0 } },
      ];
    },
    { ...SMALL, ...SORTED },
  ),
  aggregate(
    "app: status tiles for a watch list",
    (c) => [
      { $match: { sensor: { $in: c.random.list(8, () => anySensor(c)) }, battery: { $ne: null } } },
      { $sort: { at: -1 } },
      { $group: { _id: "$sensor", latest: { $first: "$$ROOT" } } },
      { $project: { seenAt: "$latest.at", value: "$latest.value", low: { $lt: ["$latest.battery", 20] } } },
      { $sort: { _id: 1 } },
    ],
    { ...SMALL, ...SORTED },
  ),
  aggregate(
    "app: six-hour candles for a week",
    (c) => [
      { $match: { at: anyPeriod(c, 7), kind: "heat" } },
      { $sort: { at: 1 } },
      {
        $group: {
          _id: { $subtract: [{ $toLong: "$at" }, { $mod: [{ $toLong: "$at" }, DAY_MS / 4] }] },
          open: { $first: "$value" },
          high: { $max: "$value" },
          low: { $min: "$value" },
          close: { $last: "$value" },
        },
      },
      { $sort: { _id: 1 } },
      { $project: { _id: 0, time: { $toDate: "$_id" }, candle: ["$open", "$high", "$low", "$close"] } },
    ],
    { ...SMALL, ...SORTED },
  ),
  heavy(
    "app: daily active devices",
    [
      { $group: { _id: { $dateToString: { format: "%Y-%m-%d", date: "$at" } }, devices: { $addToSet: "$sensor" } } },
      { $project: { _id: 0, day: "$_id", active: { $size: "$devices" } } },
      { $sort: { day: 1 } },
    ],
    SORTED,
  ),
  heavy(
    "app: the longest outages",
    [
      {
        $setWindowFields: {
          partitionBy: "$sensor",
          sortBy: { at: 1 },
          output: { previous: { $shift: { output: "$at", by: -1 } } },
        },
      },
      { $addFields: { hours: { $divide: [{ $subtract: ["$at", "$previous"] }, 3_600_000] } } },
      { $match: { hours: { $gt: 72 } } },
      { $sort: { hours: -1, _id: 1 } },
      { $limit: 50 },
      { $project: { sensor: 1, from: "$previous", to: "$at", hours: 1 } },
    ],
    SORTED,
  ),
  aggregate(
    "app: a pivot table of sites and kinds",
    [
      { $group: { _id: { site: "$site", kind: "$kind" }, alarms: countIf({ $gt: ["$value", 900] }) } },
      { $sort: { "_id.kind": 1 } },
      { $group: { _id: "$_id.site", cells: { $push: { k: "$_id.kind", v: "$alarms" } } } },
      { $replaceRoot: { newRoot: { $mergeObjects: [{ site: "$_id" }, { $arrayToObject: "$cells" }] } } },
      { $sort: { site: 1 } },
    ],
    SORTED,
  ),
];

export const WIDE_APPLICATIONS: readonly Shape[] = [
  find(
    "app: an admin's search box",
    ({ random }) => {
      const typed = { $regex: random.pick(WORDS).slice(0, 4), $options: "i" };
      return [
        { active: true, $or: [{ firstName: typed }, { lastName: typed }, { email: typed }, { company: typed }] },
        { sort: { lastLogin: -1, _id: 1 }, limit: 20, projection: { firstName: 1, lastName: 1, email: 1 } },
      ];
    },
    SORTED,
  ),
  read(
    "app: a leaderboard and one's own place",
    async ({ main, random }) => {
      const [top, ahead] = await Promise.all([
        main
          .find({ plan: "pro", score: { $gt: 0 } })
          .sort({ score: -1, _id: 1 })
          .limit(10)
          .project({ firstName: 1, country: 1, score: 1 })
          .toArray(),
        main.countDocuments({ plan: "pro", score: { $gt: 90 + random.price(10) } }),
      ]);
      return { top, place: ahead + 1 };
    },
    { ...SMALL, ...SORTED },
  ),
  aggregate(
    "app: people nearby with skills in common",
    (c) => [
      {
        $geoNear: {
          near: { type: "Point", coordinates: [c.random.next() * 20, 40 + c.random.next() * 15] },
          distanceField: "meters",
          maxDistance: 75_000,
          spherical: true,
          query: { _id: { $ne: anyId(c) }, active: true, age: { $gte: 25, $lte: 55 } },
        },
      },
      { $addFields: { shared: { $size: { $setIntersection: [{ $split: ["$skills", ","] }, WORDS.slice(0, 6)] } } } },
      { $sort: { shared: -1, meters: 1, _id: 1 } },
      { $limit: 12 },
      { $project: { firstName: 1, headline: 1, shared: 1, km: { $round: [{ $divide: ["$meters", 1000] }, 1] } } },
    ],
    { ...SMALL, ...SORTED },
  ),
  aggregate(
    "app: a sign-up funnel by country",
    [
      { $match: { joinedAt: { $gte: new Date(Date.UTC(2024, 3, 1)) } } },
      {
        $group: {
          _id: { country: "$country", referred: { $ne: [{ $type: "$referral" }, "missing"] } },
          joined: { $sum: 1 },
          verified: countIf({ $eq: ["$verified", true] }),
          active: countIf({ $and: ["$verified", "$active"] }),
          paying: countIf({ $and: ["$verified", "$active", { $in: ["$plan", ["team", "pro"]] }] }),
        },
      },
      { $addFields: { percent: { $round: [{ $multiply: [{ $divide: ["$paying", "$joined"] }, 100] }, 1] } } },
      { $sort: { joined: -1, "_id.country": 1, "_id.referred": 1 } },
    ],
    SORTED,
  ),
  heavy(
    "app: likely duplicate accounts",
    [
      {
        $group: {
          _id: { name: { $toLower: "$lastName" }, country: "$country" },
          keep: { $min: "$_id" },
          emails: { $push: "$email" },
          count: { $sum: 1 },
        },
      },
      { $match: { count: { $gt: 1 } } },
      { $sort: { count: -1, keep: 1 } },
      { $limit: 100 },
      { $set: { emails: { $sortArray: { input: "$emails", sortBy: 1 } } } },
    ],
    SORTED,
  ),
  heavy(
    "app: a mailing list export",
    [
      { $match: { verified: true, country: { $in: ["DE", "FR", "SE"] }, plan: { $ne: "free" } } },
      { $sort: { lastName: 1, firstName: 1, _id: 1 } },
      {
        $project: {
          _id: 0,
          id: { $toString: "$_id" },
          email: 1,
          name: { $concat: ["$lastName", ", ", "$firstName"] },
          address: { $concat: ["$street", ", ", "$zip", " ", "$city"] },
          joined: { $dateToString: { format: "%d/%m/%Y", date: "$joinedAt" } },
          balance: { $toDouble: "$balance" },
          source: { $ifNull: [{ $toString: "$referral" }, "organic"] },
        },
      },
    ],
    SORTED,
  ),
  aggregate(
    "app: accounts at risk of leaving",
    [
      { $match: { plan: { $in: ["team", "pro"] } } },
      { $addFields: { idleDays: { $dateDiff: { startDate: "$lastLogin", endDate: YEAR_END, unit: "day" } } } },
      {
        $group: {
          _id: "$company",
          seats: { $sum: 1 },
          idle: countIf({ $gt: ["$idleDays", 90] }),
          balance: { $sum: "$balance" },
          lastSeen: { $max: "$lastLogin" },
        },
      },
      { $match: { seats: { $gte: 2 }, $expr: { $gt: [{ $divide: ["$idle", "$seats"] }, 0.75] } } },
      { $sort: { balance: -1, _id: 1 } },
      { $limit: 25 },
    ],
    SORTED,
  ),
];

export const NESTED_APPLICATIONS: readonly Shape[] = [
  aggregate(
    "app: an order history with product names",
    (c) => [
      { $match: { "customer.id": anyCustomer(c), status: { $ne: "void" } } },
      { $sort: { placedAt: -1 } },
      { $limit: 10 },
      { $lookup: { from: "products", localField: "items.sku", foreignField: "_id", as: "products" } },
      {
        $project: {
          placedAt: 1,
          status: 1,
          lines: {
            $map: {
              input: "$items",
              as: "item",
              in: {
                qty: "$$item.qty",
                name: { $arrayElemAt: ["$products.name", { $indexOfArray: ["$products._id", "$$item.sku"] }] },
              },
            },
          },
        },
      },
    ],
    { ...TINY, ...SORTED },
  ),
  read(
    "app: a filtered table of orders and its row count",
    async ({ main, random }) => {
      const filter = {
        status: { $in: ["open", "paid"] },
        tags: { $in: random.list(3, () => WORDS[random.below(200)]) },
        total: { $gte: 100 },
      };
      const [rows, total] = await Promise.all([
        main
          .find(filter)
          .sort({ placedAt: -1 })
          .skip(20 * random.below(2))
          .limit(20)
          .toArray(),
        main.countDocuments(filter),
      ]);
      return { rows, total };
    },
    { ...SMALL, ...SORTED },
  ),
  aggregate(
    "app: often bought together",
    ({ random }) => {
      const sku = random.below(1000);
      return [
        { $match: { "items.sku": sku, status: { $ne: "void" } } },
        { $unwind: "$items" },
        { $match: { "items.sku": { $ne: sku } } },
        { $group: { _id: "$items.sku", times: { $sum: 1 } } },
        { $sort: { times: -1, _id: 1 } },
        { $limit: 5 },
        { $lookup: { from: "products", localField: "_id", foreignField: "_id", as: "product" } },
        { $project: { times: 1, name: { $first: "$product.name" } } },
      ];
    },
    SORTED,
  ),
  heavy(
    "app: retention by monthly cohort",
    [
      { $match: { status: { $ne: "void" } } },
      { $group: { _id: "$customer.id", first: { $min: "$placedAt" }, months: { $addToSet: monthOf("$placedAt") } } },
      { $unwind: "$months" },
      { $group: { _id: { cohort: monthOf("$first"), month: "$months" }, customers: { $sum: 1 } } },
      { $sort: { "_id.month": 1 } },
      { $group: { _id: "$_id.cohort", months: { $push: { month: "$_id.month", customers: "$customers" } } } },
      { $sort: { _id: 1 } },
    ],
    SORTED,
  ),
  heavy(
    "app: a month's margin by category",
    (c) => [
      { $match: { status: "done", placedAt: anyPeriod(c, 30) } },
      { $unwind: "$items" },
      { $lookup: { from: "products", localField: "items.sku", foreignField: "_id", as: "product" } },
      { $unwind: "$product" },
      {
        $group: {
          _id: "$product.category",
          units: { $sum: "$items.qty" },
          margin: { $sum: { $multiply: ["$items.qty", { $subtract: ["$items.price", "$product.cost"] }] } },
        },
      },
      { $lookup: { from: "categories", localField: "_id", foreignField: "_id", as: "category" } },
      { $unwind: { path: "$category", preserveNullAndEmptyArrays: true } },
      { $project: { name: "$category.name", units: 1, margin: { $round: ["$margin", 2] } } },
      { $sort: { units: -1, _id: 1 } },
    ],
    SORTED,
  ),
  read(
    "app: a region's customers with no recent order",
    ({ db, random }) =>
      db
        .collection("customers")
        .aggregate([
          { $match: { region: random.below(12) } },
          {
            $lookup: {
              from: "orders",
              localField: "_id",
              foreignField: "customer.id",
              pipeline: [
                { $match: { placedAt: { $gte: new Date(Date.UTC(2024, 11, 1)) }, status: { $ne: "void" } } },
                { $limit: 1 },
              ],
              as: "recent",
            },
          },
          { $match: { recent: { $size: 0 } } },
          { $project: { name: 1 } },
          { $sort: { name: 1, _id: 1 } },
        ])
        .toArray(),
    SORTED,
  ),
  aggregate(
    "app: weekly sales and their growth",
    [
      { $match: { status: { $in: ["paid", "sent", "done"] } } },
      {
        $group: {
          _id: { year: { $isoWeekYear: "$placedAt" }, week: { $isoWeek: "$placedAt" } },
          orders: { $sum: 1 },
          units: { $sum: { $sum: "$items.qty" } },
          basket: { $avg: "$total" },
        },
      },
      {
        $setWindowFields: {
          sortBy: { "_id.year": 1, "_id.week": 1 },
          output: { before: { $shift: { output: "$units", by: -1 } } },
        },
      },
      {
        $set: { growth: { $cond: ["$before", { $divide: [{ $subtract: ["$units", "$before"] }, "$before"] }, null] } },
      },
      { $sort: { "_id.year": -1, "_id.week": -1 } },
    ],
    SORTED,
  ),
];
