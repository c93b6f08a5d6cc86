// Skip scans, distinct scans and covered reads: each gives a collection scan's answer, and reads no more than it must.
import { Binary, BSONRegExp, Code, Decimal128, Long, MaxKey, MinKey, ObjectId, Timestamp } from "bson";
import { expect, test } from "vitest";
import { compareValues } from "../../../core/base/compare.ts";
import type { Value } from "../../../core/base/values.ts";
import { Cluster, type Plain, range, toDoc } from "../../cluster/router/cluster.ts";
import { Random } from "../../fuzz/random.mjs";

const SEEDS = Number(process.env.INDEX_SEEDS ?? 14);
const NATURAL = { $natural: 1 };
const PATHS = ["a", "o.b", "o.c"];
const LONG_TEXT = "x".repeat(1100);
/** Each kind of key, with no two values equal. */
const VALUES: readonly unknown[] = [
  ...[0, 1, -2, 2.5, Number.NaN, Long.fromString("-9007199254740993"), 2 ** 70],
  ...["0.1", "-0.1", "9007199254740993.5"].map((text) => new Decimal128(text)),
  ...["", "a", "a\0b", `${LONG_TEXT}a`, `${LONG_TEXT}b`, null, true, new Date(5), new MinKey(), new MaxKey()],
  ...[{}, { k: [1, "z"], l: { m: null } }, new Binary(Buffer.from([0, 255, 0])), new ObjectId("ff".repeat(12))],
  ...[new Timestamp({ t: 1, i: 255 }), new Code("f"), new Code("g", { x: 1 }), { r: new BSONRegExp("a", "i") }],
];

const toValue = (plain: unknown): Value => toDoc({ plain }).get("plain") as Value;
const inOrder = (list: readonly unknown[]): Value[] => list.map(toValue).sort(compareValues);

async function openWith(documents: Plain[], ...indexes: Plain[]): Promise<Cluster> {
  const cluster = await Cluster.open({});
  await cluster.run({ insert: "items", documents });
  await cluster.run({ createIndexes: "items", indexes: indexes.map((each, at) => ({ name: `i${at}`, ...each })) });
  return cluster;
}

class Case {
  readonly values: unknown[];
  readonly key: Plain;
  readonly documents: Plain[];

  constructor(readonly random: Random) {
    this.values = [null, ...random.list(2, 6, () => random.pick(VALUES))];
    this.key = Object.fromEntries(PATHS.map((path) => [path, random.pick([1, -1])]));
    const arrayPath = random.pick([undefined, undefined, ...PATHS]);
    const fieldAt = (path: string): Plain => {
      const value = path === arrayPath && random.chance(0.5) ? random.list(0, 3, () => this.value()) : this.value();
      return random.chance(0.85) ? { [path.slice(-1)]: value } : {};
    };
    this.documents = range(150).map((_id) => ({
      _id,
      ...fieldAt("a"),
      o: random.chance(0.95) ? { ...fieldAt("o.b"), ...fieldAt("o.c") } : 7,
      z: _id % 3,
    }));
  }

  value(): unknown {
    return this.random.pick(this.values);
  }

  /** Returns a maker of filters that differ only in their values, so that all but the first may take a generic plan. */
  filterShape(): () => Plain {
    const { random } = this;
    const operators = [[], [], ["$eq"], ["$gt"], ["$lte"], ["$gte", "$lt"], ["$ne"], ["$in"]];
    const tests = PATHS.map((path): [string, string[]] => [path, random.pick(operators)]);
    const other = random.chance(0.25) ? { z: 1 } : {};
    const operand = (operator: string): unknown => (operator === "$in" ? [this.value(), this.value()] : this.value());
    const conditions = (names: string[]): Plain => Object.fromEntries(names.map((name) => [name, operand(name)]));
    return () => ({
      ...Object.fromEntries(tests.flatMap(([path, names]) => (names.length > 0 ? [[path, conditions(names)]] : []))),
      ...other,
    });
  }

  /** Returns stages whose answer does not depend on how ties are settled. */
  grouping(): Plain[] {
    const { random } = this;
    const [_id, by] = random.pick([
      [null, "a"],
      ["$a", "o.b"],
      ["$o.b", "o.c"],
      [{ a: "$a", b: "$o.b" }, "o.c"],
    ]);
    const sortBy = { [by]: random.pick([1, -1]) };
    const output = `$${by}`;
    const ends = (first: Plain, last: Plain): Plain => random.pick([{ first }, { last }, { first, last }]);
    const sort = { $sort: { ...(by === "o.b" && { a: sortBy[by] * this.key.a * this.key[by] }), ...sortBy } };
    return random.pick([
      [{ $group: { _id } }],
      [{ $group: { _id, count: { $sum: 1 } } }],
      [{ $group: { _id, ...ends({ $min: output }, { $max: output }) } }],
      [{ $group: { _id, ...ends({ $top: { sortBy, output } }, { $bottom: { sortBy, output } }) } }],
      [sort, { $group: { _id, ...ends({ $first: output }, { $last: output }) } }],
    ]);
  }
}

