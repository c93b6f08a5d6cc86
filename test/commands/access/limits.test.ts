// The limits that docs/limits.md states, met through the command table.
import type { Document } from "bson";
import { expect, test } from "vitest";
import { encodeBatch } from "../../../core/base/batch.ts";
import { doc } from "../../../core/base/values.ts";
import { ListSource } from "../../../core/query/rows/operators.ts";
import { Cluster, range } from "../../cluster/router/cluster.ts";

const fields = (count: number): Document => Object.fromEntries(range(count).map((at) => [`f${at}`, 1]));
const nested = (depth: number): Document => (depth === 0 ? {} : { a: nested(depth - 1) });
const unions = (depth: number): Document[] =>
  depth === 0 ? [] : [{ $unionWith: { coll: "c", pipeline: unions(depth - 1) } }];
const aggregate = (pipeline: Document[]): Document => ({ aggregate: "c", pipeline, cursor: {} });
const doubling = { $reduce: { input: range(40), initialValue: "x", in: { $concat: ["$$value", "$$value"] } } };

test.each<[string, Document, RegExp]>([
  ["stored nesting", { insert: "c", documents: [nested(185)] }, /180/],
  ["a batch of writes", { insert: "c", documents: Array(100_001).fill({}) }, /100000/],
  ["a collection's name", { create: "x".repeat(260) }, /255/],
  ["an index's fields", { createIndexes: "c", indexes: [{ key: fields(33), name: "i" }] }, /32/],
  ["a sort's fields", { find: "c", sort: fields(33) }, /32/],
  ["padding", { update: "c", updates: [{ q: {}, u: { $set: { "list.2000000": 1 } } }] }, /1,?500,?000/],
  ["stages", aggregate(Array(1001).fill({ $skip: 1 })), /1000/],
  ["sub-pipelines", aggregate(unions(25)), /20/],
  ["a built string", aggregate([{ $set: { text: doubling } }]), /104857600/],
  ["a range", aggregate([{ $set: { list: { $range: [0, 2e9] } } }]), /104857600/],
  ["backtracking", { find: "c", filter: { text: { $regex: "^(a+)+\\1$" } } }, /backtracking limit/],
])("past the limit on %s, the refusal names it", async (_name, command, named) => {
  const cluster = await Cluster.open({});
  await cluster.run({ insert: "c", documents: [{ list: [], text: `${"a".repeat(60)}b` }] });
  const message = await cluster.run(command).then(
    ({ writeErrors }) => writeErrors?.[0].errmsg,
    (error) => error.message,
  );
  expect(message).toMatch(named);
});

test("past the limit on cursors a query is refused, until one is closed", async () => {
  const cluster = await Cluster.open({});
  await cluster.run({ insert: "c", documents: [{}, {}] });
  const { cursors } = cluster.service.cluster;
  const { operations } = cluster.service.cluster.router;
  const [operation, batch] = [operations.start({ db: "app", body: doc() }), encodeBatch([doc()])];
  for (const _ of range(100_000)) cursors.open(operation, "app.c", new ListSource(batch), { batchSize: 0 });
  await expect(cluster.run({ find: "c", batchSize: 1 })).rejects.toThrow("100000 cursors");
  cursors.kill(cursors.all()[0].id);
  expect((await cluster.run({ find: "c", batchSize: 1 })).batch).toHaveLength(1);
});
