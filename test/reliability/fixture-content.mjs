// What the fixture database holds. make-fixture.mjs writes it, and fixture.test.ts expects it. Do not change what an
// existing fixture has: a new format gets a new fixture beside the old one.
import * as bson from "bson";

export const FIXTURE = "test/fixtures/format-1";
export const USER = { user: "keeper", pwd: "fixture" };
export const SESSION_ID = "0f3c1b7e-5a44-4c0d-9b1e-7d2a6c8e9f10";

const VALUES = [
  new bson.MinKey(),
  null,
  new bson.Double(-1.5),
  new bson.Int32(7),
  bson.Long.fromString("9007199254740993"),
  bson.Decimal128.fromString("1.10E+400"),
  "text with é and \0",
  new bson.BSONSymbol("symbol"),
  { nested: { deep: [1, { x: 2 }] } },
  [[1], "two"],
  new bson.Binary(Buffer.from([0, 255]), 128),
  new bson.UUID(SESSION_ID),
  new bson.ObjectId("0123456789abcdef01234567"),
  true,
  new Date(-86_400_000),
  new bson.Timestamp({ t: 5, i: 6 }),
  new bson.BSONRegExp("^a.*", "i"),
  new bson.Code("return 1"),
  new bson.Code("return x", { x: 1 }),
  new bson.MaxKey(),
];

const numbered = (count, make) => Array.from({ length: count }, (_, _id) => ({ _id, ...make(_id) }));

/** `indexes` are a key, its options, a filter that it serves, and how many documents match. */
export const COLLECTIONS = {
  types: {
    documents: numbered(VALUES.length, (n) => ({ value: VALUES[n] })),
    indexes: [
      [{ value: 1 }, {}, { value: { $gt: 0 } }, 3],
      [{ value: -1, _id: 1 }, {}, { value: "two" }, 1],
    ],
  },
  long: {
    documents: numbered(3, (n) => ({ key: `${n}`.padStart(3000, "k"), value: "v".repeat(9000 + n * 16_000) })),
    indexes: [[{ key: 1 }, { unique: true }, { key: "1".padStart(3000, "k") }, 1]],
  },
  places: {
    documents: numbered(40, (n) => ({
      name: `${n % 2 ? "Café" : "running"} ${n}`,
      at: [n, n / 2],
      more: { [`field${n % 4}`]: n },
      ...(n % 5 === 0 && { closes: new Date("2400-01-01") }),
    })),
    indexes: [
      [{ name: "text" }, {}, { $text: { $search: "runs" } }, 20],
      [
        { at: "2d" },
        {},
        {
          at: {
            $geoWithin: {
              $box: [
                [-1, -1],
                [4.5, 9],
              ],
            },
          },
        },
        5,
      ],
      [{ at: "2dsphere" }, {}, { at: { $geoWithin: { $centerSphere: [[10, 5], 0.001] } } }, 1],
      [{ "more.$**": 1 }, {}, { "more.field1": { $gt: 8 } }, 8],
      [{ name: 1 }, { collation: { locale: "en", strength: 1 } }, { name: "cafe 3" }, 1],
      [{ closes: 1 }, { sparse: true, expireAfterSeconds: 60 }, { closes: { $exists: true } }, 8],
      [{ name: -1 }, { partialFilterExpression: { _id: { $gte: 30 } } }, { _id: { $gte: 30 }, name: /^C/ }, 5],
    ],
  },
  capped: { options: { capped: true, size: 4096, max: 5 }, documents: numbered(5, () => ({})) },
  validated: {
    options: {
      validator: { n: { $type: "int" } },
      collation: { locale: "fr" },
      changeStreamPreAndPostImages: { enabled: true },
    },
    documents: numbered(2, (n) => ({ n })),
  },
  hashed: { shardKey: { _id: "hashed" }, documents: numbered(1500, (n) => ({ n })) },
  /** A transaction that is decided, but still prepared on both shards, brings the first and the last to 11. */
  ranged: {
    shardKey: { _id: 1 },
    documents: numbered(20, () => ({ balance: 10 })),
    recovered: numbered(20, (n) => ({ balance: n % 19 === 0 ? 11 : 10 })),
  },
  /** It is written after the last checkpoint, and so is in the journal alone. */
  journaled: { documents: numbered(3, (n) => ({ n })) },
};
