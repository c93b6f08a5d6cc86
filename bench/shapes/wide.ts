// Profiles of about 1 KB, with dozens of fields: strings, projections, the special kinds of index, and GridFS.
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { Decimal128, type IndexDescription } from "mongodb";
import { type Random, WORDS } from "../common/random.ts";
import { WIDE_APPLICATIONS } from "./applications.ts";
import {
  aggregate,
  anyId,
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
} from "./shape.ts";

const COUNTRIES = ["US", "DE", "BR", "IN", "JP", "FR", "NG", "GB", "MX", "SE", "AU", "KR"];
const PLANS = ["free", "free", "free", "team", "pro"];
const TRAITS = ["color", "size", "shape", "theme", "voice", "pace"];
const IGNORING_CASE = { locale: "en", strength: 2 };
const FILE_BYTES = { "small.bin": 20_000, "large.bin": 8_000_000 };

const capitalized = (word: string): string => word[0].toUpperCase() + word.slice(1);
const emailOf = (id: number): string => `user${id}@${WORDS[id % 50]}.example`;
const anyPoint = (random: Random): { type: "Point"; coordinates: number[] } => ({
  type: "Point",
  coordinates: [random.next() * 20, 40 + random.next() * 15],
});
const anyName = (random: Random): string => random.pick(WORDS) + WORDS[random.below(10)];
const rareWord = ({ random }: Context): string => WORDS[400 + random.below(500)];

// biome-ignore lint/suspicious/noThenProperty: The name is that of $switch.
const under = (age: number): object => ({ case: { $lt: ["$age", age] }, then: `under ${age}` });

const document: DataSet["document"] = (_id, size, random) => ({
  _id,
  email: emailOf(_id),
  firstName: capitalized(random.pick(WORDS)),
  lastName: capitalized(anyName(random)),
  headline: random.sentence(3),
  bio: random.sentence(28),
  company: `${capitalized(WORDS[random.skewed(500)])} Ltd`,
  phone: `+1-555-${1000 + random.below(9000)}`,
  street: `${random.below(900)} ${capitalized(random.pick(WORDS))} Road`,
  city: capitalized(WORDS[random.skewed(300)]),
  zip: String(10_000 + random.below(90_000)),
  country: COUNTRIES[random.skewed(COUNTRIES.length)],
  location: anyPoint(random),
  plan: random.pick(PLANS),
  active: random.chance(0.8),
  verified: random.chance(0.5),
  age: 18 + random.below(60),
  balance: Decimal128.fromString(random.price(5000).toFixed(2)),
  score: random.price(100),
  joinedAt: timeOf(_id, size, random),
  birthday: new Date(random.below(12_000) * 86_400_000).toISOString().slice(0, 10),
  skills: random.list(3, () => WORDS[random.skewed(60)]).join(","),
  traits: Object.fromEntries(random.list(2, () => [random.pick(TRAITS), random.below(2000)])),
  ...(random.chance(0.05) && { referral: random.below(Math.ceil(size / 100)) }),
  ...Object.fromEntries(random.list(20, (index) => [`metric${index}`, random.below(1000)])),
  token: random.token(32),
  lastLogin: timeOf(random.below(size), size, random),
});

const INDEXES = {
  hashed: { key: { email: "hashed" } },
  collated: { key: { lastName: 1 }, collation: IGNORING_CASE },
  sparse: { key: { referral: 1 }, sparse: true },
  partial: { key: { score: 1 }, partialFilterExpression: { plan: "pro" } },
  wildcard: { key: { "traits.$**": 1 } },
  text: { key: { headline: "text" } },
  "2dsphere": { key: { location: "2dsphere", plan: 1 } },
} satisfies Record<string, IndexDescription>;

function upload({ deployment, db }: Context, name: string, bytes: Buffer): Promise<void> {
  return pipeline(Readable.from([bytes]), new deployment.GridFSBucket(db).openUploadStream(name));
}

async function download(
  { deployment, db }: Context,
  name: string,
  range?: { start: number; end: number },
): Promise<Buffer[]> {
  return new deployment.GridFSBucket(db).openDownloadStreamByName(name, range).toArray();
}

