// The commands that a driver may send again, and the label that tells it to.

import { fail, hasCategory, hasCode } from "../../base/errors.ts";
import { andThen, attempt, type MaybePromise } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import { firstName, shallowCopy } from "../../base/values.ts";
import type { Operation } from "../../cluster/router/operation.ts";
import { type Call, type Command, reply } from "../command.ts";

const BATCH_COMMANDS = new Set(["insert", "update", "delete"]);
const RETRYABLE_COMMANDS = new Set([...BATCH_COMMANDS, "findAndModify", "bulkWrite"]);
export const RETRYABLE_LABEL = "RetryableWriteError";

export function withRetries(name: string, command: Command): Command {
  if (!RETRYABLE_COMMANDS.has(name)) return command;
  const { run } = command;
  return {
    ...command,
    run(call, args) {
      const { txnNumber, inTransaction } = call.operation.session;
      return txnNumber === undefined || inTransaction
        ? run(call, args)
        : runOnce(call, txnNumber, () => run(call, args));
    },
  };
}

function runOnce(call: Call, txnNumber: bigint, work: () => MaybePromise<Reply>): MaybePromise<Reply> {
  const { cluster, operation } = call;
  const lsid =
    operation.session.id ?? fail("InvalidOptions", "Transaction number requires a session ID to also be specified");
  if (txnNumber < 0n) fail("BadValue", "Transaction number cannot be negative");
  return attempt(
    () => cluster.retries.run(operation, lsid, txnNumber, () => namingRetried(operation, work)),
    (error) => asWriteError(call, error) ?? labelFailover(error),
  );
}

function namingRetried(operation: Operation, work: () => MaybePromise<Reply>): MaybePromise<Reply> {
  const retried = operation.retry?.retried;
  if (!retried) return work();
  return andThen(work(), (result) => {
    const body = shallowCopy(result.body);
    if (operation.command.has("findAndModify")) body.set("retriedStmtId", retried[0]);
    else body.set("retriedStmtIds", retried);
    return { ...result, body };
  });
}

/** Behind mongos it is a shard that refuses a batch's number, which makes that the error of its first statement. */
function asWriteError({ router, operation }: Call, error: unknown): Reply | undefined {
  const name = firstName(operation.command) ?? "";
  if (!hasCode(error, "TransactionTooOld")) return undefined;
  if (!BATCH_COMMANDS.has(name) || !router.actsAsMongos(operation)) return undefined;
  const writeErrors = [{ index: 0, code: error.code, errmsg: error.message }];
  return reply({ n: 0, nModified: name === "update" ? 0 : undefined, writeErrors });
}

function labelFailover(error: unknown): never {
  throw hasCategory(error, "retryable") ? error.withLabel(RETRYABLE_LABEL) : error;
}
