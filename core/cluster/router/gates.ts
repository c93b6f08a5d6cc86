// The write gates, which keep writes away from a change of routing or of the catalog. A scope is a namespace or a
// database.
//
// A change closes the gate, waits for the writes and transactions that are under way, prepares, and commits. Only the
// commit may keep the gate closed for as long as it takes. If anything before it is slow, the gate opens again, the
// change waits beside the other writers, and then it starts over.
import { resumptions } from "../../base/call-queue.ts";
import type { Clock, Latch } from "../../base/clock.ts";
import { DatabaseError } from "../../base/errors.ts";
import { type MaybePromise, nextTurn } from "../../base/pace.ts";
import type { Shard } from "../../replication/shard.ts";
import { isWithin } from "../config/namespace.ts";
import type { Interruptible } from "./interruptible.ts";
import type { Operation } from "./operation.ts";

/** A gate stays closed this long for a change that is not ready. The time doubles with each further try. */
const FIRST_HOLD_MS = 200;
/** The doubling stops here for a change that can give up. Any other must outlast the writes that overlap forever. */
const LONGEST_HOLD_MS = 800;

/** A transfer moves documents from the donor to the recipient. */
interface Transfer {
  readonly donor: Shard;
  readonly recipient: Shard;
}

/** A drain waits for the transactions on these shards, and the operation may cut the wait short. */
interface Drain {
  readonly shards?: readonly Shard[];
  readonly operation?: { waitFor<T>(promise: Promise<T>): Promise<T> };
}

export interface CloseOptions {
  readonly operation?: Interruptible;
  /** If a transfer is given, only the writes and transactions that could miss or repeat its documents are awaited. */
  readonly transfer?: Transfer;
  /** Readies the commit once no write is under way. The gate may open meanwhile, and it is then run again. */
  readonly prepare?: (isClosed: () => boolean) => Promise<void>;
  /** If the commit has not begun after this long, the operation ends with LockTimeout. */
  readonly timeoutMs?: number;
}

interface ClosedGate {
  readonly scopes: readonly string[];
  readonly ended: Promise<unknown>;
  /** A commit that failed leaves its gate closed for good, with this error. */
  readonly failure?: unknown;
}

/** An open transaction has written to a collection on a shard. */
export interface IntentLock {
  readonly ns: string;
  readonly shard: Shard;
  readonly ended: Latch;
}

/** A write that has passed its gate. It says where it is going, so that a migration elsewhere need not wait for it. */
export class Write {
  /** The write may still change these shards. Undefined stands for all. */
  shards: readonly Shard[] | undefined = undefined;
  /** A broadcast changes every match on several shards, so it would change a document again on its new shard. */
  isBroadcast = false;
  private watchers: (() => void)[] | undefined = undefined;

  constructor(readonly ns: string) {}

  leave(shard: Shard): void {
    this.shards = this.shards?.filter((each) => each !== shard);
    this.wakeWatchers();
  }

  end(): void {
    this.shards = [];
    this.wakeWatchers();
  }

  /** Resolves once the write cannot disturb the transfer or, without one, once it is done on every shard. */
  async whenClearOf(transfer: Transfer | undefined): Promise<void> {
    const isInTheWay = (shard: Shard): boolean =>
      !transfer || shard === transfer.donor || (this.isBroadcast && shard === transfer.recipient);
    while (this.shards?.some(isInTheWay) ?? true) {
      await new Promise<void>((resolve) => {
        this.watchers = [...(this.watchers ?? []), resolve];
      });
    }
  }

  /** Makes the changes that wait for this write look at `shards` again. */
  wakeWatchers(): void {
    for (const wake of this.watchers?.splice(0) ?? []) wake();
  }
}

/** Every write passes a gate. While it is open, a write that needs no promise is never listed. */
export class WriteGates {
  private readonly closures = new Set<ClosedGate>();
  private readonly writes = new Set<Write>();
  readonly holds = new Set<IntentLock>();
  /** The scopes that are closed to transactions only. */
  private readonly drains = new Set<ClosedGate>();
  /** This callback is called once, before the next write. */
  onNextWrite: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  get hasWritesUnderWay(): boolean {
    return this.writes.size > 0;
  }

  pass<T>(operation: Operation, ns: string, work: (write: Write) => MaybePromise<T>): MaybePromise<T> {
    if (this.onNextWrite) {
      this.onNextWrite();
      this.onNextWrite = undefined;
    }
    const write = new Write(ns);
    if (operation.snapshot) {
      // A transaction must not wait for what may be waiting for it. It asks `closureOf` before it takes a hold.
      operation.isWriting = true;
      return work(write);
    }
    if (this.closures.size > 0 && this.closureOver(ns)) return this.passLater(operation, write, work);
    const result = work(write);
    return result instanceof Promise ? this.listUntil(result, write) : result;
  }

  /** Returns a promise for the end of whatever keeps transactions from writing the collection, if anything does. */
  closureOf(ns: string): Promise<unknown> | undefined {
    if (this.closures.size === 0 && this.drains.size === 0) return undefined;
    return [...this.closures, ...this.drains].find(({ scopes }) => covers(scopes, ns))?.ended;
  }

  /** Throws what has shut the collection's gate for good, if anything has. */
  refuseIfShut(ns: string): void {
    for (const { scopes, failure } of this.closures) if (failure && covers(scopes, ns)) throw failure;
  }

