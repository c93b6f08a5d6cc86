// insert, update, delete and findAndModify. A statement's failure is a write error; an interruption fails the command.

import { type Batch, encodeBatch } from "../base/batch.ts";
import { encodedSize } from "../base/encode.ts";
import { fail, hasCategory, hasCode, toDatabaseError } from "../base/errors.ts";
import { andThen, attempt, type MaybePromise, mustYield, nextTurn } from "../base/pace.ts";
import { type Reply, reportedInfo, reportedMessage } from "../base/request.ts";
import { type Doc, doc, integer, isDoc, Parameter, type Value } from "../base/values.ts";
import { remove, update } from "../cluster/router/changes.ts";
import { type Explained, explainQuery } from "../cluster/router/explain.ts";
import { type InsertOptions, insert } from "../cluster/router/inserts.ts";
import { FILTER, fieldRules, itemRule, REFUSED, UPDATE } from "../query/prepared/parameters.ts";
import {
  bindDelete,
  bindUpdate,
  type DeleteStatement,
  type DeleteText,
  parseDeleteStatement,
  parseUpdateStatement,
  type UpdateStatement,
  type UpdateText,
} from "../query/query.ts";
import type { ChangeResult, IndexedError, InsertResult, Verbosity } from "../shard/messages.ts";
import {
  type Argument,
  type ArgumentTypes,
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
import { type Call, type Commands, command, reply, statementCommand } from "./command.ts";
import { NO_FILTER, variablesOf } from "./reads.ts";

export const MAX_WRITE_BATCH_SIZE = 100_000;
/** Past this many bytes of them, write errors carry only their codes, so that the reply stays a valid document. */
const MAX_ERROR_TEXT_BYTES = 1024 * 1024;

const WROTE_ONE = reply({ n: 1 });
const MODIFIED_ONE = reply({ n: 1, nModified: 1 });
const NO_ERRORS: readonly IndexedError[] = [];

export const modification: Argument<Doc | Doc[] | Parameter | undefined> = {
  parse(value, owner, name) {
    if (isDoc(value) || value instanceof Parameter) return value;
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
export function statementError(error: unknown, index: number): IndexedError {
  const endsCommand = hasCode(error, "Interrupted", "MaxTimeMSExpired", "InvalidNamespace");
  if (endsCommand || hasCategory(error, "transactionConflict") || hasCategory(error, "failover")) throw error;
  return { index, error: toDatabaseError(error) };
}

/** The fields that say what went wrong, for each error. */
export function describeErrors(errors: readonly IndexedError[]): Doc[] {
  let textBytes = 0;
  return errors.map(({ error }) => {
    const { code } = error;
    if (textBytes > MAX_ERROR_TEXT_BYTES) return doc({ code, errmsg: "" });
    const fields = new Map([...doc({ code, errmsg: reportedMessage(error) }), ...reportedInfo(error)]);
    textBytes += encodedSize(fields);
    return fields;
  });
}

function writeReply(n: number, errors: readonly IndexedError[]): Reply {
  return n === 1 && errors.length === 0 ? WROTE_ONE : { body: writeBody(n, errors) };
}

function writeBody(n: number, errors: readonly IndexedError[]): Doc {
  const body: Doc = new Map<string, Value>().set("n", integer(n));
  if (errors.length === 0) return body;
  const described = describeErrors(errors).map((fields, at): Doc => new Map([["index", errors[at].index], ...fields]));
  return body.set("writeErrors", described);
}

function updateReply(results: readonly (ChangeResult | undefined)[], errors: readonly IndexedError[]): Reply {
  let matched = 0;
  let modified = 0;
  let upserted: Doc[] | undefined;
  for (let index = 0; index < results.length; index++) {
    const result = results[index];
    if (!result) continue;
    matched += result.matched;
    modified += result.modified;
    if (result.upsertedId === undefined) continue;
    upserted ??= [];
    upserted.push(doc({ index, _id: result.upsertedId }));
  }
  if (matched === 1 && modified === 1 && !upserted && errors.length === 0) return MODIFIED_ONE;
  const body = writeBody(matched + (upserted?.length ?? 0), errors);
  if (upserted) body.set("upserted", upserted);
  return { body: body.set("nModified", integer(modified)) };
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
  run: (index: number, errors: IndexedError[]) => MaybePromise<void>,
  describe: (error: unknown, index: number) => IndexedError = statementError,
): MaybePromise<IndexedError[]> {
  const errors: IndexedError[] = [];
  function runFrom(first: number): MaybePromise<number> {
    for (let index = first; index < size && !(ordered && errors.length > 0); index++) {
      if (index > first && mustYield()) return nextTurn().then(() => index);
      try {
        const done = run(index, errors);
        if (done instanceof Promise)
          return done.catch((error) => errors.push(describe(error, index))).then(() => index + 1);
      } catch (error) {
        errors.push(describe(error, index));
      }
    }
    return size;
  }
  const next = runFrom(0);
  return next instanceof Promise ? runRest(next, runFrom, size).then(() => errors) : errors;
}

async function runRest(
  first: Promise<number>,
  runFrom: (index: number) => MaybePromise<number>,
  size: number,
): Promise<void> {
  for (let index = await first; index < size; index = await runFrom(index)) if (mustYield()) await nextTurn();
}

const STATEMENT_RULES = fieldRules({ filter: FILTER, update: UPDATE });
const UPDATE_PARSER = { name: "update", parameters: STATEMENT_RULES, parse: parseUpdateStatement };
const DELETE_PARSER = { name: "delete", parameters: STATEMENT_RULES, parse: parseDeleteStatement };

type Bypasses = Pick<Parsed<typeof WRITE_ARGUMENTS>, "bypassDocumentValidation" | "bypassEmptyTsReplacement">;

/** A write command. If it is prepared, it has one statement, and that is parsed. Others are parsed in their turn. */
interface WriteBatch<Types extends ArgumentTypes, Statement> {
  readonly args: Parsed<Types>;
  readonly only: Statement | undefined;
}

function updateTextOf(statement: Parsed<typeof UPDATE_STATEMENT>, bypasses: Bypasses): UpdateText {
  const { q: filter, u: update, c: constants, arrayFilters, multi, upsert, sort, hint, collation } = statement;
  const { bypassDocumentValidation: bypassValidation, bypassEmptyTsReplacement: keepEmptyTimestamps } = bypasses;
  if (constants && !Array.isArray(update)) fail(51198, "Constant values may only be specified for pipeline updates");
  return { filter, update, arrayFilters, multi, upsert, sort, hint, collation, bypassValidation, keepEmptyTimestamps };
}

/** Returns one statement of a batch, which is parsed once for each shape. */
export function updateOf(
  { service }: Call,
  ns: string,
  given: Parsed<typeof UPDATE_STATEMENT>,
  variables: Doc,
  bypasses: Bypasses,
): UpdateStatement {
  const [statement, parameters] = service.prepared.parse(UPDATE_PARSER, ns, updateTextOf(given, bypasses));
  return bindUpdate(statement, parameters, given.c ? new Map([...variables, ...given.c]) : variables);
}

export function deleteOf({ service }: Call, ns: string, text: DeleteText, variables: Doc): DeleteStatement {
  const [statement, parameters] = service.prepared.parse(DELETE_PARSER, ns, text);
  return bindDelete(statement, parameters, variables);
}

export function checkUpdateSort({ multi, sort }: { multi?: boolean; sort?: Doc }): void {
  if (multi && sort) fail("FailedToParse", "Cannot specify sort with multi=true");
}

function parseUpdates(
  args: Parsed<typeof UPDATE_ARGUMENTS>,
  id: number | undefined,
): WriteBatch<typeof UPDATE_ARGUMENTS, UpdateStatement> {
  checkBatchSize(args.updates.length);
  args.updates.forEach(checkUpdateSort);
  return { args, only: id === undefined ? undefined : parseUpdateStatement(updateTextOf(args.updates[0], args), id) };
}

function runUpdates(
  call: Call,
  { args, only }: WriteBatch<typeof UPDATE_ARGUMENTS, UpdateStatement>,
): MaybePromise<Reply> {
  const variables = variablesOf(call, args.let);
  if (!only) return runUpdateBatch(call, args, variables);
  try {
    const result = update(call.cluster, call.operation, call.ns, bindUpdate(only, call.request.parameters, variables));
    return result instanceof Promise ? result.then(soleUpdateReply, soleUpdateFailure) : soleUpdateReply(result);
  } catch (error) {
    return soleUpdateFailure(error);
  }
}

const soleUpdateReply = (result: ChangeResult): Reply => updateReply([result], NO_ERRORS);
const soleUpdateFailure = (error: unknown): Reply => updateReply([], [statementError(error, 0)]);

function runUpdateBatch(call: Call, args: Parsed<typeof UPDATE_ARGUMENTS>, variables: Doc): MaybePromise<Reply> {
  const { cluster, operation, ns } = call;
  const { updates, ordered = true } = args;
  const results = new Array<ChangeResult | undefined>(updates.length);
  const done = runStatements(updates.length, ordered, (index) =>
    andThen(update(cluster, operation, ns, updateOf(call, ns, updates[index], variables, args)), (result) => {
      results[index] = result;
    }),
  );
  return andThen(done, (errors) => updateReply(results, errors));
}

function deleteTextOf({ q: filter, limit, hint, collation }: Parsed<typeof DELETE_STATEMENT>): DeleteText {
  if (limit !== 0 && limit !== 1)
    fail("FailedToParse", `The limit field in delete objects must be 0 or 1. Got ${limit}`);
  return { filter, multi: limit === 0, hint, collation };
}

function parseDeletes(
  args: Parsed<typeof DELETE_ARGUMENTS>,
  id: number | undefined,
): WriteBatch<typeof DELETE_ARGUMENTS, DeleteStatement> {
  checkBatchSize(args.deletes.length);
  const [first] = args.deletes.map(deleteTextOf);
  return { args, only: id === undefined ? undefined : parseDeleteStatement(first, id) };
}

function runDeletes(
  call: Call,
  { args, only }: WriteBatch<typeof DELETE_ARGUMENTS, DeleteStatement>,
): MaybePromise<Reply> {
  const { router, operation, ns, request } = call;
  const variables = variablesOf(call, args.let);
  let deleted = 0;
  const done = runStatements(args.deletes.length, args.ordered ?? true, (index) => {
    const statement = only
      ? bindDelete(only, request.parameters, variables)
      : deleteOf(call, ns, deleteTextOf(args.deletes[index]), variables);
    return andThen(remove(router, operation, ns, statement), ({ matched }) => {
      deleted += matched;
    });
  });
  return andThen(done, (errors) => writeReply(deleted, errors));
}

function onlyStatement<T>(statements: readonly T[]): T {
  return statements.length === 1 ? statements[0] : fail("InvalidLength", "explained write batches must be of size 1");
}

function explainWrite(
  call: Call,
  statement: UpdateStatement | DeleteStatement,
  variables: Doc,
  verbosity: Verbosity,
): MaybePromise<Doc> {
  const explained: Explained =
    "update" in statement
      ? { kind: "update", request: { ...statement, variables } }
      : { kind: "delete", request: { ...statement, variables } };
  return explainQuery(call.router, call.operation, call.ns, explained, verbosity);
}

function parseFindAndModify(
  args: Parsed<typeof FIND_AND_MODIFY_ARGUMENTS>,
  id: number | undefined,
): UpdateStatement | DeleteStatement {
  const { query: filter = NO_FILTER, sort, fields: projection, update, arrayFilters, upsert, hint, collation } = args;
  const selection = { filter, sort, projection, hint, collation, returning: args.new ? "after" : "before" } as const;
  if (args.remove) {
    const conflict = (["update", "upsert", "new", "arrayFilters"] as const).find((name) => args[name]);
    if (conflict) fail("FailedToParse", `Cannot specify both '${conflict}' and remove=true`);
    return parseDeleteStatement(selection, id);
  }
  if (!update) fail("FailedToParse", "Either an update or remove=true must be specified");
  if (arrayFilters && Array.isArray(update)) fail("FailedToParse", "Cannot specify arrayFilters and a pipeline update");
  if (args.new && projection && [...projection.keys()].some((path) => path.endsWith(".$"))) {
    fail("BadValue", "cannot use a positional projection and return the new document");
  }
  const { bypassDocumentValidation: bypassValidation, bypassEmptyTsReplacement: keepEmptyTimestamps } = args;
  return parseUpdateStatement(
    { ...selection, update, arrayFilters, upsert, bypassValidation, keepEmptyTimestamps },
    id,
  );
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

  update: statementCommand({
    arguments: UPDATE_ARGUMENTS,
    privilege: { action: "update", resource: "collection" },
    writes: true,
    parameters: fieldRules({ updates: itemRule(fieldRules({ q: FILTER, u: UPDATE, c: REFUSED }), 1) }),
    parse: parseUpdates,
    run: runUpdates,
    explain(call, { args }, verbosity) {
      const given = onlyStatement(args.updates);
      const variables = new Map([...variablesOf(call, args.let), ...(given.c ?? [])]);
      return explainWrite(call, parseUpdateStatement(updateTextOf(given, args)), variables, verbosity);
    },
  }),

  delete: statementCommand({
    arguments: DELETE_ARGUMENTS,
    privilege: { action: "remove", resource: "collection" },
    writes: true,
    parameters: fieldRules({ deletes: itemRule(fieldRules({ q: FILTER }), 1) }),
    parse: parseDeletes,
    run: runDeletes,
    explain(call, { args }, verbosity) {
      const statement = parseDeleteStatement(deleteTextOf(onlyStatement(args.deletes)));
      return explainWrite(call, statement, variablesOf(call, args.let), verbosity);
    },
  }),

  findAndModify: statementCommand({
    arguments: FIND_AND_MODIFY_ARGUMENTS,
    privilege: { action: "update", resource: "collection" },
    writes: true,
    parameters: fieldRules({ query: FILTER, update: UPDATE }),
    parse: (args, id) => ({ args, statement: parseFindAndModify(args, id) }),
    run(call, { args, statement }) {
      const { cluster, router, operation, ns } = call;
      const { parameters } = call.request;
      const variables = variablesOf(call, args.let);
      const isUpdate = "update" in statement;
      const result = isUpdate
        ? update(cluster, operation, ns, bindUpdate(statement, parameters, variables))
        : remove(router, operation, ns, bindDelete(statement, parameters, variables));
      return andThen(result, (outcome) => findAndModifyReply(outcome, isUpdate));
    },
    explain: (call, { args, statement }, verbosity) =>
      explainWrite(call, statement, variablesOf(call, args.let), verbosity),
  }),
};
