import { DatabaseError, hasCategory } from "../../base/errors.ts";

/** Turns a failover that came before the commit point into an abort, since nothing can have committed. */
export function asAbort(error: unknown): unknown {
  if (!hasCategory(error, "failover")) return error;
  return new DatabaseError("NoSuchTransaction", `The transaction has been aborted: ${error.message}`);
}

export function withTransientLabel({ code, message, info }: DatabaseError): DatabaseError {
  return new DatabaseError(code, message, { info, labels: ["TransientTransactionError"] });
}
