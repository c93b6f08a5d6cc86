// `timeoutMS` and AbortSignal in the embedded API. Time passes only when the test's clock is told to.
import { getEventListeners } from "node:events";
import { pipeline } from "node:stream/promises";
import { afterEach, beforeEach, expect, test } from "vitest";
import {
  type Client,
  type Collection,
  type Db,
  GridFSBucket,
  MongoServerError,
  open,
} from "../../../core/doors/index.ts";
import { ManualClock, replicaSet } from "../../../core/doors/testing/index.ts";
import { failure, type Item, numbered } from "./doors.ts";

const TIMED_OUT = { name: "MongoOperationTimeoutError" };

let clock: ManualClock;
let client: Client;
let db: Db;
let items: Collection<Item>;

async function start(members: number): Promise<void> {
  clock = new ManualClock();
  client = await open({ clock, members });
  db = client.db("app");
  items = db.collection<Item>("items");
  await items.insertMany(numbered(10));
}

beforeEach(() => start(1));
afterEach(() => client.close());

async function failureAfter(ms: number, pending: Promise<unknown>): Promise<unknown> {
  const failed = failure(pending);
  await clock.advance(ms);
  return failed;
}

async function openCursors(): Promise<number> {
  return (await db.admin().serverStatus()).metrics.cursor.open.total;
}

async function whileLocked(work: () => Promise<void>): Promise<void> {
  await db.admin().command({ fsync: 1, lock: true });
  await work().finally(() => db.admin().command({ fsyncUnlock: 1 }));
}

test("timeoutMS spans a cursor's life, or each read", async () => {
  const options = { batchSize: 2, timeoutMS: 100 };
  const [whole, each] = [items.find({}, options), items.find({}, { ...options, timeoutMode: "iteration" })];
  await Promise.all([whole.next(), each.next()]);
  await clock.advance(101);
  expect(await failure(whole.toArray())).toMatchObject(TIMED_OUT);
  expect(await each.toArray()).toHaveLength(9);
  expect(await openCursors()).toBe(0);
});

test("bad time limits are refused by name", async () => {
  await expect(items.findOne({}, { timeoutMS: -1 })).rejects.toThrow("timeoutMS must be");
  await expect(items.find({}, { timeoutMode: "iteration" }).next()).rejects.toThrow("needs a timeoutMS");
});

test("timeoutMS ends the waits for a write concern and for a primary", async () => {
  await client.close();
  await start(3);
  const set = replicaSet(client, "shard0");
  await set.crash(2);
  const unmet = items.insertOne({ _id: 20 }, { writeConcern: { w: 3 }, timeoutMS: 100 });
  expect(await failureAfter(100, unmet)).toMatchObject(TIMED_OUT);
  await set.crash(0);
  const session = client.startSession({ defaultTimeoutMS: 100 });
  expect(await failureAfter(100, items.findOne({}, { session }))).toMatchObject(TIMED_OUT);
  const inherited = db.collection("items", { timeoutMS: 100 });
  expect(await failureAfter(100, inherited.insertMany([{}]))).toMatchObject(TIMED_OUT);
});

test("timeoutMS spans all the attempts of withTransaction, and a late one is not committed", async () => {
  const session = client.startSession();
  let attempts = 0;
  const conflicts = async (): Promise<void> => {
    attempts++;
    await clock.advance(40);
    throw new MongoServerError({ errorLabels: ["TransientTransactionError"] });
  };
  expect(await failure(session.withTransaction(conflicts, { timeoutMS: 100 }))).toMatchObject(TIMED_OUT);
  expect(attempts).toBe(3);
  const slow = async (): Promise<void> => {
    await items.deleteMany({}, { session });
    await clock.advance(101);
  };
  expect(await failure(session.withTransaction(slow, { timeoutMS: 100 }))).toMatchObject(TIMED_OUT);
  expect(await items.deleteMany({}, { session })).toMatchObject({ deletedCount: 10 });
});

test("a change stream that times out stays open, and misses nothing", async () => {
  const stream = items.watch([], { timeoutMS: 100 });
  await stream.tryNext();
  expect(await failureAfter(100, stream.next())).toMatchObject(TIMED_OUT);
  await items.insertOne({ _id: 20 });
  expect(await stream.next()).toMatchObject({ documentKey: { _id: 20 } });
});

test("timeoutMS spans a GridFS upload and a download", async () => {
  const bucket = new GridFSBucket(db, { chunkSizeBytes: 1, timeoutMS: 100 });
  async function* slowly(): AsyncGenerator<Buffer> {
    for (let i = 0; i < 4; i++) yield clock.advance(40).then(() => Buffer.from("x"));
  }
  expect(await failure(pipeline(slowly(), bucket.openUploadStream("a")))).toMatchObject(TIMED_OUT);
  await pipeline(slowly(), bucket.openUploadStream("a", { timeoutMS: 0 }));
  const download = bucket.openDownloadStreamByName("a");
  await clock.advance(101);
  expect(await failure(download.toArray())).toMatchObject(TIMED_OUT);
});

test("an abort stops the operations that wait, and leaves no listener", async () => {
  const controller = new AbortController();
  const { signal } = controller;
  await whileLocked(async () => {
    const writes = numbered(20).map(() => failure(items.deleteMany({}, { signal })));
    await clock.advance(0);
    expect(getEventListeners(signal, "abort")).toHaveLength(1);
    controller.abort(new Error("enough"));
    for (const write of writes) expect(await write).toBe(signal.reason);
  });
  await clock.advance(0);
  expect(await items.countDocuments()).toBe(10);
  expect(getEventListeners(signal, "abort")).toEqual([]);
});

test("an abort closes cursors and change streams, and does not pass for their end", async () => {
  const controller = new AbortController();
  const { signal } = controller;
  await items.find({}, { batchSize: 2, signal }).toArray();
  expect(getEventListeners(signal, "abort")).toEqual([]);
  const [idle, streamed] = [items.find({}, { batchSize: 2, signal }), items.find({}, { batchSize: 2, signal })];
  const watching = items.watch([], { signal });
  await Promise.all([idle.next(), streamed.next(), watching.tryNext()]);
  const waiting = failure(watching.next());
  controller.abort(new Error("enough"));
  expect(await waiting).toBe(signal.reason);
  expect(await failure(idle.next())).toBe(signal.reason);
  expect(await failure(streamed.stream().toArray())).toBe(signal.reason);
  expect(await openCursors()).toBe(0);
});

test("calls that look at their errors pass on an abort's default reason", async () => {
  const signal = AbortSignal.abort();
  const calls = [
    items.insertMany([{ _id: 20 }], { signal }),
    items.drop({ signal }),
    items.dropIndexes({ signal }),
    items.find({}, { signal }).resumable().toArray(),
    client.withSession((session) => session.withTransaction(() => items.deleteMany({}, { session, signal }))),
  ];
  for (const error of await Promise.all(calls.map(failure))) expect(error).toBe(signal.reason);
  expect(signal.reason instanceof MongoServerError).toBe(false);
});
