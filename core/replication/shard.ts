// A shard as the router sees it: one call, `send`, and the requests that it takes.
//
// A member serves every kind of request (logged-member.ts). The fsync lock, the shard of one member, the replica set and
// the worker thread each wrap that call, and learn what they need about a kind from `TRAITS`.
import { type MaybePromise, scatter } from "../base/pace.ts";
import type { Binary, Doc, Timestamp } from "../base/values.ts";
import type { Envelope } from "../shard/messages.ts";
import type { MemberCalls, RequestAndReply, RequestIn } from "../shard/requests.ts";
import type { EventBatch } from "./oplog/events.ts";
import type { StreamPosition } from "./oplog/subscribers.ts";
import type { Control, SetStatus } from "./set/state.ts";

export interface EventWait extends StreamPosition, Pick<Envelope, "operationId"> {
  /** The last batch said to wait for this. */
  readonly awaits: "commit" | "event";
  readonly awaitMs: number;
}

/** A statement of a retryable write that has changed a document. An upsert is an insert. */
export interface ExecutedStatement {
  readonly stmtId: number;
  /** Of a statement that ran as a transaction, the result is kept in place of the change. */
  readonly kind: "insert" | "update" | "delete" | "result";
  /** This is that result, or the image that a findAndModify asked for. An upsert has at least its `_id`. */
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
  /** The next page starts here. The last page has no next. */
  readonly next: string | undefined;
}

export interface HistoryRequest {
  readonly lsid: Binary;
  readonly txnNumber: bigint;
  readonly operationId: number;
  /** This is true if the write is known to have gone to the shard. If not, a set need not wait for a primary. */
  readonly isExpected: boolean;
}

export interface ShardCalls extends MemberCalls {
  /** Starts the oplog, which a shard of one member lacks until now or its first read. Returns its last timestamp. */
  startOplog: RequestAndReply<unknown, Timestamp>;
  /**
   * Returns about a megabyte of the scope's entries that a majority has. The shard keeps the later ones for the stream,
   * within limits, until `closeStream`. Fails with ChangeStreamHistoryLost if any that follow `after` have been dropped.
   */
  readEvents: RequestAndReply<StreamPosition, EventBatch>;
  /** Resolves when `readEvents` may get further, or after `awaitMs`. */
  awaitEvents: RequestAndReply<EventWait>;
  /** Returns the time after which the shard has every event. */
  eventsTrimmedUpTo: RequestAndReply<unknown, Timestamp>;
  /** Makes the shard keep less for the stream until its next read. */
  pauseStream: RequestAndReply<{ stream: number }>;
  closeStream: RequestAndReply<{ stream: number }>;
  /** Adds an entry of these fields (`op`, `ns`, `o`...) that changes no data, if the shard keeps an oplog. */
  appendOplog: RequestAndReply<{ entry: Doc }>;
  sessionHistory: RequestAndReply<HistoryRequest, SessionHistory>;
  /** Pages through the statements of all sessions, starting from "". */
  readStatements: RequestAndReply<{ from: string }, StatementPage>;
  /** Resolves once all writes so far satisfy the concern (`w`, `j`, `wtimeout`); undefined is the implicit default. */
  awaitWriteConcern: RequestAndReply<{ concern: Doc | undefined }>;
  /** Says that a majority has the transaction's commit, so that no new primary will have it as prepared. */
  forgetTransaction: RequestAndReply<{ id: number }>;
  describeSet: RequestAndReply<unknown, SetStatus>;
  /** Returns the count of changes to the members once it is not `known`. It is 0 for a member alone. */
  awaitSetChange: RequestAndReply<{ known: number }, number>;
  control: RequestAndReply<{ control: Control }>;
}

export type RequestKind = keyof ShardCalls;
export type ShardRequest<K extends RequestKind = RequestKind> = RequestIn<ShardCalls, K>;
export type ReplyTo<K extends RequestKind> = ShardCalls[K]["reply"];

export interface Shard {
  readonly name: string;
  /** True if it is known to be one member, where a write meets the default write concern once it has been made. */
  readonly isAlone?: boolean;
  /** Fails by throwing a DatabaseError, or rejecting with one. Requests take effect in the order in which they are sent. */
  send<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>>;
}

/** A shard that runs on this thread. */
export interface LocalShard extends Shard {
  close(): Promise<void>;
}

/** A wrapper handles these kinds of request itself, in place of passing them on. */
export type Interceptors<Kinds extends RequestKind = RequestKind> = {
  readonly [K in Kinds]: (request: ShardRequest<K>) => MaybePromise<ReplyTo<K>>;
};

/** A server names the member of a replica set that serves a request. */
type Server<Reply> =
  /** The primary, once there is one. If the request names a member, that must be the primary. */
  | "primary"
  /** The member that the request names, or else the one that its read preference chooses. */
  | "reader"
  /** The member that the request names, or else any, and the primary if there is one. It never waits. */
  | "any"
  /** The set answers itself, or picks a member by a rule of this kind's own. */
  | "set"
  /** Every running member; or the primary if there is one now, and else none. Neither can give a reply. */
  | (undefined extends Reply ? "all" | "presentPrimary" : never);

