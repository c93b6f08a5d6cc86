// Transactions that are too large to commit in one slice.

import type { Document } from "bson";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Journal } from "../../../bindings/engine/journal.ts";
import * as time from "../../../core/base/clock.ts";
import { nextTurn } from "../../../core/base/pace.ts";
import type { ServiceOptions } from "../../../core/commands/command.ts";
import type { ClientSession } from "../../../core/doors/index.ts";
import { parseQuery } from "../../../core/query/query.ts";
import { LIMITS } from "../../../core/shard/transactions/change-log.ts";
import { Stages } from "../../../core/shard/transactions/stage.ts";
import { failure } from "../../doors/api/doors.ts";
import { problemsIn } from "../../reliability/support.ts";
import { spyOnRequests } from "../../replication/requests.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { type Items, range, TestCluster, until } from "../placement/support.ts";
import { begin, expectTransient, expectWaiting } from "./support.ts";

const MIB = 2 ** 20;
const COUNT = 40;
const BUMP = { $inc: { v: 1 } } as Document;

interface Setting {
  readonly cluster: TestCluster;
  /** On shard0. */
  readonly items: Items;
  /** On shard1. */
  readonly notes: Items;
}

function settingOf(cluster: TestCluster): Setting {
  return { cluster, items: cluster.collection(), notes: cluster.collection("notes", "other") };
}

async function setUp(options: ServiceOptions = {}, documentBytes = 10_000): Promise<Setting> {
  const setting = settingOf(await TestCluster.forTest({ shards: 2, ...options }));
  const durably = { writeConcern: { w: "majority", j: true } } as const;
  await setting.cluster.admin({ enableSharding: "other", primaryShard: "shard1" });
  await setting.notes.insertOne({ _id: 0, v: 0 }, durably);
  const padding = "x".repeat(documentBytes);
  await setting.items.insertMany(
    range(COUNT).map((_id) => ({ _id, v: 0, padding })),
    durably,
  );
  return setting;
}

async function bumpAll({ cluster, items, notes }: Setting, isAcross: boolean): Promise<ClientSession> {
  const { session } = begin(cluster.client);
  await items.updateMany({}, BUMP, { session });
  if (isAcross) await notes.updateOne({ _id: 0 }, BUMP, { session });
  return session;
}

/** How many items and how many notes have been bumped. The reads start in one turn. */
function bumped({ items, notes }: Setting, options: Document = {}): Promise<number[]> {
  return Promise.all([items, notes].map((each) => each.countDocuments({ v: 1 }, options)));
}

/** Makes long work pause after every few steps, as if they had filled a slice. */
function shortenSlices(): void {
  let nowMs = time.elapsedMs();
  const spy = vi.spyOn(time, "elapsedMs").mockImplementation(() => (nowMs += 2));
  onTestFinished(async () => {
    spy.mockRestore();
    await nextTurn();
  });
}

/** Starts the commit, and resolves once a member is staging it. */
async function stageCommit(session: ClientSession): Promise<{ committed: Promise<unknown> }> {
  const build = vi.spyOn(Stages.prototype, "build");
  onTestFinished(() => build.mockRestore());
  shortenSlices();
  const committed = session.commitTransaction();
  committed.catch(() => undefined);
  await until(() => build.mock.calls.length > 0);
  return { committed };
}

