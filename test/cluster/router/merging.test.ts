import { expect, onTestFinished, test, vi } from "vitest";
import { EncodedRows } from "../../../core/query/rows/rows.ts";
import { Cluster, range, THIRD } from "./cluster.ts";

const COUNT = 60;

/** A document's score rises with its `_id`, and its `n` falls. */
async function scoredItems(): Promise<Cluster> {
  const cluster = await Cluster.open();
  await cluster.shard("items", "_id", "hashed", [-THIRD, THIRD]);
  const documents = range(COUNT).map((_id) => ({ _id, n: -_id, text: `tea ${"milk ".repeat(COUNT - _id)}` }));
  await cluster.run({ insert: "items", documents });
  await cluster.run({ createIndexes: "items", indexes: [{ key: { text: "text" }, name: "text" }] });
  return cluster;
}

test("the router merges and pages a split pipeline without decoding it", async () => {
  const cluster = await scoredItems();
  const decodes = vi.spyOn(EncodedRows.prototype, "documents");
  onTestFinished(() => decodes.mockRestore());
  const pipeline = [{ $sort: { n: 1 } }, { $skip: 5 }, { $limit: 40 }];
  const found = await cluster.all({ aggregate: "items", pipeline, cursor: { batchSize: 3 } });
  expect(found.map(({ _id }) => _id)).toEqual(range(COUNT).reverse().slice(5, 45));
  expect(decodes).not.toHaveBeenCalled();
});

test("scores order a merge, and reach the stages that follow it", async () => {
  const cluster = await scoredItems();
  const score = { $meta: "textScore" };
  const $match = { $text: { $search: "tea" } };
  const pipeline = [{ $match }, { $sort: { score } }, { $skip: 1 }, { $project: { score } }];
  const merged = await cluster.all({ aggregate: "items", pipeline, cursor: { batchSize: 0 } });
  const found = await cluster.all({ find: "items", filter: $match, projection: { _id: 1, score }, sort: { score } });
  expect(merged.map(({ _id }) => _id)).toEqual(range(COUNT - 1).reverse());
  expect(merged).toEqual(found.slice(1));
});
