// How the router takes part in transactions and snapshot reads. core/cluster/transactions implements these.
import type { MaybePromise } from "../../base/pace.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Envelope } from "../../shard/messages.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./router.ts";

export type OpenEnvelope = { -readonly [Name in keyof Envelope]: Envelope[Name] };

/** One moment of the whole cluster, its routing included, which an operation works on in place of the present. */
export interface Moment {
  /** Where the collection was then. */
  route(present: Route): Route;
  /** Directs a finished request to this moment. It throws if a write cannot go there. */
  stamp(request: OpenEnvelope, shard: Shard, operation: Operation): void;
}

export interface IdleTransaction {
  /** Its first statement, which names its session and user. */
  readonly opener: Operation;
  readonly shards: readonly Shard[];
  readonly expiresMs: number;
}

export interface Transactor {
  /** The open transactions that are between statements. */
  listIdle(): IdleTransaction[];
  /** Does the work in a transaction of its own, and again after a conflict. */
  runAlone<T>(operation: Operation, work: () => MaybePromise<T>): Promise<T>;
}

export interface TransactionSettings {
  lifetimeSeconds: number;
  /** How long a transaction's first statement waits for a catalog change or a migration. */
  lockTimeoutMs: number;
}
