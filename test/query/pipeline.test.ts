import { describe, expect, it } from "vitest";
import { DatabaseError } from "../../core/base/errors.ts";
import { formatValue } from "../../core/base/format.ts";
import { type Doc, doc, double, type Literal } from "../../core/base/values.ts";
import { attachMetadata, getMetadata, setMetadata } from "../../core/query/annotations.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import {
  collectionsNamedBy,
  describePipeline,
  inputPaths,
  outermostPaths,
} from "../../core/query/pipeline/analysis.ts";
import { compileUpdateStages } from "../../core/query/pipeline/compile.ts";
import { optimize } from "../../core/query/pipeline/optimize.ts";
import { parsePipeline, parseUpdateStages } from "../../core/query/pipeline/parse.ts";
import { drain, sourceOf } from "../../core/query/pipeline/source.ts";
import { splitPipeline } from "../../core/query/pipeline/split.ts";
import { DecodedRows, type RowSource } from "../../core/query/rows/rows.ts";
import { pack, unpack } from "../../core/replication/threads/parcel.ts";
import { planPipeline } from "../../core/shard/read/pipeline-plan.ts";
import { checkedPipeline, MemoryEnvironment, type MemorySettings, runPipeline } from "./memory-environment.ts";

type Plain = { readonly [name: string]: Literal };

const docs = (items: Plain[]): Doc[] => items.map((item) => doc(item));
const parse = (specs: Plain[]) => checkedPipeline(docs(specs));
const optimized = (specs: Plain[]) => describePipeline(parse(specs));
const numbered = (count: number, make: (i: number) => Plain): Plain[] =>
  Array.from({ length: count }, (_, i) => make(i));

function environmentOf(collections: Record<string, Plain[]>, settings?: MemorySettings): MemoryEnvironment {
  const environment = new MemoryEnvironment(settings);
  for (const [name, items] of Object.entries(collections)) environment.collections.set(`test.${name}`, docs(items));
  return environment;
}

function aggregate(environment: MemoryEnvironment, specs: Plain[]): Promise<Doc[]> {
  return drain(environment.aggregate("test.c", parsePipeline(docs(specs))));
}

function expectSame(actual: Doc[] | undefined, expected: Plain[]): void {
  expect(actual).toEqual(docs(expected));
  expect(actual?.map(formatValue)).toEqual(docs(expected).map(formatValue));
}

/** Never ends, and tells whether it was closed. */
function endless(): RowSource & { closed: boolean } {
  return {
    closed: false,
    isDone: false,
    next: () => new DecodedRows(docs(numbered(100, (i) => ({ a: i })))),
    close() {
      this.closed = true;
    },
  };
}

const SALES = [
  { _id: 1, shop: "a", n: 4, tags: ["x", "y"], boss: null },
  { _id: 2, shop: "b", n: 1, tags: [], boss: 1 },
  { _id: 3, shop: "a", n: 2, tags: "x", boss: 2 },
  { _id: 4, shop: "b", n: 9 },
];
const byShop = (r: Plain): Plain[] => [{ $group: { _id: "$shop", r } }, { $sort: { _id: 1 } }];
const windowed = (r: Plain): Plain[] => [{ $setWindowFields: { sortBy: { n: 1 }, output: { r } } }];
const joinedIds = { $set: { r: "$r._id" } };

