// A bulk write. Every operation is checked and encoded before the first is sent, so bad input changes nothing.

import type { Document } from "bson";
import type { Batch } from "../../../base/batch.ts";
import { readInt32 } from "../../../base/decode.ts";
import { forEachPaced, mustYield, nextTurn } from "../../../base/pace.ts";
import type { ReplyBody } from "../../../base/request.ts";
import { giveBackBytes } from "../../../base/spare-bytes.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../../../base/values.ts";
import type { BulkWriteOptions, UpdateOptions } from "../call-options.ts";
import { docToObject } from "../codec/decoder.ts";
import { encodeObjects } from "../codec/encoder.ts";
import { invalidArgument, MongoServerError } from "../errors.ts";
import { countIn } from "../replies.ts";
import type { Scope } from "../scope.ts";
import type { Filter, OptionalId, UpdateFilter, WithoutId } from "../types.ts";
import { BulkWriteResult, MongoBulkWriteError, WriteConcernError, WriteError } from "./bulk-result.ts";
import {
  BATCH_OPERATIONS,
  deleteStatement,
  ensureId,
  replacement,
  updateDoc,
  updateStatement,
  type WriteName,
  writeCommand,
} from "./statements.ts";

type DeleteModel<T> = { filter: Filter<T> } & Pick<UpdateOptions, "collation" | "hint">;
type ReplaceModel<T> = DeleteModel<T> & { replacement: WithoutId<T> } & Pick<UpdateOptions, "upsert" | "sort">;
type UpdateModel<T> = DeleteModel<T> & { update: UpdateFilter<T> | Document[] } & Pick<
    UpdateOptions,
    "upsert" | "arrayFilters"
  >;

export type AnyBulkWriteOperation<T extends Document = Document> =
  | { insertOne: { document: OptionalId<T> } }
  | { replaceOne: ReplaceModel<T> }
  | { updateOne: UpdateModel<T> & Pick<UpdateOptions, "sort"> }
  | { updateMany: UpdateModel<T> }
  | { deleteOne: DeleteModel<T> }
  | { deleteMany: DeleteModel<T> };

/** One insert takes at most this much, which bounds how long encoding it holds the event loop. */
const BATCH_BYTES = 8 * 1024 * 1024;

/** Operations of one kind that go in one command, or for inserts in as few as hold them. */
interface Run {
  readonly name: WriteName;
  /** Statements, or for an insert the caller's documents. */
  readonly items: readonly Document[];
  /** This has each item's index among the caller's operations. It is undefined if that is the item's own position. */
  readonly indexes?: number[];
  isRetryable: boolean;
}

/** A part is the items of a run that go in one command: `count` of them, starting at `from`. */
interface Part {
  readonly run: Run;
  readonly from: number;
  readonly count: number;
  readonly documents?: Batch;
}

export function insertAll(scope: Scope, collection: string, documents: readonly Document[]): Promise<BulkWriteResult> {
  return execute(scope, collection, [{ name: "insert", items: documents, isRetryable: true }]);
}

export async function writeAll(
  scope: Scope,
  collection: string,
  operations: readonly Document[],
): Promise<BulkWriteResult> {
  const runs: (Run & { items: Document[]; indexes: number[] })[] = [];
  const ordered = isOrdered(scope);
  const parsing = forEachPaced(operations, (operation, index) => {
    const [name, item, multi] = parseOperation(scope, operation);
    let run = ordered ? runs.at(-1) : runs.find((other) => other.name === name);
    if (run?.name !== name) {
      run = { name, items: [], indexes: [], isRetryable: true };
      runs.push(run);
    }
    run.items.push(item);
    run.indexes.push(index);
    if (multi) run.isRetryable = false;
  });
  if (parsing !== undefined) await parsing;
  // The driver sends an unordered write's inserts first and its deletes last.
  const rank = (run: Run): number => ["insert", "update", "delete"].indexOf(run.name);
  return execute(scope, collection, ordered ? runs : runs.sort((a, b) => rank(a) - rank(b)));
}

function isOrdered(scope: Scope): boolean {
  return (scope.options as BulkWriteOptions | undefined)?.ordered !== false;
}

