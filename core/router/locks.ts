// What keeps writes, catalog changes and migrations out of each other's way. A scope is a namespace or a database.
import type { Latch } from "../base/latch.ts";
import type { MaybePromise } from "../base/pace.ts";
import { isWithin } from "../config/namespace.ts";
import type { Shard } from "../replication/shard.ts";
import type { Operation } from "./operation.ts";

/** Whose transactions to wait for, and what may cut the wait short. */
interface Drain {
  readonly shards?: readonly Shard[];
  readonly operation?: Pick<Operation, "waitFor">;
}

interface Pending {
  readonly scope: string;
  readonly ended: Promise<unknown>;
  /** Why it will never end. */
  readonly failure?: unknown;
}

/** An open transaction has written to a collection on a shard. */
export interface Hold {
  readonly ns: string;
  readonly shard: Shard;
  readonly ended: Latch;
}

/** Every write passes a gate. While it is open, a write that needs no promise costs one comparison. */
export class WriteGates {
  private readonly closures = new Set<Pending>();
  private readonly writes = new Set<Pending>();
  readonly holds = new Set<Hold>();
  /** The scopes that are closed to transactions only. */
  private readonly drains = new Set<Pending>();
  /** Called once, before the next write. */
  onNextWrite: (() => void) | undefined;

  /** Whether a write that ends within its turn may go by without passing. */
  get isIdle(): boolean {
    return this.closures.size === 0 && !this.onNextWrite;
  }

  pass<T>(operation: Operation, ns: string, write: () => MaybePromise<T>): MaybePromise<T> {
    if (this.onNextWrite) {
      this.onNextWrite();
      this.onNextWrite = undefined;
    }
    if (operation.moment) {
      // A transaction must not wait for what may be waiting for it. It asks `closureOf` before it takes a hold.
      operation.isWriting = true;
      return write();
    }
    if (this.closures.size > 0) {
      const closure = [...this.closures].find(({ scope }) => isWithin(ns, scope));
      if (closure) return operation.waitFor(closure.ended).then(() => this.pass(operation, ns, write));
    }
    const result = write();
    if (!(result instanceof Promise)) return result;
    const pending = { scope: ns, ended: result.finally(() => this.writes.delete(pending)) };
    this.writes.add(pending);
    return pending.ended;
  }

  /** The end of what keeps transactions from starting to write the collection, if anything does. */
  closureOf(ns: string): Promise<unknown> | undefined {
    if (this.closures.size === 0 && this.drains.size === 0) return undefined;
    return [...this.closures, ...this.drains].find(({ scope }) => isWithin(ns, scope))?.ended;
  }

  /** Throws what has shut the collection's gate for good, if anything has. */
  refuseIfShut(ns: string): void {
    for (const { scope, failure } of this.closures) if (failure && isWithin(ns, scope)) throw failure;
  }

  /** Starts the work once the transactions that have written in the scopes, on those shards, have ended. */
  afterTransactions<T>(
    scopes: readonly string[],
    work: () => MaybePromise<T>,
    { shards, operation }: Drain,
  ): MaybePromise<T> {
    const holds = [...this.holds].filter(
      ({ ns, shard }) => scopes.some((scope) => isWithin(ns, scope)) && (shards?.includes(shard) ?? true),
    );
    if (holds.length === 0) return work();
    const drained = Promise.all(holds.map(({ ended }) => ended.wait()));
    const drains = scopes.map((scope) => ({ scope, ended: drained }));
    const reopen = (): void => {
      for (const drain of drains) this.drains.delete(drain);
    };
    for (const drain of drains) this.drains.add(drain);
    return (operation?.waitFor(drained) ?? drained).then(
      () => {
        reopen();
        return work();
      },
      (error) => {
        reopen();
        throw error;
      },
    );
  }

  get hasWritesUnderWay(): boolean {
    return this.writes.size > 0;
  }

  /**
   * For a commit that changes owners. If it fails, only reopening can tell whether it counts, and a write that followed
   * the wrong routing would then be lost. So the gate stays shut, and writes fail with that error.
   */
  async shutOnFailure<T>(scope: string, commit: () => Promise<T>): Promise<T> {
    const ended = (async () => commit())();
    try {
      return await ended;
    } catch (error) {
      this.closures.add({ scope, ended, failure: error });
      throw error;
    }
  }

  /**
   * Holds new writes back, waits for those under way, does the work, and opens again. The work must not `pass`.
   * First it waits for the transactions that have written in the scope: on any shard, or on those given.
   */
  async whileClosed<T>(scope: string, work: () => MaybePromise<T>, drain: Drain = {}): Promise<T> {
    return this.afterTransactions([scope], () => this.close(scope, work), drain);
  }

  private async close<T>(scope: string, work: () => MaybePromise<T>): Promise<T> {
    let open = (): void => {};
    const closure = {
      scope,
      ended: new Promise<void>((resolve) => {
        open = resolve;
      }),
    };
    this.closures.add(closure);
    try {
      const underWay = [...this.writes].filter((write) => isWithin(write.scope, scope));
      await Promise.allSettled(underWay.map((write) => write.ended));
      return await work();
    } finally {
      this.closures.delete(closure);
      open();
    }
  }
}

interface Holder {
  readonly scopes: readonly string[];
  readonly ended: Promise<unknown>;
  readonly onContention: (() => void) | undefined;
}

/** Runs catalog changes with overlapping scopes one at a time, in order of arrival. They are not re-entrant. */
export class CatalogLocks {
  /** How many have asked for a lock, and how many of them had to wait. */
  acquired = 0;
  waited = 0;
  private readonly holders = new Set<Holder>();

  /** The holders and those who wait, in order of arrival. */
  list(): { scopes: readonly string[]; isGranted: boolean }[] {
    return [...this.holders].map(({ scopes }, at, all) => ({
      scopes,
      isGranted: !all.slice(0, at).some((earlier) => overlap(earlier.scopes, scopes)),
    }));
  }

  isHeld(scope: string): boolean {
    return [...this.holders].some((holder) => overlap(holder.scopes, [scope]));
  }

  /** `onContention` is called when other work starts to wait for this, so that a migration can give way. */
  hold<T>(scopes: readonly string[], work: () => MaybePromise<T>, onContention?: () => void): Promise<T> {
    const earlier = [...this.holders].filter((holder) => overlap(holder.scopes, scopes));
    const ended: Promise<T> = Promise.allSettled(earlier.map((holder) => holder.ended))
      .then(work)
      .finally(() => this.holders.delete(holder));
    const holder = { scopes, ended, onContention };
    this.holders.add(holder);
    this.acquired++;
    if (earlier.length > 0) this.waited++;
    for (const each of earlier) each.onContention?.();
    return ended;
  }
}

function overlap(left: readonly string[], right: readonly string[]): boolean {
  return left.some((one) => right.some((other) => isWithin(one, other) || isWithin(other, one)));
}
