// `$sample` at the front of a pipeline: whole, without repeats, and fair.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { open } from "../../../core/doors/index.ts";
import { Cluster, type Plain, range } from "../../cluster/router/cluster.ts";
import { Random } from "../../fuzz/random.mjs";

const DRAWS = 300;
const SIZE = 4;

beforeEach(() => {
  const random = new Random(1);
  vi.spyOn(Math, "random").mockImplementation(() => random.fraction());
});
afterEach(() => vi.restoreAllMocks());

const commandOf = (pipeline: Plain[]): Plain => ({ aggregate: "items", pipeline, cursor: {} });

/** Expects each of the ids to come about as often as any other, and no other to come. */
async function expectFair(cluster: Cluster, ids: number[], ...front: Plain[]): Promise<void> {
  const counts = new Map(ids.map((id) => [id, 0]));
  for (const _ of range(DRAWS)) {
    const drawn = (await cluster.all(commandOf([...front, { $sample: { size: SIZE } }]))).map(({ _id }) => _id);
    expect(new Set(drawn).size).toBe(SIZE);
    for (const id of drawn) counts.set(id, (counts.get(id) ?? 0) + 1);
  }
  expect([...counts.keys()]).toEqual(ids);
  const mean = (DRAWS * SIZE) / ids.length;
  const chiSquared = [...counts.values()].reduce((sum, count) => sum + (count - mean) ** 2 / mean, 0);
  expect(chiSquared).toBeLessThan(ids.length + 4 * Math.sqrt(2 * ids.length));
}

async function firstStageOf(cluster: Cluster, ...pipeline: Plain[]): Promise<[string, number]> {
  const { executionStats } = (await cluster.run({ explain: commandOf(pipeline) })).stages[0].$cursor;
  return [executionStats.executionStages.stage, executionStats.totalDocsExamined];
}

test.each<[string, number, (id: number) => boolean, string]>([
  ["no gaps", 60, () => true, "MULTI_ITERATOR"],
  ["a gap", 100, (id) => id < 5 || id >= 40, "MULTI_ITERATOR"],
  ["more gaps than records", 1000, (id) => id < 30 || id > 990, "COLLSCAN"],
])("a collection with %s", async (_name, count, stays, stage) => {
  const cluster = await Cluster.open({});
  await cluster.run({ insert: "items", documents: range(count).map((_id) => ({ _id })) });
  await cluster.run({ delete: "items", deletes: [{ q: { _id: { $nin: range(count).filter(stays) } }, limit: 0 }] });
  await expectFair(cluster, range(count).filter(stays));
  const [name, examined] = await firstStageOf(cluster, { $sample: { size: SIZE } });
  expect([name, examined === SIZE]).toEqual([stage, stage === "MULTI_ITERATOR"]);
});

test("shards of unlike sizes, with and without a filter", async () => {
  const cluster = await Cluster.open({ shards: 3 });
  await cluster.shard("items", "_id", 1, [3, 23]);
  await cluster.run({ insert: "items", documents: range(90).map((_id) => ({ _id, odd: _id % 2 })) });
  await expectFair(cluster, range(90));
  await expectFair(
    cluster,
    range(45).map((half) => 2 * half + 1),
    { $match: { odd: 1 } },
  );
  expect(await cluster.all(commandOf([{ $sample: { size: 500 } }, { $count: "n" }]))).toEqual([{ n: 90 }]);
});

test("a transaction samples its own writes, and an open cursor gives nothing that has ceased to match", async () => {
  const client = await open(":memory:", { members: 1 });
  const items = client.db("app").collection<{ _id: number; on?: boolean }>("items");
  await items.insertMany(range(100).map((_id) => ({ _id, on: true })));
  const session = client.startSession();
  session.startTransaction();
  await items.deleteMany({}, { session });
  await items.insertMany(
    range(50).map((at) => ({ _id: 100 + at })),
    { session },
  );
  const drawn = await items.aggregate([{ $sample: { size: 5 } }], { session }).toArray();
  expect(drawn.filter(({ _id }) => _id >= 100)).toHaveLength(5);
  await session.abortTransaction();

  const cursor = items.aggregate([{ $match: { on: true } }, { $sample: { size: 50 } }], { batchSize: 1 });
  await cursor.next();
  await items.updateMany({}, { $set: { on: false } });
  expect((await cursor.toArray()).filter(({ on }) => !on)).toEqual([]);
  await client.close();
});
