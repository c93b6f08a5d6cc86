// A sharded collection against an unsharded twin in another cluster, while the first is split, moved, merged, resharded
// and drained under readers and writers, and fails over, is reopened or loses its power. SEEDS counts the runs.

import type { Document } from "bson";
import { expect, test } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import { seededRandom } from "../../fuzz/random.mjs";
import { deterministically, expectSameRunTwice } from "../../simulation/deterministic.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { type Items, range, TestCluster, until } from "./support.ts";

const SEEDS = Number(process.env.SEEDS ?? 8);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 1);
const CHANGES_PER_RUN = 14;
const KEYS = [{ k: 1 }, { k: "hashed" }, { group: 1, k: 1 }, { _id: "hashed" }, { group: 1, _id: "hashed" }];
const ns = "app.items";

class Simulation {
  private readonly random: (limit: number) => number;
  private disk: FaultyDisk;
  private cluster: TestCluster;
  private lastId = 0;
  readonly history: string[] = [];

  constructor(
    seed: number,
    private readonly twin: TestCluster,
  ) {
    this.random = seededRandom(seed);
    this.disk = new FaultyDisk(seed);
    this.cluster = twin;
  }

  async run(): Promise<void> {
    await this.open({ shards: 3, members: this.pick([1, 1, 3]) });
    await this.cluster.prepare();
    await this.admin({ shardCollection: ns, key: this.pick(KEYS) });
    await this.onBoth((items) => items.createIndex({ n: 1 }));
    for (const _ of range(10)) await this.insert();
    for (const _ of range(CHANGES_PER_RUN)) {
      await (this.random(4) === 0 ? this.changeAndCrash() : this.changeUnderLoad());
      if (this.random(4) === 0) await this.failOver();
      if (this.random(8) === 0) await this.cluster.close().then(() => this.open());
      await this.onBoth((items) => items.find().sort({ _id: 1 }).toArray());
    }
    await this.cluster.expectSound();
    expect(await this.cluster.client.sh.checkMetadataConsistency({ checkIndexes: true }).toArray()).toEqual([]);
  }

  close(): Promise<void> {
    return this.cluster.close();
  }

  private async open(topology: { shards?: number; members?: number } = {}): Promise<void> {
    const options = { directory: "/data", disk: this.disk, ...topology, cacheSizeMB: 8 };
    this.cluster = await TestCluster.open({ ...options, setParameter: { orphanCleanupDelaySecs: 0 } });
  }

  private pick<T>(choices: readonly T[]): T {
    return choices[this.random(choices.length)];
  }

  private admin(command: Document): Promise<Document> {
    this.history.push(JSON.stringify(command));
    return this.cluster.admin(command);
  }

  private async onBoth(work: (items: Items) => Promise<unknown>): Promise<void> {
    expect(await work(this.cluster.collection())).toEqual(await work(this.twin.collection()));
  }

  /** As in MongoDB, a read ends with QueryPlanKilled when a copy takes its collection's place. */
  private readBoth(read: (items: Items) => Promise<unknown>): Promise<void> {
    return this.onBoth((items) =>
      read(items).catch((error) => {
        if (
          error.codeName !== "QueryPlanKilled" ||
          !/shardCollection|move(Primary|Collection)/.test(this.history.at(-1) ?? "")
        )
          throw error;
        return read(items);
      }),
    );
  }

  private insert(): Promise<void> {
    const documents = range(1 + this.random(20)).map(() => ({
      _id: ++this.lastId,
      k: this.random(100),
      group: this.pick(["a", "b", 7, null]),
      n: this.random(10),
    }));
    return this.onBoth((items) => items.insertMany(documents));
  }

  private work(): Promise<void> {
    const k = this.random(100);
    const _id = this.random(this.lastId);
    const filter = this.pick<Document>([{ k }, { k: { $gte: k, $lt: k + 9 } }, { _id }, { group: "a", n: k % 10 }]);
    const totals = [{ $group: { _id: "$group", n: { $sum: "$n" }, count: { $sum: 1 } } }, { $sort: { _id: 1 } }];
    return this.pick([
      () => this.insert(),
      () => this.onBoth((items) => items.updateMany(filter, { $inc: { n: 1 } })),
      () => this.onBoth((items) => items.findOneAndUpdate(filter, { $set: { seen: k } }, { sort: { _id: -1 } })),
      () => this.onBoth((items) => items.deleteMany(k % 3 ? { _id } : filter)),
      () => this.readBoth((items) => items.find(filter, { batchSize: 2 }).sort({ n: 1, _id: 1 }).toArray()),
      () => this.readBoth((items) => items.countDocuments()),
      () => this.readBoth((items) => items.aggregate(totals).toArray()),
    ])();
  }

