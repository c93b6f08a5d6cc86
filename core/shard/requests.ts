// The kinds of request that a member serves, and the reply to each. messages.ts has the larger shapes.

import type { Batch } from "../base/batch.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Binary, Doc, Value } from "../base/values.ts";
import type { CompactRequest } from "./data/catalog.ts";
import type { Dataset } from "./data/dataset.ts";
import type { Inspection, InspectRequest } from "./inspection.ts";
import type { Member } from "./member.ts";
import type * as message from "./messages.ts";
import type * as transaction from "./transactions/messages.ts";
import type { CollectionHash, HashRequest } from "./upkeep/hash.ts";
import type { ValidateRequest, Validation } from "./upkeep/validate.ts";

/** One kind of request. Any request may also have the fields of an Envelope. */
export interface RequestAndReply<Fields = unknown, Reply = void> {
  readonly fields: Partial<message.Envelope> & Fields;
  readonly reply: Reply;
}

type Calls<Map> = Record<keyof Map, RequestAndReply<unknown, unknown>>;

/** The union, discriminated by `kind`, of some of a map's requests. */
export type RequestIn<Map extends Calls<Map>, K extends keyof Map> = {
  [P in K]: { readonly kind: P } & Map[P]["fields"];
}[K];

/** A function for each kind. A read that is given a snapshot reads it in place of the member's present data. */
export type Handlers<Map extends Calls<Map>, Host = { readonly member: Member }> = {
  readonly [K in keyof Map]: (
    host: Host,
    request: RequestIn<Map, K>,
    snapshot?: Dataset,
  ) => MaybePromise<Map[K]["reply"]>;
};

/** A missing collection reads as an empty one. */
export interface DocumentCalls {
  find: RequestAndReply<message.FindRequest, message.CursorBatch>;
  aggregate: RequestAndReply<message.AggregateRequest, message.CursorBatch>;
  count: RequestAndReply<message.CountRequest, number>;
  distinct: RequestAndReply<message.DistinctRequest, Value[]>;
  insert: RequestAndReply<message.InsertRequest, message.InsertResult>;
  update: RequestAndReply<message.UpdateRequest, message.ChangeResult>;
  delete: RequestAndReply<message.DeleteRequest, message.ChangeResult>;
}

export interface CatalogCalls {
  /** Lists the collections of one database, or of all. */
  listCollections: RequestAndReply<{ db?: string }, message.CollectionDescription[]>;
  describeCollection: RequestAndReply<message.Envelope, message.CollectionDescription | undefined>;
  collectionStats: RequestAndReply<message.Envelope, message.MeasuredCollection | undefined>;
  /** Fails with NamespaceExists if there is a collection of that name. */
  createCollection: RequestAndReply<message.CreateRequest, message.CollectionDescription>;
  modifyCollection: RequestAndReply<message.ModifyRequest>;
  /** A rename is atomic, also across databases. */
  renameCollection: RequestAndReply<message.RenameRequest>;
  /** Returns whether the collection existed. Its range deletions are dropped with it. */
  dropCollection: RequestAndReply<message.Envelope, boolean>;
  createIndexes: RequestAndReply<message.CreateIndexesRequest, message.CreateIndexesResult>;
  dropIndexes: RequestAndReply<message.Envelope & { names: string[] }>;
}

export interface RangeCalls {
  /** An undefined ownership makes the collection unsharded. Open cursors keep the ownership that they began with. */
  setOwnership: RequestAndReply<{ ns: string; ownership: message.Ownership | undefined }>;
  measureRange: RequestAndReply<message.RangeRequest, { count: number; bytes: number }>;
  splitPoints: RequestAndReply<message.SplitPointsRequest, Doc[]>;
  /** Returns a number that changes when the primary does, which may roll back the writes that a majority lacks. */
  term: RequestAndReply<unknown, number>;
  /** Takes a snapshot of the range, starts capturing its changes, and returns the donation's number. */
  startDonation: RequestAndReply<message.RangeRequest, number>;
  /** Returns the next few megabytes of the snapshot, and an empty batch at its end. */
  nextDonatedBatch: RequestAndReply<{ donation: number }, Batch>;
  nextDonatedChanges: RequestAndReply<{ donation: number }, message.RangeChanges>;
  endDonation: RequestAndReply<{ donation: number }>;
  /** Stores documents of a range that the shard does not own yet. An `_id` that it has outside the range is an error. */
  receiveBatch: RequestAndReply<message.RangeRequest & { documents: Batch }>;
  receiveChanges: RequestAndReply<message.RangeRequest & { changes: message.RangeChanges }>;
  addRangeDeletion: RequestAndReply<{ deletion: message.RangeDeletion }>;
  listRangeDeletions: RequestAndReply<message.DeletionFilter, (message.RangeDeletion & { pending: boolean })[]>;
  /** The range is deleted once older reads have ended and, unless `immediate`, `orphanCleanupDelaySecs` has passed. */
  readyRangeDeletion: RequestAndReply<{ id: Binary; immediate: boolean }>;
  forgetRangeDeletion: RequestAndReply<{ id: Binary }>;
  /** Resolves once the entry is gone. */
  awaitRangeDeletion: RequestAndReply<{ id: Binary }>;
}

