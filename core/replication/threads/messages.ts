// What the router's thread and a shard's thread say to each other.
import type { Parcel } from "./parcel.ts";

export interface ThreadSetup {
  /** The router's thread holds its lock. Without one, the shards are in memory. */
  readonly directory: string | undefined;
  readonly isReadOnly: boolean;
  readonly cacheBytes: number;
  readonly parameters: Parcel;
  readonly clusterTime: SharedArrayBuffer;
  readonly oplogBudget: SharedArrayBuffer;
}

/** A method of the named shard or, without one, of the thread's LocalShards. */
export type Call = [id: number, shard: string | undefined, method: string, args: Parcel];

export type Report =
  [kind: "result" | "failure", id: number, outcome: Parcel] | [kind: "log", source: string, line: string];
