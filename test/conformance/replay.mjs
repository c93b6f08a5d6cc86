// Replays recorded cases against a server and compares its replies with MongoDB's. Format: README.md.
import { readFileSync } from "node:fs";
import * as driver from "mongodb";

const { EJSON } = driver.BSON;
const KEEP_TYPES = { promoteValues: false, promoteLongs: false, bsonRegExp: true };
const NOISE = ["ok", "$clusterTime", "operationTime", "electionId", "opTime", "$db"];
const TOLERANCE = 1e-9;
let databases = 0;

export function readCases(file) {
  return readFileSync(file, "utf8")
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

/** BSON to Extended JSON in which an int32 is a bare integer and a fractional double a bare fraction. */
export function toJson(value) {
  return JSON.parse(EJSON.stringify(value, { relaxed: false }), (_, node) => {
    if (node?.$numberInt !== undefined) return Number(node.$numberInt);
    const double = Number(node?.$numberDouble);
    return Number.isFinite(double) && !Number.isInteger(double) ? double : node;
  });
}

/** The inverse of `toJson`. Query operators that look like Extended JSON ($regex, $ref) stay plain. */
export function toBson(node) {
  if (Array.isArray(node)) return node.map(toBson);
  if (node === null || typeof node !== "object") return node;
  const wrapped =
    /^\$(number(Long|Double|Decimal)|oid|date|binary|regularExpression|timestamp|m(in|ax)Key|code|symbol)$/;
  if (wrapped.test(Object.keys(node)[0] ?? "")) return EJSON.deserialize(node, { relaxed: false });
  return Object.fromEntries(Object.entries(node).map(([key, value]) => [key, toBson(value)]));
}

/** Runs one case in a database of its own and returns an outcome per step. */
export async function runCase(client, testCase, { sharded = false } = {}) {
  const db = client.db(`conformance_${process.pid}_${databases++}`);
  const session = client.startSession();
  try {
    if (sharded) await client.db("admin").command({ shardCollection: `${db.databaseName}.c`, key: { _id: "hashed" } });
    if (testCase.indexes) await db.command({ createIndexes: "c", indexes: toBson(testCase.indexes) });
    if (testCase.docs?.length) {
      const { writeErrors } = await db.command({ insert: "c", documents: toBson(testCase.docs) });
      if (writeErrors) throw new Error(writeErrors[0].errmsg);
    }
    const outcomes = [];
    for (const step of testCase.steps) outcomes.push(await runStep(client, db, session, step));
    return outcomes;
  } catch (error) {
    return testCase.steps.map(() => ({ broken: error.message }));
  } finally {
    await session.endSession();
    await db.dropDatabase().catch(() => {});
  }
}

async function runStep(client, db, session, step) {
  const target = step.db ? client.db(step.db) : db;
  const named = (json, from, to) => JSON.parse(JSON.stringify(json).replaceAll(from, to));
  const options = { ...KEEP_TYPES, session, timeoutMS: 20_000 };
  let reply;
  try {
    reply = await target.command(toBson(named(step.run, "<db>", db.databaseName)), options);
    if (reply.cursor) reply = { docs: await drain(target, reply.cursor, options) };
  } catch (error) {
    if (error.name !== "MongoServerError") throw error;
    return { error: Number(error.code), codeName: error.codeName };
  }
  for (const field of NOISE) delete reply[field];
  if (reply.writeErrors) reply.writeErrors = reply.writeErrors.map(({ index, code }) => ({ index, code }));
  const json = named(toJson(reply), db.databaseName, "<db>");
  return step.keep ? Object.fromEntries(step.keep.map((path) => [path, pick(json, path.split("."))])) : json;
}

async function drain(db, cursor, options) {
  const docs = [...cursor.firstBatch];
  const collection = cursor.ns.slice(cursor.ns.indexOf(".") + 1);
  for (let { id } = cursor; String(id) !== "0"; ) {
    const next = await db.command({ getMore: id, collection }, options);
    docs.push(...next.cursor.nextBatch);
    id = next.cursor.id;
  }
  return docs;
}

function pick(node, [head, ...rest]) {
  if (head === undefined || node == null) return node ?? null;
  return head === "*" && Array.isArray(node) ? node.map((item) => pick(item, rest)) : pick(node[head], rest);
}

/** Whether an outcome is the recorded one. On a sharded collection only a sorted result has an order. */
export function agrees(step, outcome, { sharded = false } = {}) {
  const { expect } = step;
  if ("broken" in outcome) return false;
  if ("error" in expect) return "error" in outcome && sameCode(expect.error, outcome.error);
  const anyOrder = step.order === "any" || (sharded && !/"\$?sort"/.test(JSON.stringify(step.run)));
  const fields = Object.keys(expect);
  if (fields.length !== Object.keys(outcome).length) return false;
  return fields.every((field) => {
    const [want, got] = [expect[field], outcome[field]];
    if (!Array.isArray(want) || !Array.isArray(got)) return same(want, got);
    if (field === "writeErrors") return pairwise(want, got, (a, b) => a.index === b.index && sameCode(a.code, b.code));
    const sameItem = (a, b) => same(a, b, step.fieldOrder === "any");
    return anyOrder ? sameBag(want, got, sameItem) : pairwise(want, got, sameItem);
  });
}

// Codes above 999 are MongoDB's internal assertion numbers, which no application relies on, bar these.
const PUBLIC_CODES = new Set([10107, 10334, 11000, 11600, 11601, 13435]);
const NOT_IMPLEMENTED = new Set([59, 115, 238]);
const sameCode = (want, got) => want === got || (want > 999 && !PUBLIC_CODES.has(want) && !NOT_IMPLEMENTED.has(got));

const pairwise = (want, got, equal) => want.length === got.length && want.every((item, i) => equal(item, got[i]));

function sameBag(want, got, equal) {
  const left = [...got];
  const take = (item) => {
    const at = left.findIndex((other) => equal(item, other));
    return at >= 0 && left.splice(at, 1);
  };
  return want.length === got.length && want.every(take);
}

function asDouble(node) {
  if (typeof node === "number") return Number.isInteger(node) ? undefined : node;
  return node?.$numberDouble === undefined ? undefined : Number(node.$numberDouble);
}

function same(want, got, anyFieldOrder = false) {
  const [a, b] = [asDouble(want), asDouble(got)];
  if (a !== undefined && b !== undefined) {
    return Object.is(a, b) || (Number.isFinite(a) && a !== 0 && Math.abs(a - b) <= TOLERANCE * Math.abs(a));
  }
  if (want === null || got === null || typeof want !== "object" || typeof got !== "object") return want === got;
  if (Array.isArray(want) !== Array.isArray(got)) return false;
  const keys = (node) => (anyFieldOrder ? Object.keys(node).sort() : Object.keys(node));
  return pairwise(keys(want), keys(got), (x, y) => x === y && same(want[x], got[y], anyFieldOrder));
}
