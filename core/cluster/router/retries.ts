// Retryable writes. Shards remember which statements of a session have changed a document. The router asks them only
// when a session is new to it or repeats a number, and then leaves those statements out.
import { type Batch, joinDocuments, splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import type { Latch } from "../../base/latch.ts";
import { andThen, type MaybePromise, scatter } from "../../base/pace.ts";
import type { Binary, Doc } from "../../base/values.ts";
import type { ExecutedStatement, Shard } from "../../replication/shard.ts";
import { sessionKey } from "../../replication/statements.ts";
import type { ChangeResult, InsertResult } from "../../shard/messages.ts";
import type { Topology } from "../config/topology.ts";
import type { Operation } from "./operation.ts";

/** Forgetting a session costs only a question to the shards. */
const MAX_SESSIONS = 10_000;

interface Session {
  txnNumber: bigint;
  /** The latest attempt, and its result while it is running. */
  attempt?: Attempt;
  running?: Promise<unknown>;
}

/** One sending of a retryable write. It numbers the statements in the order in which they come. */
export class Attempt {
  /** Of the statement that is running. Undefined before the first. */
  stmtId: number | undefined;
  stmtIds: readonly number[] | undefined;
  /** The ends of the transactions that it may have left half committed. Until then, shards cannot tell what it did. */
  unsettled: readonly Latch[] = [];
  private next = 0;

  constructor(
    readonly shards: readonly Shard[],
    private readonly executed?: ReadonlyMap<number, ExecutedStatement>,
  ) {}

  /** The numbers of the statements that an earlier sending has made, if there was one. */
  get retried(): number[] | undefined {
    return this.executed && [...this.executed.keys()].sort((left, right) => left - right);
  }

  /** Starts an update or a delete. Answers with its former result, if it has one. */
  recall({ returning }: { returning?: string }, project: (document: Doc) => Doc): ChangeResult | undefined {
    const number = this.next++;
    this.stmtId = number;
    this.stmtIds = undefined;
    const former = this.executed?.get(number);
    if (!former) return undefined;
    const { kind } = former;
    const stored = former.document && decode(former.document);
    if (kind === "result") return Object.fromEntries(stored ?? []) as unknown as ChangeResult;
    const hasImage = kind === "insert" ? returning === "after" : returning !== undefined;
    const document = hasImage && stored ? project(stored) : undefined;
    if (kind === "insert") return { matched: 0, modified: 0, upsertedId: stored?.get("_id"), document };
    return { matched: 1, modified: kind === "update" ? 1 : 0, document };
  }

  /** Sends the documents that have not been inserted yet. */
  insert(documents: Batch, send: (documents: Batch) => MaybePromise<InsertResult>): MaybePromise<InsertResult> {
    const { executed, next: first } = this;
    this.next += documents.count;
    this.stmtId = first;
    this.stmtIds = undefined;
    if (!executed) return send(documents);
    const all = splitBatch(documents);
    const left = [...all.keys()].filter((index) => !executed.has(first + index));
    if (left.length === 0) return { inserted: all.length, errors: [] };
    this.stmtIds = left.map((index) => first + index);
    return andThen(send(joinDocuments(left.map((index) => all[index]))), ({ inserted, errors }) => ({
      inserted: inserted + all.length - left.length,
      errors: errors.map(({ index, error }) => ({ index: left[index], error })),
    }));
  }

  /** The numbers of some of the documents that `insert` is sending. */
  numbersAt(positions: readonly number[]): number[] {
    return positions.map((position) => this.stmtIds?.[position] ?? (this.stmtId ?? 0) + position);
  }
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
      session.attempt = new Attempt(operation.shards, executed);
      operation.attempt = session.attempt;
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
      shard.sessionHistory({ lsid, txnNumber, operationId: operation.id, isExpected: wasUsed(shard) }),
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
