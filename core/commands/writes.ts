// insert, update, delete and findAndModify. A statement's failure is a write error; an interruption fails the command.
import { type Batch, encodeBatch } from "../base/batch.ts";
import { encodedSize } from "../base/encode.ts";
import { fail, hasCategory, hasCode, toDatabaseError } from "../base/errors.ts";
import { andThen, attempt, type MaybePromise, repeat } from "../base/pace.ts";
import { type Reply, reportedInfo, reportedMessage } from "../base/request.ts";
import { type Doc, doc, firstName, integer, isDoc, type Value } from "../base/values.ts";
import { type DeleteStatement, remove, type UpdateStatement, update } from "../cluster/router/changes.ts";
import { explainQuery } from "../cluster/router/explain.ts";
import { type InsertOptions, insert } from "../cluster/router/inserts.ts";
import { fieldRules, REFUSED } from "../query/prepared/parameters.ts";
import type { ChangeResult, InsertResult, WriteError } from "../shard/messages.ts";
import {
  type Argument,
  arrayOf,
  boolean,
  flag,
  hint,
  nonEmpty,
  number,
  object,
  objects,
  type Parsed,
  required,
  struct,
} from "./arguments.ts";
import { type Call, type Commands, command } from "./command.ts";
import { NO_FILTER, variablesOf } from "./reads.ts";

export const MAX_WRITE_BATCH_SIZE = 100_000;
/** Past this many bytes of them, write errors carry only their codes, so that the reply stays a valid document. */
const MAX_ERROR_TEXT_BYTES = 1024 * 1024;

export const modification: Argument<Doc | Doc[] | undefined> = {
  parse(value, owner, name) {
    if (isDoc(value)) return value;
    if (Array.isArray(value)) return objects.parse(value, owner, name);
    return fail("FailedToParse", "Update argument must be either an object or an array");
  },
};

export const WRITE_ARGUMENTS = {
  ordered: boolean,
  bypassDocumentValidation: flag,
  bypassEmptyTsReplacement: flag,
  let: object,
};

const UPDATE_STATEMENT = {
  q: required(object),
  u: required(modification),
  c: object,
  arrayFilters: objects,
  multi: boolean,
  upsert: boolean,
  sort: nonEmpty,
  hint,
  collation: nonEmpty,
};
const DELETE_STATEMENT = { q: required(object), limit: required(number), hint, collation: nonEmpty };
const UPDATE_ARGUMENTS = { ...WRITE_ARGUMENTS, updates: required(arrayOf(struct(UPDATE_STATEMENT))) };
const DELETE_ARGUMENTS = { ...WRITE_ARGUMENTS, deletes: required(arrayOf(struct(DELETE_STATEMENT))) };

const FIND_AND_MODIFY_ARGUMENTS = {
  query: object,
  sort: nonEmpty,
  fields: nonEmpty,
  update: modification,
  arrayFilters: objects,
  remove: flag,
  new: flag,
  upsert: flag,
  hint,
  collation: nonEmpty,
  let: object,
  bypassDocumentValidation: flag,
  bypassEmptyTsReplacement: flag,
};

export function checkBatchSize(size: number): void {
  if (size >= 1 && size <= MAX_WRITE_BATCH_SIZE) return;
  fail("InvalidLength", `Write batch sizes must be between 1 and ${MAX_WRITE_BATCH_SIZE}. Got ${size} operations.`);
}

/** Returns the error as a statement's own, or throws it again if it ends the whole command. */
export function statementError(error: unknown, index: number): WriteError {
  const endsCommand = hasCode(error, "Interrupted", "MaxTimeMSExpired", "InvalidNamespace");
  if (endsCommand || hasCategory(error, "transactionConflict") || hasCategory(error, "failover")) throw error;
  return { index, error: toDatabaseError(error) };
}

/** The fields that say what went wrong, for each error. */
export function describeErrors(errors: readonly WriteError[]): Doc[] {
  let textBytes = 0;
  return errors.map(({ error }) => {
    const { code } = error;
    if (textBytes > MAX_ERROR_TEXT_BYTES) return doc({ code, errmsg: "" });
    const fields = new Map([...doc({ code, errmsg: reportedMessage(error) }), ...reportedInfo(error)]);
    textBytes += encodedSize(fields);
    return fields;
  });
}

function writeReply(n: number, errors: readonly WriteError[]): Reply {
  const body: Doc = new Map<string, Value>().set("n", integer(n));
  if (errors.length === 0) return { body };
  const described = describeErrors(errors).map((fields, at): Doc => new Map([["index", errors[at].index], ...fields]));
  return { body: body.set("writeErrors", described) };
}