const RESULTS: [name: string, pipeline: Plain[], valuesOfR: Literal[]][] = [
  ["$sum", byShop({ $sum: "$n" }), [6, 10]],
  ["$avg", byShop({ $avg: "$n" }), [double(3), double(5)]],
  ["$stdDevPop", byShop({ $stdDevPop: "$n" }), [double(1), double(4)]],
  ["$last of a missing field", byShop({ $last: "$boss" }), [2, null]],
  ["$push", byShop({ $push: "$boss" }), [[null, 2], [1]]],
  ["$minN", byShop({ $minN: { input: "$boss", n: 2 } }), [[2], [1]]],
  ["$bottom", byShop({ $bottom: { sortBy: { n: 1 }, output: "$_id" } }), [1, 4]],
  ["$median", byShop({ $median: { input: "$n", method: "approximate" } }), [double(2), double(1)]],
  ["$count", [{ $match: { n: { $gt: 1 } } }, { $count: "r" }], [3]],
  ["a page", [{ $sort: { n: -1 } }, { $set: { r: "$n" } }, { $skip: 1 }, { $limit: 2 }], [4, 2]],
  ["a skip past a limit", [{ $limit: 2 }, { $skip: 2 }], []],
  ["$unwind", [{ $unwind: { path: "$tags", includeArrayIndex: "r" } }], [0n, 1n, null]],
  ["$rank", windowed({ $rank: {} }), [1, 2, 3, 4]],
  ["a range window", windowed({ $sum: "$n", window: { range: [-2, 0] } }), [1, 3, 6, 9]],
  ["$shift", windowed({ $shift: { output: "$n", by: 1, default: 0 } }), [2, 4, 9, 0]],
  [
    "$fill",
    [{ $fill: { sortBy: { _id: 1 }, output: { boss: { method: "locf" } } } }, { $set: { r: "$boss" } }],
    [null, 1, 2, 2],
  ],
  [
    "$densify",
    [{ $densify: { field: "n", range: { step: 3, bounds: "full" } } }, { $set: { r: "$n" } }],
    [1, 2, 4, 7, 9],
  ],
  [
    "$bucket",
    [{ $bucket: { groupBy: "$n", boundaries: [0, 5], default: "z", output: { r: { $count: {} } } } }],
    [3, 1],
  ],
  ["$bucketAuto", [{ $bucketAuto: { groupBy: "$n", buckets: 2, output: { r: { $sum: "$n" } } } }], [3, 13]],
  [
    "$lookup",
    [{ $lookup: { from: "c", localField: "tags", foreignField: "tags", as: "r" } }, joinedIds],
    [[1, 3], [4], [1, 3], [4]],
  ],
  [
    "$graphLookup",
    [
      { $graphLookup: { from: "c", startWith: "$boss", connectFromField: "boss", connectToField: "_id", as: "r" } },
      joinedIds,
    ],
    [[], [1], [2, 1], []],
  ],
  ["$facet", [{ $facet: { r: [{ $count: "n" }], other: [{ $limit: 1 }] } }], [[{ n: 4 }]]],
  ["$unionWith", [{ $unionWith: { pipeline: [{ $documents: [{ n: 5 }] }] } }, { $set: { r: "$n" } }], [4, 1, 2, 9, 5]],
  ["$sample", [{ $sample: { size: 3 } }, { $group: { _id: "$_id" } }, { $count: "r" }], [3]],
];

describe.each<[string, MemorySettings]>([
  ["whole", {}],
  ["split", { shards: 3 }],
  ["split and spilling", { shards: 2, budgetBytes: 1 }],
])("a pipeline run %s", (_, settings) => {
  it.each(RESULTS)("answers %s", async (_name, specs, values) => {
    const found = await aggregate(environmentOf({ c: SALES }, settings), [...specs, { $project: { _id: 0, r: 1 } }]);
    expectSame(
      found,
      values.map((r) => ({ r })),
    );
  });

  it("groups equal numbers of any type, and strings by collation", async () => {
    const c = [1, 1n, double(1), "a", "A", { x: 1 }, { x: 1n }].map((k) => ({ k }));
    const collator = makeCollator(doc({ locale: "en", strength: 2 }));
    const found = await aggregate(environmentOf({ c }, { ...settings, collator }), [{ $sortByCount: "$k" }]);
    expect(found.map((group) => group.get("count"))).toEqual([3, 2, 2]);
  });

  it("slides a wide window", async () => {
    const c = numbered(200, (n) => ({ n, v: (n * 37) % 101 }));
    const found = await aggregate(
      environmentOf({ c }, settings),
      windowed({ $max: "$v", window: { documents: [-20, 5] } }),
    );
    const expected = c.map((_item, i) => Math.max(...c.slice(Math.max(0, i - 20), i + 6).map(({ v }) => v as number)));
    expect(found.map((item) => item.get("r"))).toEqual(expected);
  });
});

