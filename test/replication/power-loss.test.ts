// What a majority has acknowledged or shown is on disk. The clock stands still, so nothing is synced unasked.
import type { Document } from "bson";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { nextTurn } from "../../core/base/pace.ts";
import { ManualClock } from "../../core/doors/testing/index.ts";
import { Replica } from "../../core/replication/set/replica.ts";
import { watch } from "../cluster/change-streams/support.ts";
import { type Items, range, TestCluster } from "../cluster/placement/support.ts";
import { FaultyDisk } from "../support/faulty-disk.ts";
import { setUp } from "./support.ts";

const UNSYNCED = { writeConcern: { w: 1, j: false } };
const MAJORITY = { readConcern: { level: "majority" } } as const;
/** Enough writes that a power loss is sure to take some of them, unless they are synced. */
const WRITES = 20;

async function increment(items: Items): Promise<void> {
  for (const _ of range(WRITES)) await items.updateMany({}, { $inc: { n: 1 } }, UNSYNCED);
}

/** Each writes, and returns the value of `n` that it is then shown. */
const READS: Record<string, (items: Items, cluster: TestCluster) => Promise<unknown>> = {
  findOne: (items) => increment(items).then(async () => (await items.findOne({ _id: 2 }, MAJORITY))?.n),
  linearizable: async (items) => {
    await increment(items);
    return (await items.findOne({ _id: 2 }, { readConcern: { level: "linearizable" } }))?.n;
  },
  snapshot: async (items) => {
    await increment(items);
    return (await items.findOne({ _id: 2 }, { readConcern: { level: "snapshot" } }))?.n;
  },
  "a transaction": async (items, { client }) => {
    await increment(items);
    const read = await client.withSession((session) =>
      session.withTransaction(() => items.findOne({ _id: 2 }, { session }), MAJORITY),
    );
    return read?.n;
  },
  aggregate: (items) => increment(items).then(async () => (await items.aggregate([], MAJORITY).next())?.n),
  distinct: (items) => increment(items).then(async () => (await items.distinct("n", {}, MAJORITY))[0]),
  count: async (items, { client }) => {
    await increment(items);
    const { n } = await client.db("app").command({ count: "items", query: { n: WRITES }, ...MAJORITY });
    return n > 0 ? WRITES : 0;
  },
  getMore: async (items) => {
    const cursor = items.find({}, { ...MAJORITY, batchSize: 1 });
    await cursor.next();
    await increment(items);
    return (await cursor.toArray()).at(-1)?.n;
  },
  "a tailable cursor": async (items, { client }) => {
    const log = await client.db("app").createCollection("log", { capped: true, size: 4096 });
    await log.insertOne({ n: 0 });
    const cursor = log.find({}, { ...MAJORITY, tailable: true });
    await cursor.next();
    await increment(items);
    await log.insertOne({ n: WRITES }, UNSYNCED);
    return (await cursor.next())?.n;
  },
  "the oplog": async (items, { client }) => {
    const oplog = client.db("local").collection("oplog.rs");
    await oplog.findOne();
    await increment(items);
    return (await oplog.findOne({ op: "u" }, { ...MAJORITY, sort: { $natural: -1 } }))?.o.diff.u.n;
  },
  "a default concern": async (items, cluster) => {
    await cluster.admin({ setDefaultRWConcern: 1, defaultReadConcern: { level: "majority" } });
    await increment(items);
    return (await items.findOne({ _id: 2 }))?.n;
  },
  "a looked-up document": async (items) => {
    const stream = await watch(items, { fullDocument: "updateLookup", batchSize: 1, maxAwaitTimeMS: 0 });
    await items.updateMany({}, { $set: { seen: true } });
    await stream.next();
    await increment(items);
    return (await stream.next()).fullDocument.n;
  },
};

describe.each([1, 3])("with %i member(s)", (members) => {
  test.each(Object.keys(READS))("a power loss takes back nothing that %s has shown", async (name) => {
    const options = { directory: "/data", members, clock: new ManualClock(), cacheSizeMB: 8 };
    const disk = new FaultyDisk(1);
    const before = await TestCluster.open({ ...options, disk });
    const documents: Document[] = range(3).map((_id) => ({ _id, n: 0 }));
    await before.collection().insertMany(documents, { writeConcern: { w: "majority" } });
    const shown = await READS[name](before.collection(), before);
    const next = disk.restart();
    await before.close();
    const after = await TestCluster.open({ ...options, disk: next });
    onTestFinished(() => after.close());
    expect((await after.collection().findOne({ _id: 2 }))?.n).toBeGreaterThanOrEqual(shown as number);
  });
});

test.each([{ w: "majority" }, { w: 2, j: true }] as const)("%j waits for a secondary's sync", async (writeConcern) => {
  const { items, on, set } = await setUp();
  await items.insertOne({ _id: 0 });
  await set.settle();
  let finishSyncs = (): void => {};
  const finished = new Promise<void>((resolve) => (finishSyncs = resolve));
  const { sync } = Replica.prototype;
  const slowed = vi.spyOn(Replica.prototype, "sync").mockImplementation(function (this: Replica) {
    return this.isPrimary ? sync.call(this) : finished.then(() => sync.call(this));
  });
  onTestFinished(() => slowed.mockRestore());
  let isAcknowledged = false;
  const written = items.insertOne({ _id: 1 }, { writeConcern }).then(() => (isAcknowledged = true));
  for (const _ of range(5)) await nextTurn();
  const seen = [await on(1).countDocuments(), isAcknowledged];
  finishSyncs();
  await written;
  expect(seen).toEqual([2, false]);
});
