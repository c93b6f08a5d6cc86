// Sorts, groups and windows on BSON, in memory and spilled, against the same on documents and against plain definitions.
import fc from "fast-check";
import { expect, test } from "vitest";
import { encodeBatch } from "../../core/base/batch.ts";
import { compareKeys } from "../../core/base/keys.ts";
import { DateTime, Decimal128, type Doc, doc, double, type Literal } from "../../core/base/values.ts";
import { compileAccumulatedField, parseAccumulatedField } from "../../core/query/accumulator/operators.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";
import type { QueryContext } from "../../core/query/context.ts";
import { constantOf } from "../../core/query/expression/tree.ts";
import { describePipeline } from "../../core/query/pipeline/analysis.ts";
import { compilePipeline } from "../../core/query/pipeline/compile.ts";
import { Grouping, GroupTable } from "../../core/query/pipeline/group-table.ts";
import { parsePipeline } from "../../core/query/pipeline/parse.ts";
import { drain } from "../../core/query/pipeline/source.ts";
import { splitPipeline } from "../../core/query/pipeline/split.ts";
import { ConcatSource, ListSource } from "../../core/query/rows/operators.ts";
import { DecodedRows, type RowSource } from "../../core/query/rows/rows.ts";
import { compileSort, parseSort } from "../../core/query/sort.ts";
import { checkedPipeline, MemoryEnvironment } from "./memory-environment.ts";

type Plain = { readonly [name: string]: Literal };

interface Way {
  readonly isEncoded: boolean;
  readonly budgetBytes?: number;
  readonly isSplit?: boolean;
}

const PLAIN: Way = { isEncoded: false };
const OTHER_WAYS: Way[] = [
  { isEncoded: true },
  { isEncoded: true, budgetBytes: 600 },
  { isEncoded: false, budgetBytes: 2500 },
];
const NUMBERS: Literal[] = [0, 1, -3, double(1), 2.5, 7n, 2n ** 53n + 1n, new Decimal128("1.50"), null, undefined];
const SCALARS: Literal[] = [...NUMBERS, Number.NaN, "a", "A", "é".repeat(50), true, new DateTime(5)];
const OBJECTS: Literal[] = [{}, { x: 1, y: "b" }, { y: [3, 1], x: "B" }, { x: [] }, null, undefined];
const ODD: Literal[] = [...SCALARS, ...OBJECTS, [], [2, "a"], [[1], 0], [{ x: 2 }, { x: 0 }, 4]];
const BATCH_ROWS = 7;

const rows = fc
  .array(
    fc.record({
      key: fc.constantFrom(...SCALARS),
      small: fc.integer({ min: 0, max: 2 }),
      number: fc.constantFrom(...NUMBERS),
      object: fc.constantFrom(...OBJECTS),
      odd: fc.constantFrom(...ODD),
    }),
    { maxLength: 60, size: "max" },
  )
  .map((list) => list.map((fields, _id) => doc({ _id, ...fields })));
const contexts = fc.constantFrom<QueryContext>({}, { collator: makeCollator(doc({ locale: "en", strength: 2 })) });

function sourceOf(documents: Doc[], isEncoded: boolean): RowSource {
  const sources: RowSource[] = [];
  for (let at = 0; at < documents.length; at += BATCH_ROWS) {
    const batch = new DecodedRows(documents.slice(at, at + BATCH_ROWS));
    sources.push(new ListSource(isEncoded ? batch.encoded() : batch));
  }
  return new ConcatSource(sources);
}

function run(
  documents: Doc[],
  specs: Plain[],
  { isEncoded, budgetBytes, isSplit }: Way,
  context: QueryContext = {},
): Promise<Doc[]> {
  const pipeline = checkedPipeline(specs.map((spec) => doc(spec)));
  const halves = splitPipeline(pipeline, context.collator !== undefined);
  const stages = isSplit ? [...halves.shardPart, ...halves.mergePart] : pipeline;
  return drain(
    compilePipeline(stages, context)(sourceOf(documents, isEncoded), new MemoryEnvironment({ budgetBytes })),
  );
}

function expectIdentical(actual: Doc[], expected: Doc[]): void {
  if (encodeBatch(actual).bytes.equals(encodeBatch(expected).bytes)) return;
  expect(actual).toEqual(expected);
  expect.unreachable("the types or the order of fields differ");
}

