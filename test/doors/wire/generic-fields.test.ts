import { MongoClient, Timestamp } from "mongodb";
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Client, open } from "../../../core/doors/index.ts";
import { failure } from "../api/doors.ts";

let server: Client;
let client: MongoClient;
beforeAll(async () => {
  server = await open();
  client = await MongoClient.connect((await server.listen()).uri);
});
afterAll(async () => {
  await client.close();
  await server.close();
});

test.each([
  { insert: "c", documents: [{}] },
  { find: "c" },
  { count: "c" },
  { distinct: "c", key: "a" },
  { aggregate: "c", pipeline: [], cursor: {} },
  { update: "c", updates: [{ q: {}, u: { $set: { a: 1 } } }] },
  { findAndModify: "c", remove: true },
  { delete: "c", deletes: [{ q: {}, limit: 0 }] },
  { createIndexes: "c", indexes: [{ key: { a: 1 }, name: "a" }] },
  { listIndexes: "c" },
  { dropIndexes: "c", index: "a" },
  { listCollections: 1 },
  { bulkWrite: 1, ops: [{ insert: 0, document: {} }], nsInfo: [{ ns: "app.c" }] },
])("rawData is accepted by %j", async (command) => {
  const db = client.db("bulkWrite" in command ? "admin" : "app");
  expect(await db.command({ ...command, rawData: true })).toMatchObject({ ok: 1 });
});

test("other commands take rawData only when it is false", async () => {
  const db = client.db("app");
  expect(await db.command({ create: "d", rawData: false })).toMatchObject({ ok: 1 });
  expect(await failure(db.command({ drop: "d", rawData: true }))).toMatchObject({ code: 72 });
  expect(await failure(db.command({ find: "d", rawData: 1 }))).toMatchObject({ code: 14 });
});

test("a set of one member reports its time in replies and in errors, and a write advances it", async () => {
  const db = client.db("app");
  const before = await db.command({ hello: 1 });
  expect(before.$clusterTime.clusterTime).toEqual(before.operationTime);
  const written = await db.command({ insert: "c", documents: [{}] });
  expect(written.operationTime.greaterThan(before.operationTime)).toBe(true);
  expect((await failure(db.command({ unknown: 1 }))).operationTime).toBeInstanceOf(Timestamp);
});