describe("parsing", () => {
  it.each<[Plain[], number, string]>([
    [[{ $shuffle: 1 }], 40324, "$shuffle"],
    [[{ $search: {} }], 238, "$search"],
    [[{ $limit: 0 }], 15958, "$limit"],
    [[{ $group: { _id: 1, r: { $mode: 1 } } }], 15952, "$mode"],
    [[{ $unwind: { path: "$a", keep: true } }], 28811, "keep"],
    [[{ $out: "d" }, { $limit: 1 }], 40601, "$out"],
    [[{ $limit: 1 }, { $documents: [] }], 40602, "$documents"],
    [[{ $lookup: { from: "d", as: "r", pipeline: [{ $match: { $expr: "$$unset" } }] } }], 17276, "unset"],
    [[{ $facet: { r: [{ $merge: "d" }] } }], 40600, "$merge"],
  ])("refuses %j", (specs, code, word) => {
    expect(() => parse(specs)).toThrow(expect.objectContaining({ code, message: expect.stringContaining(word) }));
  });

  it("lets an update use only stages that change one document", () => {
    expectSame(
      [compileUpdateStages(parseUpdateStages(docs([{ $set: { b: "$a" } }, { $unset: "a" }])), {})(doc({ a: 1 }))],
      [{ b: 1 }],
    );
    expect(() => parseUpdateStages(docs([{ $match: {} }]))).toThrow("$match");
  });

  it("finds the collections that stages name", () => {
    const specs = docs([
      { $facet: { r: [{ $unionWith: { coll: "a", pipeline: [{ $unionWith: "b" }] } }] } },
      { $merge: { into: { db: "x", coll: "y" } } },
    ]);
    expect(collectionsNamedBy(parsePipeline(specs))).toEqual([
      { collection: "a" },
      { collection: "b" },
      { db: "x", collection: "y" },
    ]);
  });
});

describe("the optimizer", () => {
  it("moves the part of a filter that a stage leaves alone", () => {
    const specs = optimized([{ $match: { a: 1 } }, { $unwind: "$t" }, { $match: { t: 2, b: 3 } }]);
    expectSame(specs, [{ $match: { $and: [{ a: 1 }, { b: 3 }] } }, { $unwind: "$t" }, { $match: { t: 2 } }]);
  });

  it.each<Plain>([
    { $limit: 3 },
    { $set: { "a.b": 1 } },
    { $project: { b: 1 } },
    { $unset: "a.c" },
    { $replaceWith: "$b" },
  ])("keeps a filter behind %j", (stage) =>
    expectSame(optimized([stage, { $match: { a: 1 } }]), [stage, { $match: { a: 1 } }]),
  );

  it("hands a find the filter, the order, the page and the fields", () => {
    const query = planPipeline(
      parse([{ $sort: { s: 1 } }, { $match: { a: 1 } }, { $project: { p: "$q.r" } }, { $limit: 9 }, { $skip: 2 }]),
      {},
      false,
    );
    expect(query).toMatchObject({
      query: { filter: parseFilter(doc({ a: 1 })), sort: [{ path: "s", descending: false }], skip: 2, limit: 7 },
      fields: new Set(["_id", "q"]),
    });
  });

  it("pushes a sort's limit to the shards", () => {
    const { shardPart, mergeSort, mergePart } = splitPipeline(
      parse([{ $sort: { s: 1 } }, { $skip: 2 }, { $limit: 3 }]),
      false,
    );
    expectSame(describePipeline(shardPart), [{ $sort: { s: 1 } }, { $limit: 5 }]);
    expect(mergeSort?.order).toEqual([{ path: "s", descending: false }]);
    expectSame(describePipeline(mergePart), [{ $skip: 2 }, { $limit: 3 }]);
  });
});

