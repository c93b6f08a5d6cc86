// What a shard is asked about transactions and snapshots. One id names a transaction on all shards.
import type { Binary } from "../../base/values.ts";

export interface PinRequest {
  readonly id: number;
  /** A transaction, or else a snapshot that is only read. */
  readonly writable: boolean;
}

/** A transaction as its client knows it. */
export interface TransactionName {
  readonly sessionId: Binary;
  readonly txnNumber: bigint;
}

export interface CommitRequest {
  readonly id: number;
  readonly name: TransactionName;
  /** Whether the outcome is stored, for `hasCommitted`. */
  readonly remember?: boolean;
  /** The commit's operation. If a failover loses the commit, the operation's write concern then fails. */
  readonly operationId?: number;
  /** Whether the coordinator has given it the turn that a large commit needs. */
  readonly hasTurn?: boolean;
}

/** What a shard's snapshots cost. */
export interface Retention {
  /** By pin: the size of the replaced pages that it keeps and that no newer pin sees. Most keep none, and are absent. */
  readonly pins: readonly { readonly id: number; readonly bytes: number }[];
  /** The size of the shard's present data. */
  readonly liveBytes: number;
}
