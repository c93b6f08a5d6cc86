// Where all databases and collections were at one time.
import type { Shard } from "../../replication/shard.ts";
import type { ConfigStore } from "../config/config-store.ts";
import { databaseOf, isInternalDatabase } from "../config/namespace.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import type { Route } from "../router/route.ts";

export class RoutingSnapshot {
  /** The snapshot is current until the routing or the set of shards changes. */
  isCurrent = true;
  readonly shards: readonly Shard[];
  private readonly primaries: ReadonlyMap<string, Shard | undefined>;
  private readonly tables: ReadonlyMap<string, RoutingTable>;

  constructor(private readonly config: ConfigStore) {
    this.shards = config.topology.shards;
    this.primaries = new Map(config.databases().map((db) => [db, config.primaryOf(db)]));
    this.tables = new Map(config.tables().map((table) => [table.ns, table]));
  }

  route(present: Route): Route {
    const db = this.isCurrent ? undefined : databaseOf(present.ns);
    if (db === undefined || isInternalDatabase(db)) return present;
    const tracked = this.tables.get(present.ns);
    const owners = tracked && this.shards.filter(({ name }) => tracked.shards.includes(name));
    const table = tracked?.unsplittable ? undefined : tracked;
    const primary = owners && !table ? owners[0] : this.primaryOf(db);
    return { ...present, version: tracked?.version ?? 0, primary, shards: owners ?? [primary], table };
  }

  /** Returns true if the shard still owns all that it did of the collection, so that a write there stays visible. */
  stillHolds(ns: string, shard: Shard): boolean {
    if (this.isCurrent) return true;
    const [then, now] = [this.tables.get(ns), this.config.table(ns)];
    if (!then && !now) return (this.config.primaryOf(databaseOf(ns)) ?? shard) === shard;
    if (!then || !now || then.key !== now.key) return false;
    const [before, after] = [then.rangesOf(shard.name), now.rangesOf(shard.name)];
    return before.every(({ low, high }) => after.some((range) => range.low <= low && high <= range.high));
  }

  /** A database that came later reads as empty on any shard of that time. */
  private primaryOf(db: string): Shard {
    const primary = this.primaries.get(db) ?? this.config.primaryOf(db);
    return primary && this.shards.includes(primary) ? primary : this.shards[0];
  }
}
