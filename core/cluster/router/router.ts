// The way from a namespace to its shards, and the locks that keep a route valid while it is used. What is done with
// routes is in the files beside this.
import type { Clock } from "../../base/clock.ts";
import { fail, hasCode } from "../../base/errors.ts";
import { type MaybePromise, nextTurn } from "../../base/pace.ts";
import type { Timestamp } from "../../base/values.ts";
import { isReplicated } from "../../replication/oplog/recorder.ts";
import type { Shard } from "../../replication/shard.ts";
import { CLUSTER_COLLECTIONS, type ConfigStore } from "../config/config-store.ts";
import { checkNamespace, databaseOf, isInternalDatabase, whyNotWritable } from "../config/namespace.ts";
import type { Topology } from "../config/topology.ts";
import { directMember } from "./client.ts";
import { WriteGates } from "./gates.ts";
import { CatalogLocks } from "./locks.ts";
import { type Operation, Operations } from "./operation.ts";
import type { Route } from "./route.ts";
import { Views } from "./views.ts";

const MAX_CACHED_ROUTES = 10_000;
const MAX_STALE_RETRIES = 10;

export class Router {
  readonly topology: Topology;
  readonly views: Views;
  readonly gates: WriteGates;
  readonly locks = new CatalogLocks();
  readonly operations: Operations;
  private readonly routes = new Map<string, Route>();

  constructor(
    readonly config: ConfigStore,
    readonly clock: Clock,
  ) {
    this.topology = config.topology;
    this.views = new Views(() => this.routes.clear());
    this.gates = new WriteGates(clock);
    this.operations = new Operations(clock);
    config.onRoutingChange(() => this.routes.clear());
    this.topology.onMembersChange(() => this.routes.clear());
  }

  route(operation: Operation, ns: string): Route {
    const route = this.routes.get(ns) ?? this.makeRoute(ns);
    const member = directMember(operation.client);
    if (!member) return operation.snapshot ? operation.snapshot.route(route) : route;
    const shard = this.topology.shard(member.shard);
    return {
      ns,
      version: undefined,
      primary: shard,
      shards: [shard],
      table: undefined,
      view: route.view,
      writable: false,
    };
  }

  /** The route of a collection that a user may change. With `create`, its database is created if need be. */
  routeForWrite(operation: Operation, ns: string, create: boolean): Route {
    const route = this.route(operation, ns);
    if (route.writable) return route;
    if (route.view) fail("CommandNotSupportedOnView", `Namespace ${ns} is a view, not a collection`);
    checkWritable(ns);
    this.refuseOtherShard(operation, ns);
    if (!create) return route;
    this.config.ensureDatabase(databaseOf(ns), operation.client.member?.shard);
    return this.route(operation, ns);
  }

  /** Refuses a write, at a member's own port, to an unsharded collection that the cluster reads from another shard. */
  refuseOtherShard({ client }: Operation, ns: string): void {
    const member = directMember(client);
    const db = databaseOf(ns);
    if (!member || isInternalDatabase(db) || !isReplicated(ns) || !this.config.primaryOf(db)) return;
    const { table, primary } = this.routes.get(ns) ?? this.makeRoute(ns);
    if (table || primary.name === member.shard) return;
    fail(
      "IllegalOperation",
      `${ns} belongs on ${primary.name}, not ${member.shard}. Write to it at the cluster's port.`,
    );
  }

  /** The shard that answers for a database. One that does not exist reads as empty on any shard. */
  primaryOf(operation: Operation, db: string): Shard {
    const member = directMember(operation.client);
    return member ? this.topology.shard(member.shard) : (this.config.primaryOf(db) ?? this.topology.shards[0]);
  }

  /** The shards that an operation sees: all, or on a member's own port just that one. */
  visibleShards({ client: { member } }: Operation): readonly Shard[] {
    return member ? [this.topology.shard(member.shard)] : this.topology.shards;
  }

  /** Whether replies take the shapes of mongos, or else those of mongod. */
  actsAsMongos(operation: Operation): boolean {
    return this.topology.isSharded && !operation.client.member;
  }

  clusterTime(): Timestamp {
    return this.topology.configShard.clusterTime.now();
  }

  private makeRoute(ns: string): Route {
    checkNamespace(ns);
    const existing = this.config.primaryOf(databaseOf(ns));
    const tracked = this.config.table(ns);
    const table = tracked?.unsplittable ? undefined : tracked;
    const primary = tracked && !table ? this.topology.shard(tracked.shards[0]) : (existing ?? this.topology.shards[0]);
    const view = this.views.get(ns);
    const shards = table ? table.shards.map((name) => this.topology.shard(name)) : [primary];
    const writable = existing !== undefined && !view && !CLUSTER_COLLECTIONS.has(ns) && !whyNotWritable(ns);
    const route = { ns, version: tracked?.version ?? 0, primary, shards, table, view, writable };
    if (this.routes.size >= MAX_CACHED_ROUTES) this.routes.clear();
    this.routes.set(ns, route);
    return route;
  }
}

export function checkWritable(ns: string): void {
  const reason = whyNotWritable(ns);
  if (reason) fail("InvalidNamespace", reason);
  if (CLUSTER_COLLECTIONS.has(ns)) fail("IllegalOperation", `${ns} is kept by the cluster: use the sharding commands`);
}

/** Plans and does the work again when a shard refuses its routing as stale, which it does before any change. */
export function retryStale<T>(work: () => MaybePromise<T>, retries = MAX_STALE_RETRIES): MaybePromise<T> {
  try {
    const result = work();
    return result instanceof Promise ? result.catch((error) => retryIfStale(error, work, retries)) : result;
  } catch (error) {
    return retryIfStale(error, work, retries);
  }
}

function retryIfStale<T>(error: unknown, work: () => MaybePromise<T>, retries: number): Promise<T> {
  if (retries === 0 || !hasCode(error, "StaleConfig")) throw error;
  return nextTurn().then(() => retryStale(work, retries - 1));
}