test.each<Plain>([{ key: 1 }, { odd: -1, key: 1 }, { "odd.x": 1 }, { "object.x": -1, small: 1 }, { "odd.0": 1 }])(
  "a sort by %j is a stable sort by each document's key",
  (spec) => {
    const property = fc.asyncProperty(rows, contexts, fc.constantFrom(2, 1000), async (documents, context, limit) => {
      const { key } = compileSort(parseSort(doc(spec)), context);
      const expected = documents.toSorted((left, right) => compareKeys(key(left), key(right))).slice(0, limit);
      for (const way of [PLAIN, ...OTHER_WAYS]) {
        expectIdentical(await run(documents, [{ $sort: spec }, { $limit: limit }], way, context), expected);
      }
    });
    return fc.assert(property, { seed: 1, numRuns: 12 });
  },
);

const KEEPING: Plain = {
  first: { $first: "$$ROOT" },
  last: { $last: "$odd" },
  all: { $push: "$odd" },
  whole: { $push: "$$ROOT" },
  joined: { $concatArrays: { $cond: [{ $isArray: "$odd" }, "$odd", []] } },
  merged: { $mergeObjects: "$object" },
  firstTwo: { $firstN: { input: "$object", n: 2 } },
  lastTwo: { $lastN: { input: "$$ROOT", n: 2 } },
  top: { $topN: { sortBy: { "odd.x": 1, key: -1 }, output: ["$odd", "$$ROOT"], n: 2 } },
  bottom: { $bottom: { sortBy: { odd: 1 }, output: "$object" } },
  most: { $maxN: { input: "$key", n: 3 } },
  set: { $addToSet: "$odd" },
};

test.each<[string, Plain[]]>([
  ["$group", [{ $group: { _id: { key: "$key", small: "$small" }, ...KEEPING } }, { $sort: { "first._id": 1 } }]],
  ["$group of few", [{ $group: { _id: "$small", ...KEEPING } }, { $sort: { _id: 1 } }]],
  ["$bucketAuto", [{ $bucketAuto: { groupBy: "$odd", buckets: 4, output: KEEPING } }]],
  ["$bucketAuto by a series", [{ $bucketAuto: { groupBy: "$_id", buckets: 5, granularity: "R5" } }]],
  [
    "$densify",
    [{ $densify: { field: "small", partitionByFields: ["object.x"], range: { step: 0.5, bounds: "full" } } }],
  ],
  ["$fill", [{ $fill: { partitionBy: "$small", sortBy: { _id: 1 }, output: { odd: { method: "locf" } } } }]],
  [
    "$setWindowFields",
    [
      {
        $setWindowFields: {
          partitionBy: "$small",
          sortBy: { odd: 1 },
          output: {
            "odd.rank": { $rank: {} },
            key: { $shift: { output: "$$ROOT", by: 1 } },
            "object.x": { $shift: { output: { $type: "$key" }, by: -2, default: 0 } },
          },
        },
      },
    ],
  ],
])("%s gives the same on bytes, and when it spills", (name, specs) => {
  const ways = name.startsWith("$group")
    ? [...OTHER_WAYS, { isEncoded: true, budgetBytes: 3000, isSplit: true }]
    : OTHER_WAYS;
  const property = fc.asyncProperty(rows, contexts, async (documents, context) => {
    const expected = await run(documents, specs, PLAIN, context);
    for (const way of ways) expectIdentical(await run(documents, specs, way, context), expected);
  });
  return fc.assert(property, { seed: 2, numRuns: 10 });
});

test("a window's result is that of a group of the rows in it", () => {
  const outputs: Record<string, Plain> = {
    total: { $sum: "$small" },
    mean: { $avg: "$small" },
    least: { $min: "$odd" },
    last: { $last: "$$ROOT" },
    all: { $push: "$odd" },
    top: { $topN: { sortBy: { odd: -1 }, output: "$_id", n: 2 } },
  };
  const bounds = fc.tuple(fc.integer({ min: -25, max: 0 }), fc.integer({ min: 0, max: 5 }));
  const property = fc.asyncProperty(
    rows,
    bounds,
    fc.constantFrom("documents", "range"),
    async (documents, [lower, upper], by) => {
      const windowed = Object.entries(outputs).map(([name, call]) => [
        name,
        { ...call, window: { [by]: [lower, upper] } },
      ]);
      const specs = [
        { $setWindowFields: { sortBy: { _id: 1 }, output: Object.fromEntries(windowed) } },
        { $unset: ["_id", "key", "small", "number", "object", "odd"] },
      ];
      const groups = documents.map((_, i) =>
        run(
          documents.slice(Math.max(0, i + lower), i + upper + 1),
          [{ $group: { _id: 0, ...outputs } }, { $unset: "_id" }],
          PLAIN,
        ),
      );
      const expected = (await Promise.all(groups)).flat();
      for (const way of [PLAIN, ...OTHER_WAYS]) expectIdentical(await run(documents, specs, way), expected);
    },
  );
  return fc.assert(property, { seed: 3, numRuns: 8 });
});

