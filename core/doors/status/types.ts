// A cluster at one moment, as plain JSON: what the dashboard draws and `shardlite status` prints.

export interface ServerSample {
  readonly takenAtMs: number;
  readonly server: ServerState | null;
}

export interface ClusterStatus extends ServerSample {
  readonly isBalancerOn: boolean | null;
  readonly shards: readonly ShardState[];
  readonly collections: readonly ShardedCollectionStatus[];
  readonly unsharded: readonly UnshardedCollection[];
  /** The running migrations come first, and then the latest that have ended. */
  readonly migrations: readonly MigrationState[];
  readonly slowQueries: readonly SlowQuery[];
  /** Each gap names something that could not be read, and says why. */
  readonly gaps: readonly string[];
}

export const COUNTED_OPERATIONS = ["insert", "query", "update", "delete", "getmore", "command"] as const;
export type OperationCounts = Record<(typeof COUNTED_OPERATIONS)[number], number>;

interface ServerState {
  readonly version: string;
  readonly uptimeMs: number;
  readonly connections: number;
  readonly residentBytes: number;
  /** The counts are since the server started, and leave out the observer's own commands. */
  readonly operations: OperationCounts;
}

export interface ShardState {
  readonly name: string;
  readonly zones: readonly string[];
  readonly isDraining: boolean;
  readonly members: readonly MemberReport[];
}

export interface MemberReport {
  readonly id: number;
  readonly host: string;
  readonly state: string;
  /** The lag is measured from the most advanced member. It is null for a member that is down. */
  readonly lagMs: number | null;
}

/** A range of keys. `start` and `end` place it in the key space, from 0 to 1. */
export interface KeySpan {
  readonly min: string;
  readonly max: string;
  readonly start: number;
  readonly end: number;
}

export interface ChunkSpan extends KeySpan {
  readonly shard: string;
  readonly isJumbo: boolean;
}

export interface Holding {
  readonly shard: string;
  readonly chunks: number;
  readonly documents: number;
  readonly bytes: number;
  readonly orphans: number;
}

export interface ShardedCollectionStatus {
  readonly ns: string;
  readonly key: string;
  /**
   * A hashed key's spans are to scale. For any other key, the distance from one bound to the next is always the same.
   */
  readonly isHashed: boolean;
  readonly chunks: readonly ChunkSpan[];
  readonly zones: readonly (KeySpan & { readonly zone: string })[];
  readonly moving: readonly (KeySpan & { readonly from: string; readonly to: string })[];
  /** Ranges that a shard has given away, and has yet to delete. */
  readonly orphaned: readonly (KeySpan & { readonly shard: string })[];
  readonly holdings: readonly Holding[];
}

export interface UnshardedCollection {
  readonly ns: string;
  readonly shard: string;
}

export interface MigrationState {
  readonly ns: string;
  readonly range: string;
  readonly from: string;
  readonly to: string;
  readonly state: "running" | "done" | "failed";
  /** The detail is the migration's phase, or the reason why it failed. */
  readonly detail: string;
  readonly documents: number;
  /** This is the time at which the migration ended or, while it runs, began. */
  readonly atMs: number;
}

export interface SlowQuery {
  readonly atMs: number;
  readonly ns: string;
  readonly durationMs: number;
  readonly command: string;
  readonly plan: string;
}

export function ratesBetween(earlier: ServerSample, later: ServerSample): OperationCounts | undefined {
  const [before, after] = [earlier.server, later.server];
  const seconds = (later.takenAtMs - earlier.takenAtMs) / 1000;
  if (!before || !after || seconds <= 0) return undefined;
  const rateOf = (kind: keyof OperationCounts): number =>
    Math.max(after.operations[kind] - before.operations[kind], 0) / seconds;
  return Object.fromEntries(COUNTED_OPERATIONS.map((kind) => [kind, rateOf(kind)])) as OperationCounts;
}
