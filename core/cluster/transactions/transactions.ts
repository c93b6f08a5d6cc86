// The cluster's open transactions, by session.
import { UUID } from "bson";
import { sleep, startDelay, systemClock, type Timer } from "../../base/clock.ts";
import { fail, hasCategory } from "../../base/errors.ts";
import { andThen, type MaybePromise, nextTurn, scatter } from "../../base/pace.ts";
import { type Binary, doc } from "../../base/values.ts";
import { sessionKey } from "../../replication/statements.ts";
import type { TransactionName } from "../../shard/transactions/messages.ts";
import type { IdleTransaction, Transactor } from "../router/moment.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { Coordinator } from "./coordinator.ts";
import { Snapshots } from "./snapshots.ts";
import { Transaction } from "./transaction.ts";

const SWEEP_EVERY_MS = 250;
const SESSION_LIFETIME_MS = 30 * 60_000;
const QUICK_RETRIES = 3;
const MAX_BACKOFF_MS = 50;
const JOURNALED = doc({ j: true });

function nameOf({ sessionId, txnNumber }: Operation): TransactionName {
  if (sessionId && txnNumber !== undefined) return { sessionId, txnNumber };
  return fail("InvalidOptions", "A transaction needs a session id and a transaction number");
}

export class Transactions implements Transactor {
  readonly snapshots: Snapshots;
  private readonly coordinator: Coordinator;
  /** Each session's latest transaction, also after its end. */
  private readonly bySession = new Map<string, Transaction>();
  /** With their first statements, which name their sessions and users. */
  private readonly open = new Map<Transaction, Operation>();
  private sweeper: Timer | undefined;
  private nextSessionSweepMs = 0;
  private readonly onClose = (transaction: Transaction): void => void this.open.delete(transaction);

  constructor(private readonly router: Router) {
    this.coordinator = new Coordinator(router);
    this.snapshots = new Snapshots(router, this.coordinator);
  }

  /** `ns` is what the first statement will write, if it writes. */
  start(operation: Operation, ns: string | undefined): Transaction {
    const { sessionId, txnNumber } = nameOf(operation);
    const key = sessionKey(sessionId);
    if (this.latest(key, txnNumber)) {
      fail("ConflictingOperationInProgress", `Transaction ${txnNumber} of this session has already started`);
    }
    const transaction = this.create(operation);
    this.bySession.set(key, transaction);
    const closure = ns === undefined ? undefined : this.router.gates.closureOf(ns);
    if (!closure) transaction.begin();
    else transaction.starting = this.beginAfter(closure, transaction);
    return transaction;
  }

  /** The open transaction that a later statement belongs to. */
  resume(operation: Operation): Transaction {
    const transaction = this.find(operation) ?? unknown(operation);
    if (transaction.state === "aborted") throw transaction.abortedError();
    if (transaction.state === "open") return transaction;
    return fail("TransactionCommitted", `Transaction with { txnNumber: ${operation.txnNumber} } has been committed.`);
  }

  /** The operation comes to involve the shards whose write concern it must await. */
  commit(operation: Operation): MaybePromise<void> {
    const transaction = this.find(operation);
    if (!transaction) return this.confirmCommit(operation);
    // The default write concern waits for no sync, which would let a power loss take back what a majority read showed.
    if (transaction.readLevel !== "local") operation.writeConcern ??= JOURNALED;
    const remember = this.mayLoseReply(operation);
    if (remember && transaction.mayHaveBeenUndone) return this.confirmCommit(operation);
    const committed = transaction.commit({ name: nameOf(operation), remember, operationId: operation.id });
    return andThen(committed instanceof Promise ? operation.waitFor(committed) : committed, () => {
      for (const shard of transaction.touched) operation.involve(shard);
    });
  }

  /** A retryable write ends its session's older transaction. */
  supersede({ sessionId, txnNumber }: Operation): void {
    if (this.open.size > 0 && sessionId && txnNumber !== undefined) this.latest(sessionKey(sessionId), txnNumber);
  }

  /** For `serverStatus`. */
  counts(): Record<string, number> {
    const { counters } = this.router;
    const currentOpen = this.open.size;
    const currentActive = [...this.open.keys()].filter(({ running }) => running.size > 0).length;
    return {
      currentOpen,
      currentActive,
      currentInactive: currentOpen - currentActive,
      totalStarted: counters.transactionsStarted,
      totalCommitted: counters.transactionsCommitted,
      totalAborted: counters.transactionsAborted,
    };
  }

  listIdle(): IdleTransaction[] {
    return [...this.open]
      .filter(([{ running }, { isIsolated }]) => isIsolated && running.size === 0)
      .map(([{ touched, expiresMs }, opener]) => ({ opener, shards: touched, expiresMs }));
  }

