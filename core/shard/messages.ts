// What a shard is asked, and what it answers. Messages hold bytes, values and plain objects of them, never functions or
// shared state, so that they can cross to a worker thread.

import type { Batch } from "../base/batch.ts";
import type { DatabaseError } from "../base/errors.ts";
import type { Key, KeyRange } from "../base/keys.ts";
import type { Binary, Doc, Value } from "../base/values.ts";
import type { Metadata } from "../query/annotations.ts";
import type { Pipeline } from "../query/pipeline/stage.ts";
import type { DeleteStatement, LogicalQuery, Selection, UpdateStatement } from "../query/query.ts";
import type { SortOrder } from "../query/sort.ts";

/** Every request on a collection carries these fields. */
export interface Envelope {
  readonly ns: string;
  /**
   * The version of the collection's routing that the request was planned with, 0 if unsharded. A shard that knows
   * another refuses a read with StaleConfig. Without one the request is direct: it sees all that is stored, orphans too.
   */
  readonly routingVersion?: number;
  /** The member that must serve it, by its `_id` in the replica set. The default is the primary. */
  readonly member?: number;
  /** Keeps a change to the catalog out of change streams: it moves data, or repeats what another shard logs. */
  readonly fromMigrate?: boolean;
  /** Names the operation for `interrupt`. */
  readonly operationId?: number;
  /** The shard may work on the request for this long. */
  readonly maxTimeMs?: number;
  /** The id of the open snapshot, a transaction's or a reader's, that it works on in place of the present. */
  readonly transaction?: number;
  /** The session's id and number, which the oplog shows. */
  readonly lsid?: Binary;
  readonly txnNumber?: bigint;
  /** A statement of a retryable write has an id. An insert's documents count up from it, or have `stmtIds`. */
  readonly stmtId?: number;
  readonly stmtIds?: readonly number[];
  /** A read's `$readPreference`, which chooses the member, and its `readConcern`. */
  readonly readPreference?: Doc;
  readonly readConcern?: Doc;
}

/** These limits bound one batch of a cursor. A batch has at least one document, however large that is. */
export interface BatchLimits {
  readonly batchSize: number;
  /** The batch may take this much room in a reply. The default is 16 MB. */
  readonly batchBytes?: number;
}

export interface FindRequest extends Envelope, Selection, BatchLimits {
  readonly allowDiskUse?: boolean;
  /** A tailable cursor stays open at the end of a capped collection, and later returns what has been added. */
  readonly tailable?: boolean;
  /** Asks for each document's sort key, to merge by. */
  readonly withSortKeys?: boolean;
  readonly probe?: ProbeOptions;
}

/** A probe runs a query for many sets of parameters, of which the request's own are the first. */
export interface ProbeOptions {
  /** The sets lie back to back, and each has `width` values. Any type that can be a parameter may stand in any place. */
  readonly values: readonly Value[];
  readonly width: number;
  /** The same query with a sort and a limit, which is run instead if an index gives that order. */
  readonly top?: LogicalQuery;
  /** The caller reads only these paths, so the others may be left out. */
  readonly paths?: readonly string[];
}

export interface AggregateRequest extends Envelope, BatchLimits {
  /** Names the shape of a prepared pipeline, as that of a query does. Only its first stage has parameters. */
  readonly id?: number;
  readonly parameters?: readonly Value[];
  /** Optimized stages that read no other collection: a whole pipeline, or the shard part of a split one. */
  readonly pipeline: Pipeline;
  readonly hint?: Doc | string;
  readonly collation?: Doc;
  readonly variables?: Doc;
  readonly allowDiskUse?: boolean;
  /** The order that the results are in. It asks for each one's key in that order, to merge by. */
  readonly mergeSort?: SortOrder;
  /** Asks for each result's metadata, for the stages that follow on the router. */
  readonly withMetadata?: boolean;
  /** The caller reads only these paths of the results, so the others may be left out. */
  readonly paths?: readonly string[];
}

/**
 * A batch ends at its limits. It is empty only at the end, for a tailable cursor, or if a size of 0 was asked
 * for.
 */
export interface CursorBatch {
  /** The id is zero when nothing is left. A shard's cursors never expire: whoever opens one drains or kills it. */
  readonly cursorId: number;
  /** A cursor's first batch has a holder if its `getMore` requests must carry one. */
  readonly holder?: CursorHolder;
  readonly batch: Batch;
  readonly sortKeys?: readonly Key[];
  /** The list is empty if no document has metadata. */
  readonly metadata?: readonly (Metadata | undefined)[];
  /** A probe is refused if no index finds its values. */
  readonly isRefused?: boolean;
}

/** Says where a cursor is, so that the shard need not remember. */
export interface CursorHolder {
  readonly member: number;
  /** Whether each batch waits until all that it may have seen is durable. */
  readonly awaitsCommit?: boolean;
}

export interface GetMoreRequest extends Pick<Envelope, "operationId" | "maxTimeMs">, BatchLimits {
  readonly cursorId: number;
  readonly holder: CursorHolder | undefined;
  /** How long a tailable cursor that is at the end may wait for more. */
  readonly awaitMs?: number;
}

/** Counting stops at the query's limit. The skip is the caller's to apply. */
export type CountRequest = Envelope & Selection;

export interface DistinctRequest extends Envelope, Selection {
  readonly path: string;
}

export interface InsertRequest extends Envelope {
  /** Each document has passed `prepareInserts`. The collection is created if need be. */
  readonly documents: Batch;
  readonly ordered: boolean;
  /** Without this, an empty timestamp at a document's top level is replaced by the present one. */
  readonly keepEmptyTimestamps?: boolean;
  readonly bypassValidation?: boolean;
}