  private async changeUnderLoad(): Promise<void> {
    let isChanging = true;
    const load = async (): Promise<void> => {
      for (let turn = 0; isChanging && turn < 200; turn++) {
        await this.work();
        if (this.random(2)) await nextTurn();
      }
    };
    await Promise.all([this.change().finally(() => (isChanging = false)), load()]);
  }

  private async failOver(): Promise<void> {
    const shard = this.pick(this.cluster.shards);
    const { id } = this.pick(this.cluster.service.topology.membersOf(shard.name));
    if (id === 0) return;
    this.history.push(`member ${id} of ${shard.name} steps up`);
    await shard.send({ kind: "control", control: { kind: "stepUp", member: id } });
  }

  private async changeAndCrash(): Promise<void> {
    await Promise.all(this.cluster.shards.map((shard) => shard.send({ kind: "sync" })));
    const step = 1 + this.random(25);
    this.history.push(`power cut at step ${step}`);
    this.disk.cutPower(step);
    const { disk } = this;
    let hasEnded = false;
    const changing = this.change()
      .catch((error) => {
        if (!disk.isDown) throw error;
      })
      .finally(() => (hasEnded = true));
    // Without power, a replica set would wait for a primary.
    await Promise.race([changing, until(() => hasEnded || disk.isDown)]);
    this.disk = disk.restart();
    await Promise.all([this.cluster.close(), changing]);
    await this.open();
    await this.admin({ balancerStop: 1 });
    for (const { name } of this.cluster.shards) await this.admin({ stopShardDraining: name });
  }

  private async change(): Promise<void> {
    const chunks = await this.cluster.chunks();
    const { min, max } = this.pick(chunks) ?? {};
    const to = this.pick(this.cluster.shards).name;
    const isSharded = chunks.length > 0 && !this.cluster.service.cluster.router.config.table(ns)?.unsplittable;
    const split = (): Promise<unknown> =>
      this.admin({ split: ns, bounds: [min, max] }).catch((error) => {
        if (error.codeName !== "CannotSplit") throw error;
      });
    const move = (): Promise<unknown> => this.admin({ moveChunk: ns, bounds: [min, max], to });
    const whenSharded = [
      ...[split, split, split, move, move, move, move],
      () => this.admin({ configureCollectionBalancing: ns, defragmentCollection: true }),
      () => this.admin({ reshardCollection: ns, key: this.pick(KEYS), forceRedistribution: true }),
      () =>
        this.random(3) ? this.admin({ movePrimary: "app", to }) : this.admin({ unshardCollection: ns, toShard: to }),
      () => (this.cluster.shards.length < 3 ? this.admin({ addShard: "" }) : this.drain(to)),
    ];
    const otherwise = [
      () => this.shardAgain(),
      () => this.shardAgain(),
      () => this.admin({ moveCollection: ns, toShard: to }),
      () => this.admin({ movePrimary: "app", to }),
    ];
    await this.pick<() => Promise<unknown>>(isSharded ? whenSharded : otherwise)();
  }

  private async shardAgain(): Promise<void> {
    const key = this.pick(KEYS);
    await this.cluster.collection().createIndex(key as Document);
    await this.admin({ shardCollection: ns, key });
  }

  private async drain(shard: string): Promise<void> {
    const { dbsToMove } = await this.admin({ removeShard: shard });
    const to = this.pick(this.cluster.shards.filter(({ name }) => name !== shard)).name;
    for (const db of dbsToMove) await this.admin({ movePrimary: db, to });
    await this.admin({ balancerStart: 1 });
    await until(
      async () => this.disk.isDown || (await this.cluster.admin({ removeShard: shard })).state === "completed",
    );
    await this.admin({ balancerStop: 1 });
  }
}

async function simulate(seed: number): Promise<void> {
  const twin = await TestCluster.open({});
  const simulation = new Simulation(seed, twin);
  try {
    await simulation.run();
  } catch (cause) {
    throw new Error(`It failed after:\n${simulation.history.join("\n")}`, { cause });
  } finally {
    await Promise.all([simulation.close(), twin.close()]);
  }
}

test.each(range(SEEDS).map((run) => FIRST_SEED + run))("seed %i", (seed) =>
  deterministically(seed, () => simulate(seed)),
);

test("a seed replays the same run", () => expectSameRunTwice(FIRST_SEED, () => simulate(FIRST_SEED)));
