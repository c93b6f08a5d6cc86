// The cluster's open transactions, by session.
import { UUID } from "bson";
import { sleep, startDelay, systemClock, type Timer } from "../../base/clock.ts";
import { fail, hasCategory } from "../../base/errors.ts";
import { andThen, type MaybePromise, nextTurn } from "../../base/pace.ts";
import { type Binary, doc } from "../../base/values.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import { sessionKey } from "../../replication/statements.ts";
import type { TransactionName } from "../../shard/transactions/messages.ts";
import type { RouterCursors } from "../router/cursors.ts";
import type { Operation, SessionInfo } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { Coordinator } from "./coordinator.ts";
import { Snapshots } from "./snapshots.ts";
import { Transaction, type TransactionOwner } from "./transaction.ts";

const SWEEP_EVERY_MS = 250;
const SESSION_LIFETIME_MS = 30 * 60_000;
const QUICK_RETRIES = 3;
const MAX_BACKOFF_MS = 50;
const JOURNALED = doc({ j: true });

function nameOf({ session: { id: sessionId, txnNumber } }: Operation): TransactionName {
  if (sessionId && txnNumber !== undefined) return { sessionId, txnNumber };
  return fail("InvalidOptions", "A transaction needs a session id and a transaction number");
}

export interface IdleTransaction {
  /** The transaction's first statement names its session and user. */
  readonly opener: Operation;
  readonly shards: readonly Shard[];
  readonly expiresMs: number;
}

export class Transactions implements TransactionOwner {
  /** These are server parameters. A first statement waits `lockTimeoutMs` for a catalog change or a migration. */
  readonly settings = { lifetimeSeconds: 60, lockTimeoutMs: 5 };
  readonly totals = { started: 0, committed: 0, aborted: 0 };
  /** This holds, for each shard, when its expired records of transacted statements were last deleted. */
  readonly recordsSweptMs = new Map<string, number>();
  readonly snapshots: Snapshots;
  readonly coordinator: Coordinator;
  /** Each session's latest transaction is kept here, also after its end. */
  private readonly bySession = new Map<string, Transaction>();
  /** Each open transaction is kept with its first statement, which names its session and user. */
  private readonly open = new Map<Transaction, Operation>();
  private sweeper: Timer | undefined;
  private nextSessionSweepMs = 0;
  readonly onClose = (transaction: Transaction): void => void this.open.delete(transaction);