/** A refusal of the whole collection, such as that it is a view, becomes the error of each document. */
export function insertDocuments(
  { router, operation }: Call,
  ns: string,
  documents: Batch,
  options: InsertOptions,
): MaybePromise<InsertResult> {
  return attempt(
    () => insert(router, operation, ns, documents, options),
    (thrown) => {
      if (!hasCode(thrown, "CommandNotSupportedOnView", "DatabaseDifferCase", "OperationNotSupportedInTransaction"))
        throw thrown;
      const length = options.ordered ? 1 : documents.count;
      return { inserted: 0, errors: Array.from({ length }, (_, index) => ({ index, error: thrown })) };
    },
  );
}

/** Runs statements one after another, and returns their errors. A run of inserts adds its own to `errors`. */
export function runStatements(
  size: number,
  ordered: boolean,
  run: (index: number, errors: WriteError[]) => MaybePromise<void>,
  describe: (error: unknown, index: number) => WriteError = statementError,
): MaybePromise<WriteError[]> {
  const errors: WriteError[] = [];
  let index = 0;
  const runNext = (): MaybePromise<void> => run(index, errors);
  const recordError = (error: unknown): void => void errors.push(describe(error, index));
  const advance = (): boolean => ++index < size && !(ordered && errors.length > 0);
  return andThen(
    repeat(() => andThen(attempt(runNext, recordError), advance)),
    () => errors,
  );
}

export function updateOf(
  statement: Parsed<typeof UPDATE_STATEMENT>,
  variables: Doc,
  bypasses: Pick<Parsed<typeof WRITE_ARGUMENTS>, "bypassDocumentValidation" | "bypassEmptyTsReplacement">,
): UpdateStatement {
  const {
    q: filter,
    u: change,
    c: constants,
    arrayFilters,
    multi = false,
    upsert = false,
    sort,
    hint,
    collation,
  } = statement;
  if (constants && isDoc(change)) fail(51198, "Constant values may only be specified for pipeline updates");
  if (multi && isDoc(change) && !firstName(change)?.startsWith("$")) {
    fail("FailedToParse", "multi update is not supported for replacement-style update");
  }
  const scope = constants ? new Map([...variables, ...constants]) : variables;
  return {
    filter,
    update: change,
    arrayFilters,
    multi,
    upsert,
    sort,
    hint,
    collation,
    variables: scope,
    bypassValidation: bypasses.bypassDocumentValidation,
    keepEmptyTimestamps: bypasses.bypassEmptyTsReplacement,
  };
}

export function checkUpdateSort({ multi, sort }: { multi?: boolean; sort?: Doc }): void {
  if (multi && sort) fail("FailedToParse", "Cannot specify sort with multi=true");
}

function runUpdates(call: Call, args: Parsed<typeof UPDATE_ARGUMENTS>): MaybePromise<Reply> {
  const { updates, ordered = true } = args;
  checkBatchSize(updates.length);
  updates.forEach(checkUpdateSort);
  const variables = variablesOf(call, args.let);
  const upserted: Doc[] = [];
  let matched = 0;
  let modified = 0;
  const done = runStatements(updates.length, ordered, (index) =>
    andThen(update(call.cluster, call.operation, call.ns, updateOf(updates[index], variables, args)), (result) => {
      matched += result.matched;
      modified += result.modified;
      if (result.upsertedId !== undefined) upserted.push(doc({ index, _id: result.upsertedId }));
    }),
  );
  return andThen(done, (errors) => {
    const reply = writeReply(matched + upserted.length, errors);
    if (upserted.length > 0) reply.body.set("upserted", upserted);
    reply.body.set("nModified", integer(modified));
    return reply;
  });
}

function deleteOf(
  { q: filter, limit, hint, collation }: Parsed<typeof DELETE_STATEMENT>,
  variables: Doc,
): DeleteStatement {
  if (limit !== 0 && limit !== 1)
    fail("FailedToParse", `The limit field in delete objects must be 0 or 1. Got ${limit}`);
  return { filter, multi: limit === 0, hint, collation, variables };
}

function runDeletes(call: Call, args: Parsed<typeof DELETE_ARGUMENTS>): MaybePromise<Reply> {
  checkBatchSize(args.deletes.length);
  const variables = variablesOf(call, args.let);
  const statements = args.deletes.map((statement) => deleteOf(statement, variables));
  let deleted = 0;
  const done = runStatements(statements.length, args.ordered ?? true, (index) =>
    andThen(remove(call.router, call.operation, call.ns, statements[index]), ({ matched }) => {
      deleted += matched;
    }),
  );
  return andThen(done, (errors) => writeReply(deleted, errors));
}