interface Traits<Reply> {
  /** This is true if the kind starts a write. Ending a prepared transaction does not: the fsync lock waits for that. */
  readonly writes: boolean;
  readonly servedBy: Server<Reply>;
}

export const TRAITS = {
  find: { writes: false, servedBy: "reader" },
  aggregate: { writes: false, servedBy: "reader" },
  count: { writes: false, servedBy: "reader" },
  distinct: { writes: false, servedBy: "reader" },
  explain: { writes: false, servedBy: "reader" },
  getMore: { writes: false, servedBy: "set" },
  killCursor: { writes: false, servedBy: "all" },
  listCursors: { writes: false, servedBy: "set" },
  insert: { writes: true, servedBy: "primary" },
  checkInsert: { writes: false, servedBy: "primary" },
  update: { writes: true, servedBy: "primary" },
  delete: { writes: true, servedBy: "primary" },
  sync: { writes: false, servedBy: "set" },
  awaitWriteConcern: { writes: false, servedBy: "set" },
  listCollections: { writes: false, servedBy: "reader" },
  describeCollection: { writes: false, servedBy: "reader" },
  collectionStats: { writes: false, servedBy: "reader" },
  createCollection: { writes: true, servedBy: "primary" },
  modifyCollection: { writes: true, servedBy: "primary" },
  renameCollection: { writes: true, servedBy: "primary" },
  dropCollection: { writes: true, servedBy: "primary" },
  createIndexes: { writes: true, servedBy: "primary" },
  dropIndexes: { writes: true, servedBy: "primary" },
  validate: { writes: false, servedBy: "reader" },
  hashCollections: { writes: false, servedBy: "set" },
  compact: { writes: true, servedBy: "set" },
  setOwnership: { writes: false, servedBy: "all" },
  measureRange: { writes: false, servedBy: "primary" },
  splitPoints: { writes: false, servedBy: "primary" },
  term: { writes: false, servedBy: "primary" },
  startDonation: { writes: false, servedBy: "primary" },
  nextDonatedBatch: { writes: false, servedBy: "primary" },
  nextDonatedChanges: { writes: false, servedBy: "primary" },
  endDonation: { writes: false, servedBy: "all" },
  receiveBatch: { writes: true, servedBy: "primary" },
  receiveChanges: { writes: true, servedBy: "primary" },
  addRangeDeletion: { writes: true, servedBy: "primary" },
  listRangeDeletions: { writes: false, servedBy: "primary" },
  readyRangeDeletion: { writes: true, servedBy: "primary" },
  forgetRangeDeletion: { writes: true, servedBy: "primary" },
  awaitRangeDeletion: { writes: true, servedBy: "primary" },
  // A snapshot that was taken after an election would not fit those of the other shards.
  openSnapshot: { writes: false, servedBy: "presentPrimary" },
  transactionHasChanges: { writes: false, servedBy: "primary" },
  listDepartures: { writes: false, servedBy: "primary" },
  listArrivals: { writes: false, servedBy: "primary" },
  extractEvents: { writes: false, servedBy: "primary" },
  adoptEvents: { writes: false, servedBy: "primary" },
  measureRetention: { writes: false, servedBy: "set" },
  commitTransaction: { writes: true, servedBy: "primary" },
  prepareTransaction: { writes: true, servedBy: "primary" },
  // The other shards hold their writers back meanwhile, so it must not wait for an election.
  stageTransaction: { writes: false, servedBy: "presentPrimary" },
  awaitStagedCommit: { writes: false, servedBy: "presentPrimary" },
  endTransaction: { writes: false, servedBy: "primary" },
  forgetTransaction: { writes: false, servedBy: "set" },
  listPreparedTransactions: { writes: false, servedBy: "primary" },
  suspendTransaction: { writes: false, servedBy: "primary" },
  hasCommitted: { writes: false, servedBy: "primary" },
  startOplog: { writes: false, servedBy: "primary" },
  readEvents: { writes: false, servedBy: "set" },
  awaitEvents: { writes: false, servedBy: "set" },
  eventsTrimmedUpTo: { writes: false, servedBy: "primary" },
  pauseStream: { writes: false, servedBy: "all" },
  closeStream: { writes: false, servedBy: "all" },
  appendOplog: { writes: true, servedBy: "primary" },
  sessionHistory: { writes: false, servedBy: "primary" },
  readStatements: { writes: false, servedBy: "primary" },
  describeSet: { writes: false, servedBy: "set" },
  awaitSetChange: { writes: false, servedBy: "set" },
  control: { writes: false, servedBy: "set" },
  interrupt: { writes: false, servedBy: "all" },
  inspect: { writes: false, servedBy: "any" },
  getParameters: { writes: false, servedBy: "any" },
  setParameter: { writes: false, servedBy: "any" },
} as const satisfies { [K in RequestKind]: Traits<ReplyTo<K>> };

/** A replica set must intercept these kinds. */
export type SetKind = { [K in RequestKind]: (typeof TRAITS)[K]["servedBy"] extends "set" ? K : never }[RequestKind];

/** Sends one request to several shards in one turn, and waits for all of them even if some fail. */
export function sendToAll<K extends RequestKind>(
  shards: readonly Shard[],
  request: ShardRequest<K>,
): MaybePromise<ReplyTo<K>[]> {
  return scatter(shards, (shard) => shard.send(request));
}