describe.each([1, 3])("with %i member(s)", (members) => {
  test.each([false, true])("no reader sees half of a large commit (across shards: %s)", async (isAcross) => {
    const setting = await setUp({ members });
    const { cluster, items } = setting;
    const session = await bumpAll(setting, isAcross);
    const whole = [COUNT, Number(isAcross)];
    shortenSlices();
    let isDone = false;
    const commit = session.commitTransaction().finally(() => (isDone = true));
    const watch = async (read: () => Promise<unknown>, allowed: unknown[]): Promise<number> => {
      let reads = 0;
      for (; !isDone; reads++) expect(allowed).toContainEqual(await read());
      return reads;
    };
    const inSession = (snapshot: boolean) => () =>
      cluster.client.withSession({ snapshot }, async (own) => {
        if (!snapshot) own.startTransaction();
        await items.findOne({}, { session: own });
        return bumped(setting, { session: own });
      });
    const ends = async (): Promise<unknown> => (await items.distinct("v")).join();
    const [reads] = await Promise.all([
      watch(ends, ["0", "1"]),
      watch(inSession(true), [[0, 0], whole]),
      watch(inSession(false), [[0, 0], whole]),
      watch(() => items.countDocuments({ v: 1 }, { readPreference: "secondaryPreferred" }), [0, COUNT]),
      watch(async () => {
        const notes = await setting.notes.countDocuments({ v: 1 });
        return notes > 0 && (await items.countDocuments({ v: 1 })) < COUNT;
      }, [false]),
      commit,
    ]);
    expect(reads).toBeGreaterThan(2);
    expect(await bumped(setting)).toEqual(whole);
  });

  test("a change stream gets all of it, with one cluster time, and one opened meanwhile misses nothing", async () => {
    const setting = await setUp({ members });
    const stream = setting.cluster.client.watch([], { maxAwaitTimeMS: 1 });
    await stream.tryNext();
    const { committed } = await stageCommit(await bumpAll(setting, true));
    const [first, late] = [stream.next(), setting.items.watch([], { maxAwaitTimeMS: 1 })];
    expect(await late.tryNext()).toBeNull();
    expect(await bumped(setting)).toEqual([COUNT, 1]);
    await committed;
    const events: Document[] = [await first];
    while (events.length <= COUNT) events.push(await stream.next());
    expect(events.map(({ documentKey }) => documentKey._id)).toEqual([...range(COUNT), 0]);
    expect(new Set(events.map(({ clusterTime }) => `${clusterTime}`)).size).toBe(1);
    await Promise.all([stream.close(), late.close()]);
  });

  test("prepare, commit and replication write no large journal record", async () => {
    const disk = new FaultyDisk(1);
    const setting = await setUp({ members, disk, directory: "/db" }, 220_000);
    const session = await bumpAll(setting, true);
    const append = vi.spyOn(Journal.prototype, "append");
    onTestFinished(() => append.mockRestore());
    await session.commitTransaction();
    await setting.items.insertOne({}, { writeConcern: { w: members } });
    expect(Math.max(...append.mock.calls.map(([, , length]) => length))).toBeLessThan(6 * MIB);
    await setting.cluster.close();
    if (members === 1) expect(await problemsIn(disk)).toEqual([]);
  });
});

test("writes, catalog changes and other commits wait for a large commit, and reads do not", async () => {
  const setting = await setUp();
  const { cluster, items, notes } = setting;
  const others = cluster.collection("others");
  await others.insertOne({ _id: 0 });
  const [small, older] = [begin(cluster.client), begin(cluster.client)];
  await others.insertOne({ _id: 1 }, small);
  await notes.insertOne({ _id: 1 }, small);
  await items.findOne({}, older);
  const { committed } = await stageCommit(await bumpAll(setting, false));
  const waiting = [others.insertOne({ _id: 2 }), cluster.client.db("app").createCollection("late")];
  expect(await items.findOne({ _id: 0 })).toMatchObject({ v: 0 });
  const cursor = items.find({}, { batchSize: 2 });
  await cursor.hasNext();
  await Promise.all([committed, small.session.commitTransaction(), ...waiting]);
  expect((await cursor.toArray()).map(({ v }) => v)).toEqual(range(COUNT).map(() => 0));
  expect(Stages.prototype.build).toHaveBeenCalledTimes(1);
  expect(await others.countDocuments()).toBe(3);
  await expectTransient(items.updateOne({ _id: COUNT - 1 }, BUMP, older), "WriteConflict");
});

test("fsync's lock waits for a commit that has been prepared, so that no file changes under it", async () => {
  const setting = await setUp({ disk: new FaultyDisk(1), directory: "/db" });
  const { cluster } = setting;
  const session = await bumpAll(setting, true);
  const { config } = cluster.service.cluster.router;
  const decide = config.commit.bind(config);
  let locked: Promise<unknown> | undefined;
  vi.spyOn(config, "commit").mockImplementationOnce(async (work) => {
    locked = cluster.admin({ fsync: 1, lock: true });
    for (const _ of range(5)) await expectWaiting(cluster.client, locked);
    return decide(work);
  });
  await session.commitTransaction();
  await locked;
  expect(
    await cluster.shards[0].send({
      kind: "count",
      ns: "config.preparedTransactions",
      query: parseQuery({ filter: new Map() }),
    }),
  ).toBe(0);
  expect(await bumped(setting)).toEqual([COUNT, 1]);
  await cluster.admin({ fsyncUnlock: 1 });
});

test("a transaction conflicts with a plain update of more documents than are listed one by one", async () => {
  const { cluster, notes } = await setUp();
  await notes.insertMany(range(2 ** 18).map((at) => ({ _id: at + 1, v: 0 })));
  const older = begin(cluster.client);
  await notes.findOne({}, older);
  await notes.updateMany({ _id: { $gt: 0 } }, BUMP);
  await notes.updateOne({ _id: 0 }, BUMP, older);
  await expectTransient(notes.updateOne({ _id: 1 }, BUMP, older), "WriteConflict");
});