const READS: Shape[] = [
  read("findOne by _id", (c) => c.main.findOne({ _id: anyId(c) }), TINY),
  read(
    "findOne with a projection",
    (c) => c.main.findOne({ _id: anyId(c) }, { projection: { email: 1, plan: 1, lastLogin: 1 } }),
    TINY,
  ),
  read("findOne by a hashed key", (c) => c.main.findOne({ email: emailOf(anyId(c)) }), TINY),
  read(
    "findOne in a session",
    (c) => c.deployment.client.withSession((session) => c.main.findOne({ _id: anyId(c) }, { session })),
    TINY,
  ),
  find("$in of twenty ids", (c) => [{ _id: { $in: c.random.list(20, () => anyId(c)) } }], TINY),
  find(
    "$in of hashed keys, of any length",
    (c) => [
      { email: { $in: c.random.list(1 + c.random.below(30), () => emailOf(anyId(c))) } },
      { projection: { email: 1 } },
    ],
    TINY,
  ),
  find(
    "$in of a thousand ids",
    (c) => [{ _id: { $in: c.random.list(1000, () => anyId(c)) } }, { projection: { city: 1 } }],
    SMALL,
  ),
  find(
    "a collated index",
    ({ random }) => [
      { lastName: anyName(random).toUpperCase() },
      { collation: IGNORING_CASE, projection: { lastName: 1 } },
    ],
    TINY,
  ),
  find(
    "a page in a collated order",
    ({ random }) => [
      { lastName: { $gte: anyName(random) } },
      { collation: IGNORING_CASE, sort: { lastName: 1 }, limit: 20, projection: { _id: 0, lastName: 1 } },
    ],
    { ...TINY, ...SORTED },
  ),
  find("a sparse index", ({ random, size }) => [{ referral: random.below(size / 100) }], TINY),
  count("count of $exists along a sparse index", { referral: { $exists: true } }),
  find("a partial index", ({ random }) => [{ plan: "pro", score: random.price(100) }], TINY),
  find(
    "a wildcard index",
    ({ random }) => [{ [`traits.${random.pick(TRAITS)}`]: random.below(2000) }, { projection: { traits: 1 } }],
    TINY,
  ),
  find("$text", (c) => [{ $text: { $search: rareWord(c) } }, { projection: { headline: 1 } }], SMALL),
  find(
    "$text by score",
    (c) => [
      { $text: { $search: `${rareWord(c)} ${rareWord(c)}` } },
      { projection: { rank: { $meta: "textScore" } }, sort: { rank: { $meta: "textScore" }, _id: 1 }, limit: 10 },
    ],
    { ...SMALL, ...SORTED },
  ),
  find("$near on a sphere", ({ random }) => [{ location: { $near: { $geometry: anyPoint(random) } } }, { limit: 10 }], {
    ...SMALL,
    ...SORTED,
  }),
  count(
    "$geoWithin and a second field of the index",
    ({ random }) => ({
      location: { $geoWithin: { $centerSphere: [anyPoint(random).coordinates, 0.015] } },
      plan: "pro",
    }),
    SMALL,
  ),
  aggregate(
    "$geoNear with a query",
    ({ random }) => [
      { $geoNear: { near: anyPoint(random), distanceField: "meters", query: { plan: "team" } } },
      { $limit: 20 },
      { $project: { meters: 1 } },
    ],
    { ...SMALL, ...SORTED },
  ),
  find("five thousand documents", (c) => [{ _id: idRange(c, 5000) }]),
  find("five thousand documents less some fields", (c) => [
    { _id: idRange(c, 5000) },
    { projection: { bio: 0, token: 0, traits: 0 } },
  ]),
  find("a scan of late fields", [{ metric19: { $lt: 20 }, metric12: { $gt: 900 }, active: true }]),
  find("a scan with $or", [
    { $or: [{ metric3: 7, verified: true }, { zip: { $lt: "10100" } }, { "traits.size": 5, age: 30 }] },
    { projection: { email: 1 } },
  ]),
  count("a pattern that ignores case", { bio: /lumtank.*vorpil/i }),
  count("an anchored pattern", { company: /^Cor/ }),
  count("$expr between two fields", { $expr: { $gt: ["$metric1", { $multiply: ["$metric2", 2] }] } }),
  count("$jsonSchema", { $jsonSchema: { required: ["referral"], properties: { age: { minimum: 40 } } } }),
  read("a scan under a collation", ({ main }) => main.countDocuments({ city: "BABA" }, { collation: IGNORING_CASE })),
  find("a sort of whole documents", [{ country: "KR", plan: "pro" }, { sort: { lastLogin: -1, _id: 1 } }], SORTED),
  aggregate("a group under a collation", [{ $group: { _id: "$city", n: { $sum: 1 } } }], { collation: IGNORING_CASE }),
  aggregate("a sum of decimals", [{ $group: { _id: "$country", balance: { $sum: "$balance" } } }]),
  aggregate("ten averages", [
    {
      $group: {
        _id: "$plan",
        ...Object.fromEntries(Array.from({ length: 10 }, (_, i) => [`mean${i}`, { $avg: `$metric${2 * i}` }])),
      },
    },
  ]),
  aggregate("counts by $cond and $switch", [
    {
      $group: {
        _id: { $switch: { branches: [under(30), under(60)], default: "older" } },
        paying: { $sum: { $cond: [{ $and: ["$active", { $ne: ["$plan", "free"] }] }, 1, 0] } },
        referred: { $sum: { $cond: [{ $gte: [{ $ifNull: ["$referral", -1] }, 0] }, 1, 0] } },
      },
    },
  ]),
  heavy("$split of an address", [
    { $group: { _id: { $arrayElemAt: [{ $split: ["$email", "@"] }, 1] }, n: { $sum: 1 } } },
  ]),
  heavy("$split and $unwind", [
    { $project: { skill: { $split: ["$skills", ","] } } },
    { $unwind: "$skill" },
    { $group: { _id: "$skill", n: { $sum: 1 } } },
  ]),
  heavy("$concat, $toUpper and $substrCP", [
    {
      $group: {
        _id: { $concat: [{ $toUpper: { $substrCP: ["$lastName", 0, 2] } }, "-", { $toLower: "$country" }] },
        letters: { $avg: { $strLenCP: "$bio" } },
      },
    },
  ]),
  heavy("$trim, $replaceAll and $indexOfCP", [
    {
      $group: {
        _id: {
          $indexOfCP: [
            { $replaceAll: { input: { $trim: { input: "$phone", chars: "+" } }, find: "-", replacement: "" } },
            "7",
          ],
        },
        n: { $sum: 1 },
      },
    },
  ]),
  heavy("$regexFind and $regexMatch", [
    { $match: { $expr: { $regexMatch: { input: "$street", regex: /^\d\d / } } } },
    { $set: { found: { $regexFind: { input: "$email", regex: /@(\w+)/ } } } },
    { $group: { _id: "$found.captures", n: { $sum: 1 } } },
  ]),
  heavy("$toInt, $toString and $dateFromString", [
    {
      $group: {
        _id: { $toString: { $year: { $dateFromString: { dateString: "$birthday" } } } },
        zip: { $max: { $toInt: "$zip" } },
      },
    },
  ]),
  heavy("$objectToArray", [
    { $project: { pair: { $objectToArray: "$traits" } } },
    { $unwind: "$pair" },
    { $group: { _id: "$pair.k", mean: { $avg: "$pair.v" } } },
  ]),
  aggregate("$mergeObjects as an accumulator", (c) => [
    { $match: { _id: idRange(c, 20_000) } },
    { $sort: { _id: 1 } },
    { $group: { _id: "$country", traits: { $mergeObjects: "$traits" } } },
  ]),
  aggregate("$addToSet of many values", [
    { $group: { _id: "$country", zips: { $addToSet: "$zip" } } },
    { $project: { n: { $size: "$zips" } } },
  ]),
  aggregate(
    "$push of names",
    [{ $match: { age: 30 } }, { $group: { _id: "$city", people: { $push: { name: "$firstName", id: "$_id" } } } }],
    SETS,
  ),
  aggregate("$set and $unset on whole documents", (c) => [
    { $match: { _id: idRange(c, 3000) } },
    { $set: { name: { $concat: ["$firstName", " ", "$lastName"] } } },
    { $unset: ["token", "firstName"] },
  ]),
  heavy("$first of $$ROOT after a sort", [
    { $sort: { score: -1, _id: 1 } },
    { $group: { _id: "$city", best: { $first: "$$ROOT" } } },
    { $replaceWith: "$best" },
  ]),
  aggregate("$facet of a search page", [
    { $match: { active: true, age: { $gte: 70 } } },
    {
      $facet: {
        total: [{ $count: "n" }],
        plans: [{ $group: { _id: "$plan", n: { $sum: 1 } } }, { $sort: { _id: 1 } }],
        page: [{ $sort: { score: -1, _id: 1 } }, { $skip: 20 }, { $limit: 10 }],
      },
    },
  ]),
  read("GridFS: a small file", (c) => download(c, "small.bin"), { repeats: 100, ...SORTED }),
  read("GridFS: a large file", (c) => download(c, "large.bin"), { repeats: 1, ...SORTED }),
  read(
    "GridFS: a part of a file",
    (c) => {
      const start = c.random.below(7_000_000);
      return download(c, "large.bin", { start, end: start + 100_000 });
    },
    { ...SMALL, ...SORTED },
  ),
];

