// How much time each collection has taken on each shard, for `top` and the latencies.
import type { Literal } from "../../../base/values.ts";
import { isWithin } from "../../config/namespace.ts";

export type UsageKind = "queries" | "getmore" | "insert" | "update" | "remove" | "commands";
export type LatencyKind = "reads" | "writes" | "commands";

export class LatencyMeter {
  count = 0;
  ms = 0;

  add(ms: number): void {
    this.count++;
    this.ms += ms;
  }

  get micros(): bigint {
    return BigInt(Math.round(this.ms * 1000));
  }
}

export class Latencies implements Record<LatencyKind, LatencyMeter> {
  readonly reads = new LatencyMeter();
  readonly writes = new LatencyMeter();
  readonly commands = new LatencyMeter();

  describe(): Literal {
    const figures = ({ micros, count }: LatencyMeter): Literal => ({ latency: micros, ops: BigInt(count) });
    return { reads: figures(this.reads), writes: figures(this.writes), commands: figures(this.commands) };
  }
}

export class CollectionUsage implements Record<UsageKind, LatencyMeter> {
  readonly queries = new LatencyMeter();
  readonly getmore = new LatencyMeter();
  readonly insert = new LatencyMeter();
  readonly update = new LatencyMeter();
  readonly remove = new LatencyMeter();
  readonly commands = new LatencyMeter();
  readonly latencies = new Latencies();
}

/** Reads of collections that do not exist are counted too, so there must be a bound. */
const MAX_NAMESPACES = 20_000;

export class Usage {
  /** These latencies are of all commands together. */
  readonly latencies = new Latencies();
  private readonly byShard = new Map<string, Map<string, CollectionUsage>>();

  on(shard: string): Map<string, CollectionUsage> {
    let collections = this.byShard.get(shard);
    if (!collections) {
      collections = new Map();
      this.byShard.set(shard, collections);
    }
    return collections;
  }

  of(shard: string, ns: string): CollectionUsage {
    const collections = this.on(shard);
    let usage = collections.get(ns);
    if (!usage) {
      if (collections.size >= MAX_NAMESPACES) collections.delete(collections.keys().next().value as string);
      usage = new CollectionUsage();
      collections.set(ns, usage);
    }
    return usage;
  }

  /** `scope` is a collection or a database. */
  forget(scope: string): void {
    for (const collections of this.byShard.values()) {
      for (const ns of collections.keys()) if (isWithin(ns, scope)) collections.delete(ns);
    }
  }
}