  /** Aborts the open transactions whose first statements are chosen. */
  abortSessions(isChosen: (opener: Operation) => boolean): void {
    for (const [transaction, opener] of this.open) if (isChosen(opener)) transaction.abort("its session has ended");
  }

  /** For a session that its client has ended. */
  forgetSession(sessionId: Binary): void {
    this.bySession.delete(sessionKey(sessionId));
    this.snapshots.endSession(sessionId);
  }

  async runAlone<T>(operation: Operation, work: () => MaybePromise<T>): Promise<T> {
    const name = { sessionId: new UUID(), txnNumber: 0n };
    for (let attempt = 0; ; attempt++) {
      const transaction = this.create(operation);
      transaction.begin();
      operation.moment = transaction;
      try {
        const result = await work();
        await operation.waitFor(Promise.resolve(transaction.commit({ name })));
        return result;
      } catch (error) {
        transaction.abort("its write has failed");
        if (!hasCategory(error, "transactionConflict")) throw error;
      } finally {
        operation.moment = undefined;
      }
      // In real time, because a manual clock would never end the pause.
      await (attempt < QUICK_RETRIES ? nextTurn() : sleep(systemClock, Math.min(attempt, MAX_BACKOFF_MS)));
      operation.checkInterrupt();
    }
  }

  close(): void {
    this.sweeper?.cancel();
    this.coordinator.close();
    this.snapshots.close();
    for (const transaction of this.open.keys()) transaction.abort("the database is closing");
    for (const hold of this.router.gates.holds) hold.ended.open();
  }

  private create(opener: Operation): Transaction {
    const transaction = new Transaction(this.router, this.coordinator, opener, this.onClose);
    this.open.set(transaction, opener);
    this.router.counters.transactionsStarted++;
    this.scheduleSweep();
    return transaction;
  }

  private async beginAfter(closure: Promise<unknown>, transaction: Transaction): Promise<void> {
    const { clock, transactionSettings } = this.router;
    const { lockTimeoutMs, lifetimeSeconds } = transactionSettings;
    const timeout = startDelay(clock, lockTimeoutMs < 0 ? lifetimeSeconds * 1000 : lockTimeoutMs);
    await Promise.race([Promise.allSettled([closure]), timeout.ended]);
    timeout.cancel();
    transaction.starting = undefined;
    transaction.begin();
  }

  private find(operation: Operation): Transaction | undefined {
    const { sessionId, txnNumber } = nameOf(operation);
    return this.latest(sessionKey(sessionId), txnNumber);
  }

  /** The session's transaction of that number. An older one is aborted. */
  private latest(key: string, txnNumber: bigint): Transaction | undefined {
    const transaction = this.bySession.get(key);
    if (!transaction || transaction.txnNumber === txnNumber) return transaction;
    if (transaction.txnNumber > txnNumber) {
      fail(
        "TransactionTooOld",
        `txnNumber ${txnNumber} is less than last txnNumber ${transaction.txnNumber} seen in session`,
      );
    }
    transaction.abort("its session has gone on to a higher number");
    return undefined;
  }

  /** Whether the commit may be repeated after a restart, or after a failover has undone it. */
  private mayLoseReply({ client }: Operation): boolean {
    const { topology } = this.router;
    return client.address !== undefined || topology.members().length > topology.shards.length;
  }

  /** Asks the shards about a commit that may have happened. */
  private async confirmCommit(operation: Operation): Promise<void> {
    const shards = this.router.visibleShards(operation);
    const name = nameOf(operation);
    const answers = await operation.waitFor(Promise.resolve(scatter(shards, (shard) => shard.hasCommitted(name))));
    if (!answers.includes(true)) {
      // A former primary that has the commit could otherwise be elected again.
      const settled = scatter(shards, (shard) => shard.awaitWriteConcern(operation.writeConcern));
      await operation.waitFor(Promise.resolve(settled));
      unknown(operation);
    }
    for (const [at, shard] of shards.entries()) if (answers[at]) operation.involve(shard);
  }

  private scheduleSweep(): void {
    this.sweeper ??= this.router.clock.after(SWEEP_EVERY_MS, () => {
      this.sweeper = undefined;
      this.sweep(this.router.clock.now());
      if (this.open.size > 0) this.scheduleSweep();
    });
  }

  private sweep(now: number): void {
    for (const transaction of this.open.keys()) {
      if (transaction.expiresMs <= now) transaction.abort("it has run for longer than transactionLifetimeLimitSeconds");
    }
    if (now < this.nextSessionSweepMs) return;
    this.nextSessionSweepMs = now + SESSION_LIFETIME_MS / 30;
    for (const [key, { expiresMs }] of this.bySession)
      if (expiresMs + SESSION_LIFETIME_MS < now) this.bySession.delete(key);
  }
}

function unknown({ txnNumber }: Operation): never {
  return fail("NoSuchTransaction", `Given transaction number ${txnNumber} does not match any in-progress transactions`);
}