  /** Starts the work once the transactions that have written in the scopes, on those shards, have ended. */
  afterTransactions<T>(
    scopes: readonly string[],
    work: () => MaybePromise<T>,
    { shards, operation }: Drain,
  ): MaybePromise<T> {
    const endings = this.transactionEnds(scopes, shards);
    if (endings.length === 0) return work();
    const drain = { scopes, ended: Promise.all(endings) };
    this.drains.add(drain);
    // The work starts in the same step that ends the drain, so that no transaction comes between.
    return (operation?.waitFor(drain.ended) ?? drain.ended).then(
      () => {
        this.drains.delete(drain);
        return work();
      },
      (error) => {
        this.drains.delete(drain);
        throw error;
      },
    );
  }

  /**
   * Runs a commit that changes owners. If it fails, only reopening can tell whether it counts, and a write that followed
   * the wrong routing would then be lost. So the gate stays shut, and writes fail with that error.
   */
  async shutOnFailure<T>(scope: string, commit: () => Promise<T>): Promise<T> {
    const ended = (async () => commit())();
    try {
      return await ended;
    } catch (error) {
      this.closures.add({ scopes: [scope], ended, failure: error });
      throw error;
    }
  }

  /**
   * Slows writers who outrun the work. The gate closes for a short while, and again at each `onProgress` after that, so
   * work that is stuck holds nobody. Writes that are under way go on.
   */
  async throttle<T>(scope: string, work: (onProgress: () => void) => Promise<T>): Promise<T> {
    let closure = this.close([scope], FIRST_HOLD_MS);
    const onProgress = (): void => {
      if (!closure.isClosed()) closure = this.close([scope], FIRST_HOLD_MS);
    };
    try {
      return await work(onProgress);
    } finally {
      closure.open();
      // The writes that were held go through before the caller can close the gate again.
      await nextTurn();
    }
  }

  /** Runs `commit` while no write or transaction is at work in the scopes. Neither it nor `prepare` may `pass`. */
  async whileClosed<T>(
    scope: string | readonly string[],
    commit: () => MaybePromise<T>,
    closing: CloseOptions = {},
  ): Promise<T> {
    const scopes = [scope].flat();
    const { operation, prepare, timeoutMs } = closing;
    const giveUp = (): void => operation?.interrupt(lockTimeout(scopes));
    const deadline = timeoutMs === undefined ? undefined : this.clock.after(timeoutMs, giveUp, true);
    for (let holdMs = FIRST_HOLD_MS; ; holdMs *= 2) {
      const { isClosed, keepClosed, open } = this.close(scopes, deadline ? Math.min(holdMs, LONGEST_HOLD_MS) : holdMs);
      try {
        await this.drained(scopes, closing);
        if (isClosed()) await prepare?.(isClosed);
        operation?.checkInterrupt();
      } catch (error) {
        deadline?.cancel();
        open();
        // A shard reports an interruption without its reason.
        operation?.checkInterrupt();
        throw error;
      }
      if (!isClosed()) continue;
      deadline?.cancel();
      keepClosed();
      try {
        return await commit();
      } finally {
        open();
      }
    }
  }

  private closureOver(ns: string): ClosedGate | undefined {
    return [...this.closures].find(({ scopes }) => covers(scopes, ns));
  }

  /** The write counts as under way from the moment that the gate opens, so the next closing cannot hold it again. */
  private async passLater<T>(operation: Operation, write: Write, work: (write: Write) => MaybePromise<T>): Promise<T> {
    for (let closure = this.closureOver(write.ns); closure; closure = this.closureOver(write.ns)) {
      await operation.waitFor(closure.ended);
    }
    const start = (): MaybePromise<T> => {
      const result = work(write);
      write.wakeWatchers();
      return result;
    };
    return this.listUntil(Promise.resolve(resumptions.run(start)), write);
  }

  private listUntil<T>(result: Promise<T>, write: Write): Promise<T> {
    this.writes.add(write);
    return result.finally(() => {
      this.writes.delete(write);
      write.end();
    });
  }

  /** The gate opens by itself after `holdMs`, unless `keepClosed` is called. */
  private close(scopes: readonly string[], holdMs: number): { isClosed(): boolean; keepClosed(): void; open(): void } {
    let wake = (): void => {};
    const ended = new Promise<void>((resolve) => {
      wake = resolve;
    });
    const closure = { scopes, ended };
    const open = (): void => {
      timer.cancel();
      this.closures.delete(closure);
      wake();
    };
    const timer = this.clock.after(holdMs, open, true);
    this.closures.add(closure);
    return { isClosed: () => this.closures.has(closure), keepClosed: () => timer.cancel(), open };
  }

  /** Resolves once the writes and transactions that are now in the way have ended. */
  private drained(scopes: readonly string[], { operation, transfer }: CloseOptions): Promise<unknown> {
    const writes = [...this.writes].filter(({ ns }) => covers(scopes, ns));
    const drained = Promise.all([
      ...writes.map((write) => write.whenClearOf(transfer)),
      ...this.transactionEnds(scopes, transfer && [transfer.donor]),
    ]);
    return operation?.waitFor(drained) ?? drained;
  }

  private transactionEnds(scopes: readonly string[], shards: readonly Shard[] | undefined): Promise<void>[] {
    return [...this.holds]
      .filter(({ ns, shard }) => covers(scopes, ns) && (shards?.includes(shard) ?? true))
      .map(({ ended }) => ended.wait());
  }
}

function covers(scopes: readonly string[], ns: string): boolean {
  return scopes.some((scope) => isWithin(ns, scope));
}

function lockTimeout(scopes: readonly string[]): DatabaseError {
  const cause = "a write or a transaction is still running, or a shard is locked or lacks a majority";
  return new DatabaseError("LockTimeout", `Unable to acquire a lock on ${scopes.join(" and ")} in time: ${cause}`);
}
