// The stages that `explain` shows, and index filters. Each tree is the one that MongoDB 8.3 gave.
import { beforeEach, expect, test } from "vitest";
import { Cluster, type Plain, range } from "../../cluster/router/cluster.ts";

let cluster: Cluster;

beforeEach(async () => {
  cluster = await Cluster.open({});
  const documents = range(100).map((_id) => ({ _id, u: _id, a: _id % 10, k: _id % 4, z: _id % 5 }));
  await cluster.run({ insert: "items", documents });
  const indexes = [
    { key: { u: 1 }, name: "u", unique: true },
    { key: { a: 1 }, name: "a" },
    { key: { k: 1 }, name: "k" },
  ];
  await cluster.run({ createIndexes: "items", indexes });
});

function find(filter: Plain, options?: Plain): Plain {
  return { find: "items", filter, ...options };
}

/** Each stage's name and `nReturned`, from the top down. */
async function stagesOf(command: Plain): Promise<string> {
  const names: string[] = [];
  const { executionStats } = await cluster.run({ explain: command });
  for (let node = executionStats.executionStages; node; node = node.inputStage) {
    names.push(`${node.stage} ${node.nReturned}`);
  }
  return names.join(", ");
}

test.each<[Plain, string]>([
  [find({ z: 1 }), "COLLSCAN 20"],
  [find({ _id: 5 }), "EXPRESS_IXSCAN 1"],
  [find({ u: 5 }, { projection: { a: 1 } }), "EXPRESS_IXSCAN 1"],
  [find({ k: 1 }, { limit: 1 }), "EXPRESS_IXSCAN 1"],
  [find({ _id: 5 }, { projection: { "a.b": 1 } }), "PROJECTION_DEFAULT 1, IDHACK 1"],
  [find({ _id: 5 }, { hint: "_id_" }), "FETCH 1, IXSCAN 1"],
  [find({ k: 1, z: 1 }, { skip: 2, limit: 2 }), "LIMIT 2, SKIP 2, FETCH 4, IXSCAN 16"],
  [find({ k: 1 }, { sort: { z: 1 }, skip: 1, limit: 3 }), "SKIP 3, SORT 4, FETCH 25, IXSCAN 25"],
  [find({ $or: [{ k: 1 }, { a: 2 }] }), "SUBPLAN 35, FETCH 35, OR 35"],
  [find({ z: { $in: [] } }), "EOF 0"],
  [{ count: "items" }, "RECORD_STORE_FAST_COUNT 0"],
  [{ count: "items", query: { k: 1 }, skip: 2, limit: 5 }, "COUNT 0, COUNT_SCAN 7"],
  [{ delete: "items", deletes: [{ q: { k: 1 }, limit: 0 }] }, "BATCHED_DELETE 0, FETCH 25, IXSCAN 25"],
  [{ findAndModify: "items", query: { _id: 1 }, remove: true }, "EXPRESS_DELETE 1"],
])("%j runs as %s", async (command, stages) => {
  expect(await stagesOf(command)).toBe(stages);
});

test.each([find({ z: { $in: [] } }), { count: "items", query: { k: 1 } }])("%j reads no document", async (command) => {
  expect((await cluster.run({ explain: command })).executionStats.totalDocsExamined).toBe(0);
});

test("an explained upsert tells what it would do, and does not do it", async () => {
  const updates = [{ q: { k: 9 }, u: { $set: { z: 1 } }, upsert: true }];
  const { executionStats } = await cluster.run({ explain: { update: "items", updates } });
  expect(executionStats.executionStages).toMatchObject({ stage: "UPDATE", nMatched: 0, nWouldUpsert: 1 });
  expect(await cluster.all(find({ k: 9 }))).toEqual([]);
});

test("an index filter overrules the planner and a hint for one shape, until it is cleared", async () => {
  await cluster.run({ planCacheSetFilter: "items", query: { k: 0, a: 0 }, indexes: [{ k: 1 }] });
  await cluster.run({ planCacheSetFilter: "items", query: { k: 0 }, indexes: ["absent"] });
  const hinted = find({ a: 3, k: 1 }, { hint: "u" });
  expect((await cluster.run({ explain: hinted })).queryPlanner.indexFilterSet).toBe(true);
  expect(await stagesOf(hinted)).toBe("FETCH 5, IXSCAN 25");
  expect(await stagesOf(find({ k: 1 }))).toBe("COLLSCAN 25");

  await cluster.run({ planCacheClearFilters: "items", query: { a: 1, k: 1 } });
  expect(await stagesOf(find({ a: 3, k: 1 }))).toBe("FETCH 5, IXSCAN 10");
  const { filters } = await cluster.run({ planCacheListFilters: "items" });
  expect(filters).toEqual([{ query: { k: 0 }, sort: {}, projection: {}, indexes: ["absent"] }]);
  await cluster.run({ planCacheClearFilters: "items" });
  expect(await stagesOf(find({ k: 1 }))).toBe("FETCH 25, IXSCAN 25");
});
