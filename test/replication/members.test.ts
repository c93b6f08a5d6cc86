import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { type Document, deserialize } from "bson";
import { describe, expect, test } from "vitest";
import { splitBatch } from "../../core/base/batch.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";
import { range } from "../cluster/router/cluster.ts";
import { idsIn, type Setup, setUp } from "./support.ts";

const ALONE = { writeConcern: { w: 1 } };

describe("elections", () => {
  test("a primary without a majority steps down after the timeout, and fails the writes that wait", async () => {
    const { clock, set, items, on } = await setUp();
    await set.partition([0]);
    const waiting = expect(on(0).insertOne({ _id: 1 })).rejects.toThrow(/stepped down|not primary/);
    await clock.advance(9999);
    expect(await set.primary()).toBe(0);
    await clock.advance(1);
    await waiting;
    await set.settle();
    expect(await set.states()).toEqual({ 0: "SECONDARY", 1: "PRIMARY", 2: "SECONDARY" });
    expect(await idsIn(items)).toEqual([]);
  });

  test("a member that lacks a committed write catches up before it is elected", async () => {
    const { set, items, admin, reconfigure } = await setUp();
    await reconfigure(({ members }) => Object.assign(members[2], { priority: 0 }));
    await set.hold(1);
    await items.insertOne({ _id: 1 });
    await expect(admin(1, { replSetStepUp: 1 })).rejects.toMatchObject({ code: 125 });
    expect(await set.failover()).toBeUndefined();
    await set.release(1);
    expect(await set.elect()).toBe(1);
    expect(await idsIn(items)).toEqual([1]);
  });

  test("a member of higher priority takes over, unless it is frozen", async () => {
    const { clock, set, admin, reconfigure } = await setUp();
    await admin(2, { replSetFreeze: 15 });
    await reconfigure(({ members }) => Object.assign(members[2], { priority: 5 }));
    await clock.advance(10_000);
    expect(await set.primary()).toBe(0);
    await clock.advance(10_000);
    await set.settle();
    expect(await set.primary()).toBe(2);
  });

  test("stepping down needs a secondary that has caught up, or force", async () => {
    const { set, items, admin } = await setUp({ members: 2 });
    await set.hold(1);
    await items.insertOne({ _id: 1 }, ALONE);
    const stepDown = { replSetStepDown: 5, secondaryCatchUpPeriodSecs: 0 };
    await expect(admin(0, stepDown)).rejects.toMatchObject({ code: 262 });
    await expect(admin(1, stepDown)).rejects.toMatchObject({ code: 10107 });
    await admin(0, { ...stepDown, force: true });
    expect(await set.primary()).toBeUndefined();
  });

  test("without a primary a request waits 15 s, and closing does not", async () => {
    const { client, clock, set, items } = await setUp({ members: 2 });
    await set.crash(0);
    const refused = expect(items.findOne()).rejects.toMatchObject({ code: 133 });
    await clock.advance(15_000);
    await refused;
    const interrupted = expect(items.insertOne({ _id: 1 })).rejects.toThrow();
    await client.close();
    await interrupted;
  });
});

