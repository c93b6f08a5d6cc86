// `client.bulkWrite`: one `bulkWrite` command over several collections.
import type { Document } from "bson";
import { forEachPaced } from "../../../base/pace.ts";
import { type Doc, doc, firstName } from "../../../base/values.ts";
import { type BulkWriteOptions, copyOptions, sortDoc, type UpdateOptions } from "../call-options.ts";
import { toDoc } from "../codec/to-value.ts";
import { CommandCursor } from "../cursor/command-cursor.ts";
import { invalidArgument, MongoServerError } from "../errors.ts";
import { isAcknowledged } from "../executor.ts";
import { replyToObject } from "../replies.ts";
import type { Scope } from "../scope.ts";
import { BATCH_OPERATIONS, ensureId, replacement, selector, updateDoc } from "./statements.ts";

type ModelOptions = Pick<UpdateOptions, "upsert" | "arrayFilters" | "collation" | "hint" | "sort">;

export type ClientBulkWriteModel = { namespace: string } & (
  | { name: "insertOne"; document: Document }
  | ({ name: "updateOne" | "updateMany"; filter: Document; update: Document | Document[] } & ModelOptions)
  | ({ name: "replaceOne"; filter: Document; replacement: Document } & ModelOptions)
  | ({ name: "deleteOne" | "deleteMany"; filter: Document } & Pick<ModelOptions, "collation" | "hint">)
);

export interface ClientBulkWriteOptions extends BulkWriteOptions {
  verboseResults?: boolean;
}

export interface ClientBulkWriteResult {
  acknowledged: boolean;
  insertedCount: number;
  upsertedCount: number;
  matchedCount: number;
  modifiedCount: number;
  deletedCount: number;
  /** The three maps are present only with `verboseResults`. Their keys are the indexes of the operations. */
  insertResults?: Map<number, Document>;
  updateResults?: Map<number, Document>;
  deleteResults?: Map<number, Document>;
}

export class MongoClientBulkWriteError extends MongoServerError {
  /** @internal */
  constructor(
    readonly writeErrors: Map<number, Document>,
    readonly writeConcernErrors: Document[],
    readonly partialResult: ClientBulkWriteResult,
  ) {
    super({ errmsg: "Mongo client bulk write encountered errors during execution" });
  }

  override get name(): string {
    return "MongoClientBulkWriteError";
  }
}

export async function writeAcross(
  scope: Scope,
  models: readonly ClientBulkWriteModel[],
): Promise<ClientBulkWriteResult> {
  if (!Array.isArray(models) || models.length === 0) invalidArgument("No client bulk write models were provided.");
  const options: ClientBulkWriteOptions = scope.options ?? {};
  const { ordered = true, verboseResults = false, session, signal } = options;
  const operations: Doc[] = [];
  const preparing = forEachPaced(models, (model) => void operations.push(operationOf(scope, model)));
  if (preparing !== undefined) await preparing;
  const result: ClientBulkWriteResult = {
    acknowledged: isAcknowledged(scope.settings),
    insertedCount: 0,
    upsertedCount: 0,
    matchedCount: 0,
    modifiedCount: 0,
    deletedCount: 0,
    ...(verboseResults && { insertResults: new Map(), updateResults: new Map(), deleteResults: new Map() }),
  };
  const errors = new Map<number, Document>();
  const concernErrors: Document[] = [];
  for (let from = 0; from < models.length && !(ordered && errors.size); from += BATCH_OPERATIONS) {
    const ops = operations.slice(from, from + BATCH_OPERATIONS);
    const nsInfo = numberNamespaces(ops);
    const kind = ops.some((op) => op.get("multi")) ? "write" : "retryable";
    const body = doc({ bulkWrite: 1, errorsOnly: !verboseResults, ordered, ops, nsInfo });
    copyOptions(body, options, ["let", "bypassDocumentValidation"], scope.bson);
    const reply = await scope.run(body, kind);
    const summary = replyToObject({ body: reply.body });
    addCounts(result, summary);
    if (summary.writeConcernError) concernErrors.push(describeError(summary.writeConcernError));
    const cursorOptions = { session, signal, deadline: scope.deadline };
    const outcomes = new CommandCursor(scope, () => ({ body: new Map(), cursor: reply.cursor }), cursorOptions);
    for await (const outcome of outcomes) {
      const index = from + outcome.idx;
      if (outcome.ok) addOutcome(scope, result, index, models[index], outcome);
      else errors.set(index, describeError(outcome));
    }
  }
  if (errors.size || concernErrors.length) throw new MongoClientBulkWriteError(errors, concernErrors, result);
  return result;
}

/** Replaces each operation's namespace by its position in the list that this returns. */
function numberNamespaces(operations: readonly Doc[]): { ns: string }[] {
  const positions = new Map<string, number>();
  for (const operation of operations) {
    const name = firstName(operation) as string;
    const ns = operation.get(name) as string;
    if (!positions.has(ns)) positions.set(ns, positions.size);
    operation.set(name, positions.get(ns) as number);
  }
  return Array.from(positions.keys(), (ns) => ({ ns }));
}

function operationOf({ bson, settings }: Scope, model: ClientBulkWriteModel): Doc {
  const { namespace } = model;
  if (typeof namespace !== "string") invalidArgument('A bulk write model needs a "namespace", such as "shop.orders"');
  const multi = String(model.name).endsWith("Many");
  switch (model.name) {
    case "insertOne":
      ensureId(model.document, settings);
      return doc({ insert: namespace, document: toDoc(model.document, bson) });
    case "deleteOne":
    case "deleteMany": {
      const operation = doc({ delete: namespace, multi, filter: selector(model.filter, bson) });
      return copyOptions(operation, model, ["hint", "collation"], bson);
    }
    case "replaceOne":
    case "updateOne":
    case "updateMany": {
      const updateMods =
        model.name === "replaceOne" ? replacement(model.replacement, bson) : updateDoc(model.update, bson);
      const sort = model.sort ? sortDoc(model.sort) : undefined;
      const operation = doc({ update: namespace, multi, filter: selector(model.filter, bson), updateMods, sort });
      return copyOptions(operation, model, ["hint", "upsert", "arrayFilters", "collation"], bson);
    }
    default:
      return invalidArgument(`Unknown kind of bulk write model: ${(model as Document).name}`);
  }
}

function addCounts(result: ClientBulkWriteResult, summary: Document): void {
  result.insertedCount += summary.nInserted;
  result.upsertedCount += summary.nUpserted;
  result.matchedCount += summary.nMatched;
  result.modifiedCount += summary.nModified;
  result.deletedCount += summary.nDeleted;
}

function addOutcome(
  scope: Scope,
  result: ClientBulkWriteResult,
  index: number,
  model: ClientBulkWriteModel,
  { n, nModified = 0, upserted }: Document,
): void {
  if (model.name === "insertOne") {
    result.insertResults?.set(index, { insertedId: ensureId(model.document, scope.settings) });
  } else if (model.name.startsWith("delete")) {
    result.deleteResults?.set(index, { deletedCount: n });
  } else {
    const upsert = upserted ? { didUpsert: true, upsertedId: upserted._id } : { didUpsert: false };
    result.updateResults?.set(index, { matchedCount: n, modifiedCount: nModified, ...upsert });
  }
}

function describeError({ code, errmsg, errInfo }: Document): Document {
  return { code, message: errmsg, ...(errInfo && { errInfo }) };
}
