// Long index scans that go over to a bitmap: the same answers and the same counts, also when a write comes between slices.
import { expect, onTestFinished, test, vi } from "vitest";
import { Scan } from "../../../bindings/engine/scan.ts";
import { Cluster, type Plain, range } from "../../cluster/router/cluster.ts";

const COUNT = 9000;
const DOCUMENTS = range(COUNT).map((_id) => ({
  _id,
  scattered: (_id * 7919) % COUNT,
  rising: _id,
  // A third of the records is dense enough for columns, and the rest is not.
  kind: _id < COUNT / 3 || _id % 50 === 0 ? "wanted" : "other",
  tags: [_id % 5, _id % 7],
  size: _id % 11,
}));
const TOTALS = { $group: { _id: null, n: { $sum: 1 }, ids: { $sum: "$_id" }, sizes: { $sum: "$size" } } };

async function open(): Promise<Cluster> {
  const cluster = await Cluster.open({});
  const indexes = ["scattered", "rising", "kind", "tags"].map((name) => ({ name, key: { [name]: 1 } }));
  await cluster.run({ insert: "items", documents: DOCUMENTS });
  await cluster.run({ createIndexes: "items", indexes });
  return cluster;
}

function aggregate(cluster: Cluster, pipeline: Plain[], options: Plain = {}): Promise<Plain[]> {
  return cluster.all({ aggregate: "items", pipeline, cursor: {}, ...options });
}

function totalsOf(documents: typeof DOCUMENTS): Plain[] {
  const sum = (field: "_id" | "size") => documents.reduce((total, document) => total + document[field], 0);
  return [{ _id: null, n: documents.length, ids: sum("_id"), sizes: sum("size") }];
}

async function statsOf(cluster: Cluster, pipeline: Plain[]): Promise<Plain> {
  const explained = await cluster.run({
    explain: { aggregate: "items", pipeline, cursor: {} },
    verbosity: "executionStats",
  });
  return explained.executionStats ?? explained.stages[0].$cursor.executionStats;
}

const FILTERS: [string, Plain, (document: (typeof DOCUMENTS)[number]) => boolean][] = [
  ["a scattered range", { scattered: { $gte: 1000 } }, ({ scattered }) => scattered >= 1000],
  ["one value", { kind: "wanted" }, ({ kind }) => kind === "wanted"],
  ["a multikey list", { tags: { $in: [1, 2] } }, ({ tags }) => tags.includes(1) || tags.includes(2)],
  ["a further condition", { rising: { $lt: 7000 }, size: { $gt: 3 } }, ({ rising, size }) => rising < 7000 && size > 3],
  [
    "two indexes",
    { $or: [{ scattered: { $lt: 3000 } }, { rising: { $gt: 5000 } }] },
    ({ scattered, rising }) => scattered < 3000 || rising > 5000,
  ],
];

test.each(FILTERS)("a group over %s runs on columns", async (_, $match, matches) => {
  const cluster = await open();
  const expected = totalsOf(DOCUMENTS.filter(matches));
  expect(await aggregate(cluster, [{ $match }, TOTALS])).toEqual(expected);
  expect(await aggregate(cluster, [{ $match }, { $replaceWith: "$$ROOT" }, TOTALS])).toEqual(expected);
  expect(await cluster.run({ count: "items", query: $match })).toMatchObject({ n: expected[0].n });
  const [stats, plain] = [await statsOf(cluster, [{ $match }, TOTALS]), await statsOf(cluster, [{ $match }])];
  expect(stats.engine.docsOnColumns).toBeGreaterThan(2000);
  expect([stats.totalKeysExamined, stats.totalDocsExamined]).toEqual([
    plain.totalKeysExamined,
    plain.totalDocsExamined,
  ]);
});

test.each([
  ["scattered", false],
  ["rising", true],
] as const)("a group that keeps the order has that of the index on %s", async (field, usesColumns) => {
  const cluster = await open();
  const pipeline = [{ $match: { [field]: { $gte: 100 } } }, { $group: { _id: null, ids: { $push: "$_id" } } }];
  const ordered = DOCUMENTS.filter((each) => each[field] >= 100).sort((left, right) => left[field] - right[field]);
  expect(await aggregate(cluster, pipeline)).toEqual([{ _id: null, ids: ordered.map(({ _id }) => _id) }]);
  const { engine, totalKeysExamined } = await statsOf(cluster, pipeline);
  expect([engine.docsOnColumns > 0, totalKeysExamined]).toEqual([usesColumns, ordered.length]);
});

test("under a collation, a group has the spelling that the index gives first", async () => {
  const cluster = await open();
  const updates = [
    { q: { scattered: 5000 }, u: { $set: { word: "a" } } },
    { q: { scattered: { $gt: 5000 } }, u: { $set: { word: "A" } }, multi: true },
  ];
  await cluster.run({ update: "items", updates });
  const pipeline = [{ $match: { scattered: { $gte: 0 } } }, { $group: { _id: "$word" } }, { $sort: { _id: -1 } }];
  const groups = await aggregate(cluster, pipeline, { collation: { locale: "en", strength: 1 } });
  expect(groups).toEqual([{ _id: "a" }, { _id: null }]);
});

test.each([0, 5, 12, 16, 20, 30, 45])("a write after slice %i neither repeats nor loses a document", async (slice) => {
  const cluster = await open();
  const [deleted, moved] = [DOCUMENTS[COUNT - 1], DOCUMENTS[COUNT - 2]];
  const run = Scan.prototype.run;
  let slices = 0;
  let writing: Promise<unknown> | undefined;
  let reader: Scan | undefined;
  const spy = vi.spyOn(Scan.prototype, "run").mockImplementation(function (this: Scan, most, isSkipping) {
    reader ??= this;
    if (this !== reader) return run.call(this, most, isSkipping);
    if (slices++ === slice) {
      setImmediate(() => {
        writing = Promise.all([
          cluster.run({ delete: "items", deletes: [{ q: { _id: deleted._id }, limit: 1 }] }),
          cluster.run({ update: "items", updates: [{ q: { _id: moved._id }, u: { $set: { scattered: -1 } } }] }),
        ]);
      });
      // The reader gives way once it has held the event loop for long enough.
      for (const end = performance.now() + 10; performance.now() < end; );
    }
    return run.call(this, most, isSkipping, 200);
  });
  onTestFinished(() => spy.mockRestore());
  const found = await aggregate(cluster, [{ $match: { scattered: { $gte: 0 } } }, TOTALS]);
  expect(writing).toBeDefined();
  await writing;
  expect(found).toEqual(totalsOf(DOCUMENTS.filter((each) => each !== deleted && each !== moved)));
});
