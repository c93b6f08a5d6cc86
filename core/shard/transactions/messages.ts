// What a shard is asked about transactions and snapshots. One id names a transaction on all shards.
import type { Binary } from "../../base/values.ts";
import type { Versions } from "../data/observer.ts";

export interface SnapshotRequest {
  readonly id: number;
  /** A writable snapshot is a transaction's. Any other is only read. */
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
  /** This is set if the coordinator has given the commit the turn that a large one needs. */
  readonly hasTurn?: boolean;
}

/** A document that a transaction has inserted on this shard, and deleted on another. */
export interface Arrival {
  /** Names the document by its namespace and `_id`. */
  readonly key: string;
  /** A document stays if the shard has it at the transaction's end. */
  readonly stays: boolean;
}

/** A change to such a document, for the shard that will log all of its events. */
export interface RelayedEvent extends Versions {
  readonly key: string;
  readonly ns: string;
  /** The cluster time at which the document came to the shard of this change. Zero if it was there from the start. */
  readonly arrivedAt: bigint;
}

/** A Retention says how much space a shard's snapshots cost. */
export interface Retention {
  /**
   * Each entry has the size of the replaced pages that a snapshot keeps and no newer one sees. Most keep none, and are
   * absent.
   */
  readonly snapshots: readonly { readonly id: number; readonly bytes: number }[];
  /** The size of the shard's present data. */
  readonly liveBytes: number;
}