export interface IndexedError {
  readonly index: number;
  readonly error: DatabaseError;
}

export interface InsertResult {
  readonly inserted: number;
  readonly errors: IndexedError[];
}

export interface UpdateRequest extends Envelope, UpdateStatement {
  /** Refuses a change to a document's shard key. */
  readonly keepsShardKey?: boolean;
}

export type DeleteRequest = Envelope & DeleteStatement;

export interface ChangeResult {
  /** This counts the documents that were matched or deleted, but not an upsert. */
  readonly matched: number;
  readonly modified: number;
  readonly upsertedId?: Value;
  readonly misplacedUpsert?: Doc;
  readonly document?: Doc;
}

export type Verbosity = "queryPlanner" | "executionStats" | "allPlansExecution";

/**
 * The answer has mongod's shape: `queryPlanner` and `executionStats`, or `stages` for a pipeline. Nothing is written.
 */
export type ExplainRequest = { readonly verbosity: Verbosity } & (
  | ({ readonly explains: "find" } & FindRequest)
  | ({ readonly explains: "aggregate" } & AggregateRequest)
  | ({ readonly explains: "count" } & CountRequest)
  | ({ readonly explains: "update" } & UpdateRequest)
  | ({ readonly explains: "delete" } & DeleteRequest)
);

export interface CollectionDescription {
  readonly ns: string;
  readonly uuid: Binary;
  /** The options are as `listCollections` shows them. A view has `viewOn` and `pipeline` here, and no indexes. */
  readonly options: Doc;
  /** The specs are as `listIndexes` shows them. */
  readonly indexes: Doc[];
  /** The names of the indexes that have met an array, and at which paths. */
  readonly arrayPaths: Map<string, string[]>;
}

export interface CreateRequest extends Envelope {
  /** The caller has checked the options. The shard acts on `collation`, `validator` and its level and action. */
  readonly options: Doc;
  readonly uuid?: Binary;
}

export interface CreateIndexesRequest extends Envelope {
  /** The specs are as the user gave them. All are built, or none. The collection is created if need be. */
  readonly specs: Doc[];
  /**
   * Makes `specs` whole stored specs, which take the place of the indexes with their names. "same" says that they do
   * not differ, and "dryRun" only looks for the duplicates that would stop it.
   */
  readonly rebuild?: "same" | "changed" | "dryRun";
}

export interface CreateIndexesResult {
  readonly before: number;
  readonly after: number;
  readonly createdCollection: boolean;
}

export interface ModifyRequest extends Envelope {
  /** The collection's new options, whole. */
  readonly options?: Doc;
  /** An index's new spec, whole, found by its name. Only options that leave its keys alone may differ. */
  readonly index?: Doc;
}

export interface RenameRequest extends Envelope {
  readonly to: string;
  readonly dropTarget: boolean;
}

export interface CollectionStats {
  /** The count includes orphans. */
  readonly count: number;
  readonly dataBytes: number;
  readonly storageBytes: number;
  readonly indexBytes: Map<string, number>;
  readonly orphanCount: number;
}

export interface MeasuredCollection extends CollectionStats {
  /**
   * For each index name, this counts the queries that used it since `sinceMs` or, without that, since the store opened.
   */
  readonly indexUses: Map<string, { readonly count: number; readonly sinceMs: number | undefined }>;
  /** This counts the queries that used no index. */
  readonly scans: number;
}

/**
 * An Ownership says what a shard owns of a sharded collection. It is not stored: the router sends it after each open.
 */
export interface Ownership {
  readonly version: number;
  readonly keyPattern: Doc;
  /**
   * The ranges ascend and are disjoint. A Key joins each field's `encodeKey`, which is of its hash where it is hashed.
   */
  readonly ranges: readonly KeyRange[];
}

/** A chunk or a part of one, by its bounds as `config.chunks` has them. A `max` of all MaxKey takes that key in. */
export interface RangeRequest extends Envelope {
  readonly keyPattern: Doc;
  readonly min: Doc;
  readonly max: Doc;
}

export interface SplitPointsRequest extends RangeRequest {
  /** This many documents lie between two points. A point is a key that occurs, and is never the range's lowest one. */
  readonly everyDocuments: number;
  readonly maxPoints: number;
}

/** These are the changes to a donated range. `upserts` are whole documents, and `deletes` have just an `_id`. */
export interface RangeChanges {
  readonly deletes: Batch;
  readonly upserts: Batch;
  /** How many changed documents are still waiting. */
  readonly remaining: number;
}

/** An entry of the shard's `config.rangeDeletions`. It starts as pending: nothing is deleted until it is readied. */
export interface RangeDeletion extends RangeRequest {
  readonly id: Binary;
  readonly donor: string;
}

/** Which range deletions to list. Each field that is given narrows the choice. */
export interface DeletionFilter {
  readonly ns?: string;
  readonly pending?: boolean;
  readonly overlapping?: Pick<RangeRequest, "keyPattern" | "min" | "max">;
}

export interface CursorInfo {
  readonly cursorId: number;
  readonly ns: string;
}

/** A query that stands for all the queries of its shape. */
export interface ShapeExample {
  readonly query: Doc;
  readonly sort?: Doc;
  readonly projection?: Doc;
  readonly collation?: Doc;
}

export interface IndexFilter extends ShapeExample {
  /** Indexes are given by name or by key pattern, and need not exist. */
  readonly indexes: readonly (string | Doc)[];
}