test("an index gives the answers of a collection scan, for every kind of key and in both directions", async () => {
  const stages: string[] = [];
  for (const seed of range(SEEDS)) {
    const made = new Case(new Random(seed));
    const { random, key } = made;
    const hasArrays = JSON.stringify(made.documents).includes("[]");
    const cluster = await openWith(made.documents, { key, sparse: seed % 6 === 5 });
    const answerOf = async (command: Plain): Promise<Value[]> => {
      if (command.find || command.aggregate) return inOrder(await cluster.all(command));
      const { n, values = [n] } = await cluster.run(command);
      return inOrder(values);
    };
    for (const _ of range(8)) {
      const filterOf = made.filterShape();
      const sort = { a: random.pick([1, -1]) };
      const path = random.pick(PATHS);
      const grouping = hasArrays ? [{ $group: { _id: `$${path}` } }] : made.grouping();
      for (const filter of [filterOf(), filterOf()]) {
        const commands: Plain[] = [
          { find: "items", filter, sort, projection: { _id: 1 }, batchSize: 3 },
          { count: "items", query: filter },
          { distinct: "items", key: path, query: filter },
          { aggregate: "items", pipeline: [{ $match: filter }, ...grouping], cursor: {} },
        ];
        for (const command of commands) {
          const expected = await answerOf({ ...command, hint: NATURAL });
          expect(await answerOf(command), JSON.stringify({ seed, key, command })).toEqual(expected);
        }
      }
      const explain = { aggregate: "items", pipeline: [{ $match: filterOf() }, ...grouping], cursor: {} };
      stages.push(JSON.stringify(await cluster.run({ explain, verbosity: "queryPlanner" })));
    }
  }
  expect(stages.filter((text) => text.includes("DISTINCT_SCAN")).length).toBeGreaterThan(SEEDS);
}, 600_000);

const DOCUMENTS = range(3000).map((_id) => ({
  _id,
  a: _id % 10,
  o: { b: _id % 100, c: _id },
  t: [_id % 4, 9],
  z: _id % 7,
}));
const INDEXES = [{ key: { a: 1, "o.b": -1, "o.c": 1 } }, { key: { t: 1 } }];
const aggregate = (...pipeline: Plain[]): Plain => ({ aggregate: "items", pipeline, cursor: {} });

/** Returns the stages from the top down, and the keys and the documents that they examined. */
async function workOf(cluster: Cluster, command: Plain): Promise<[string, number, number]> {
  const reply = await cluster.run({ explain: command });
  const { executionStages, totalKeysExamined, totalDocsExamined } = (reply.stages?.[0].$cursor ?? reply).executionStats;
  const names: string[] = [];
  for (let node = executionStages; node; node = node.inputStage) names.push(node.stage);
  return [names.join(" "), totalKeysExamined, totalDocsExamined];
}

test("each read examines no more than it must", async () => {
  const cluster = await openWith(DOCUMENTS, ...INDEXES);
  const sort = { $sort: { a: 1, "o.b": -1 } };
  const cases: [Plain, string, number, number][] = [
    [{ distinct: "items", key: "a" }, "DISTINCT_SCAN", 10, 0],
    [{ distinct: "items", key: "o.b", query: { a: { $gt: 7 } } }, "DISTINCT_SCAN", 20, 0],
    [{ distinct: "items", key: "o.b" }, "COLLSCAN", 0, 3000],
    [{ distinct: "items", key: "t", query: { t: 1 } }, "FETCH IXSCAN", 750, 750],
    [aggregate({ $group: { _id: "$a" } }), "DISTINCT_SCAN", 10, 0],
    [aggregate(sort, { $group: { _id: "$a", first: { $first: "$$ROOT" } } }), "FETCH DISTINCT_SCAN", 10, 10],
    [aggregate(sort, { $group: { _id: "$a", last: { $last: "$o.c" } } }), "DISTINCT_SCAN", 20, 0],
    [aggregate({ $group: { _id: "$a", most: { $max: "$o.b" } } }), "DISTINCT_SCAN", 10, 0],
    [aggregate({ $group: { _id: null, least: { $min: "$a" }, most: { $max: "$a" } } }), "DISTINCT_SCAN", 2, 0],
    [aggregate(sort, { $limit: 5 }, { $group: { _id: "$a" } }), "LIMIT IXSCAN", 5, 0],
    [aggregate({ $match: { a: 3 } }, { $group: { _id: "$o.b", sum: { $sum: "$o.c" } } }), "IXSCAN", 300, 0],
    [aggregate({ $match: { a: { $gt: 3 } } }, { $count: "n" }), "COUNT_SCAN", 1800, 0],
    [{ count: "items", query: { a: { $gt: 7 }, "o.b": { $gt: 90 } } }, "COUNT IXSCAN", 62, 0],
    [{ find: "items", filter: { a: { $gt: 7 }, "o.b": 48 } }, "FETCH IXSCAN", 34, 30],
    [{ find: "items", filter: { a: 3 }, projection: { _id: 0, "o.c": 1 } }, "PROJECTION_DEFAULT IXSCAN", 300, 0],
  ];
  for (const [command, ...work] of cases) expect(await workOf(cluster, command), JSON.stringify(command)).toEqual(work);
});

