// A small document can have gigabytes of index keys. Past a limit it is refused, before it takes the engine's memory.

import { expect, onTestFinished, test } from "vitest";
import { encodeBatch } from "../../../core/base/batch.ts";
import { doc } from "../../../core/base/values.ts";
import { type Client, type Collection, type OpenOptions, open } from "../../../core/doors/index.ts";
import { insertSome } from "../../../core/shard/data/records.ts";
import { range } from "../../cluster/router/cluster.ts";
import { datasetOf } from "../../replication/requests.ts";

const REFUSAL = { code: 201, message: expect.stringContaining("64 MiB") };
const body = "x".repeat(100_000);
const explosive = { a: range(12_000), body };

async function opened(options?: OpenOptions): Promise<[Client, Collection]> {
  const client = await open(options);
  onTestFinished(() => client.close());
  return [client, client.db("app").collection("rows")];
}

test.each([
  ["the engine's", { a: 1, body: 1 }, {}],
  ["a partial", { a: 1, body: 1 }, { partialFilterExpression: { body: { $exists: true } } }],
  ["a unique", { a: 1, body: 1 }, { unique: true }],
  ["a wildcard", { body: 1, "a.$**": 1 }, {}],
] as const)("%s index refuses too many keys in every kind of write", async (_, key, options) => {
  const [client, rows] = await opened();
  await rows.createIndex(key, options);
  await rows.insertOne({ _id: 1, a: [1, 2] });
  await expect(rows.insertMany([{ _id: 2, a: 3 }, { ...explosive }])).rejects.toMatchObject(REFUSAL);
  await expect(rows.updateOne({ _id: 1 }, { $set: explosive })).rejects.toMatchObject(REFUSAL);
  const transacted = client.withSession((session) =>
    session.withTransaction(() => rows.insertOne({ ...explosive }, { session })),
  );
  await expect(transacted).rejects.toMatchObject(REFUSAL);
  expect(await rows.distinct("a")).toEqual([1, 2, 3]);
  expect(await client.db("app").command({ validate: "rows" })).toMatchObject({ valid: true });
});

test("the limit is on all of a document's indexes together, also in a build", async () => {
  const [, rows] = await opened();
  const document = { a: range(350), body };
  await rows.insertOne({ ...document });
  await rows.createIndex({ a: 1, body: 1 });
  await expect(rows.createIndex({ a: -1, body: 1 })).rejects.toMatchObject(REFUSAL);
  await rows.deleteMany({});
  await rows.createIndex({ a: -1, body: 1 });
  await expect(rows.insertOne(document)).rejects.toMatchObject(REFUSAL);
});

test("a stored document that is past the limit is still valid, and can be deleted", async () => {
  const [client, rows] = await opened();
  await rows.createIndex({ a: 1, body: 1 });
  const dataset = datasetOf(client.topology.shard("shard0"));
  const stored = encodeBatch([doc({ _id: 1, a: range(700), body })]);
  expect(insertSome(dataset, dataset.require("app.rows"), stored, { request: {} })).toEqual({ count: 1 });
  expect(await client.db("app").command({ validate: "rows" })).toMatchObject({ valid: true });
  expect((await rows.deleteOne({ a: 5 })).deletedCount).toBe(1);
});

test("a wildcard index that has met arrays at thousands of paths keeps a small catalog, and right answers", async () => {
  const [client, rows] = await opened();
  await rows.createIndex({ "$**": 1 });
  await rows.insertMany(range(1100).map((i) => ({ _id: i, [`f${i}`]: [1, 9] })));
  const info = await client.topology.shard("shard0").send({ kind: "describeCollection", ns: "app.rows" });
  expect(info?.arrayPaths.get("$**_1")).toHaveLength(1);
  for (const _id of [5, 1099]) {
    const filters = [{ [`f${_id}`]: { $gt: 5, $lt: 3 } }, { [`f${_id}.1`]: 9 }];
    for (const filter of filters) expect(await rows.distinct("_id", filter, { hint: "$**_1" })).toEqual([_id]);
  }
});