  constructor(
    readonly router: Router,
    readonly cursors: RouterCursors,
  ) {
    this.coordinator = new Coordinator(router);
    this.snapshots = new Snapshots(router, cursors, this.coordinator);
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

  /** Returns the open transaction that a later statement belongs to. */
  resume(operation: Operation): Transaction {
    const transaction = this.find(operation) ?? unknown(operation);
    if (transaction.state === "aborted") throw transaction.abortedError();
    if (transaction.state === "open") return transaction;
    return fail(
      "TransactionCommitted",
      `Transaction with { txnNumber: ${operation.session.txnNumber} } has been committed.`,
    );
  }

  /** Commits the transaction, and adds to the operation the shards whose write concern it must await. */
  commit(operation: Operation): MaybePromise<void> {
    const transaction = this.find(operation);
    if (!transaction) return this.confirmCommit(operation);
    // The default write concern waits for no sync, which would let a power loss take back what a majority read showed.
    if (transaction.readLevel !== "local" && !operation.concerns.write)
      operation.concerns = { ...operation.concerns, write: JOURNALED };
    const remember = this.mayLoseReply(operation);
    if (remember && transaction.mayHaveBeenUndone) return this.confirmCommit(operation);
    const committed = transaction.commit({ name: nameOf(operation), remember, operationId: operation.id });
    return andThen(committed instanceof Promise ? operation.waitFor(committed) : committed, () => {
      for (const shard of transaction.touched) operation.involve(shard);
    });
  }

  /** A retryable write ends its session's older transaction. */
  supersede({ id, txnNumber }: SessionInfo): void {
    if (this.open.size > 0 && id && txnNumber !== undefined) this.latest(sessionKey(id), txnNumber);
  }

  /** Returns the figures that `serverStatus` shows. */
  counts(): Record<string, number> {
    const { totals } = this;
    const currentOpen = this.open.size;
    const currentActive = [...this.open.keys()].filter(({ running }) => running.size > 0).length;
    return {
      currentOpen,
      currentActive,
      currentInactive: currentOpen - currentActive,
      totalStarted: totals.started,
      totalCommitted: totals.committed,
      totalAborted: totals.aborted,
    };
  }

  /** Returns the open transactions that are between statements. */
  listIdle(): IdleTransaction[] {
    return [...this.open]
      .filter(([{ running }, { session }]) => session.inTransaction && running.size === 0)
      .map(([{ touched, expiresMs }, opener]) => ({ opener, shards: touched, expiresMs }));
  }

  /** Aborts the open transactions whose first statements are chosen. */
  abortSessions(isChosen: (opener: Operation) => boolean): void {
    for (const [transaction, opener] of this.open) if (isChosen(opener)) transaction.abort("its session has ended");
  }

  /** Drops what is kept for a session that its client has ended. */
  forgetSession(sessionId: Binary): void {
    this.bySession.delete(sessionKey(sessionId));
    this.snapshots.endSession(sessionId);
  }

  /** Does the work in a transaction of its own, and again after a conflict. */
  async runAlone<T>(operation: Operation, work: () => MaybePromise<T>): Promise<T> {
    const name = { sessionId: new UUID(), txnNumber: 0n };
    for (let attempt = 0; ; attempt++) {
      const transaction = this.create(operation);
      transaction.begin();
      operation.snapshot = transaction;
      try {
        const result = await work();
        await operation.waitFor(transaction.commit({ name }));
        return result;
      } catch (error) {
        transaction.abort("its write has failed");
        if (!hasCategory(error, "transactionConflict")) throw error;
      } finally {
        operation.snapshot = undefined;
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
    const transaction = new Transaction(this, opener);
    this.open.set(transaction, opener);
    this.totals.started++;
    this.scheduleSweep();
    return transaction;
  }

  private async beginAfter(closure: Promise<unknown>, transaction: Transaction): Promise<void> {
    const { lockTimeoutMs, lifetimeSeconds } = this.settings;
    const timeout = startDelay(this.router.clock, lockTimeoutMs < 0 ? lifetimeSeconds * 1000 : lockTimeoutMs);
    await Promise.race([Promise.allSettled([closure]), timeout.ended]);
    timeout.cancel();
    transaction.starting = undefined;
    transaction.begin();
  }

  private find(operation: Operation): Transaction | undefined {
    const { sessionId, txnNumber } = nameOf(operation);
    return this.latest(sessionKey(sessionId), txnNumber);
  }

  /** Returns the session's transaction of that number, and aborts an older one. */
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

  /** Returns whether the commit may be repeated after a restart, or after a failover has undone it. */
  private mayLoseReply({ client }: Operation): boolean {
    const { topology } = this.router;
    return client.address !== undefined || topology.members().length > topology.shards.length;
  }

  /** Asks the shards about a commit that may have happened. */
  private async confirmCommit(operation: Operation): Promise<void> {
    const shards = this.router.visibleShards(operation);
    const name = nameOf(operation);
    const answers = await operation.waitFor(sendToAll(shards, { kind: "hasCommitted", name }));
    if (!answers.includes(true)) {
      // A former primary that has the commit could otherwise be elected again.
      const settled = sendToAll(shards, { kind: "awaitWriteConcern", concern: operation.concerns.write });
      await operation.waitFor(settled);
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

function unknown({ session: { txnNumber } }: Operation): never {
  return fail("NoSuchTransaction", `Given transaction number ${txnNumber} does not match any in-progress transactions`);
}