test("a write that slips by makes the commit start again", async () => {
  const setting = await setUp();
  const { committed } = await stageCommit(await bumpAll(setting, true));
  await setting.cluster.shards[0].send({ kind: "startOplog" });
  await committed;
  expect(await bumped(setting)).toEqual([COUNT, 1]);
  expect(
    await setting.cluster.shards[0].send({
      kind: "count",
      ns: "local.oplog.rs",
      query: parseQuery({ filter: new Map([["op", "u"]]) }),
    }),
  ).toBe(COUNT);
});

test("a migration that is under way gets a large commit's changes", async () => {
  const setting = await setUp();
  const { cluster, items } = setting;
  await cluster.admin({ shardCollection: "app.items", key: { _id: 1 } });
  const [donor] = cluster.shards;
  const nextChanges = donor.send.bind(donor);
  spyOnRequests(donor, "nextDonatedChanges").mockImplementationOnce(async (request) => {
    const session = await bumpAll(setting, false);
    await items.deleteOne({ _id: 0 }, { session });
    await stageCommit(session);
    return nextChanges(request);
  });
  await cluster.admin({ moveChunk: "app.items", find: { _id: 0 }, to: "shard1", _waitForDelete: true });
  expect(await cluster.stored()).toEqual([0, COUNT - 1]);
  expect(await items.distinct("v")).toEqual([1]);
});

test("a transaction of many keys holds them all, and frees them all", async () => {
  const { cluster, items } = await setUp();
  const writer = begin(cluster.client);
  await items.insertMany(
    range(3000).map((at) => ({ _id: COUNT + at })),
    writer,
  );
  const last = { _id: COUNT + 2999 };
  await expectTransient(items.insertOne(last, begin(cluster.client)), "WriteConflict");
  const waiter = items.insertOne(last);
  await expectWaiting(cluster.client, waiter);
  await writer.session.abortTransaction();
  await waiter;
  expect(await items.countDocuments()).toBe(COUNT + 1);
});

describe("a failover while the commit is staged", () => {
  test("aborts a transaction on one shard", async () => {
    const setting = await setUp({ members: 3 });
    const { committed } = await stageCommit(await bumpAll(setting, false));
    await setting.cluster.shards[0].send({ kind: "control", control: { kind: "stepUp", member: 1 } });
    await expectTransient(committed, "NoSuchTransaction");
    await setting.items.updateOne({ _id: 0 }, BUMP);
    expect(await bumped(setting)).toEqual([1, 0]);
  });

  test("leaves one across shards to the new primary, which no read finds behind", async () => {
    const setting = await setUp({ members: 3 });
    const session = await bumpAll(setting, true);
    // This document spans several parts of the stored transaction.
    const spanning = { _id: COUNT, text: "abc".repeat(MIB) };
    await setting.items.insertOne(spanning, { session });
    const { committed } = await stageCommit(session);
    await setting.cluster.shards[0].send({ kind: "control", control: { kind: "stepUp", member: 1 } });
    await until(async () => (await setting.notes.countDocuments({ v: 1 })) > 0);
    expect(await bumped(setting)).toEqual([COUNT, 1]);
    await committed;
    await setting.cluster.shards[0].send({ kind: "control", control: { kind: "settle" } });
    for (const member of range(3)) {
      expect(
        await setting.cluster.client
          .member("shard0", member)
          .db("app")
          .collection<{ _id: number }>("items")
          .countDocuments(spanning),
      ).toBe(1);
    }
    expect(
      await setting.cluster.shards[0].send({
        kind: "count",
        ns: "config.preparedTransactions",
        query: parseQuery({ filter: new Map() }),
      }),
    ).toBe(0);
  });
});

test("secondaries that are closed while they stage it catch up without a copy of the primary", async () => {
  const disk = new FaultyDisk(1);
  const setting = await setUp({ members: 3, disk, directory: "/db" });
  const [shard] = setting.cluster.shards;
  const { session } = begin(setting.cluster.client);
  await session.abortTransaction();
  session.startTransaction({ writeConcern: { w: 1 } });
  await setting.items.updateMany({}, BUMP, { session });
  await shard.send({ kind: "control", control: { kind: "hold", member: 2 } });
  await (await stageCommit(session)).committed;
  await shard.send({ kind: "control", control: { kind: "release", member: 2 } });
  await setting.cluster.close();
  const reopened = await TestCluster.open({ disk, directory: "/db" });
  onTestFinished(() => reopened.close());
  const { members } = await reopened.shards[0].send({ kind: "describeSet" });
  expect(members.map(({ initialSyncs }) => initialSyncs)).toEqual([0, 0, 0]);
  expect(
    await reopened.shards[0].send({
      kind: "count",
      ns: "app.items",
      query: parseQuery({ filter: new Map([["v", 1]]) }),
      member: 2,
    }),
  ).toBe(COUNT);
});

