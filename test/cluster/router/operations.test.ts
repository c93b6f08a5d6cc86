import { Timestamp, UUID } from "bson";
import { expect, test } from "vitest";
import type { Clock } from "../../../core/base/clock.ts";
import { Cluster, type Plain, range, THIRD } from "./cluster.ts";

const documents = range(30).map((_id) => ({ _id }));

/** A clock that moves only when it is told to. */
function steppedClock(): Clock & { advance(ms: number): void } {
  let now = 1_700_000_000_000;
  const timers = new Set<{ at: number; callback: () => void }>();
  return {
    now: () => now,
    after(delayMs, callback) {
      const timer = { at: now + delayMs, callback };
      timers.add(timer);
      return { cancel: () => void timers.delete(timer) };
    },
    advance(ms) {
      now += ms;
      for (const timer of [...timers]) if (timer.at <= now && timers.delete(timer)) timer.callback();
    },
  };
}

async function openFilled(clock?: Clock): Promise<Cluster> {
  const cluster = await Cluster.open({ shards: 3, clock });
  await cluster.shard("items", "_id", "hashed", [-THIRD, THIRD]);
  await cluster.run({ insert: "items", documents });
  return cluster;
}

test("a cursor belongs to its session and namespace, and ends with the session", async () => {
  const cluster = await openFilled();
  const lsid = { id: new UUID() };
  const { id } = await cluster.run({ find: "items", batchSize: 2, lsid });
  const more = { getMore: id, collection: "items", batchSize: 5 };
  await expect(cluster.run({ ...more, lsid: { id: new UUID() } })).rejects.toMatchObject({ code: 50738 });
  await expect(cluster.run({ ...more, collection: "other", lsid })).rejects.toMatchObject({ code: 13 });
  expect((await cluster.run({ ...more, lsid })).batch).toHaveLength(5);
  await cluster.run({ endSessions: [lsid] }, "admin");
  await expect(cluster.run({ ...more, lsid })).rejects.toMatchObject({ code: 43 });
  expect(await cluster.shardCursors()).toBe(0);
});

test("an idle cursor expires, and its idle time does not count against maxTimeMS", async () => {
  const clock = steppedClock();
  const cluster = await openFilled(clock);
  const open = async (options: Plain): Promise<Plain> => {
    const { id } = await cluster.run({ find: "items", batchSize: 1, ...options });
    return { getMore: id, collection: "items" };
  };
  const [idle, kept] = [await open({}), await open({ noCursorTimeout: true, maxTimeMS: 5000 })];
  clock.advance(600_001);
  await expect(cluster.run(idle)).rejects.toMatchObject({ code: 43 });
  expect((await cluster.run(kept)).batch).toHaveLength(29);
  expect(await cluster.shardCursors()).toBe(0);
});

test("a cursor without a timeout ends with its session, which any use or a refresh keeps alive", async () => {
  const clock = steppedClock();
  const cluster = await openFilled(clock);
  const open = async (): Promise<Plain> => {
    const lsid = { id: new UUID() };
    const { id } = await cluster.run({ find: "items", batchSize: 1, noCursorTimeout: true, lsid });
    return { getMore: id, collection: "items", lsid };
  };
  const [idle, used, refreshed] = [await open(), await open(), await open()];
  clock.advance(20 * 60_000);
  await cluster.run({ ping: 1, lsid: used.lsid });
  await cluster.run({ refreshSessions: [refreshed.lsid] });
  clock.advance(11 * 60_000);
  await expect(cluster.run(idle)).rejects.toMatchObject({ code: 43 });
  expect((await cluster.run(used)).batch).toHaveLength(29);
  expect((await cluster.run(refreshed)).batch).toHaveLength(29);
});

test("a closed gate holds writes back, and they can be listed, killed or timed out meanwhile", async () => {
  const clock = steppedClock();
  const cluster = await openFilled(clock);
  const insert = (comment: string, options: Plain = {}): Promise<unknown> =>
    cluster.run({ insert: "items", documents: [{ _id: comment }], comment, ...options }).catch(({ code }) => code);
  const outcomes = await cluster.service.cluster.router.gates.whileClosed("app", async () => {
    const waiting = [insert("patient"), insert("killed"), insert("hurried", { maxTimeMS: 10 })];
    const { inprog } = await cluster.run({ currentOp: 1, "command.comment": "killed" }, "admin");
    expect(inprog).toMatchObject([{ op: "insert", ns: "app.items" }]);
    await cluster.run({ killOp: 1, op: inprog[0].opid }, "admin");
    clock.advance(11);
    expect((await cluster.run({ count: "items" })).n).toBe(30);
    return waiting;
  });
  expect(await Promise.all(outcomes)).toEqual([{ n: 1 }, 11601, 50]);
});

