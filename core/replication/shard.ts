// A shard as the router sees it. Any call may answer with a promise, and fails by throwing a DatabaseError.
// Calls take effect in the order in which they are made.

import type { Batch } from "../base/batch.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Binary, Doc, Timestamp, Value } from "../base/values.ts";
import type { Express } from "../shard/express.ts";
import type { Inspection, InspectRequest } from "../shard/inspection.ts";
import type * as message from "../shard/messages.ts";
import type {
  Arrival,
  CommitRequest,
  PinRequest,
  RelayedEvent,
  Retention,
  TransactionName,
} from "../shard/transactions/messages.ts";
import type { ShardUpkeep } from "../shard/upkeep/messages.ts";
import type { EventBatch, StreamPosition } from "./oplog/events.ts";
import type { Control, SetStatus } from "./set/state.ts";

export interface ShardReads {
  /** A missing collection reads as an empty one. */
  find(request: message.FindRequest): MaybePromise<message.CursorBatch>;
  aggregate(request: message.AggregateRequest): MaybePromise<message.CursorBatch>;
  getMore(request: message.GetMoreRequest): MaybePromise<message.CursorBatch>;
  killCursor(cursorId: number): MaybePromise<void>;
  listCursors(): MaybePromise<message.CursorInfo[]>;
  count(request: message.CountRequest): MaybePromise<number>;
  distinct(request: message.DistinctRequest): MaybePromise<Value[]>;
  explain(request: message.ExplainRequest): MaybePromise<Doc>;
}

export interface ShardWrites {
  insert(request: message.InsertRequest): MaybePromise<message.InsertResult>;
  /** How many leading documents are sure to insert. It changes nothing, and may answer too few, never too many. */
  checkInsert(request: message.InsertRequest): MaybePromise<number>;
  update(request: message.UpdateRequest): MaybePromise<message.ChangeResult>;
  delete(request: message.DeleteRequest): MaybePromise<message.ChangeResult>;
  /** Resolves once all writes so far satisfy the concern (`w`, `j`, `wtimeout`); undefined is the implicit default. */
  awaitWriteConcern(concern: Doc | undefined, operationId?: number, member?: number): MaybePromise<void>;
  /** Resolves once all writes so far would survive a power loss. */
  sync(): MaybePromise<void>;
}

export interface ShardCatalog {
  /** Of one database, or of all. */
  listCollections(request: { db?: string; member?: number }): MaybePromise<message.CollectionInfo[]>;
  describeCollection(request: message.Envelope): MaybePromise<message.CollectionInfo | undefined>;
  collectionStats(request: message.Envelope): MaybePromise<message.MeasuredCollection | undefined>;
  /** Fails with NamespaceExists. */
  createCollection(request: message.CreateRequest): MaybePromise<message.CollectionInfo>;
  modifyCollection(request: message.ModifyRequest): MaybePromise<void>;
  /** Atomic, also across databases. */
  renameCollection(request: message.RenameRequest): MaybePromise<void>;
  /** Whether there was one. Its range deletions go with it. */
  dropCollection(request: message.Envelope): MaybePromise<boolean>;
  createIndexes(request: message.CreateIndexesRequest): MaybePromise<message.CreateIndexesResult>;
  dropIndexes(request: message.Envelope & { names: string[] }): MaybePromise<void>;
}

export interface ShardRanges {
  /** Undefined makes the collection unsharded again. Open cursors keep the ownership that they began with. */
  setOwnership(ns: string, ownership: message.Ownership | undefined): MaybePromise<void>;
  measureRange(request: message.RangeRequest): MaybePromise<{ count: number; bytes: number }>;
  splitPoints(request: message.SplitPointsRequest): MaybePromise<Doc[]>;

  /** Changes when the primary does, which may roll back the writes that a majority lacks. */
  tenure(): MaybePromise<number>;
  /** Takes a snapshot of the range and starts capturing its changes. The number names the donation. */
  startDonation(request: message.RangeRequest): MaybePromise<number>;
  /** The next few megabytes of the snapshot; empty at its end. */
  nextDonatedBatch(donation: number): MaybePromise<Batch>;
  nextDonatedChanges(donation: number): MaybePromise<message.RangeChanges>;
  endDonation(donation: number): MaybePromise<void>;
  /**
   * Stores documents of a range that the shard does not own yet. An `_id` that it has outside the range is an error.
   */
  receiveBatch(request: message.RangeRequest & { documents: Batch }): MaybePromise<void>;
  receiveChanges(request: message.RangeRequest & { changes: message.RangeChanges }): MaybePromise<void>;

  addRangeDeletion(deletion: message.RangeDeletion): MaybePromise<void>;
  listRangeDeletions(filter?: message.DeletionFilter): MaybePromise<(message.RangeDeletion & { pending: boolean })[]>;
  /** The range is deleted once older reads have ended and, unless `immediate`, `orphanCleanupDelaySecs` has passed. */
  readyRangeDeletion(id: Binary, immediate: boolean): MaybePromise<void>;
  forgetRangeDeletion(id: Binary): MaybePromise<void>;
  /** Resolves once the entry is gone. */
  awaitRangeDeletion(id: Binary): MaybePromise<void>;
}

export interface EventWait extends StreamPosition, Pick<message.Envelope, "operationId"> {
  /** What the last batch said to wait for. */
  readonly awaits: "commit" | "event";
  readonly awaitMs: number;
}

