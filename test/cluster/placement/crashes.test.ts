// Cuts the power at each step of each change to the cluster, under a writer, and again during the recovery.

import type { Document } from "bson";
import { describe, expect, test } from "vitest";
import { seededRandom } from "../../fuzz/random.mjs";
import { spyOnRequests } from "../../replication/requests.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { type Items, range, TestCluster } from "./support.ts";

const SEEDS = Number(process.env.SEEDS ?? 1);
const DOCUMENTS = 40;
const JOURNALED = { writeConcern: { j: true } };

interface Change {
  readonly command: Document;
  /** The collection that the writer works on. */
  readonly name: string;
  isDone(cluster: TestCluster): Promise<boolean>;
}

const CHANGES: Record<string, Change> = {
  moveChunk: {
    command: { moveChunk: "app.items", find: { k: 10 }, to: "shard1", _waitForDelete: true },
    name: "items",
    isDone: async (cluster) => (await cluster.chunks())[1].shard === "shard1",
  },
  reshardCollection: {
    command: { reshardCollection: "app.items", key: { _id: "hashed" } },
    name: "items",
    isDone: async (cluster) => "_id" in (await cluster.chunks())[0].min,
  },
  movePrimary: {
    command: { movePrimary: "app", to: "shard1" },
    name: "plain",
    isDone: async (cluster) => (await cluster.stored("plain"))[0] === 0,
  },
};

function open(disk: FaultyDisk): Promise<TestCluster> {
  const setParameter = { orphanCleanupDelaySecs: 0 };
  return TestCluster.open({ directory: "/data", disk, shards: 2, cacheSizeMB: 8, setParameter });
}

async function loaded(disk: FaultyDisk, name: string): Promise<TestCluster> {
  const cluster = await open(disk);
  await cluster.prepare();
  await cluster.admin({ shardCollection: "app.items", key: { k: 1 } });
  await cluster.admin({ split: "app.items", middle: { k: 10 } });
  const documents = range(DOCUMENTS).map((k) => ({ _id: k, k, version: 0 }));
  await cluster.collection(name).insertMany(documents, JOURNALED);
  return cluster;
}

/** The documents as of the last acknowledged write, and with the write after it, which may have got through. */
interface Outcomes {
  acknowledged: Map<number, number>;
  attempted: Map<number, number>;
}

async function write(collection: Items, seed: number, outcomes: Outcomes, until: Promise<unknown>): Promise<void> {
  const random = seededRandom(seed);
  let isOver = false;
  void Promise.allSettled([until]).then(() => (isOver = true));
  for (let version = 1; !isOver; version++) {
    const k = random(DOCUMENTS + 10);
    outcomes.attempted = new Map(outcomes.acknowledged);
    if (random(3) === 0) {
      outcomes.attempted.delete(k);
      await collection.deleteOne({ _id: k, k }, JOURNALED);
    } else {
      outcomes.attempted.set(k, version);
      await collection.updateOne({ _id: k, k }, { $set: { version } }, { upsert: true, ...JOURNALED });
    }
    outcomes.acknowledged = outcomes.attempted;
  }
}

interface Crash {
  /** With the power back. */
  readonly disk: FaultyDisk;
  /** False once the step is beyond the change's last. */
  readonly wasCut: boolean;
  readonly wasAcknowledged: boolean;
}

async function crashAt(step: number, seed: number, { command, name }: Change, outcomes: Outcomes): Promise<Crash> {
  const disk = new FaultyDisk(seed);
  const cluster = await loaded(disk, name);
  disk.cutPower(step);
  const changing = cluster.admin(command);
  const [changed] = await Promise.allSettled([changing, write(cluster.collection(name), seed, outcomes, changing)]);
  const wasCut = disk.isDown;
  if (!wasCut && changed.status === "rejected") throw changed.reason;
  const next = disk.restart();
  await cluster.close();
  return { disk: next, wasCut, wasAcknowledged: changed.status === "fulfilled" };
}