/** A shape that loads profiles into a collection that `define` has made. */
function load(name: string, define: (context: Context) => Promise<unknown>): Shape {
  let profiles: Stored[] = [];
  return write(`insertMany ${name}`, async ({ scratch }) => (await scratch.insertMany(profiles)).insertedCount, {
    before(context) {
      const length = Math.min(context.size, 5000);
      profiles = context.random.list(length, (id) => document(id, length, context.random));
      return define(context);
    },
    after: ({ scratch }) => scratch.find().toArray(),
  });
}

async function copyProfiles({ main, scratch }: Context): Promise<unknown> {
  return scratch.insertMany(await main.find({ _id: { $lt: 1000 } }).toArray());
}

const ON_COPY = { ...TINY, before: copyProfiles, after: ({ scratch }: Context) => scratch.find().toArray() };
const FILE = Buffer.alloc(4_000_000, "file");

const WRITES: Shape[] = [
  load("with no index", ({ db }) => db.createCollection("scratch")),
  ...Object.entries(INDEXES).map(([kind, index]) =>
    load(`under a ${kind} index`, ({ scratch }) => scratch.createIndexes([index])),
  ),
  load("under a validator", ({ db }) =>
    db.createCollection("scratch", {
      validator: {
        $jsonSchema: {
          required: ["email", "age"],
          properties: {
            email: { bsonType: "string", pattern: "@" },
            age: { minimum: 18 },
            plan: { enum: ["free", "team", "pro"] },
          },
        },
      },
    }),
  ),
  write(
    "updateOne with $set and $inc",
    async ({ scratch, random }) =>
      (
        await scratch.updateOne(
          { _id: random.below(1000) },
          { $set: { token: random.token(32) }, $inc: { metric7: 1 } },
        )
      ).modifiedCount,
    ON_COPY,
  ),
  write(
    "replaceOne",
    async ({ scratch, random }) => {
      const profile = document(random.below(1000), 1000, random);
      return (await scratch.replaceOne({ _id: profile._id }, profile)).modifiedCount;
    },
    ON_COPY,
  ),
  write(
    "findOneAndUpdate",
    ({ scratch, random }) =>
      scratch.findOneAndUpdate({ _id: random.below(1000) }, { $inc: { metric0: 1 } }, { returnDocument: "after" }),
    ON_COPY,
  ),
  write("GridFS: an upload", (c) => upload(c, "upload.bin", FILE), { after: (c) => download(c, "upload.bin") }),
];

export const WIDE: DataSet = {
  collection: "profiles",
  indexes: Object.values(INDEXES),
  document,
  async loadOthers(context) {
    for (const [name, length] of Object.entries(FILE_BYTES))
      await upload(context, name, Buffer.alloc(length, context.random.token(1009)));
  },
  shapes: [...READS, ...WIDE_APPLICATIONS, ...WRITES],
};