describe("configuration", () => {
  const voter = (_id: number): Document => ({ _id, host: `new${_id}` });

  test.each<[string, (config: Document) => unknown, number]>([
    ["a hidden member with a priority", ({ members }) => Object.assign(members[1], { hidden: true }), 93],
    ["two votes", ({ members }) => Object.assign(members[1], { votes: 2 }), 93],
    ["an unknown field", ({ members }) => Object.assign(members[1], { slaveDelay: 2 }), 93],
    [
      "a mode with an unknown tag",
      ({ settings }) => Object.assign(settings, { getLastErrorModes: { m: { x: 1 } } }),
      93,
    ],
    ["another name", (config) => Object.assign(config, { _id: "other" }), 93],
    ["a repeated _id", ({ members }) => members.push(voter(1)), 103],
    ["two new voters", ({ members }) => members.push(voter(3), voter(4)), 103],
    ["a member turned arbiter", ({ members }) => Object.assign(members[1], { arbiterOnly: true }), 103],
    ["a primary that cannot be one", ({ members }) => Object.assign(members[0], { priority: 0 }), 104],
  ])("it refuses %s", async (_title, change, code) => {
    await expect((await setUp()).reconfigure(change)).rejects.toMatchObject({ code });
  });

  test("one member grows into a set under writes, which a restart remembers", async () => {
    const directory = scratchDirectory();
    const { client, set, items, on } = await setUp({ shards: 2 }, directory);
    await client.sh.shardCollection("app.items", { _id: "hashed" });
    await items.insertMany(range(2000).map((_id) => ({ _id })));
    const writing = (async () => {
      for (const _id of range(200)) await items.insertOne({ _id: `${_id}` }, { writeConcern: { w: "majority" } });
    })();
    await client.rs.of("shard0").add();
    await client.rs.of("shard0").add();
    await writing;
    await set.stop(0);
    await client.rs.of("shard0").remove(0);
    expect(await idsIn(on(2))).toEqual(await idsIn(on(1)));
    expect(await items.countDocuments({}, { readPreference: "secondaryPreferred" })).toBe(2200);
    await client.close();
    expect(readdirSync(directory)).not.toContain("shard0-0.data");
    const again = await setUp({}, directory);
    expect(await again.set.states()).toEqual({ 1: "PRIMARY", 2: "SECONDARY" });
    expect(await again.items.countDocuments()).toBe(2200);
  });

  test("force lets a minority go on", async () => {
    const { client, set, items, admin } = await setUp();
    const config = await client.rs.conf();
    await set.crash(0);
    await set.crash(1);
    await admin(2, { replSetReconfig: { ...config, members: [config.members[2]] }, force: true });
    expect(await set.elect()).toBe(2);
    await items.insertOne({ _id: 1 }, { writeConcern: { w: "majority" } });
    expect(await idsIn(items)).toEqual([1]);
  });

  test("an arbiter votes and holds nothing", async () => {
    const { client, set, items, on } = await setUp({ members: 2 });
    await client.rs.addArb();
    await items.insertOne({ _id: 1 }, { writeConcern: { w: 2 } });
    await expect(on(2).findOne()).rejects.toMatchObject({ code: 13436 });
    expect(await set.failover()).toBe(1);
    await items.insertOne({ _id: 2 });
    await expect(items.insertOne({ _id: 3 }, { writeConcern: { w: 3 } })).rejects.toMatchObject({ code: 100 });
  });

  test("a delayed, hidden member without indexes follows late, and gets no routed read", async () => {
    const { client, clock, set, items, on } = await setUp({ members: 2 });
    await client.rs.add({ priority: 0, votes: 0, hidden: true, secondaryDelaySecs: 60, buildIndexes: false });
    await set.settle();
    await items.createIndex({ n: 1 });
    await items.insertOne({ _id: 1 });
    await clock.advance(59_000);
    expect(await idsIn(on(2))).toEqual([]);
    for (const _turn of range(4)) expect(await idsIn(items, { readPreference: "secondary" })).toEqual([1]);
    await clock.advance(1000);
    expect([await idsIn(on(2)), (await on(2).indexes()).length]).toEqual([[1], 1]);
    expect((await client.rs.hello()).hosts).toHaveLength(2);
  });

  test("a member in maintenance serves no reads, and one can follow another secondary", async () => {
    const { client, set, items, on, admin } = await setUp();
    await admin(1, { replSetMaintenance: true });
    await expect(on(1).findOne()).rejects.toMatchObject({ code: 13436 });
    await admin(1, { replSetMaintenance: false });
    await admin(2, { replSetSyncFrom: (await client.rs.conf()).members[1].host });
    await set.hold(1);
    await items.insertOne({ _id: 1 }, ALONE);
    await set.settle();
    expect(await idsIn(on(2))).toEqual([]);
    await set.release(1);
    expect(await idsIn(on(2))).toEqual([1]);
  });
});

function rolledBack(directory: string): unknown[] {
  const files = readdirSync(directory, { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".bson"));
  const bytes = Buffer.concat(files.sort().map((name) => readFileSync(join(directory, name))));
  return splitBatch({ bytes, count: 0 }).map((document) => deserialize(document));
}

