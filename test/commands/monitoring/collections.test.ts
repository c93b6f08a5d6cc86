import { readFileSync } from "node:fs";
import { join } from "node:path";
import { EJSON } from "bson";
import { expect, test } from "vitest";
import { explainMismatch } from "../../../core/query/validation/mismatch.ts";
import { Cluster, type Plain, range, toDoc } from "../../cluster/router/cluster.ts";
import { logOf } from "./support.ts";

// Each line has what MongoDB 8.3 answered.
const RECORDED = readFileSync(join(import.meta.dirname, "validation-details.jsonl"), "utf8")
  .trim()
  .split("\n");

test.each(RECORDED.map((line) => [line.slice(13, 90), EJSON.parse(line)]))("errInfo of %s", (_name, recorded) => {
  const { validator, document, details } = recorded;
  expect(explainMismatch(toDoc(validator), toDoc(document), {})).toEqual(toDoc(details));
});

test.each([
  ["warn", 3, 3],
  ["errorAndLog", 1, 3],
  ["error", 1, 0],
])("the action %s stores %i documents and logs %i", async (validationAction, stored, logged) => {
  const cluster = await Cluster.open({});
  await cluster.run({ create: "c", validator: { $expr: { $divide: [1, "$n"] } }, validationAction });
  const documents = [{ _id: 1, n: 0 }, { _id: 2, n: 1 }, { _id: 3 }];
  const { n, writeErrors = [] } = await cluster.run({ insert: "c", documents, ordered: false });
  await cluster.run({ update: "c", updates: [{ q: { _id: 2 }, u: { $set: { n: 0 } } }] });
  expect([n, writeErrors.map(({ code }: Plain) => code)]).toEqual([stored, range(3 - stored).map(() => 121)]);
  const warnings = (await logOf(cluster)).filter(({ s }) => s === "W");
  expect(warnings.map(({ attr }) => attr.errInfo.failingDocumentId)).toEqual([1, 3, 2].slice(0, logged));
});

test.each([{}, { shards: 3 }, { members: 3 }])("an index becomes unique, and back, with %j", async (options) => {
  const cluster = await Cluster.open(options);
  if ("shards" in options) await cluster.shard("c", "k", 1, [10, 20]);
  await cluster.run({ createIndexes: "c", indexes: [{ key: { k: 1 }, name: "k_1" }] });
  await cluster.run({ insert: "c", documents: [...range(30).map((k) => ({ _id: k, k })), { _id: 99, k: 25 }] });
  const modify = (change: Plain, more: Plain = {}): Promise<Plain> =>
    cluster.run({ collMod: "c", index: { name: "k_1", ...change }, ...more });
  const insert = async (...keys: number[]): Promise<number> =>
    (await cluster.run({ insert: "c", documents: keys.map((k) => ({ k })), ordered: false })).n;
  await expect(modify({ unique: true })).rejects.toThrow("prepareUnique");
  expect(await modify({ prepareUnique: true })).toEqual({ prepareUnique_old: false, prepareUnique_new: true });
  expect(await insert(3, 40, 40)).toBe(1);
  const touch = { update: "c", updates: [{ q: { _id: 99, k: 25 }, u: { $set: { x: 1 } } }] };
  expect(await cluster.run(touch)).toMatchObject({ nModified: 1 });
  const refusal = await modify({ unique: true }).catch((error) => error);
  expect([refusal.code, refusal.info]).toEqual([359, toDoc({ violations: [{ ids: [25, 99] }] })]);
  await cluster.run({ delete: "c", deletes: [{ q: { _id: 99 }, limit: 0 }] });
  expect(await modify({ unique: true }, { dryRun: true })).toEqual({});
  expect(await modify({ unique: true }, { writeConcern: { w: "members" in options ? 3 : 1 } })).toEqual({
    unique_new: true,
  });
  for (const member of cluster.service.topology.members()) {
    const info = await cluster.service.topology
      .shard(member.shard)
      .send({ kind: "describeCollection", ns: "app.c", member: member.id });
    expect(info?.indexes[1]).toEqual(toDoc({ v: 2, key: { k: 1 }, name: "k_1", unique: true }));
  }
  expect(await insert(25, 41)).toBe(1);
  expect(await modify({ forceNonUnique: true })).toEqual({ forceNonUnique_new: true });
  expect(await insert(25, 41)).toBe(2);
  expect(await cluster.run({ count: "c", query: { k: { $gte: 25 } }, hint: "k_1" })).toEqual({ n: 9 });
});

test("reIndex builds every index anew", async () => {
  const cluster = await Cluster.open({});
  await cluster.run({ createIndexes: "c", indexes: [{ key: { tags: 1 }, name: "tags" }] });
  await cluster.run({ insert: "c", documents: range(500).map((_id) => ({ _id, tags: [_id, _id + 1] })) });
  expect(await cluster.run({ reIndex: "c" })).toMatchObject({ nIndexes: 2 });
  expect(await cluster.run({ count: "c", query: { tags: { $in: [7, 8] } } })).toEqual({ n: 3 });
  expect(await cluster.run({ insert: "c", documents: [{ _id: 3 }] })).toMatchObject({ n: 0 });
  expect(await cluster.run({ validate: "c" })).toMatchObject({ valid: true });
  await expect(cluster.run({ reIndex: "gone" })).rejects.toMatchObject({ code: 26 });
});