function onlyStatement<T>(statements: readonly T[]): T {
  return statements.length === 1 ? statements[0] : fail("InvalidLength", "explained write batches must be of size 1");
}

function findAndModifyOf(
  call: Call,
  args: Parsed<typeof FIND_AND_MODIFY_ARGUMENTS>,
): { kind: "update"; query: UpdateStatement } | { kind: "delete"; query: DeleteStatement } {
  const { query: filter = NO_FILTER, sort, fields: projection, update: change, arrayFilters, hint, collation } = args;
  const variables = variablesOf(call, args.let);
  if (args.remove) {
    const conflict = (["update", "upsert", "new", "arrayFilters"] as const).find((name) => args[name]);
    if (conflict) fail("FailedToParse", `Cannot specify both '${conflict}' and remove=true`);
    return {
      kind: "delete",
      query: { filter, sort, hint, collation, variables, projection, multi: false, returning: "before" },
    };
  }
  if (!change) fail("FailedToParse", "Either an update or remove=true must be specified");
  if (arrayFilters && Array.isArray(change)) fail("FailedToParse", "Cannot specify arrayFilters and a pipeline update");
  const { upsert = false, bypassDocumentValidation: bypassValidation } = args;
  if (args.new && projection && [...projection.keys()].some((path) => path.endsWith(".$"))) {
    fail("BadValue", "cannot use a positional projection and return the new document");
  }
  const returning = args.new ? "after" : "before";
  return {
    kind: "update",
    query: {
      filter,
      update: change,
      arrayFilters,
      multi: false,
      upsert,
      sort,
      hint,
      collation,
      variables,
      bypassValidation,
      keepEmptyTimestamps: args.bypassEmptyTsReplacement,
      projection,
      returning,
    },
  };
}

function findAndModifyReply({ matched, upsertedId, document }: ChangeResult, isUpdate: boolean): Reply {
  const outcome: Doc = new Map<string, Value>().set("n", upsertedId === undefined ? matched : 1);
  if (isUpdate) outcome.set("updatedExisting", matched > 0);
  if (upsertedId !== undefined) outcome.set("upserted", upsertedId);
  return { body: new Map<string, Value>().set("lastErrorObject", outcome).set("value", document ?? null) };
}

export const writeCommands: Commands = {
  insert: command({
    arguments: { ...WRITE_ARGUMENTS, documents: objects },
    privilege: { action: "insert", resource: "collection" },
    parameters: fieldRules({ documents: REFUSED }),
    writes: true,
    run(
      call,
      {
        documents: listed,
        ordered = true,
        bypassDocumentValidation: bypassValidation,
        bypassEmptyTsReplacement: keepEmptyTimestamps,
      },
    ) {
      const documents =
        call.request.documents ??
        encodeBatch(
          listed ?? fail("IDLFailedToParse", "BSON field 'insert.documents' is missing but a required field"),
        );
      checkBatchSize(documents.count);
      const result = insertDocuments(call, call.ns, documents, { ordered, bypassValidation, keepEmptyTimestamps });
      return andThen(result, ({ inserted, errors }) => writeReply(inserted, errors));
    },
  }),

  update: command({
    arguments: UPDATE_ARGUMENTS,
    privilege: { action: "update", resource: "collection" },
    writes: true,
    run: runUpdates,
    explain(call, args, verbosity) {
      const query = updateOf(onlyStatement(args.updates), variablesOf(call, args.let), args);
      return explainQuery(call.router, call.operation, call.ns, { kind: "update", query }, verbosity);
    },
  }),

  delete: command({
    arguments: DELETE_ARGUMENTS,
    privilege: { action: "remove", resource: "collection" },
    writes: true,
    run: runDeletes,
    explain(call, args, verbosity) {
      const query = deleteOf(onlyStatement(args.deletes), variablesOf(call, args.let));
      return explainQuery(call.router, call.operation, call.ns, { kind: "delete", query }, verbosity);
    },
  }),

  findAndModify: command({
    arguments: FIND_AND_MODIFY_ARGUMENTS,
    privilege: { action: "update", resource: "collection" },
    writes: true,
    run(call, args) {
      const { cluster, router, operation, ns } = call;
      const { kind, query } = findAndModifyOf(call, args);
      const result = kind === "update" ? update(cluster, operation, ns, query) : remove(router, operation, ns, query);
      return andThen(result, (outcome) => findAndModifyReply(outcome, kind === "update"));
    },
    explain: (call, args, verbosity) =>
      explainQuery(call.router, call.operation, call.ns, findAndModifyOf(call, args), verbosity),
  }),
};