test("bulkWrite reports each operation, and stops at an error only when ordered", async () => {
  const cluster = await openFilled();
  const ops = [
    { insert: 1, document: { _id: 1 } },
    { insert: 0, document: { _id: 1 } },
    { update: 0, filter: { _id: 99 }, updateMods: { $set: { a: 1 } }, upsert: true },
    { delete: 0, filter: { _id: { $lt: 10 } }, multi: true },
  ];
  const nsInfo = [{ ns: "app.items" }, { ns: "app.other" }];
  expect(await cluster.run({ bulkWrite: 1, ops, nsInfo }, "admin")).toMatchObject({
    nErrors: 1,
    nInserted: 1,
    nDeleted: 0,
    batch: [
      { ok: 1, idx: 0, n: 1 },
      { ok: 0, idx: 1, code: 11000 },
    ],
  });
  expect(await cluster.run({ bulkWrite: 1, ops, nsInfo, ordered: false, errorsOnly: true }, "admin")).toMatchObject({
    nErrors: 2,
    nUpserted: 1,
    nDeleted: 10,
    batch: [{ idx: 0 }, { idx: 1 }],
  });
});

test("a write that cannot meet its concern is made, and says so", async () => {
  const cluster = await openFilled();
  const result = await cluster.run({ insert: "items", documents: [{}], writeConcern: { w: 5 } });
  expect(result).toMatchObject({ n: 1, writeConcernError: { code: 100 } });
});

test("a cluster presents itself as mongos only if it was given shards", async () => {
  const [plain, sharded] = [await Cluster.open({}), await Cluster.open({ shards: 1 })];
  const addresses = { router: "host:1", members: new Map([["shard0/0", "host:2"]]), setHosts: new Map() };
  for (const { service } of [plain, sharded]) service.topology.publish(addresses);
  expect(await plain.run({ hello: 1 })).toMatchObject({ setName: "shard0", hosts: ["host:1"], me: "host:1" });
  expect(await sharded.run({ ismaster: 1 })).toMatchObject({ ismaster: true, msg: "isdbgrid" });
  expect(await sharded.on("shard0").run({ hello: 1 })).toMatchObject({ isWritablePrimary: true, hosts: ["host:2"] });
  expect((await sharded.run({ listShards: 1 }, "admin")).shards).toMatchObject([{ host: "shard0/host:2" }]);
});

test("closing ends a waiting hello, and refuses later commands", async () => {
  const cluster = await Cluster.open();
  const { topologyVersion } = await cluster.run({ hello: 1 });
  const waiting = cluster.run({ hello: 1, topologyVersion, maxAwaitTimeMS: 60_000 }).catch(({ code }) => code);
  await cluster.service.close();
  expect(await waiting).toBe(11600);
  await expect(cluster.run({ ping: 1 })).rejects.toMatchObject({ code: 91 });
});

test("a converted collection keeps its newest documents, and a tailing cursor waits for the next", async () => {
  const cluster = await Cluster.open();
  await cluster.run({ insert: "log", documents });
  await expect(cluster.run({ find: "log", tailable: true })).rejects.toMatchObject({ code: 2 });
  await cluster.run({ convertToCapped: "log", size: 28 });
  const { id, batch } = await cluster.run({ find: "log", tailable: true, awaitData: true });
  expect(batch).toEqual(documents.slice(-2));
  expect(await cluster.run({ getMore: id, collection: "log", maxTimeMS: 1 })).toMatchObject({ id, batch: [] });
  const waiting = cluster.run({ getMore: id, collection: "log", maxTimeMS: 10_000 });
  await cluster.run({ insert: "log", documents: [{ _id: 30 }] });
  expect(await waiting).toMatchObject({ id, batch: [{ _id: 30 }] });
});

test.each([true, false])("bypassEmptyTsReplacement: %s", async (bypassEmptyTsReplacement) => {
  const cluster = await openFilled();
  const stamped = [{ _id: "stamped", at: new Timestamp({ t: 0, i: 0 }) }];
  await cluster.run({ insert: "items", documents: stamped, bypassEmptyTsReplacement });
  const [{ at }] = await cluster.all({ find: "items", filter: { _id: "stamped" } });
  expect(at.t === 0).toBe(bypassEmptyTsReplacement);
});
