// Runs commands in transactions and on snapshots, and ends transactions.

import { fail, hasCategory, hasCode, unsupported } from "../base/errors.ts";
import { andThen, attempt, type MaybePromise } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { firstName, shallowCopy, Timestamp } from "../base/values.ts";
import { isInternalDatabase } from "../cluster/config/namespace.ts";
import type { Operation } from "../cluster/router/operation.ts";
import { type Snapshot, tooOld } from "../cluster/transactions/snapshots.ts";
import type { Transaction } from "../cluster/transactions/transaction.ts";
import { allStages, type Pipeline } from "../query/pipeline/stage.ts";
import { type ArgumentTypes, count, number, object, type Parsed, required, wrongType } from "./arguments.ts";
import { type Call, type Commands, command, reply, type ServerParameter } from "./command.ts";
import type { CheckedCall } from "./dispatch.ts";

const ENDINGS = new Set(["commitTransaction", "abortTransaction"]);
const SNAPSHOT_READS = new Set(["find", "aggregate", "distinct"]);
const CATALOG_CHANGES = new Set(["create", "createIndexes"]);
const STATEMENTS = new Set([
  ...SNAPSHOT_READS,
  ...CATALOG_CHANGES,
  ...["getMore", "killCursors", "insert", "update", "delete", "findAndModify", "findandmodify", "bulkWrite"],
]);
/** These stages write, or read the server's state. */
const STAGES_OF_THE_PRESENT = new Set(
  `$out $merge $changeStream $collStats $currentOp $indexStats $listLocalSessions $listSessions
   $planCacheStats $shardedDataDistribution`.split(/\s+/),
);
const JOINS = new Set(["$lookup", "$graphLookup", "$unionWith"]);
const STAGES_NOT_IN_TRANSACTIONS = new Set([...STAGES_OF_THE_PRESENT, "$unionWith"]);

export const TRANSACTION_PARAMETERS: Record<string, ServerParameter> = {
  transactionLifetimeLimitSeconds: {
    get: ({ cluster }) => cluster.transactions.settings.lifetimeSeconds,
    set({ cluster }, value) {
      cluster.transactions.settings.lifetimeSeconds =
        required(count).parse(value, "setParameter", "transactionLifetimeLimitSeconds") ||
        fail("BadValue", "transactionLifetimeLimitSeconds must be at least 1");
    },
  },
  maxTransactionLockRequestTimeoutMillis: {
    get: ({ cluster }) => cluster.transactions.settings.lockTimeoutMs,
    set({ cluster }, value) {
      const given = required(number).parse(value, "setParameter", "maxTransactionLockRequestTimeoutMillis");
      cluster.transactions.settings.lockTimeoutMs = Math.trunc(given) || 0;
    },
  },
};

/** Returns whether the command works on a snapshot: it is in a transaction, or its read concern asks for one. */
export function isIsolated({ session, concerns: { read } }: Operation): boolean {
  return (
    session.inTransaction || (read !== undefined && (read.get("level") === "snapshot" || read.has("atClusterTime")))
  );
}

/** Runs a command for which `isIsolated` holds. */
export function runIsolated(checked: CheckedCall): MaybePromise<Reply> {
  const { command, call, args } = checked;
  const { name } = call.request;
  if (!call.operation.session.inTransaction) return readSnapshot(checked, name);
  checkTransactionFields(call);
  return attempt(
    () => (ENDINGS.has(name) ? command.run(call, args) : runStatement(checked, name)),
    (error) => {
      const isTransient =
        hasCategory(error, "transactionConflict") || (hasCategory(error, "failover") && !ENDINGS.has(name));
      throw isTransient ? error.withLabel("TransientTransactionError") : error;
    },
  );
}

