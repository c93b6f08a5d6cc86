// A change of routing or of the catalog that cannot go ahead must not keep other writes waiting.
import type { Document } from "bson";
import { describe, expect, test, vi } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import { replicaSet } from "../../../core/doors/testing/index.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { begin } from "../transactions/support.ts";
import { ManualClock, range, TestCluster, until } from "./support.ts";

const ns = "app.items";
const MOVE = { moveChunk: ns, find: { k: 0 }, to: "shard1" };
const FIRST_HOLD_MS = 200;

interface Setup {
  readonly cluster: TestCluster;
  readonly clock: ManualClock;
}

/** Ten documents on each shard: k from 0 on shard0, from 10 on shard1, and from 20 on shard2. */
async function spread(members = 1): Promise<Setup> {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock, members });
  await cluster.numbered(30, [10, 20]);
  await cluster.collection().createIndex({ k: 1, n: 1 });
  for (const k of [10, 20])
    await cluster.admin({ moveChunk: ns, find: { k }, to: `shard${k / 10}`, _waitForDelete: true });
  return { cluster, clock };
}

/** Follows a promise without waiting for it. */
function watch<T>(promise: Promise<T>): { promise: Promise<T>; isSettled: boolean } {
  const watched = { promise, isSettled: false };
  void Promise.allSettled([promise]).then(() => (watched.isSettled = true));
  return watched;
}

async function idle(): Promise<void> {
  for (const _ of range(20)) await nextTurn();
}

/** Resolves once a change has closed the gate and has got as far as it can. */
async function whenClosed({ service }: TestCluster): Promise<void> {
  await until(() => service.cluster.router.gates.closureOf(ns) !== undefined);
  await idle();
}

async function counters(cluster: TestCluster): Promise<unknown[]> {
  return (await cluster.collection().find().sort({ k: 1 }).toArray()).map(({ n }) => n ?? 0);
}

/** Each keeps writes to the document `k` waiting, and answers with what lets them go on. */
type Obstacle = (cluster: TestCluster, k: number) => Promise<() => Promise<unknown>>;
const shardOf = ({ shards }: TestCluster, k: number): TestCluster["shards"][number] => shards[Math.floor(k / 10)];

const transaction: Obstacle = async (cluster, k) => {
  const options = begin(cluster.client);
  await cluster.collection().updateOne({ k }, { $set: { held: true } }, options);
  return () => options.session.abortTransaction();
};

const fsyncLock: Obstacle = async (cluster, k) => {
  await shardOf(cluster, k).send({ kind: "control", control: { kind: "lock", member: 0 } });
  return () => shardOf(cluster, k).send({ kind: "control", control: { kind: "unlock", member: 0 } });
};

const noPrimary: Obstacle = async (cluster, k) => {
  const set = replicaSet(cluster.client, shardOf(cluster, k).name);
  await set.crash(0);
  return async () => {
    await set.restart(0);
    await shardOf(cluster, k).send({ kind: "control", control: { kind: "stepUp", member: 0 } });
  };
};

const increment = { $inc: { n: 1 } };

describe.each([
  ["a transaction on a third shard", transaction, 25, 1],
  ["a locked third shard", fsyncLock, 25, 1],
  ["a third shard without a primary", noPrimary, 25, 2],
])("behind %s", (_title, obstruct, k, members) => {
  test.each<[string, Document, number[]]>([
    ["one document", { update: "items", updates: [{ q: { k }, u: increment }] }, [k]],
    ["one document by _id", { update: "items", updates: [{ q: { _id: k }, u: increment }] }, [k]],
    ["an upsert", { update: "items", updates: [{ q: { k }, u: increment, upsert: true }] }, [k]],
    ["every document", { update: "items", updates: [{ q: {}, u: increment, multi: true }] }, range(30)],
  ])("a move does not wait for an update of %s, which then applies once", async (_kind, command, changed) => {
    const { cluster } = await spread(members);
    const clear = await obstruct(cluster, k);
    const write = watch(cluster.client.db("app").command(command));
    await idle();
    await cluster.admin(MOVE);
    expect(write.isSettled).toBe(false);
    await clear();
    expect(await write.promise).toMatchObject({ n: changed.length, nModified: changed.length });
    expect(await counters(cluster)).toEqual(range(30).map((each) => Number(changed.includes(each))));
  });
});