test("$shift does not evaluate a row that nothing is shifted from", async () => {
  const documents = [0, 1, 2].map((_id) => doc({ _id }));
  const output = { inverse: { $shift: { output: { $divide: [1, "$_id"] }, by: 1 } } };
  const found = await run(documents, [{ $setWindowFields: { sortBy: { _id: 1 }, output } }], { isEncoded: true });
  expect(found.map((row) => row.get("inverse"))).toEqual([double(1), 0.5, null]);
});

test.each([false, true])("a window's nested output enters an array (encoded: %s)", async (isEncoded) => {
  const documents = [[1, { a: 1 }, [{ b: 1 }]], [], 5].map((x) => doc({ x }));
  const found = await run(documents, [{ $setWindowFields: { output: { "x.n": { $count: {} } } } }], { isEncoded });
  const expected: Literal[] = [[{ n: 3 }, { a: 1, n: 3 }, [{ b: 1, n: 3 }]], [], { n: 3 }];
  expect(found).toEqual(expected.map((x) => doc({ x })));
});

test("a group counts the objects that were built beside the one that it keeps", () => {
  const field = parseAccumulatedField("first", doc({ $first: { id: "$_id", text: "x".repeat(1000) } }));
  const table = new GroupTable(new Grouping(constantOf(null), [compileAccumulatedField(field, {})], {}));
  Array.from(table.add(new DecodedRows(Array.from({ length: 500 }, (_, _id) => doc({ _id }))).encoded()));
  expect(table.pinnedBytes).toBeGreaterThan(400_000);
});

test("a group keeps its values when it lets go of the batches that they came in", async () => {
  const padding = "x".repeat(100_000);
  const documents = Array.from({ length: 120 }, (_, _id) =>
    doc({ _id, object: { [`k${_id % 3}`]: `v${_id}` }, odd: [_id], padding }),
  );
  const { whole, first, lastTwo, top, ...small } = KEEPING;
  const specs = [{ $group: { _id: null, ...small } }];
  expectIdentical(await run(documents, specs, { isEncoded: true }), await run(documents, specs, PLAIN));
});

test.each<[Literal, Plain[], number | undefined]>([
  ["$$ROOT", [{ $project: { some: { $slice: ["$all", 2] }, one: { $first: "$all" } } }], 2],
  [{ key: "$key" }, [{ $set: { all: { $slice: ["$all", 1, 2] } } }], 3],
  ["$$ROOT", [{ $set: { one: { $arrayElemAt: ["$all", 3] } } }, { $project: { one: 1 } }], 4],
  ["$key", [{ $project: { some: { $slice: ["$all", 2] } } }], undefined],
  ["$$ROOT", [{ $project: { some: { $slice: ["$all", -2] } } }], undefined],
  ["$$ROOT", [{ $project: { some: { $slice: ["$all", 2] }, size: { $size: "$all" } } }], undefined],
  ["$$ROOT", [{ $set: { some: { $slice: ["$all", 2] } } }], undefined],
])("pushing %j before %j keeps %s items", async (input, later, n) => {
  const specs = [{ $group: { _id: "$small", all: { $push: input } } }, ...later];
  const [shown] = describePipeline(checkedPipeline(specs.map((spec) => doc(spec))));
  expect(shown).toEqual(doc({ $group: { _id: "$small", all: n ? { $firstN: { input, n } } : { $push: input } } }));
  const [documents] = fc.sample(
    rows.filter(({ length }) => length > 30),
    { seed: 1, numRuns: 1 },
  );
  const asWritten = compilePipeline(parsePipeline(specs.map((spec) => doc(spec))), {});
  const expected = await drain(asWritten(sourceOf(documents, false), new MemoryEnvironment()));
  expectIdentical(await run(documents, specs, { isEncoded: true }), expected);
});
