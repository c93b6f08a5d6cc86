// Retryable writes. Shards remember which statements of a session have changed a document. The router asks them only
// when a session is new to it or repeats a number, and then leaves those statements out.
import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, scatter } from "../../base/pace.ts";
import type { Binary } from "../../base/values.ts";
import type { ExecutedStatement, Shard } from "../../replication/shard.ts";
import { sessionKey } from "../../replication/statements.ts";
import type { Topology } from "../config/topology.ts";
import type { Operation } from "./operation.ts";
import { RetryableWrite } from "./retryable-write.ts";

/** Forgetting a session costs only a question to the shards. */
const MAX_SESSIONS = 10_000;

interface Session {
  txnNumber: bigint;
  /** These are the latest attempt, and its result while it is running. */
  attempt?: RetryableWrite;
  running?: Promise<unknown>;
}

export class Retries {
  private readonly sessions = new Map<string, Session>();

  constructor(private readonly topology: Topology) {}

  /** Does a write that has a session and a number, after any other of that session. */
  run<T>(operation: Operation, lsid: Binary, txnNumber: bigint, work: () => MaybePromise<T>): MaybePromise<T> {
    const key = sessionKey(lsid);
    const known = this.sessions.get(key);
    if (known?.running !== undefined)
      return operation.waitFor(known.running).then(() => this.run(operation, lsid, txnNumber, work));
    const session = known ?? this.add(key);
    const begin = (executed?: ReadonlyMap<number, ExecutedStatement>): MaybePromise<T> => {
      session.txnNumber = txnNumber;
      session.attempt = new RetryableWrite([...operation.shards], executed);
      operation.retry = session.attempt;
      return work();
    };
    const isNew = known?.attempt !== undefined && txnNumber > known.txnNumber;
    const result = isNew ? begin() : andThen(this.recall(operation, session, lsid, txnNumber), begin);
    if (result instanceof Promise) {
      const end = (): void => {
        session.running = undefined;
      };
      session.running = result.then(end, end);
    }
    return result;
  }

  private add(key: string): Session {
    if (this.sessions.size >= MAX_SESSIONS) {
      for (const [other, { running }] of this.sessions) if (!running) this.sessions.delete(other);
    }
    const session = { txnNumber: -1n };
    this.sessions.set(key, session);
    return session;
  }

  private recall(
    operation: Operation,
    session: Session,
    lsid: Binary,
    txnNumber: bigint,
  ): MaybePromise<Map<number, ExecutedStatement> | undefined> {
    const { attempt } = session;
    refuseOlder(txnNumber, session.txnNumber);
    if (attempt?.unsettled.length) {
      return operation.waitFor(Promise.all(attempt.unsettled.map((ended) => ended.wait()))).then(() => {
        attempt.unsettled = [];
        return this.recall(operation, session, lsid, txnNumber);
      });
    }
    const { shards, configShard } = this.topology;
    const all = [...shards, configShard];
    // A shard without a primary holds up only the writes that are known to have gone to it.
    const wasUsed = ({ name }: Shard): boolean => attempt?.shards.some((each) => each.name === name) === true;
    const asked = scatter(all, (shard) =>
      shard.send({ kind: "sessionHistory", lsid, txnNumber, operationId: operation.id, isExpected: wasUsed(shard) }),
    );
    return andThen(asked instanceof Promise ? operation.waitFor(asked) : asked, (histories) => {
      const executed = new Map<number, ExecutedStatement>();
      for (const [at, history] of histories.entries()) {
        refuseOlder(txnNumber, history.txnNumber);
        if (history.txnNumber < txnNumber) continue;
        // The write concern is for the first attempt's writes too.
        operation.involve(all[at]);
        for (const statement of history.statements) executed.set(statement.stmtId, statement);
      }
      return executed.size > 0 ? executed : undefined;
    });
  }
}

function refuseOlder(txnNumber: bigint, latest: bigint): void {
  if (txnNumber >= latest) return;
  fail("TransactionTooOld", `Retryable write with txnNumber ${txnNumber} is prohibited: ${latest} has already started`);
}
