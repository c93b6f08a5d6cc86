// How much of a collection a query reads.
import { expect, test } from "vitest";
import { Cluster, type Plain, range } from "../../cluster/router/cluster.ts";

const documents = range(2000).map((_id) => ({ _id, a: _id % 10, b: (_id * 7919) % 2000, c: _id % 7 }));

async function openIndexed(): Promise<Cluster> {
  const cluster = await Cluster.open({});
  await cluster.run({ insert: "items", documents });
  const indexes = [
    { key: { a: 1, b: 1 }, name: "ab" },
    { key: { c: 1, b: -1 }, name: "cb" },
  ];
  await cluster.run({ createIndexes: "items", indexes });
  return cluster;
}

test.each<[Plain, (document: Plain) => boolean]>([
  [{ a: { $in: [1, 4, 8] } }, ({ a }) => [1, 4, 8].includes(a)],
  [{ $or: [{ a: 3 }, { c: { $in: [2, 5] } }] }, ({ a, c }) => a === 3 || c === 2 || c === 5],
])("%j merges index scans to sort, and stops at its limit", async (filter, matches) => {
  const cluster = await openIndexed();
  const find = { find: "items", filter, sort: { b: -1 } };
  const sorted = documents.filter(matches).sort((left, right) => right.b - left.b);
  expect(await cluster.all(find)).toEqual(sorted);
  expect(await cluster.all({ ...find, skip: 3, limit: 5 })).toEqual(sorted.slice(3, 8));
  const { queryPlanner, executionStats } = await cluster.run({ explain: { ...find, limit: 5 } });
  expect(JSON.stringify(queryPlanner.winningPlan)).toContain("SORT_MERGE");
  expect(executionStats.totalDocsExamined).toBeLessThan(20);
});

test("a condition on a field after a range is decided by the index's keys", async () => {
  const cluster = await openIndexed();
  const find = { find: "items", filter: { a: { $gt: 2 }, b: { $lt: 50 } } };
  const { executionStats } = await cluster.run({ explain: find });
  const { length } = documents.filter(({ a, b }) => a > 2 && b < 50);
  expect(executionStats).toMatchObject({ nReturned: length, totalDocsExamined: length });
});

test("a filter that is simplified for its request is not paired with its shape", async () => {
  const cluster = await openIndexed();
  const filter = {
    b: 0,
    $or: [
      { a: 0, c: 0 },
      { c: { $in: [] }, $expr: { $gt: ["$a", 2] } },
    ],
  };
  expect(await cluster.all({ find: "items", filter })).toEqual([documents[0]]);
});

test("the branches of an $or in an $elemMatch bound the field that they all test", async () => {
  const cluster = await Cluster.open({});
  const lists = range(100).map((_id) => ({
    _id,
    list: [
      { a: _id, b: _id % 2 },
      { a: -1, b: 1 },
    ],
  }));
  await cluster.run({ insert: "items", documents: lists });
  await cluster.run({ createIndexes: "items", indexes: [{ key: { "list.a": 1 }, name: "a" }] });
  const find = { find: "items", filter: { list: { $elemMatch: { $or: [{ a: 3 }, { a: { $gt: 97 }, b: 1 }] } } } };
  expect(await cluster.all(find)).toEqual([lists[3], lists[99]]);
  expect((await cluster.run({ explain: find })).executionStats.totalDocsExamined).toBe(3);
});

test("each branch of an $or in an $expr has its own index", async () => {
  const cluster = await openIndexed();
  const $or = [{ $eq: ["$_id", 5] }, { $and: [{ $eq: ["$a", 0] }, { $lt: ["$b", 10] }] }];
  const find = { find: "items", filter: { $expr: { $and: [{ $lt: ["$c", 9] }, { $or }] } }, sort: { b: 1 } };
  expect(await cluster.all(find)).toEqual([documents[0], documents[5]]);
  expect((await cluster.run({ explain: find })).executionStats.totalDocsExamined).toBeLessThan(10);
});
