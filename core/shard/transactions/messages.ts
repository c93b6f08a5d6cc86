// What a shard is asked about transactions and snapshots. One id names a transaction on all shards.
import type { Binary } from "../../base/values.ts";

export interface PinRequest {
  readonly id: number;
  /** A transaction, or else a snapshot that is only read. */
  readonly writable: boolean;
  /** Transactions that have committed. A new primary may still have them as prepared, and commits them first. */
  readonly decided: readonly number[];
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
}
