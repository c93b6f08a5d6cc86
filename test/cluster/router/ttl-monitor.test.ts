import { expect, test } from "vitest";
import type { Clock, Timer } from "../../../core/base/clock.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { until } from "../../commands/monitoring/support.ts";
import { Cluster, type Plain, range } from "./cluster.ts";

const NOW = Date.UTC(2030, 0, 1);
/** No other timer has this delay. */
const SLEEP_SECONDS = 77;

/** Stands still, and fires only the TTL monitor's timer. */
class TtlClock implements Clock {
  readonly pending = new Set<() => void>();

  now(): number {
    return NOW;
  }

  after(delayMs: number, callback: () => void): Timer {
    if (delayMs === SLEEP_SECONDS * 1000) this.pending.add(callback);
    return { cancel: () => void this.pending.delete(callback) };
  }
}

function secondsAgo(seconds: number): Date {
  return new Date(NOW - seconds * 1000);
}

async function start(
  options: Plain = {},
): Promise<{ cluster: Cluster; clock: TtlClock; pass: () => Promise<unknown> }> {
  const clock = new TtlClock();
  const cluster = await Cluster.open({ ...options, clock, setParameter: { ttlMonitorSleepSecs: SLEEP_SECONDS } });
  const pass = async (): Promise<unknown> => {
    await until(async () => clock.pending.size > 0);
    const [fire] = clock.pending;
    clock.pending.clear();
    fire();
    return cluster.service.cluster.router.operations.settled();
  };
  return { cluster, clock, pass };
}

function createIndex(cluster: Cluster, options: Plain = {}): Promise<Plain> {
  return cluster.run({
    createIndexes: "c",
    indexes: [{ key: { at: 1 }, name: "at", expireAfterSeconds: 60, ...options }],
  });
}

async function idsOf(cluster: Cluster): Promise<number[]> {
  return (await cluster.all({ find: "c", sort: { _id: 1 } })).map(({ _id }) => _id);
}

const VALUES = [
  secondsAgo(61),
  secondsAgo(59),
  [secondsAgo(1), secondsAgo(99)],
  [secondsAgo(1)],
  0,
  "2001-01-01",
  null,
];

test.each([
  [{}, [1, 3, 4, 5, 6]],
  [{ hidden: true }, [1, 3, 4, 5, 6]],
  [{ key: { at: -1 }, expireAfterSeconds: 0 }, [4, 5, 6]],
  [{ partialFilterExpression: { k: { $gt: 1 } } }, [0, 1, 3, 4, 5, 6]],
])("an index with %j leaves %j", async (options, left) => {
  const { cluster, pass } = await start();
  await cluster.run({ insert: "c", documents: VALUES.map((at, k) => ({ _id: k, k, at })) });
  await createIndex(cluster, options);
  await pass();
  expect(await idsOf(cluster)).toEqual(left);
  expect((await cluster.run({ serverStatus: 1 })).metrics.ttl).toEqual({
    passes: 1,
    deletedDocuments: 7 - left.length,
  });
});

test("there is a timer only while a TTL index exists, also after reopening", async () => {
  const directory = scratchDirectory();
  const first = await start({ directory });
  await first.cluster.run({ createIndexes: "c", indexes: [{ key: { at: 1 }, name: "at" }] });
  expect(first.clock.pending.size).toBe(0);
  await first.cluster.run({ collMod: "c", index: { name: "at", expireAfterSeconds: 5 } });
  expect(first.clock.pending.size).toBe(1);
  await first.cluster.service.close();
  expect(first.clock.pending.size).toBe(0);
  const { cluster, clock, pass } = await start({ directory });
  expect(clock.pending.size).toBe(1);
  await cluster.run({ drop: "c" });
  await pass();
  await new Promise(setImmediate);
  expect(clock.pending.size).toBe(0);
});

test("each shard's primary obeys its own ttlMonitorEnabled, and the secondaries follow", async () => {
  const { cluster, pass } = await start({ shards: 3, members: 2 });
  await cluster.shard("c", "k", 1, [10, 20]);
  await createIndex(cluster);
  await cluster.run({ insert: "c", documents: range(30).map((k) => ({ k, at: secondsAgo(k % 2 ? 0 : 100) })) });
  await cluster.on("shard1").run({ setParameter: 1, ttlMonitorEnabled: false }, "admin");
  await pass();
  expect(await cluster.stored("c")).toEqual([5, 10, 5]);
  await cluster.run({ setParameter: 1, ttlMonitorEnabled: true }, "admin");
  await pass();
  const shard = cluster.service.topology.shard("shard1");
  await shard.send({ kind: "awaitWriteConcern", concern: new Map([["w", 2]]) });
  expect(await shard.send({ kind: "collectionStats", ns: "app.c", member: 1 })).toMatchObject({ count: 5 });
});