test("many missing values are passed over where that is right, and otherwise left to a collection scan", async () => {
  const cluster = await openWith(
    [...DOCUMENTS, { x: 5, y: 5 }, { y: null, _id: -1 }],
    { key: { x: -1 } },
    { key: { z: 1, y: 1 } },
  );
  const least = aggregate({ $group: { _id: null, least: { $min: "$x" } } });
  expect(await cluster.all(least)).toEqual([{ _id: null, least: 5 }]);
  expect(await workOf(cluster, least)).toEqual(["DISTINCT_SCAN", 2, 1]);
  expect(await workOf(cluster, { distinct: "items", key: "x" })).toEqual(["COLLSCAN", 0, 3002]);
  expect((await cluster.run({ distinct: "items", key: "y", query: { z: null } })).values).toEqual([null, 5]);
});

test("a skip passes whole leaves and stops at the right entry, in both directions", async () => {
  const cluster = await openWith(DOCUMENTS, ...INDEXES);
  const ascending = DOCUMENTS.toSorted((left, right) => left.a - right.a || right.o.b - left.o.b);
  for (const [filter, matches] of [
    [{}, ascending],
    [{ a: { $gt: 1 }, "o.b": { $lt: 60 } }, ascending.filter(({ a, o }) => a > 1 && o.b < 60)],
  ] as const) {
    for (const skip of [1, 700, 1439, 1440]) {
      const page = (a: number): Promise<Plain[]> => cluster.all({ find: "items", filter, sort: { a }, skip, limit: 2 });
      expect(await page(1)).toEqual(matches.slice(skip, skip + 2));
      expect(await page(-1)).toEqual(matches.toReversed().slice(skip, skip + 2));
    }
  }
  expect(await cluster.all({ find: "items", skip: 2998 })).toEqual(DOCUMENTS.slice(2998));
});

test("a covered projection of nested paths shows a missing field as null, from a key or from a record", async () => {
  const documents = [{ o: { c: 2, b: 1 } }, { o: { b: new Decimal128("2") } }, { o: { b: 3 } }];
  const cluster = await openWith(documents, { key: { "o.b": 1, "o.c": -1 } });
  const found = await cluster.all({
    find: "items",
    filter: { "o.b": { $gt: 0 } },
    projection: { _id: 0, "o.c": 1, "o.b": 1 },
  });
  expect(JSON.stringify(found.map(({ o }) => o))).toBe(
    '[{"b":1,"c":2},{"b":{"$numberDecimal":"2"},"c":null},{"b":3,"c":null}]',
  );
});

test("a distinct scan takes a partial, collated or hashed index only where that has its groups", async () => {
  const collation = { locale: "en", strength: 1 };
  const cluster = await openWith(
    ["x", "X", "y"].map((text, z) => ({ p: text, c: text, h: text, z })),
    { key: { p: 1 }, partialFilterExpression: { z: { $gt: 0 } } },
    { key: { c: 1 }, collation },
    { key: { h: "hashed" } },
  );
  const cases: [Plain, string, string[]][] = [
    [{ key: "p" }, "COLLSCAN", ["X", "x", "y"]],
    [{ key: "p", query: { z: { $gt: 0 } } }, "FETCH DISTINCT_SCAN", ["X", "y"]],
    [{ key: "c" }, "COLLSCAN", ["X", "x", "y"]],
    [{ key: "c", collation }, "FETCH DISTINCT_SCAN", ["x", "y"]],
    [{ key: "h" }, "COLLSCAN", ["X", "x", "y"]],
  ];
  for (const [options, stages, values] of cases) {
    const command = { distinct: "items", ...options };
    expect((await cluster.run(command)).values).toEqual(values);
    expect((await workOf(cluster, command))[0].replace("FETCH ", "")).toBe(stages.replace("FETCH ", ""));
  }
});