describe("the tree", () => {
  it("moves a wide filter before a wide $set, and reads only what both need", () => {
    const fieldsOf = (prefix: string) => Object.fromEntries(Array.from({ length: 5000 }, (_, i) => [prefix + i, 1]));
    const pipeline = parse([{ $set: fieldsOf("a") }, { $match: fieldsOf("b") }, { $project: fieldsOf("a") }]);
    expect(pipeline.map(({ name }) => name)).toEqual(["$match", "$set", "$project"]);
    expect(inputPaths(pipeline.slice(1))).toEqual(new Set(["_id"]));
  });

  it.each(RESULTS)("crosses to a thread unchanged, and is optimized for good: %s", (_name, specs) => {
    const pipeline = optimize(parsePipeline(docs(specs)));
    expect(unpack(pack(pipeline, []))).toEqual(pipeline);
    expect(optimize(pipeline)).toEqual(pipeline);
  });

  it("serves any values of the variables", async () => {
    const pipeline = parsePipeline(docs([{ $bucket: { groupBy: "$n", boundaries: [0, "$$edge", 9] } }]));
    const environment = environmentOf({ c: [{ n: 1 }, { n: 5 }] });
    const idsWith = async (edge: number) =>
      (await drain(environment.aggregate("test.c", pipeline, doc({ edge })))).map((bucket) => bucket.get("_id"));
    expect([await idsWith(3), await idsWith(7)]).toEqual([[0, 3], [0]]);
    await expect(idsWith(10)).rejects.toMatchObject({ code: 40194 });
  });

  it("shares the front of a sub-pipeline that reads no variable of its $lookup", () => {
    const pipeline = [
      { $set: { key: { $literal: "$$k" } } },
      { $match: { $expr: { $and: [{ $eq: ["$$k.id", "$key"] }, { $lt: ["$n", "$$k.n"] }] } } },
    ];
    expect(parse([{ $lookup: { from: "d", as: "r", let: { k: "$k" }, pipeline } }, { $unwind: "$r" }])).toMatchObject([
      { shared: [{ name: "$set" }], on: { foreign: ["key"] }, rest: [{ name: "$match" }], unwind: { path: ["r"] } },
    ]);
  });

  it.each<[Plain[], string[] | undefined]>([
    [
      [{ $match: { "a.0.b": 1 } }, { $group: { _id: "$c.d", n: { $sum: "$c.d.e" } } }],
      ["a", "c.d"],
    ],
    [[{ $set: { a: "$b.c" } }, { $sortByCount: "$a.x" }], ["b.c"]],
    [[{ $lookup: { from: "d", localField: "k", foreignField: "f", as: "r" } }, { $sortByCount: "$r.x" }], ["k"]],
    [[{ $facet: { x: [{ $sortByCount: "$a.b" }], y: [{ $unwind: "$t" }, { $count: "n" }] } }], ["a.b", "t."]],
    [[{ $project: { _id: 0, text: { $literal: "$$ROOT" } } }], []],
    [[{ $unset: "a" }], undefined],
  ])("tells the paths that %j reads", (specs, paths) => {
    expect(outermostPaths(inputPaths(parse(specs)))?.sort()).toEqual(paths);
  });

  it.each<[Plain[], boolean, string | undefined]>([
    [[{ $match: { a: 1 } }, { $count: "n" }], true, "count"],
    [[{ $unwind: "$t" }, { $sortByCount: "$t" }], false, "groups"],
    [[{ $unwind: "$t" }, { $sortByCount: "$t" }], true, "groups"],
    [[{ $group: { _id: "$t", last: { $max: "$u" } } }], true, undefined],
    [[{ $set: { b: { $add: ["$a", 1] } } }, { $sort: { b: 1 } }, { $limit: 3 }], false, "top"],
    [[{ $unset: "a" }, { $count: "n" }], false, "count"],
    [[{ $limit: 3 }, { $count: "n" }], false, undefined],
  ])("lowers %j, collated: %s, to the engine's %s", (specs, isCollated, kind) => {
    expect(planPipeline(parse(specs), {}, isCollated).pushdown?.kind).toBe(kind);
  });
});