test("a move does not wait for the part of an insert that goes to a locked third shard", async () => {
  const { cluster } = await spread();
  const unlock = await fsyncLock(cluster, 25);
  const inserting = cluster.collection().insertMany([{ k: 0.5 }, { k: 25.5 }], { ordered: false });
  await idle();
  await cluster.admin(MOVE);
  await unlock();
  await inserting;
  expect(await cluster.collection().countDocuments()).toBe(32);
});

test("a move does not wait for a write to one document of its recipient", async () => {
  const { cluster } = await spread();
  const abort = await transaction(cluster, 15);
  const write = cluster.collection().updateOne({ k: 15 }, increment);
  await cluster.admin(MOVE);
  await abort();
  expect((await write).modifiedCount).toBe(1);
});

test("a move gives up on an update that could meet its documents again, and holds other writes only briefly", async () => {
  const { cluster, clock } = await spread();
  const abort = await transaction(cluster, 15);
  const broadcast = cluster.collection().updateMany({}, increment);
  const moving = watch(cluster.admin(MOVE));
  await whenClosed(cluster);
  await clock.advance(FIRST_HOLD_MS);
  await cluster.collection().deleteOne({ k: 29 });
  expect(moving.isSettled).toBe(false);
  await clock.advance(5000);
  await expect(moving.promise).rejects.toMatchObject({ codeName: "LockTimeout" });
  await abort();
  await broadcast;
  expect(await counters(cluster)).toEqual(range(29).map(() => 1));
  expect(await cluster.layout()).toMatchObject([{ 2: "shard0" }, { 2: "shard1" }, { 2: "shard2" }]);
});

test("a move waits for a write that has yet to reach its donor", async () => {
  const { cluster, clock } = await spread();
  const unlock = await fsyncLock(cluster, 5);
  const write = cluster.collection().updateOne({ _id: 25 }, increment);
  const moving = watch(cluster.admin({ moveChunk: ns, find: { k: 20 }, to: "shard1" }));
  await whenClosed(cluster);
  await clock.advance(FIRST_HOLD_MS);
  expect(moving.isSettled).toBe(false);
  await unlock();
  await moving.promise;
  expect((await write).modifiedCount).toBe(1);
  expect((await counters(cluster))[25]).toBe(1);
});

const RESHARD = { reshardCollection: ns, key: { _id: "hashed" }, shardDistribution: [{ shard: "shard0" }] };
const REFINE = { refineCollectionShardKey: ns, key: { k: 1, n: 1 } };

describe.each([
  ["a transaction", transaction],
  ["a locked shard", fsyncLock],
])("while a write waits for %s", (_title, obstruct) => {
  test.each<[string, Document]>([
    ["resharding", RESHARD],
    ["refining", REFINE],
  ])("%s lets the others go on, and then ends", async (_kind, command) => {
    const { cluster, clock } = await spread();
    const clear = await obstruct(cluster, 25);
    const stuck = cluster.collection().updateOne({ k: 25 }, increment);
    const changing = watch(cluster.admin(command));
    await whenClosed(cluster);
    await clock.advance(FIRST_HOLD_MS);
    await cluster.collection().updateOne({ k: 5 }, increment);
    const options = begin(cluster.client);
    await cluster.collection().updateOne({ k: 15 }, increment, options);
    await options.session.commitTransaction();
    expect(changing.isSettled).toBe(false);
    await clear();
    await Promise.all([stuck, changing.promise]);
    expect(await counters(cluster)).toEqual(range(30).map((k) => Number(k % 10 === 5)));
  });
});

test.each<[string, number, Document]>([
  ["resharding", 25, RESHARD],
  ["refining", 5, REFINE],
])("%s does not keep the gate closed for a locked shard that it must write to", async (_kind, k, command) => {
  const { cluster, clock } = await spread();
  const unlock = await fsyncLock(cluster, k);
  const changing = cluster.admin(command);
  await whenClosed(cluster);
  await clock.advance(FIRST_HOLD_MS);
  await cluster.collection().updateOne({ k: 15 }, increment);
  await unlock();
  await changing;
  expect((await counters(cluster))[15]).toBe(1);
});

