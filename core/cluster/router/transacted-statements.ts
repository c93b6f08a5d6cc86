// A retryable update that moves a document runs as a transaction, whose changes carry no statement's number. So the
// transaction also writes the statement's result, as a document, on one of its shards. Both commit or neither does.

import { encodeBatch } from "../../base/batch.ts";
import { hasCode } from "../../base/errors.ts";
import { attempt } from "../../base/pace.ts";
import { type Binary, DateTime, doc } from "../../base/values.ts";
import { parseDeleteStatement } from "../../query/query.ts";
import type { Shard } from "../../replication/shard.ts";
import { STATEMENT_LIFETIME_MS, TRANSACTED_NS, transactedStatement } from "../../replication/statements.ts";
import type { ChangeResult } from "../../shard/messages.ts";
import type { Transactions } from "../transactions/transactions.ts";
import type { Operation } from "./operation.ts";
import { sendRequest } from "./shard-request.ts";

const DESTINATION = { ns: TRANSACTED_NS, version: undefined };
const SWEEP_EVERY_MS = 60_000;

/** Runs the statement in a transaction of its own. If it may be retried, `keeper` stores its result. */
export async function transactOnce(
  transactions: Transactions,
  operation: Operation,
  keeper: Shard,
  statement: () => Promise<ChangeResult>,
): Promise<ChangeResult> {
  const { router } = transactions;
  const { retry, session } = operation;
  if (retry?.stmtId === undefined) return transactions.runAlone(operation, statement);
  const name = { lsid: session.id as Binary, txnNumber: session.txnNumber ?? 0n, stmtId: retry.stmtId };
  await prepareKeeper(transactions, keeper, operation.involve(keeper));
  try {
    return await transactions.runAlone(operation, async () => {
      const result = await statement();
      const record = transactedStatement(name, result, router.clock.now());
      const filter = doc({ _id: record.get("_id") });
      await sendRequest("delete", operation, DESTINATION, keeper, parseDeleteStatement({ filter }));
      const request = { documents: encodeBatch([record]), ordered: true };
      const { errors } = await sendRequest("insert", operation, DESTINATION, keeper, request);
      if (errors.length > 0) throw errors[0].error;
      return result;
    });
  } finally {
    retry.unsettled = [...router.gates.holds].filter(({ ns }) => ns === TRANSACTED_NS).map(({ ended }) => ended);
  }
}

/** Creates the collection, which a transaction over several shards may not do, and removes the records that expired. */
async function prepareKeeper(
  { router, recordsSweptMs }: Transactions,
  keeper: Shard,
  operationId: number,
): Promise<void> {
  const nowMs = router.clock.now();
  const request = { ns: TRANSACTED_NS, operationId };
  if (!(await keeper.send({ kind: "describeCollection", ...request }))) {
    await attempt<unknown>(
      () => keeper.send({ kind: "createCollection", ...request, options: doc() }),
      (error) => {
        if (!hasCode(error, "NamespaceExists")) throw error;
      },
    );
  }
  if (nowMs - (recordsSweptMs.get(keeper.name) ?? 0) < SWEEP_EVERY_MS) return;
  recordsSweptMs.set(keeper.name, nowMs);
  const filter = doc({ storedAt: { $lt: new DateTime(nowMs - STATEMENT_LIFETIME_MS) } });
  await keeper.send({ kind: "delete", ...request, ...parseDeleteStatement({ filter, multi: true }) });
}
