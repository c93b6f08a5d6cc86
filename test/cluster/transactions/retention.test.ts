// What the moments of snapshot reads may keep of the pages that later writes replace.
import type { Document } from "bson";
import { describe, expect, onTestFinished, test } from "vitest";
import type { ClientSession } from "../../../core/doors/index.ts";
import { ManualClock } from "../../../core/doors/testing/index.ts";
import { chooseEvictions, type Retained, type Usage } from "../../../core/shard/transactions/retention.ts";
import { type Items, range, TestCluster } from "../placement/support.ts";

const MIB = 2 ** 20;
/** Each round replaces one document of this size, so that each moment keeps a version of its own. */
const DOCUMENT_MIB = 6;
const SNAPSHOT = { level: "snapshot" };

interface Setting {
  readonly cluster: TestCluster;
  readonly clock: ManualClock;
  readonly items: Items;
  rewrite(): Promise<unknown>;
  retainedMiB(): Promise<number>;
}

async function setUp(members = 1): Promise<Setting> {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ shards: 1, members, clock });
  const [items, ballast] = [cluster.collection(), cluster.collection("ballast")];
  await items.insertOne({ _id: 0, v: 0 });
  await ballast.insertOne({ _id: 0, v: 0, bytes: Buffer.alloc(DOCUMENT_MIB * MIB) });
  const rewrite = (): Promise<unknown> =>
    Promise.all([items, ballast].map((each) => each.updateOne({ _id: 0 }, { $inc: { v: 1 } } as Document)));
  const retainedMiB = async (): Promise<number> =>
    (await cluster.shards[0].send({ kind: "measureRetention" })).snapshots.reduce(
      (sum, { bytes }) => sum + bytes / MIB,
      0,
    );
  return { cluster, clock, items, rewrite, retainedMiB };
}

function snapshotSession({ client }: TestCluster): { session: ClientSession } {
  const session = client.startSession({ snapshot: true });
  onTestFinished(() => session.endSession());
  return { session };
}

async function readAt({ client }: TestCluster, atClusterTime?: unknown, fields: Document = {}): Promise<Document> {
  const readConcern = atClusterTime ? { ...SNAPSHOT, atClusterTime } : SNAPSHOT;
  return (await client.db("app").command({ find: "items", readConcern, ...fields })).cursor;
}

test.each<[string, (setting: Setting, shared: ClientSession) => Promise<unknown>]>([
  ["reads without a session", ({ cluster }) => readAt(cluster)],
  [
    "sessions that have ended",
    ({ cluster, items }) => cluster.client.withSession({ snapshot: true }, (session) => items.findOne({}, { session })),
  ],
  [
    "reads that share a session id, as a driver's do",
    ({ items }, session) => items.findOne({}, { session, readConcern: SNAPSHOT } as Document),
  ],
])("%s keep little, and leave an idle session its moment", async (_, read) => {
  const setting = await setUp();
  const { cluster, items, rewrite, retainedMiB } = setting;
  const [idle, shared] = [snapshotSession(cluster), cluster.client.startSession()];
  await items.findOne({}, idle);
  for (const _ of range(12)) {
    await rewrite();
    await read(setting, shared);
  }
  expect(await retainedMiB()).toBeLessThan(32 + 4 * DOCUMENT_MIB);
  expect(await items.findOne({}, idle)).toMatchObject({ v: 0 });
});

test("abandoned sessions keep a bounded amount, and leave a session in use and an open cursor their moments", async () => {
  const { cluster, items, rewrite, retainedMiB } = await setUp();
  const busy = snapshotSession(cluster);
  for (const _ of range(2)) await items.findOne({}, busy);
  const { id } = await readAt(cluster, undefined, { batchSize: 0 });
  for (const _ of range(24)) {
    await rewrite();
    await items.findOne({}, snapshotSession(cluster));
  }
  expect(await retainedMiB()).toBeLessThan(64 + 8 * DOCUMENT_MIB);
  expect(await items.findOne({}, busy)).toMatchObject({ v: 0 });
  const { cursor } = await cluster.client.db("app").command({ getMore: id, collection: "items" });
  expect(cursor.nextBatch).toEqual([{ _id: 0, v: 0 }]);
});

test("abandoned cursors of majority reads make way for those in use", async () => {
  const { cluster, rewrite } = await setUp(2);
  const app = cluster.client.db("app");
  await cluster.collection("many").insertMany(range(100).map((_id) => ({ _id })));
  const openCursor = async (): Promise<unknown> =>
    (await app.command({ find: "many", batchSize: 0, readConcern: { level: "majority" } })).cursor.id;
  const next = (getMore: unknown): Promise<Document> => app.command({ getMore, collection: "many", batchSize: 1 });
  const [used, abandoned] = [await openCursor(), await openCursor()];
  for (const _ of range(17)) {
    await rewrite();
    await next(used);
    await openCursor();
  }
  await expect(next(abandoned)).rejects.toMatchObject({ codeName: "CursorNotFound" });
  expect((await next(used)).cursor.nextBatch).toEqual([{ _id: 17 }]);
});

describe("a finished moment that keeps more than its budget", () => {
  async function overBudget(): Promise<Setting & { time: unknown }> {
    const setting = await setUp();
    const ballast = setting.cluster.collection("ballast");
    await ballast.insertMany(range(5).map(() => ({ bytes: Buffer.alloc(DOCUMENT_MIB * MIB) })));
    const { atClusterTime } = await readAt(setting.cluster);
    await Promise.all([ballast.deleteMany({}), setting.items.deleteMany({})]);
    await setting.clock.advance(30_000);
    return { ...setting, time: atClusterTime };
  }

  test("can be read at the time that was just returned", async () => {
    const { cluster, time, retainedMiB } = await overBudget();
    expect(await retainedMiB()).toBeGreaterThan(32);
    expect((await readAt(cluster, time)).firstBatch).toEqual([{ _id: 0, v: 0 }]);
  });

  test("goes after a minute", async () => {
    const { cluster, clock, time, retainedMiB } = await overBudget();
    await clock.advance(32_000);
    expect(await retainedMiB()).toBe(0);
    await expect(readAt(cluster, time)).rejects.toMatchObject({ codeName: "SnapshotTooOld" });
  });
});

const moments = (standing: Usage, ...mebibytes: number[]): Retained[] =>
  mebibytes.map((size) => ({ standing, idleMs: 0, bytes: size * MIB }));

test.each<[string, Retained[], number, number]>([
  ["the last two finished moments are spared", moments("finished", 500, 500, 20, 20, 0), 0, 2],
  ["moments in use may share one copy of the data", moments("revisited", 0, 0, 0, 0, 0, 900, 0, 0), 0, 0],
  ["the budget of moments in use is fixed for little data", moments("readOnce", 0, 0, 0, 0, 50, 50, 50), 0, 1],
  ["and grows with the data", moments("readOnce", 0, 0, 0, 0, 50, 50, 50), 400, 0],
])("%s", (_, retained, liveMiB, evicted) => {
  expect(chooseEvictions(retained, liveMiB * MIB)).toEqual(retained.slice(retained.length - evicted));
});
