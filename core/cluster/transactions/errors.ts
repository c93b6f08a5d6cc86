// Which failures a transaction may be run again after.
import { DatabaseError, hasCode } from "../../base/errors.ts";

/** The transaction has certainly not committed. */
export function isConflict(error: unknown): error is DatabaseError {
  return hasCode(error, "WriteConflict", "LockTimeout", "MigrationConflict", "NoSuchTransaction");
}

/** A shard has lost its primary. Of a commit this says nothing. */
export function isFailover(error: unknown): error is DatabaseError {
  return hasCode(
    error,
    "FailedToSatisfyReadPreference",
    "HostUnreachable",
    "InterruptedAtShutdown",
    "InterruptedDueToReplStateChange",
    "NotPrimaryNoSecondaryOk",
    "NotPrimaryOrSecondary",
    "NotWritablePrimary",
    "PrimarySteppedDown",
  );
}

/** For a failure that came before the commit point. */
export function asAbort(error: unknown): unknown {
  if (!isFailover(error)) return error;
  return new DatabaseError("NoSuchTransaction", `The transaction has been aborted: ${error.message}`);
}

export function withTransientLabel({ code, message, info }: DatabaseError): DatabaseError {
  return new DatabaseError(code, message, { info, labels: ["TransientTransactionError"] });
}