function checkTransactionFields({ request, operation }: Call): void {
  const body = request.genericFields;
  if (!body.has("autocommit"))
    fail("InvalidOptions", "'startTransaction' field requires 'autocommit' field to also be specified");
  if (operation.session.txnNumber === undefined)
    fail("InvalidOptions", "'autocommit' field requires a transaction number to also be specified");
  if (body.get("autocommit") !== false) fail("InvalidOptions", "Specifying autocommit=true is not allowed.");
  const starts = body.get("startTransaction");
  if (starts !== undefined && starts !== true)
    fail("InvalidOptions", "Specifying startTransaction=false is not allowed.");
  if (!operation.concerns.read) return;
  if (!starts) fail("InvalidOptions", "Only the first command in a transaction may specify a readConcern");
  const level = operation.concerns.read.get("level") ?? "local";
  if (level === "available" || level === "linearizable") {
    fail(
      "InvalidOptions",
      "The readConcern level must be either 'local' (default), 'majority' or 'snapshot' in a transaction",
    );
  }
  if (operation.concerns.read.has("atClusterTime")) unsupported("atClusterTime in a transaction");
}

function notInTransaction(message: string): never {
  return fail("OperationNotSupportedInTransaction", message);
}

function checkStatement({ call: { router, db, ns, operation, request }, args }: CheckedCall, name: string): void {
  if (!STATEMENTS.has(name)) notInTransaction(`Cannot run '${name}' in a multi-document transaction.`);
  if (request.genericFields.has("writeConcern"))
    fail("InvalidOptions", "Cannot set write concern after starting a transaction.");
  const isOfBulkWrite = name === "bulkWrite" || name === "getMore" || name === "killCursors";
  if (isInternalDatabase(db) && !isOfBulkWrite)
    notInTransaction(`Cannot run command against the '${db}' database in a transaction.`);
  if (ns.endsWith(".system.views"))
    notInTransaction(`Cannot run command against the '${ns}' collection in a transaction.`);
  if (name === "create" && args.viewOn !== undefined)
    notInTransaction("Cannot create a view in a multi-document transaction.");
  if (name === "distinct" && router.route(operation, ns).table)
    notInTransaction("Cannot run 'distinct' on a sharded collection in a multi-document transaction. Use $group.");
  if (name !== "aggregate") return;
  const stage = args.explain ? "explain" : findStage(args, STAGES_NOT_IN_TRANSACTIONS);
  if (stage) notInTransaction(`${stage} cannot be used in a transaction`);
}

/** Returns the first stage of an `aggregate`, at any depth, that has one of the names. */
function findStage({ pipeline = [] }: Parsed<ArgumentTypes>, names: ReadonlySet<string>): string | undefined {
  return allStages(pipeline as Pipeline).find(({ name }) => names.has(name))?.name;
}

/** Any failure of a statement aborts its transaction. */
function runStatement(checked: CheckedCall, name: string): MaybePromise<Reply> {
  const { cluster, operation, request, ns } = checked.call;
  checkStatement(checked, name);
  const transaction = request.genericFields.has("startTransaction")
    ? cluster.transactions.start(operation, checked.command.writes ? ns : undefined)
    : cluster.transactions.resume(operation);
  const result = attempt(
    () =>
      andThen(transaction.starting, () =>
        andThen(work(checked, name, transaction), (done) => review(done, transaction)),
      ),
    (error) => {
      transaction.running.delete(operation);
      if (transaction.state === "aborted") throw transaction.abortedError();
      transaction.abort("an earlier statement has failed");
      throw error;
    },
  );
  if (!(result instanceof Promise)) return result;
  const tracked = result.finally(() => transaction.running.delete(operation));
  transaction.running.set(operation, tracked);
  return tracked;
}

function work({ command, call, args }: CheckedCall, name: string, transaction: Transaction): MaybePromise<Reply> {
  const { cluster, operation } = call;
  operation.snapshot = transaction;
  if (CATALOG_CHANGES.has(name) && transaction.readLevel !== "local") {
    fail(
      "InvalidOptions",
      `Command ${name} does not support this transaction's read concern "${transaction.readLevel}"`,
    );
  }
  const cursor = name === "getMore" ? cluster.cursors.get(args.getMore as bigint) : undefined;
  if (cursor && cursor.operation.snapshot !== transaction) {
    fail(50741, `Cannot run getMore on cursor ${cursor.id}, which was not created in this transaction`);
  }
  if (cursor) return attempt(() => command.run(call, args), explainLostCursor);
  // Nothing that follows a failed write could be committed.
  return command.run(call, args.ordered === false ? { ...args, ordered: true } : args);
}

