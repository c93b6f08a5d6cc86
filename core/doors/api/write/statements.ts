// The statements and commands of writes.
import { type Document, ObjectId } from "bson";
import { type Doc, firstName } from "../../../base/values.ts";
import { FILTER } from "../../../query/prepared/parameters.ts";
import {
  type BulkWriteOptions,
  commandBody,
  copyOptions,
  type DeleteOptions,
  type FindOneAndUpdateOptions,
  type InsertOneOptions,
  projectionDoc,
  sortDoc,
  type UpdateOptions,
} from "../call-options.ts";
import type { BSONSerializeOptions } from "../codec/bson-options.ts";
import { requireDocument, toDoc } from "../codec/to-value.ts";
import { invalidArgument } from "../errors.ts";
import type { Method, MethodCall } from "../prepared-calls.ts";
import type { Settings } from "../settings.ts";

const COMMAND_OPTIONS = ["let", "bypassDocumentValidation"] as const;
const INSERT_OPTIONS = ["bypassDocumentValidation"] as const;
const UPDATE_OPTIONS = ["upsert", "arrayFilters", "hint", "collation"] as const;
const DELETE_OPTIONS = ["hint", "collation"] as const;

/** One command takes at most this many, which bounds how long making and checking it holds the event loop. */
export const BATCH_OPERATIONS = 10_000;

export type WriteName = "insert" | "update" | "delete";

/** Gives the caller's document an `_id` if it has none, as the driver does, and returns its `_id`. */
export function ensureId(document: Document, { pkFactory, forceServerObjectId }: Settings): unknown {
  if (typeof document !== "object" || document === null) requireDocument(document);
  if (document._id != null) return document._id;
  requireDocument(document);
  if (document instanceof Map) {
    if (document.get("_id") == null && !forceServerObjectId)
      document.set("_id", pkFactory?.createPk() ?? new ObjectId());
    return document.get("_id");
  }
  if (!forceServerObjectId) document._id = pkFactory ? pkFactory.createPk() : new ObjectId();
  return document._id;
}

export function writeCommand(
  name: WriteName,
  { target, options, bson }: Pick<MethodCall<BulkWriteOptions>, "target" | "options" | "bson">,
): Doc {
  const body = commandBody(name, target);
  if (options?.ordered === false) body.set("ordered", false);
  if (name === "delete") return copyOptions(body, options, ["let"], bson);
  return copyOptions(body, options, name === "insert" ? INSERT_OPTIONS : COMMAND_OPTIONS, bson);
}

export function selector(filter: Document, bson: BSONSerializeOptions): Doc {
  if (typeof filter !== "object" || filter === null) invalidArgument('Argument "filter" must be an object');
  return toDoc(filter, bson);
}

/** Converts and checks an update, which is a document of operators or a pipeline. */
export function updateDoc(update: Document | Document[], bson: BSONSerializeOptions): Doc | Doc[] {
  if (typeof update !== "object" || update === null) invalidArgument('Argument "update" must be an object');
  const change = Array.isArray(update) ? update.map((stage) => toDoc(stage, bson)) : toDoc(update, bson);
  if (!(Array.isArray(change) ? change.some(hasOperators) : hasOperators(change))) {
    invalidArgument("Update document requires atomic operators");
  }
  return change;
}

export function replacement(document: Document, bson: BSONSerializeOptions): Doc {
  if (typeof document !== "object" || document === null) invalidArgument('Argument "replacement" must be an object');
  const whole = toDoc(document, bson);
  return hasOperators(whole) ? invalidArgument("Replacement document must not contain atomic operators") : whole;
}

function hasOperators(document: Doc): boolean {
  return firstName(document)?.startsWith("$") === true;
}

export function updateStatement(
  filter: Document,
  change: Doc | Doc[],
  multi: boolean,
  options: UpdateOptions | undefined,
  bson: BSONSerializeOptions,
): Doc {
  const statement: Doc = new Map();
  statement.set("q", selector(filter, bson)).set("u", change);
  if (multi) statement.set("multi", true);
  if (options?.sort) statement.set("sort", sortDoc(options.sort));
  return copyOptions(statement, options, UPDATE_OPTIONS, bson);
}

export function deleteStatement(
  filter: Document,
  multi: boolean,
  options: DeleteOptions | undefined,
  bson: BSONSerializeOptions,
): Doc {
  const statement: Doc = new Map();
  statement.set("q", selector(filter, bson)).set("limit", multi ? 0 : 1);
  return copyOptions(statement, options, DELETE_OPTIONS, bson);
}

/** A ChangeReader converts and checks a call's update or replacement. */
type ChangeReader = (update: Document, bson: BSONSerializeOptions) => Doc | Doc[];

function updateMethod(name: string, readChange: ChangeReader, multi: boolean): Method<UpdateOptions> {
  return {
    name,
    kind: multi ? "write" : "retryable",
    selection: FILTER,
    command(call) {
      const { selection, update, options, bson } = call;
      const statement = updateStatement(selection, readChange(update as Document, bson), multi, options, bson);
      return writeCommand("update", call).set("updates", [statement]);
    },
  };
}

function deleteMethod(name: string, multi: boolean): Method<DeleteOptions> {
  return {
    name,
    kind: multi ? "write" : "retryable",
    selection: FILTER,
    command: (call) =>
      writeCommand("delete", call).set("deletes", [deleteStatement(call.selection, multi, call.options, call.bson)]),
  };
}

/** Without `readChange`, the method removes the document. */
function findAndModifyMethod(name: string, readChange?: ChangeReader): Method<FindOneAndUpdateOptions> {
  function commandOf({ target, selection, update, options, bson }: MethodCall<FindOneAndUpdateOptions>): Doc {
    const change = readChange?.(update as Document, bson);
    const body = commandBody("findAndModify", target).set("query", selector(selection, bson));
    if (change) body.set("update", change);
    else body.set("remove", true);
    if (options?.sort) body.set("sort", sortDoc(options.sort));
    if (options?.projection) body.set("fields", projectionDoc(options.projection, bson));
    if (change && options?.returnDocument === "after") body.set("new", true);
    copyOptions(body, options, change ? UPDATE_OPTIONS : DELETE_OPTIONS, bson);
    return copyOptions(body, options, COMMAND_OPTIONS, bson);
  }
  return { name, kind: "retryable", selection: FILTER, command: commandOf };
}

export const INSERT_ONE: Method<InsertOneOptions> = {
  name: "insertOne",
  kind: "retryable",
  command: (call) => writeCommand("insert", call),
};
export const UPDATE_ONE = updateMethod("updateOne", updateDoc, false);
export const UPDATE_MANY = updateMethod("updateMany", updateDoc, true);
export const REPLACE_ONE = updateMethod("replaceOne", replacement, false);
export const DELETE_ONE = deleteMethod("deleteOne", false);
export const DELETE_MANY = deleteMethod("deleteMany", true);
export const FIND_ONE_AND_UPDATE = findAndModifyMethod("findOneAndUpdate", updateDoc);
export const FIND_ONE_AND_REPLACE = findAndModifyMethod("findOneAndReplace", replacement);
export const FIND_ONE_AND_DELETE = findAndModifyMethod("findOneAndDelete");