function parseOperation({ bson }: Scope, operation: Document): [name: WriteName, item: Document, multi: boolean] {
  if (typeof operation !== "object" || operation === null) {
    invalidArgument("Operation must be an object with an operation key");
  }
  const { insertOne, replaceOne, updateOne, updateMany, deleteOne, deleteMany } = operation;
  if (insertOne) return ["insert", insertOne.document ?? insertOne, false];
  const update = replaceOne ?? updateOne ?? updateMany;
  if (update) {
    const change = replaceOne ? replacement(update.replacement, bson) : updateDoc(update.update, bson);
    const multi = update === updateMany;
    return ["update", updateStatement(update.filter, change, multi, update, bson), multi];
  }
  const removal = deleteOne ?? deleteMany;
  if (removal) return ["delete", deleteStatement(removal.filter, !deleteOne, removal, bson), !deleteOne];
  return invalidArgument("bulkWrite only supports insertOne, updateOne, updateMany, replaceOne, deleteOne, deleteMany");
}

async function execute(scope: Scope, collection: string, runs: Run[]): Promise<BulkWriteResult> {
  const parts: Part[] = [];
  for (const run of runs) {
    for (let from = 0; from < run.items.length; from += parts[parts.length - 1].count) {
      if (parts.length > 0 && mustYield()) await nextTurn();
      parts.push(preparePart(scope, run, from));
    }
  }
  if (parts.length === 0) invalidArgument("Invalid BulkOperation, Batch cannot be empty");
  const result = new BulkWriteResult();
  const stopsAtError = isOrdered(scope) || scope.options?.session?.inTransaction();
  for (const part of parts) {
    try {
      const kind = part.run.isRetryable ? "retryable" : "write";
      record(scope, result, part, (await scope.run(partCommand(scope, collection, part), kind, part.documents)).body);
    } catch (error) {
      throw error instanceof MongoServerError ? new MongoBulkWriteError(error.errorResponse, result) : error;
    }
    if (stopsAtError && result.hasWriteErrors()) break;
  }
  const failure = result.getWriteErrorAt(0) ?? result.getWriteConcernError();
  if (failure) throw new MongoBulkWriteError({ errmsg: failure.errmsg, code: failure.code }, result);
  for (const { documents } of parts) if (documents) giveBackBytes(documents.bytes);
  return result;
}

function preparePart(scope: Scope, run: Run, from: number): Part {
  const to = Math.min(run.items.length, from + BATCH_OPERATIONS);
  if (run.name !== "insert") return { run, from, count: to - from };
  for (let i = from; i < to; i++) ensureId(run.items[i], scope.settings);
  const documents = encodeObjects(run.items, scope.bson, from, to, BATCH_BYTES);
  const { bytes, count } = documents;
  for (let at = 0; bytes.length - at > MAX_DOCUMENT_BYTES; at += readInt32(bytes, at)) {
    if (readInt32(bytes, at) > MAX_DOCUMENT_BYTES) {
      invalidArgument(`Document is larger than the maximum size ${MAX_DOCUMENT_BYTES}`);
    }
  }
  return { run, from, count, documents };
}

function partCommand(scope: Scope, collection: string, { run, from, count }: Part): Doc {
  const body = writeCommand(run.name, { target: collection, options: scope.options, bson: scope.bson });
  return run.name === "insert" ? body : body.set(`${run.name}s`, run.items.slice(from, from + count) as Doc[]);
}

function record(scope: Scope, result: BulkWriteResult, part: Part, reply: ReplyBody): void {
  const { name, items, indexes } = part.run;
  const callerIndex = (index: number): number => indexes?.[part.from + index] ?? part.from + index;
  const listed = (field: string): Document[] => ((reply.get(field) ?? []) as Doc[]).map((entry) => docToObject(entry));
  const errors = listed("writeErrors");
  for (const { index, code, errmsg, errInfo } of errors) {
    const item = items[part.from + index];
    const op = name === "insert" ? item : docToObject(item as Doc);
    result.addError(new WriteError({ index: callerIndex(index), code, errmsg, errInfo, op }));
  }
  const concernError = reply.get("writeConcernError");
  if (concernError) result.addError(new WriteConcernError(docToObject(concernError as Doc)));
  const count = countIn(reply, "n");
  if (name === "delete") result.deletedCount += count;
  else if (name === "update") {
    const upserted = listed("upserted");
    for (const { index, _id } of upserted) result.upsertedIds[callerIndex(index)] = _id;
    result.upsertedCount += upserted.length;
    result.matchedCount += count - upserted.length;
    result.modifiedCount += countIn(reply, "nModified");
  } else {
    result.insertedCount += count;
    const tried = errors.length && isOrdered(scope) ? errors[0].index : part.count;
    for (let i = 0; i < tried; i++) result.insertedIds[callerIndex(i)] = ensureId(items[part.from + i], scope.settings);
    for (const { index } of errors) delete result.insertedIds[callerIndex(index)];
  }
}
