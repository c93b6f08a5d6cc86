// Clusters for the sharding tests, and the checks that must hold for every sharded collection.
import { type Document, MaxKey, MinKey } from "bson";
import { expect, onTestFinished } from "vitest";
import { type Clock, systemClock, type Timer } from "../../../core/base/clock.ts";
import { nextTurn } from "../../../core/base/pace.ts";
import type { ServiceOptions } from "../../../core/commands/command.ts";
import { Client } from "../../../core/doors/api/client.ts";
import type { Collection } from "../../../core/doors/api/collection.ts";
import { DEFAULT_SETTINGS } from "../../../core/doors/api/settings.ts";
import { Service } from "../../../core/doors/service.ts";

export const MIN = new MinKey();
export const MAX = new MaxKey();
export const range = (count: number): number[] => Array.from({ length: count }, (_, i) => i);

export type Items = Collection<{ _id?: number | string } & Document>;

export class TestCluster {
  readonly client: Client;

  private constructor(readonly service: Service) {
    this.client = new Client(service, systemClock, DEFAULT_SETTINGS);
  }

  static async open(options: ServiceOptions): Promise<TestCluster> {
    return new TestCluster(await Service.open(options));
  }

  /** Three shards and the database "app" on shard0, with the balancer stopped. It is closed when the test ends. */
  static async forTest(options: ServiceOptions = {}): Promise<TestCluster> {
    const cluster = await TestCluster.open({ shards: 3, ...options });
    onTestFinished(() => cluster.close());
    await cluster.prepare();
    return cluster;
  }

  async prepare(): Promise<void> {
    await this.admin({ balancerStop: 1 });
    await this.admin({ enableSharding: "app", primaryShard: "shard0" });
  }

  /** After a power cut, closing fails, and still has to let go of everything. */
  close(): Promise<void> {
    return this.client.close().catch(() => {});
  }

  admin(command: Document): Promise<Document> {
    return this.client.db("admin").command(command);
  }

  collection(name = "items", db = "app"): Items {
    return this.client.db(db).collection(name);
  }

  /** `app.items` with `{ _id: k, k }` for each k below `count`, sharded on k, all on shard0. */
  async numbered(count: number, points: number[] = [], padding?: string): Promise<void> {
    await this.admin({ shardCollection: "app.items", key: { k: 1 } });
    if (count > 0)
      await this.collection().insertMany(range(count).map((k) => ({ _id: k, k, ...(padding && { padding }) })));
    for (const k of points) await this.admin({ split: "app.items", middle: { k } });
  }

  async chunks(name = "items"): Promise<Document[]> {
    const entry = await this.collection("collections", "config").findOne({ _id: `app.${name}` });
    return entry ? this.collection("chunks", "config").find({ uuid: entry.uuid }).sort({ min: 1 }).toArray() : [];
  }

  /** `[min, max, shard]` of each chunk, with the first field of each bound. */
  async layout(name = "items"): Promise<unknown[][]> {
    return (await this.chunks(name)).map(({ min, max, shard }) => [
      Object.values(min)[0],
      Object.values(max)[0],
      shard,
    ]);
  }

  /** How many documents each shard stores, orphans included. */
  stored(name = "items"): Promise<number[]> {
    const counted = this.shards.map(
      async (shard) => (await shard.send({ kind: "collectionStats", ns: `app.${name}` }))?.count ?? 0,
    );
    return Promise.all(counted);
  }

  get shards(): Service["topology"]["shards"] {
    return this.service.topology.shards;
  }

  async orphansGone(): Promise<void> {
    for (const shard of this.shards) {
      for (const { id, pending } of await shard.send({ kind: "listRangeDeletions" })) {
        expect(pending, `a range deletion on ${shard.name} is undecided`).toBe(false);
        await shard.send({ kind: "awaitRangeDeletion", id });
      }
    }
  }

  /** The chunks cover every key once, nothing temporary is left, and in the end each document is stored once. */
  async expectSound(name = "items"): Promise<void> {
    const chunks = await this.chunks(name);
    expect(chunks.slice(1).map(({ min }) => min)).toEqual(chunks.slice(0, -1).map(({ max }) => max));
    await this.orphansGone();
    const stored = (await this.stored(name)).reduce((sum, count) => sum + count);
    expect(stored).toBe((await this.collection(name).find().toArray()).length);
    const collections = await Promise.all(
      this.shards.map((shard) => shard.send({ kind: "listCollections", db: "app" })),
    );
    expect(collections.flat().filter(({ ns }) => ns.includes("resharding"))).toEqual([]);
  }
}

export async function until(check: () => Promise<boolean> | boolean): Promise<void> {
  for (const deadline = Date.now() + 20_000; !(await check()); await nextTurn()) {
    if (Date.now() > deadline) throw new Error(`It never came true: ${check}`);
  }
}

/** Time passes only by `advance`, but a timer of no delay fires by itself. */
export class ManualClock implements Clock {
  readonly timers = new Set<{ dueMs: number; callback: () => void }>();

  constructor(private nowMs = new Date(2030, 0, 1, 12).getTime()) {}

  now(): number {
    return this.nowMs;
  }

  after(delayMs: number, callback: () => void): Timer {
    const timer = { dueMs: this.nowMs + delayMs, callback };
    this.timers.add(timer);
    if (delayMs <= 0) setImmediate(() => this.timers.delete(timer) && callback());
    return { cancel: () => void this.timers.delete(timer) };
  }

  async advance(ms: number): Promise<void> {
    this.nowMs += ms;
    for (const timer of [...this.timers]) if (timer.dueMs <= this.nowMs && this.timers.delete(timer)) timer.callback();
    for (let turn = 0; turn < 5; turn++) await nextTurn();
  }
}
