// The commands that a driver may send again, and the label that tells it to.
import { DatabaseError, fail, hasCode } from "../../base/errors.ts";
import { attempt, type MaybePromise } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import type { Call, Command } from "../command.ts";

const RETRYABLE_COMMANDS = new Set(["insert", "update", "delete", "findAndModify", "bulkWrite"]);
export const RETRYABLE_LABEL = "RetryableWriteError";

export function isFailover(error: unknown): error is DatabaseError {
  return hasCode(
    error,
    "HostUnreachable",
    "InterruptedAtShutdown",
    "InterruptedDueToReplStateChange",
    "NotPrimaryNoSecondaryOk",
    "NotPrimaryOrSecondary",
    "NotWritablePrimary",
    "PrimarySteppedDown",
    "ShutdownInProgress",
  );
}

export function withRetries(name: string, command: Command): Command {
  if (!RETRYABLE_COMMANDS.has(name)) return command;
  const { run } = command;
  return {
    ...command,
    run(call, args) {
      const { txnNumber, isIsolated } = call.operation;
      return txnNumber === undefined || isIsolated ? run(call, args) : runOnce(call, txnNumber, () => run(call, args));
    },
  };
}

function runOnce({ router, operation }: Call, txnNumber: bigint, work: () => MaybePromise<Reply>): MaybePromise<Reply> {
  const lsid =
    operation.sessionId ?? fail("InvalidOptions", "Transaction number requires a session ID to also be specified");
  if (txnNumber < 0n) fail("BadValue", "Transaction number cannot be negative");
  return attempt(() => router.retries.run(operation, lsid, txnNumber, work), labelFailover);
}

function labelFailover(error: unknown): never {
  if (!isFailover(error)) throw error;
  throw new DatabaseError(error.code, error.message, { info: error.info, labels: [RETRYABLE_LABEL], cause: error });
}
