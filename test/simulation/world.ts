// A cluster on a faulty disk and a manual clock, and a seeded run of workloads against it.

import { nextTurn } from "../../core/base/pace.ts";
import type { ServiceOptions } from "../../core/commands/command.ts";
import { Service } from "../../core/doors/service.ts";
import { ManualClock } from "../../core/doors/testing/index.ts";
import type { Control, SetStatus } from "../../core/replication/set/state.ts";
import { Cluster } from "../cluster/router/cluster.ts";
import { FaultyDisk } from "../support/faulty-disk.ts";

export type Action = readonly [weight: number, act: () => unknown];

/** One kind of activity, and its promises. */
export interface Workload {
  prepare?(): Promise<void>;
  /** Each is awaited. What may wait for the clock or for a member is started with `world.spawn`. */
  readonly actions: readonly Action[];
  /** After each step. */
  check?(): Promise<void>;
  /** At the end, when every member is back and has caught up. */
  verify?(): Promise<void>;
}

export class World {
  readonly clock = new ManualClock(Date.UTC(2026, 0, 1));
  disk: FaultyDisk;
  service!: Service;
  router!: Cluster;
  private readonly spawned = new Set<Promise<void>>();
  private faults: unknown[] = [];
  private state: number;

  constructor(
    seed: number,
    private readonly options: ServiceOptions,
  ) {
    this.disk = new FaultyDisk(seed);
    this.state = Math.imul(seed, 0x9e3779b9) | 1;
  }

  get shards(): string[] {
    return this.service.topology.shards.map(({ name }) => name);
  }

  /** From 0 up to, but without, the limit. */
  below(limit: number): number {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return (this.state >>> 0) % limit;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  member(shard: string, id: number): Cluster {
    return new Cluster(this.service, shard, id);
  }

  async status(shard: string): Promise<SetStatus> {
    return this.service.topology.shard(shard).send({ kind: "describeSet" });
  }

  control(shard: string, control: Control): Promise<void> {
    return this.service.topology.shard(shard).send({ kind: "control", control });
  }

  /** Runs work beside the next steps. The database may refuse it, but not with an internal error. */
  spawn(work: () => Promise<unknown>): void {
    const running = work().then(
      () => void this.spawned.delete(running),
      (error) => {
        this.spawned.delete(running);
        if (!(error.code > 1) && !this.disk.isDown) this.faults.push(error);
      },
    );
    this.spawned.add(running);
  }

  async cutPower(): Promise<void> {
    this.disk.cutPower(this.below(8));
    for (let turn = 0; turn < 4 && !this.disk.isDown; turn++) await nextTurn();
    this.disk.cutPower();
    await this.service.close().catch(() => undefined);
    await Promise.all(this.spawned);
    this.disk = this.disk.restart();
    await this.open({ ...this.options, shards: undefined, members: undefined });
  }

  /** Brings every member back, and waits until all work has ended. */
  async recover(): Promise<void> {
    for (let round = 0; round === 0 || this.spawned.size > 0; round++) {
      if (round === 50) throw new Error("Operations are still waiting on a healthy cluster");
      for (const shard of this.shards) await this.heal(shard);
      if (this.spawned.size > 0) await this.clock.advance(3000);
    }
    for (const shard of this.shards) await this.heal(shard);
  }

  async run(steps: number, workloads: readonly Workload[]): Promise<void> {
    await this.open(this.options);
    try {
      for (const workload of workloads) await workload.prepare?.();
      const actions = workloads.flatMap((each) => each.actions).flatMap(([weight, act]) => Array(weight).fill(act));
      for (let step = 0; step < steps; step++) {
        await this.pick(actions)();
        for (let turns = this.below(3); turns > 0; turns--) await nextTurn();
        for (const workload of workloads) await workload.check?.();
      }
      await this.recover();
      if (this.faults.length > 0) throw this.faults[0];
      for (const workload of workloads) await workload.verify?.();
    } finally {
      await this.service.close().catch(() => undefined);
    }
  }

  private async heal(shard: string): Promise<void> {
    await this.control(shard, { kind: "partition", sides: [] });
    await this.control(shard, { kind: "settle" });
    for (const { id: member, state } of (await this.status(shard)).members) {
      if (state === "DOWN") await this.control(shard, { kind: "restart", member });
      await this.control(shard, { kind: "release", member }).catch(() => undefined);
      await this.control(shard, { kind: "freeze", member, seconds: 0 }).catch(() => undefined);
    }
    await this.control(shard, { kind: "elect" });
  }

  private async open(options: ServiceOptions): Promise<void> {
    this.service = await Service.open({
      ...options,
      directory: "/data",
      disk: this.disk,
      clock: this.clock,
      cacheSizeMB: 8,
    });
    this.router = new Cluster(this.service);
  }
}