/** Loses the power at ever later steps of the recovery, each time on what the last attempt left, until one ends. */
async function recoverThroughCrashes(first: FaultyDisk): Promise<FaultyDisk> {
  for (let disk = first, step = 1; ; step++) {
    disk.cutPower(step);
    const cluster = await open(disk).catch((error) => {
      if (!disk.isDown) throw error;
    });
    disk = disk.restart();
    await cluster?.close();
    if (cluster) return disk;
  }
}

describe.each(Object.entries(CHANGES))("%s", (_title, change) => {
  test.each(range(SEEDS))("loses and doubles nothing wherever the power is cut (seed %i)", async (run) => {
    const seen = new Set<boolean>();
    for (let step = 1, wasCut = true; wasCut; step++) {
      const seed = run * 1000 + step;
      const initial = new Map(range(DOCUMENTS).map((k) => [k, 0]));
      const outcomes = { acknowledged: initial, attempted: initial };
      const crash = await crashAt(step, seed, change, outcomes);
      wasCut = crash.wasCut;
      const cluster = await open(await recoverThroughCrashes(crash.disk));
      const found = await cluster.collection(change.name).find().sort({ _id: 1 }).toArray();
      const allowed = Object.values(outcomes).map((state) => [...state].sort(([left], [right]) => left - right));
      expect(allowed, `step ${step}`).toContainEqual(found.map(({ _id, version }) => [_id, version]));
      await cluster.expectSound(change.name);
      const isDone = await change.isDone(cluster);
      expect(isDone || !crash.wasAcknowledged, `step ${step}: an acknowledged change was undone`).toBe(true);
      seen.add(isDone);

      await cluster.admin(change.command);
      expect(await change.isDone(cluster)).toBe(true);
      expect(await cluster.collection(change.name).find().sort({ _id: 1 }).toArray()).toEqual(found);
      await cluster.close();
    }
    expect([...seen].sort(), "the cuts fell on both sides of the commit").toEqual([false, true]);
  });

  test.each(["config", "shard0", "shard1"])("loses no acknowledged write when a sync of %s fails", async (path) => {
    for (let after = 0, hasFailed = true; hasFailed; after++) {
      const disk = new FaultyDisk(after);
      const first = await loaded(disk, change.name);
      disk.inject({ code: "EIO", on: "sync", path, after });
      hasFailed = (await Promise.allSettled([first.admin(change.command)]))[0].status === "rejected";
      const writes = range(DOCUMENTS).map((k) =>
        first.collection(change.name).updateOne({ _id: k, k }, { $set: { version: 1 } }, JOURNALED),
      );
      const outcomes = await Promise.allSettled(writes);
      const next = disk.restart();
      await first.close();
      const cluster = await open(next);
      const found = await cluster.collection(change.name).find().sort({ _id: 1 }).toArray();
      expect(found.map(({ k }) => k)).toEqual(range(DOCUMENTS));
      expect(found.filter(({ k, version }) => outcomes[k].status === "fulfilled" && version !== 1)).toEqual([]);
      await cluster.expectSound(change.name);
      await cluster.close();
    }
  });
});

test.each([1, 2, 3, 4, 5, 6])(
  "disk %i: a power loss leaves whole a transaction that a migration has carried half of",
  async (seed) => {
    const disk = new FaultyDisk(seed);
    const options = { directory: "/db", setParameter: { journalCommitInterval: 500 } };
    const cluster = await TestCluster.forTest({ ...options, disk });
    await cluster.numbered(2, [1]);
    const [donor] = cluster.shards;
    const nextChanges = donor.send.bind(donor);
    // By now the donor has synced for the clone.
    spyOnRequests(donor, "nextDonatedChanges").mockImplementationOnce(async (request) => {
      await cluster.client.withSession((session) =>
        session.withTransaction(() => cluster.collection().updateMany({}, { $set: { paid: true } }, { session })),
      );
      return nextChanges(request);
    });
    await cluster.admin({ moveChunk: "app.items", find: { k: 1 }, to: "shard1" });

    const reopened = await TestCluster.open({ ...options, disk: disk.restart() });
    expect(await reopened.collection().countDocuments({ paid: true })).toBe(2);
    await reopened.close();
  },
);