function explainLostCursor(error: unknown): never {
  if (!hasCode(error, "CursorNotFound")) throw error;
  return fail("NoSuchTransaction", "The transaction's cursor was lost with its shard's primary");
}

function review(result: Reply, transaction: Transaction): Reply {
  const { body, cursor } = result;
  if (transaction.state === "aborted") throw transaction.abortedError();
  if (body.has("writeErrors") || body.get("nErrors")) transaction.abort("an earlier write has failed");
  else if (cursor?.first && cursor.id !== 0n) transaction.cursorIds.push(cursor.id);
  return result;
}

function readSnapshot(checked: CheckedCall, name: string): MaybePromise<Reply> {
  const { cluster, router, operation, ns } = checked.call;
  const concern = operation.concerns.read;
  const time = concern?.get("atClusterTime");
  if (concern?.get("level") !== "snapshot")
    fail("InvalidOptions", "atClusterTime field can be set only if level is equal to snapshot");
  if (!SNAPSHOT_READS.has(name)) fail("InvalidOptions", `Command ${name} does not support the read concern "snapshot"`);
  if (time !== undefined && !(time instanceof Timestamp)) wrongType(time, "readConcern.atClusterTime", "timestamp");
  if (time !== undefined && concern.has("afterClusterTime"))
    fail("InvalidOptions", "Can not specify both afterClusterTime and atClusterTime");
  const stage = findStage(checked.args, STAGES_OF_THE_PRESENT);
  if (stage) fail("InvalidOptions", `${stage} cannot run with the read concern "snapshot"`);
  if (name === "distinct" && router.route(operation, ns).table)
    fail("InvalidOptions", "Cannot run 'distinct' on a sharded collection with readConcern level 'snapshot'");
  const { snapshots } = cluster.transactions;
  return snapshots.read(operation, time as Timestamp | undefined, (snapshot) => readAt(checked, snapshot));
}

function readAt(checked: CheckedCall, snapshot: Snapshot): MaybePromise<Reply> {
  const { command, call, args } = checked;
  call.operation.snapshot = snapshot;
  const result = attempt(
    () => andThen(command.run(call, args), (read) => whenCommitted(checked, snapshot, read)),
    (error) => {
      throw hasCode(error, "NoSuchTransaction") ? tooOld(snapshot.time) : error;
    },
  );
  return andThen(result, ({ body, cursor }) => {
    if (!cursor) return { body: shallowCopy(body).set("atClusterTime", snapshot.time) };
    if (cursor.id !== 0n) snapshot.cursorIds.push(cursor.id);
    return { body, cursor: { ...cursor, extra: new Map(cursor.extra).set("atClusterTime", snapshot.time) } };
  });
}

function whenCommitted({ call, args }: CheckedCall, snapshot: Snapshot, read: Reply): MaybePromise<Reply> {
  const { cluster, operation } = call;
  // The later batches of a join may read shards that the first has not.
  const shards = read.cursor?.id && findStage(args, JOINS) ? snapshot.shards : operation.shards;
  return attempt(
    () => andThen(snapshot.awaitMajority(operation, shards), () => read),
    (error) => {
      if (read.cursor?.id) cluster.cursors.kill(read.cursor.id);
      throw error;
    },
  );
}

function checkEnding({ request: { body } }: Call): void {
  if (!body.has("autocommit")) fail("InvalidOptions", `${firstName(body)} must be run within a transaction`);
  if (body.has("startTransaction")) notInTransaction(`A transaction cannot start with ${firstName(body)}`);
}

const ENDING = {
  // Any shard's outcome is found without the token.
  arguments: { recoveryToken: object },
  privilege: { action: "login", resource: "cluster" },
  adminOnly: true,
} as const;

export const transactionCommands: Commands = {
  commitTransaction: command({
    ...ENDING,
    writes: true,
    run(call) {
      checkEnding(call);
      return andThen(call.cluster.transactions.commit(call.operation), () => ({ body: new Map() }));
    },
  }),

  abortTransaction: command({
    ...ENDING,
    run(call) {
      checkEnding(call);
      call.cluster.transactions.resume(call.operation).abort("its client has asked for that");
      return reply();
    },
  }),
};