describe("running", () => {
  it("stops every facet at the first failure of one", async () => {
    const input = endless();
    const facets = { all: [{ $count: "n" }], bad: [{ $skip: 5000 }, { $replaceWith: "$missing" }] };
    const output = runPipeline(parse([{ $facet: facets }]), input, environmentOf({}));
    await expect(drain(output)).rejects.toMatchObject({ code: 40228 });
  });

  it("stops reading, and closes its input, at a limit", async () => {
    const input = endless();
    expect(await drain(runPipeline(parse([{ $limit: 250 }]), input, environmentOf({})))).toHaveLength(250);
    expect(input.closed).toBe(true);
  });

  it("lets timers run, and can be interrupted", async () => {
    const [input, environment] = [endless(), environmentOf({})];
    setTimeout(() => {
      environment.checkInterrupt = () => {
        throw new DatabaseError("Interrupted", "killed");
      };
    }, 20);
    await expect(
      drain(runPipeline(parse([{ $match: { a: -1 } }, { $count: "n" }]), input, environment)),
    ).rejects.toThrow("killed");
    expect(input.closed).toBe(true);
  });

  it.each<Plain>([{ $group: { _id: "$n" } }, { $sort: { n: 1 } }])("needs allowDiskUse to spill %j", async (stage) => {
    const environment = environmentOf({}, { allowDiskUse: false, budgetBytes: 100 });
    await expect(drain(runPipeline(parse([stage]), sourceOf(docs(SALES)), environment))).rejects.toMatchObject({
      code: 292,
    });
  });

  it.each<Plain>([{ $group: { _id: "$n" } }, { $sort: { n: 1 } }])(
    "needs no allowDiskUse for a lookup's %j if the matches of each document fit",
    async (stage) => {
      const c = numbered(500, (n) => ({ n }));
      const environment = environmentOf({ c }, { allowDiskUse: false, budgetBytes: 4000 });
      const $lookup = { from: "c", localField: "n", foreignField: "n", pipeline: [stage], as: "r" };
      expectSame(await aggregate(environment, [{ $lookup }, { $unwind: "$r" }, { $count: "n" }]), [{ n: 500 }]);
    },
  );

  it.each<Plain>([
    { $project: { n: 1 } },
    { $set: { m: 1 } },
    { $unwind: "$n" },
    { $redact: "$$DESCEND" },
    { $replaceWith: { $literal: { shared: true } } },
    { $lookup: { from: "d", as: "r", pipeline: [] } },
  ])("carries each document's metadata through %j", async (stage) => {
    const input = docs(SALES).map((document, textScore) => attachMetadata(document, { textScore }));
    const found = await drain(runPipeline(parse([stage]), sourceOf(input), environmentOf({})));
    expect(found.map((document) => getMetadata(document, "textScore"))).toEqual([0, 1, 2, 3]);
  });

  it("keeps metadata through a spill", async () => {
    const input = docs(SALES);
    for (const document of input) setMetadata(document, "textScore", document.get("_id") ?? null);
    const found = await drain(
      runPipeline(parse([{ $sort: { n: 1 } }]), sourceOf(input), environmentOf({}, { budgetBytes: 1 })),
    );
    expect(found.map((document) => getMetadata(document, "textScore"))).toEqual([2, 3, 1, 4]);
  });

  it.each<Plain>([
    { localField: "k", foreignField: "f" },
    { let: { k: "$k" }, pipeline: [{ $match: { $expr: { $eq: ["$f", "$$k"] } } }] },
  ])("joins by %j without a read for each document", async (join) => {
    const environment = environmentOf({ c: numbered(4000, (k) => ({ k })), d: numbered(4000, (i) => ({ f: i >> 1 })) });
    const found = await aggregate(environment, [
      { $lookup: { from: "d", as: "r", ...join } },
      { $unwind: "$r" },
      { $count: "n" },
    ]);
    expectSame(found, [{ n: 4000 }]);
    expect(environment.reads).toEqual(["test.c", "test.d", "test.d"]);
  });

  it("samples shards of unequal size fairly", async () => {
    const environment = environmentOf({ c: numbered(1000, (n) => ({ n, kept: n < 10 || n >= 500 })) }, { shards: 2 });
    const found = await aggregate(environment, [
      { $match: { kept: true } },
      { $sample: { size: 20 } },
      { $match: { n: { $lt: 10 } } },
    ]);
    expect(found.length).toBeLessThan(8);
  });
});

describe("writing", () => {
  it("leaves the target of a failed $out as it was", async () => {
    const environment = environmentOf({ c: SALES, d: [{ _id: 0 }] });
    await expect(aggregate(environment, [{ $set: { _id: "$shop" } }, { $out: "d" }])).rejects.toMatchObject({
      code: 11000,
    });
    expectSame(environment.collections.get("test.d"), [{ _id: 0 }]);
  });

  it("does not commit a $out that is closed midway", async () => {
    const environment = environmentOf({ d: [{ _id: 0 }] });
    const source = runPipeline(parse([{ $match: { a: -1 } }, { $out: "d" }]), endless(), environment);
    const running = source.next();
    setTimeout(() => source.close(), 20);
    await expect(running).rejects.toMatchObject({ codeName: "QueryPlanKilled" });
    expectSame(environment.collections.get("test.d"), [{ _id: 0 }]);
  });

  it.each<[Plain, Plain[]]>([
    [
      {},
      [
        { _id: "a", n: 2, old: true },
        { _id: "b", n: 9 },
      ],
    ],
    [{ whenMatched: "replace", whenNotMatched: "discard" }, [{ _id: "a", n: 2 }]],
    [
      { whenMatched: "keepExisting" },
      [
        { _id: "a", n: 100, old: true },
        { _id: "b", n: 1 },
      ],
    ],
    [
      { whenMatched: [{ $project: { n: { $add: ["$n", "$$new.n"] } } }] },
      [
        { _id: "a", n: 106 },
        { _id: "b", n: 10 },
      ],
    ],
  ])("merges with %j", async (options, expected) => {
    const environment = environmentOf({ c: SALES, d: [{ _id: "a", n: 100, old: true }] });
    await aggregate(environment, [{ $project: { _id: "$shop", n: 1 } }, { $merge: { into: "d", ...options } }]);
    expectSame(environment.collections.get("test.d"), expected);
  });
});
