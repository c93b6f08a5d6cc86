// The options of single calls, and how they become the fields of a command.
import type { Document } from "bson";
import type { Doc } from "../../base/values.ts";
import type { BSONSerializeOptions } from "./codec/bson-options.ts";
import { toDoc, toValue } from "./codec/to-value.ts";
import type { CursorTimeoutMode, ExplainVerbosity, ReturnDocument } from "./constants.ts";
import { invalidArgument } from "./errors.ts";
import type { Deadline } from "./limits.ts";
import type { ClientSession } from "./session.ts";
import type { InheritedOptions } from "./settings.ts";
import type { CollationOptions, Hint, Sort } from "./types.ts";

export type ExplainVerbosityLike = ExplainVerbosity | boolean;
export type ExplainLike = ExplainVerbosityLike | { verbosity: ExplainVerbosityLike; maxTimeMS?: number };

export interface OperationOptions extends InheritedOptions {
  session?: ClientSession;
  maxTimeMS?: number;
  comment?: unknown;
  signal?: AbortSignal;
  /** @internal The deadline of the larger call that this one is a part of. */
  deadline?: Deadline;
}

export interface QueryOptions extends OperationOptions {
  collation?: CollationOptions;
  hint?: Hint;
  let?: Document;
  explain?: ExplainLike;
}

export interface CursorOptions extends OperationOptions {
  batchSize?: number;
  maxAwaitTimeMS?: number;
  tailable?: boolean;
  awaitData?: boolean;
  /** Whether `timeoutMS` is for the cursor's whole life, or for each read. A tailable cursor's is for each read. */
  timeoutMode?: CursorTimeoutMode;
}

export interface FindOptions extends QueryOptions, CursorOptions {
  projection?: Document;
  sort?: Sort;
  skip?: number;
  limit?: number;
  min?: Document;
  max?: Document;
  singleBatch?: boolean;
  returnKey?: boolean;
  showRecordId?: boolean;
  allowDiskUse?: boolean;
  allowPartialResults?: boolean;
  noCursorTimeout?: boolean;
}

export interface AggregateOptions extends QueryOptions, CursorOptions {
  allowDiskUse?: boolean;
  bypassDocumentValidation?: boolean;
  /** Ends the pipeline with a `$out` to this collection. */
  out?: string;
}

export interface CountOptions extends AggregateOptions {
  skip?: number;
  limit?: number;
}

export interface InsertOneOptions extends OperationOptions {
  bypassDocumentValidation?: boolean;
}

export interface BulkWriteOptions extends InsertOneOptions {
  ordered?: boolean;
  let?: Document;
}

export interface UpdateOptions extends QueryOptions, InsertOneOptions {
  upsert?: boolean;
  arrayFilters?: Document[];
  sort?: Sort;
}

export type ReplaceOptions = Omit<UpdateOptions, "arrayFilters">;
export type DeleteOptions = QueryOptions;

export interface FindOneAndDeleteOptions extends QueryOptions {
  projection?: Document;
  sort?: Sort;
  includeResultMetadata?: boolean;
}

export interface FindOneAndUpdateOptions extends FindOneAndDeleteOptions, UpdateOptions {
  returnDocument?: ReturnDocument;
}

export type FindOneAndReplaceOptions = Omit<FindOneAndUpdateOptions, "arrayFilters">;

export interface RenameOptions extends OperationOptions {
  dropTarget?: boolean;
}

/** Sets each of these options that was given as a field of the command. */
export function copyOptions<T extends object>(
  body: Doc,
  options: T | undefined,
  names: readonly (keyof T & string)[],
  bson: BSONSerializeOptions,
): Doc {
  if (!options) return body;
  for (const name of names) {
    const value = options[name] == null ? undefined : toValue(options[name], bson);
    if (value !== undefined) body.set(name, value);
  }
  return body;
}

const DIRECTIONS = new Map([
  ["1", 1],
  ["asc", 1],
  ["ascending", 1],
  ["-1", -1],
  ["desc", -1],
  ["descending", -1],
]);

/** Returns the sort document for any of the forms that `sort` takes. */
export function sortDoc(sort: Sort): Doc {
  const result: Doc = new Map();
  for (const [path, direction = 1] of sortPairs(sort)) {
    const order = isMeta(direction) ? toDoc(direction, {}) : DIRECTIONS.get(String(direction).toLowerCase());
    result.set(String(path), order ?? invalidArgument(`Invalid sort direction: ${JSON.stringify(direction)}`));
  }
  return result;
}

function isMeta(direction: unknown): boolean {
  return typeof (direction as Document | null)?.$meta === "string";
}

function sortPairs(sort: Sort): Iterable<readonly unknown[]> {
  if (typeof sort === "string") return [[sort]];
  if (typeof sort !== "object") invalidArgument(`Invalid sort format: ${JSON.stringify(sort)}`);
  if (!Array.isArray(sort)) return Symbol.iterator in sort ? (sort as Map<string, unknown>) : Object.entries(sort);
  if (Array.isArray(sort[0])) return sort;
  const isPair = sort.length === 2 && (isMeta(sort[1]) || DIRECTIONS.has(String(sort[1]).toLowerCase()));
  return isPair ? [sort] : sort.map((path) => [path]);
}

export function projectionDoc(projection: Document, bson: BSONSerializeOptions): Doc {
  if (!Array.isArray(projection)) return toDoc(projection, bson);
  return new Map((projection.length ? projection : ["_id"]).map((path) => [String(path), 1]));
}

/** Returns a command of one field, to which the caller adds the rest. */
export function commandBody(name: string, target: string | number | bigint): Doc {
  const body: Doc = new Map();
  return body.set(name, target);
}