test.each([
  ["powerLoss", false],
  ["powerLoss", true],
  ["processDeath", true],
] as const)("a %s at any step leaves it whole or absent (across shards: %s)", async (cause, isAcross) => {
  const outcomes = new Set<string>();
  for (let steps = 1, isDone = false; !isDone; steps++) {
    const disk = new FaultyDisk(steps);
    const setting = await setUp({ disk, directory: "/db" }, 8000);
    const session = await bumpAll(setting, isAcross);
    disk.cutPower(steps);
    const commit = session
      .commitTransaction()
      .then(() => Promise.all(setting.cluster.shards.map((shard) => shard.send({ kind: "sync" }))));
    await commit.catch(() => undefined);
    isDone = !disk.isDown;
    const restarted = disk.restart(cause);
    await setting.cluster.close();
    const reopened = settingOf(await TestCluster.open({ disk: restarted, directory: "/db" }));
    const found = (await bumped(reopened)).join();
    const whole = `${COUNT},${Number(isAcross)}`;
    expect(isDone ? [whole] : ["0,0", whole]).toContain(found);
    expect(
      await reopened.cluster.shards[0].send({
        kind: "count",
        ns: "config.preparedTransactions",
        query: parseQuery({ filter: new Map() }),
      }),
    ).toBe(0);
    outcomes.add(found);
    await reopened.cluster.close();
  }
  expect(outcomes.size).toBe(2);
});

describe("limits", () => {
  function lower(limits: Partial<typeof LIMITS>): void {
    const former = { ...LIMITS };
    Object.assign(LIMITS, limits);
    onTestFinished(() => void Object.assign(LIMITS, former));
  }
  const megabyte = (): Document => ({ bytes: Buffer.alloc(MIB) });

  test("the statement that passes the limit is refused, and nothing is kept", async () => {
    lower({ transactionBytes: 2.5 * MIB });
    const { cluster, notes } = await setUp();
    const writer = begin(cluster.client);
    for (const _ of range(2)) await notes.insertOne(megabyte(), writer);
    expect(await failure(notes.insertOne(megabyte(), writer))).toMatchObject({ code: 388, errorLabels: [] });
    await expectTransient(writer.session.commitTransaction(), "NoSuchTransaction");
    expect(await notes.countDocuments()).toBe(1);
  });

  test("index entries count", async () => {
    lower({ transactionBytes: MIB });
    const { cluster, notes } = await setUp();
    await notes.createIndex({ tags: 1, body: 1 });
    const keyed = { tags: range(200), body: "x".repeat(10_000) };
    expect(await failure(notes.insertOne(keyed, begin(cluster.client)))).toMatchObject({ code: 388 });
  });

  test("open transactions share a limit, which spares small ones and which an ended one frees", async () => {
    lower({ totalBytes: 2.5 * MIB });
    const { cluster, items, notes } = await setUp();
    const [first, second, third] = range(3).map(() => begin(cluster.client));
    await items.insertMany([megabyte(), megabyte()], first);
    expect(await failure(notes.insertOne(megabyte(), second))).toMatchObject({ code: 388 });
    await notes.insertOne({}, third);
    await first.session.commitTransaction();
    await notes.insertMany([megabyte(), megabyte()], third);
  });
});

test("a cursor that opens on another collection during a large commit gives only what still matches", async () => {
  const setting = await setUp();
  const others = setting.cluster.collection("others");
  await others.insertMany(range(10).map((_id) => ({ _id, v: 0 })));
  const { committed } = await stageCommit(await bumpAll(setting, false));
  const cursor = others.find({ v: 0 }, { batchSize: 2 });
  await cursor.hasNext();
  await committed;
  await others.updateMany({}, BUMP);
  expect(await cursor.toArray()).toHaveLength(2);
});

test("the opening of a change stream ends at maxTimeMS while it waits for a large commit", async () => {
  const { cluster } = await setUp();
  spyOnRequests(cluster.shards[0], "awaitStagedCommit").mockReturnValueOnce(new Promise(() => {}));
  const opening = { aggregate: "items", pipeline: [{ $changeStream: {} }], cursor: {}, maxTimeMS: 5 };
  expect(await failure(cluster.client.db("app").command(opening))).toMatchObject({ code: 50 });
});