export interface TransactionCalls {
  /** Keeps the present state for the requests whose `transaction` is this id. A failover loses it. */
  openSnapshot: RequestAndReply<transaction.SnapshotRequest>;
  transactionHasChanges: RequestAndReply<{ id: number }, boolean>;
  /** The next four requests come before `prepareTransaction`. transactions/relay.ts describes them. */
  listDepartures: RequestAndReply<{ id: number }, string[]>;
  listArrivals: RequestAndReply<{ id: number; keys: readonly string[] }, transaction.Arrival[]>;
  extractEvents: RequestAndReply<{ id: number; keys: readonly string[] }, transaction.RelayedEvent[]>;
  adoptEvents: RequestAndReply<{ id: number; events: readonly transaction.RelayedEvent[] }>;
  /** Returns what the open snapshots cost. */
  measureRetention: RequestAndReply<unknown, transaction.Retention>;
  /** Commits a transaction that has written to no other shard. Returns false, having done nothing, if it needs a turn. */
  commitTransaction: RequestAndReply<transaction.CommitRequest, boolean>;
  /** Stores the transaction, so that only `endTransaction` can end it. Returns whether it is large. */
  prepareTransaction: RequestAndReply<transaction.CommitRequest, boolean>;
  /** Does the long part of a commit, and holds writers back until `endTransaction`. */
  stageTransaction: RequestAndReply<{ id: number }>;
  /** Resolves once the commit that is being staged now, if any, is visible. */
  awaitStagedCommit: RequestAndReply;
  /** Releases a snapshot, or commits or aborts a prepared transaction. It may be repeated. */
  endTransaction: RequestAndReply<{ id: number; commits: boolean }>;
  listPreparedTransactions: RequestAndReply<unknown, number[]>;
  /** Leaves the transaction prepared until the next open. The writes that it holds up fail with this error. */
  suspendTransaction: RequestAndReply<{ id: number; code: number; message: string }>;
  /** Returns whether the transaction is the last one that its session committed with `remember`. */
  hasCommitted: RequestAndReply<{ name: transaction.TransactionName }, boolean>;
}

export interface MemberCalls extends DocumentCalls, CatalogCalls, RangeCalls, TransactionCalls {
  getMore: RequestAndReply<message.GetMoreRequest, message.CursorBatch>;
  killCursor: RequestAndReply<{ cursorId: number }>;
  listCursors: RequestAndReply<unknown, message.CursorInfo[]>;
  explain: RequestAndReply<message.ExplainRequest, Doc>;
  /** Returns how many leading documents are sure to insert: perhaps too few, never too many. It changes nothing. */
  checkInsert: RequestAndReply<message.InsertRequest, number>;
  /** Resolves once all writes so far would survive a power loss. */
  sync: RequestAndReply;
  /** Returns undefined if the collection is missing. */
  validate: RequestAndReply<ValidateRequest, Validation | undefined>;
  /** Hashes one snapshot of the collections, in the order of their names. */
  hashCollections: RequestAndReply<HashRequest, CollectionHash[]>;
  /** Returns how many bytes the files have lost, or about how many they would; undefined if the collection is missing. */
  compact: RequestAndReply<CompactRequest, number | undefined>;
  /** Ends the operation, with Interrupted, at its next slice. */
  interrupt: RequestAndReply<{ operationId: number }>;
  inspect: RequestAndReply<InspectRequest, Inspection>;
  /** Returns all of a member's server parameters. */
  getParameters: RequestAndReply<unknown, Doc>;
  /** Checks and sets a parameter, and returns its former value. */
  setParameter: RequestAndReply<{ name: string; value: Value }, Value>;
}