describe("sync", () => {
  test.each([false, true])("a rollback saves what it undoes (with a catalog change: %s)", async (withIndex) => {
    const directory = scratchDirectory();
    const { set, items, on, admin } = await setUp({ members: 3 }, directory);
    await items.insertMany([{ _id: 1 }, { _id: 2 }]);
    await set.partition([0]);
    await items.updateOne({ _id: 1 }, { $set: { lost: true } }, ALONE);
    await items.deleteOne({ _id: 2 }, ALONE);
    if (withIndex) await items.createIndex({ lost: 1 }, ALONE);
    await set.elect();
    await items.insertOne({ _id: 3 });
    await set.heal();
    expect(await on(0).find().sort({ _id: 1 }).toArray()).toEqual([{ _id: 1 }, { _id: 2 }, { _id: 3 }]);
    expect(await on(0).indexes()).toHaveLength(1);
    expect(await admin(0, { replSetGetRBID: 1 })).toMatchObject({ rbid: 2 });
    expect(rolledBack(directory)).toEqual([{ _id: 1, lost: true }]);
  });

  /** Member 0 has written alone and is down, and the others have written more than their oplogs hold. */
  async function leaveBehind(directory: string, writeAlone: (setup: Setup) => Promise<unknown>): Promise<Setup> {
    const setup = await setUp({ members: 3 }, directory);
    const { set, items, admin } = setup;
    await items.insertMany([{ _id: "kept" }, { _id: "changed" }]);
    for (const member of range(3)) await admin(member, { replSetResizeOplog: 1, size: 0.01 });
    await set.partition([0]);
    await writeAlone(setup);
    await set.crash(0);
    await set.heal();
    await set.elect();
    await items.insertMany(range(200).map((_id) => ({ _id })));
    await set.restart(0);
    return setup;
  }

  test.each([0, 2, 200])("a member that the oplog has left behind saves its %i lost documents", async (count) => {
    const directory = scratchDirectory();
    const lost = range(count).map((number) => ({ _id: `lost${number}` }));
    const { on } = await leaveBehind(directory, async ({ items }) => count > 0 && items.insertMany(lost, ALONE));
    expect(rolledBack(directory)).toEqual(lost);
    expect(await on(0).countDocuments()).toBe(202);
  });

  test("a rollback saves the documents of a collection that was then renamed", async () => {
    const directory = scratchDirectory();
    await leaveBehind(directory, async ({ items }) => {
      await items.updateOne({ _id: "changed" }, { $set: { lost: true } }, ALONE);
      await items.rename("renamed", ALONE);
    });
    expect(rolledBack(directory)).toEqual([{ _id: "changed", lost: true }]);
  });

  test("changes to views that are rolled back are undone", async () => {
    const { client, set, items } = await setUp();
    const db = client.db("app");
    await items.insertMany([{ _id: 1 }, { _id: 2 }]);
    for (const name of ["dropped", "changed"]) await db.createCollection(name, { viewOn: "items", pipeline: [] });
    await set.partition([0]);
    await db.createCollection("created", { viewOn: "items", pipeline: [], ...ALONE });
    await db.command({ collMod: "changed", viewOn: "items", pipeline: [{ $limit: 1 }], ...ALONE });
    await db.dropCollection("dropped", ALONE);
    await set.elect();
    const counts = ["created", "changed", "dropped"].map((name) => db.collection(name).countDocuments());
    expect(await Promise.all(counts)).toEqual([0, 2, 2]);
  });

  test("a database whose drop is rolled back is listed again, with its views and TTL indexes", async () => {
    const { client, clock, set, items } = await setUp();
    const db = client.db("app");
    await items.insertMany([{ _id: 1 }, { _id: 2, at: new Date(clock.now()) }]);
    await items.createIndex({ at: 1 }, { expireAfterSeconds: 1 });
    const view = await db.createCollection("view", { viewOn: "items", pipeline: [] });
    await set.partition([0]);
    await db.dropDatabase(ALONE);
    // Setting the interval makes the TTL monitor look for indexes, and stop for lack of any.
    await db.admin().command({ setParameter: 1, ttlMonitorSleepSecs: 5 });
    await set.elect();
    expect(await view.countDocuments()).toBe(2);
    expect((await db.admin().listDatabases()).databases.map(({ name }) => name)).toContain("app");
    await clock.advance(6000);
    expect(await idsIn(items)).toEqual([1]);
  });

  test("a member that the oplog has left behind copies all again", async () => {
    const { set, items, on, admin } = await setUp();
    await items.insertOne({ _id: "gone" });
    await admin(0, { replSetResizeOplog: 1, size: 0.01 });
    await set.hold(2);
    await items.deleteMany({});
    for (const _id of range(200)) await items.insertOne({ _id });
    await set.release(2);
    await items.insertOne({ _id: 200 }, { writeConcern: { w: 3 } });
    expect(await idsIn(on(2))).toEqual(range(201));
  });
});