/** A statement of a retryable write that has changed a document. An upsert is an insert. */
export interface ExecutedStatement {
  readonly stmtId: number;
  /** Of a statement that ran as a transaction, the result is kept in place of the change. */
  readonly kind: "insert" | "update" | "delete" | "result";
  /** That result, or the image that a findAndModify asked for. An upsert has at least its `_id`. */
  readonly document?: Uint8Array;
}

/** A session's latest retryable write on a shard. Its number is -1 if there is none. */
export interface SessionHistory {
  readonly txnNumber: bigint;
  readonly statements: ExecutedStatement[];
}

/** Some of a shard's stored statements, in the form that it keeps them in. */
export interface StatementPage {
  readonly entries: readonly { readonly key: string; readonly value: Uint8Array }[];
  /** Where the next page starts. Undefined after the last. */
  readonly next: string | undefined;
}

export interface HistoryRequest {
  readonly lsid: Binary;
  readonly txnNumber: bigint;
  readonly operationId: number;
  /** Whether the write is known to have gone to the shard. If not, a set without a primary need not wait for one. */
  readonly isExpected: boolean;
}

export interface ShardLog {
  /** A shard of one member keeps no oplog until this, or a read of it. Answers with its last entry's timestamp. */
  startOplog(): MaybePromise<Timestamp>;
  /**
   * About a megabyte of the scope's entries that a majority has. The shard keeps the later ones for the stream, within
   * limits, until `closeStream`. Fails with ChangeStreamHistoryLost if any that follow `after` have been dropped.
   */
  readEvents(position: StreamPosition): MaybePromise<EventBatch>;
  /** Resolves when `readEvents` may get further, or after `awaitMs`. */
  awaitEvents(request: EventWait): MaybePromise<void>;
  /** The oplog itself has every event after this time. */
  eventsTrimmedUpTo(): MaybePromise<Timestamp>;
  /** Until its next read, less is kept for the stream. */
  pauseStream(stream: number): MaybePromise<void>;
  closeStream(stream: number): MaybePromise<void>;
  /** Adds an entry of these fields (`op`, `ns`, `o`...) that changes no data, if the shard keeps an oplog. */
  appendOplog(entry: Doc): MaybePromise<void>;
  sessionHistory(request: HistoryRequest): MaybePromise<SessionHistory>;
  /** Pages through the statements of all sessions, starting from "". */
  readStatements(from: string): MaybePromise<StatementPage>;
}

export interface ShardSet {
  describeSet(): MaybePromise<SetStatus>;
  /** Answers with the count of changes to the members once it is not `known`. A member alone has none to count. */
  awaitSetChange(known: number): MaybePromise<number | undefined>;
  control(control: Control): Promise<void>;
}

/** All of these go to the primary. A new primary calls `commits.resume()` before it takes a write. */
export interface ShardTransactions {
  /** Keeps this moment, for requests whose `transaction` is its id. It is lost in a failover. */
  pin(request: PinRequest): MaybePromise<void>;
  transactionHasChanges(id: number): MaybePromise<boolean>;
  /** These four come before `prepareTransaction`. core/shard/transactions/relay.ts describes them. */
  listDepartures(id: number): MaybePromise<string[]>;
  listArrivals(id: number, keys: readonly string[]): MaybePromise<Arrival[]>;
  extractEvents(id: number, keys: readonly string[]): MaybePromise<RelayedEvent[]>;
  adoptEvents(id: number, events: readonly RelayedEvent[]): MaybePromise<void>;
  /** What the snapshot pins cost. It does not wait for a primary. */
  measureRetention(): MaybePromise<Retention>;
  /** For a transaction that has written to no other shard. Returns false, having done nothing, if it needs a turn. */
  commitTransaction(request: CommitRequest): MaybePromise<boolean>;
  /** Stores it, so that only `endTransaction` can end it. Returns whether it is large. */
  prepareTransaction(request: CommitRequest): MaybePromise<boolean>;
  /** Does the long part of a commit, and holds writers back until `endTransaction`. It does not wait for a primary. */
  stageTransaction(id: number): MaybePromise<void>;
  /** Resolves once the commit that is being staged now, if any, shows. */
  awaitStagedCommit(): MaybePromise<void>;
  /** Releases a pin, or commits or aborts a prepared transaction. It may be repeated. */
  endTransaction(id: number, commits: boolean): MaybePromise<void>;
  /** Says that a majority has the transaction's commit, so that no new primary will have it as prepared. */
  forgetTransaction(id: number): MaybePromise<void>;
  listPreparedTransactions(): MaybePromise<number[]>;
  /** It stays prepared until the next open. The writes that it holds up fail with this error, and do not wait. */
  strandTransaction(id: number, code: number, message: string): MaybePromise<void>;
  /** Whether it is its session's last commit that was to be remembered. */
  hasCommitted(name: TransactionName): MaybePromise<boolean>;
}

export interface Shard
  extends ShardSet,
    ShardUpkeep,
    ShardTransactions,
    ShardLog,
    ShardReads,
    ShardWrites,
    ShardCatalog,
    ShardRanges {
  readonly name: string;
  /** Only a shard of one member, on the router's thread, has it. */
  readonly express?: Express;
  /** Ends the operation, with Interrupted, at its next slice. */
  interrupt(operationId: number): MaybePromise<void>;
  /** Goes to the member that the request names. */
  inspect(request: InspectRequest): MaybePromise<Inspection>;
  /** All of a member's server parameters. */
  getParameters(member?: number): MaybePromise<Doc>;
  /** Checks and sets one, and answers with its former value. */
  setParameter(name: string, value: Value, member?: number): MaybePromise<Value>;
  close(): Promise<void>;
}