test("movePrimary yields to a write on the old primary shard, and does not wait for one elsewhere", async () => {
  const { cluster, clock } = await spread();
  const [abortHere, abortElsewhere] = [await transaction(cluster, 5), await transaction(cluster, 25)];
  const stuck = [5, 25].map((k) => cluster.collection().updateOne({ k }, increment));
  const moving = watch(cluster.admin({ movePrimary: "app", to: "shard1" }));
  await whenClosed(cluster);
  await clock.advance(FIRST_HOLD_MS);
  await cluster.collection("plain").insertOne({ _id: 1 });
  expect(moving.isSettled).toBe(false);
  await abortHere();
  await moving.promise;
  await abortElsewhere();
  await Promise.all(stuck);
  expect(await cluster.stored("plain")).toEqual([0, 1, 0]);
});

test("creating a collection that exists does not hold writes behind a stuck one, and obeys maxTimeMS", async () => {
  const { cluster, clock } = await spread();
  const unlock = await fsyncLock(cluster, 25);
  const stuck = cluster.collection().updateOne({ k: 25 }, increment);
  const creating = watch(cluster.client.db("app").command({ create: "items", maxTimeMS: 1000 }));
  await whenClosed(cluster);
  await clock.advance(FIRST_HOLD_MS);
  await cluster.collection().updateOne({ k: 5 }, increment);
  await clock.advance(1000);
  await expect(creating.promise).rejects.toMatchObject({ codeName: "MaxTimeMSExpired" });
  await unlock();
  await stuck;
});

test("a copy that throttles writers holds each write once, and none while it makes no progress", async () => {
  const { cluster, clock } = await spread();
  const write = (): ReturnType<typeof watch> => watch(cluster.collection().updateOne({ k: 5 }, increment));
  await cluster.service.cluster.router.gates.throttle(ns, async (onProgress) => {
    const first = write();
    await idle();
    expect(first.isSettled).toBe(false);
    await clock.advance(FIRST_HOLD_MS);
    await Promise.all([first.promise, write().promise]);
    onProgress();
    const second = write();
    await idle();
    expect(second.isSettled).toBe(false);
    await clock.advance(FIRST_HOLD_MS);
    onProgress();
    await second.promise;
  });
  expect((await counters(cluster))[5]).toBe(3);
});

/** Runs `work` just before the next closing of a gate, when a migration has caught up and synced. */
function beforeClosing(
  {
    service: {
      cluster: { router },
    },
  }: TestCluster,
  work: () => Promise<unknown>,
): void {
  const whileClosed = router.gates.whileClosed.bind(router.gates);
  vi.spyOn(router.gates, "whileClosed").mockImplementationOnce((...given) => work().then(() => whileClosed(...given)));
}

test("a move whose recipient cannot reach a majority at the last moment lets writes go on", async () => {
  const { cluster, clock } = await spread(3);
  const set = replicaSet(cluster.client, "shard1");
  beforeClosing(cluster, async () => {
    for (const member of [1, 2]) await set.hold(member);
    await cluster.collection().updateOne({ k: 1 }, increment);
  });
  const moving = watch(cluster.admin(MOVE));
  await whenClosed(cluster);
  await clock.advance(FIRST_HOLD_MS);
  await cluster.collection().updateOne({ k: 2 }, increment);
  expect(moving.isSettled).toBe(false);
  await set.release(1);
  await moving.promise;
  expect((await counters(cluster)).slice(0, 4)).toEqual([0, 1, 1, 0]);
});

test.each(range(3))(
  "the last writes that a move carries over outlast a power loss at its commit (seed %i)",
  async (seed) => {
    const disk = new FaultyDisk(seed);
    const options = { directory: "/data", shards: 2, cacheSizeMB: 8, clock: new ManualClock() };
    const cluster = await TestCluster.forTest({ ...options, disk });
    await cluster.numbered(10);
    beforeClosing(cluster, () => cluster.collection().updateMany({}, increment, { writeConcern: { j: true } }));
    const { config } = cluster.service.cluster.router;
    const replaceChunks = config.replaceChunks.bind(config);
    let restarted = disk;
    vi.spyOn(config, "replaceChunks").mockImplementation((...given) =>
      replaceChunks(...given).finally(() => (restarted = disk.restart())),
    );
    await Promise.allSettled([cluster.admin(MOVE)]);
    await cluster.close();
    expect(await counters(await TestCluster.forTest({ ...options, disk: restarted }))).toEqual(range(10).map(() => 1));
  },
);
