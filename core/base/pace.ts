// Shardlite lives in its host's event loop. An `await` loop over settled promises never lets that loop turn, so
// every call and every long loop asks `mustYield()`, and awaits `nextTurn()` when it says so.
import { setImmediate } from "node:timers";
import { elapsedMs } from "./clock.ts";
import { Queue } from "./queue.ts";

export type MaybePromise<T> = T | Promise<T>;

const SLICE_MS = 5;
/** At most this many waiters of one kind wake in a turn, however little each does before its next promise. */
const MAX_WAKES_PER_TURN = 64;
const ITEMS_PER_STEP = 256;
const SCATTERED_AT_ONCE = 32;
const afterIo = setImmediate;

/** When work began in this turn of the event loop; undefined until some does. */
let busySinceMs: number | undefined;
/** A number in a field is changed in place, where one in a variable would be allocated at each reading. */
const latest = { ms: 0.5 };

/** Work of one kind that waits for a turn. Waiters wake in order, and only while the turn's slice lasts. */
class Waiters {
  hasWoken = false;
  private readonly queue = new Queue<() => void>();
  private scheduled = 0;

  wait(): Promise<void> {
    return new Promise((resolve) => {
      this.queue.push(resolve);
      this.schedule();
    });
  }

  /** Each waiter gets an immediate of its own, so that its promises have run before the time is read again. */
  private schedule(): void {
    if (this.scheduled >= Math.min(this.queue.size, MAX_WAKES_PER_TURN)) return;
    this.scheduled++;
    afterIo(this.wakeNext);
  }

  private readonly wakeNext = (): void => {
    this.scheduled--;
    // The first of each kind to wake in a turn gets a whole slice, so that neither kind starves the other.
    if (!this.hasWoken) beginSlice();
    if (!this.hasWoken || !mustYield()) this.queue.shift()?.();
    this.hasWoken = true;
    this.schedule();
  };
}

const calls = new Waiters();
const longWork = new Waiters();

function beginSlice(): void {
  if (busySinceMs === undefined) afterIo(markTurned);
  latest.ms = elapsedMs();
  busySinceMs = latest.ms;
}

function markTurned(): void {
  busySinceMs = undefined;
  calls.hasWoken = false;
  longWork.hasWoken = false;
}

/** Whether the event loop has gone a whole slice without turning. */
export function mustYield(): boolean {
  if (busySinceMs === undefined) {
    beginSlice();
    return false;
  }
  latest.ms = elapsedMs();
  return latest.ms - busySinceMs >= SLICE_MS;
}

/** Returns `elapsedMs` as it was at the last `mustYield`. A small request cannot afford to read the clock twice. */
export function latestReadingMs(): number {
  return latest.ms;
}

/** Resolves once timers and I/O have had their turn. */
export function nextTurn(): Promise<void> {
  return calls.wait();
}

/** The same, for long work such as a scan or a migration. */
export function nextSlice(): Promise<void> {
  return longWork.wait();
}

// Control flow over results that may be promises. None of it makes a promise unless it meets one, or a turn is due.

/** Like `then`, but a result that is already there costs no promise. */
export function andThen<T, U>(result: MaybePromise<T>, next: (value: T) => MaybePromise<U>): MaybePromise<U> {
  return result instanceof Promise ? result.then(next) : next(result);
}

/** `try` and `finally`, for a result that may be a promise. */
export function finishing<T>(work: () => MaybePromise<T>, finish: () => unknown): MaybePromise<T> {
  let result: MaybePromise<T> | undefined;
  try {
    result = work();
    return result instanceof Promise ? result.finally(finish) : result;
  } finally {
    if (!(result instanceof Promise)) finish();
  }
}

/** Runs the step again for as long as it answers true. */
export function repeat(step: () => MaybePromise<boolean>): MaybePromise<void> {
  for (;;) {
    const again = step();
    if (again === false) return;
    if (again !== true || mustYield()) return repeatLater(again, step);
  }
}

async function repeatLater(first: MaybePromise<boolean>, step: () => MaybePromise<boolean>): Promise<void> {
  for (let again = await first; again; again = await step()) {
    if (mustYield()) await nextTurn();
  }
}

/** Visits the items in order, with a turn of the event loop whenever one is due. A short list never waits. */
export function forEachPaced<T>(items: readonly T[], visit: (item: T, index: number) => void): MaybePromise<void> {
  let index = 0;
  return repeat(() => {
    for (const end = Math.min(index + ITEMS_PER_STEP, items.length); index < end; index++) visit(items[index], index);
    return index < items.length;
  });
}

/** `try` and `catch`. */
export function attempt<T>(work: () => MaybePromise<T>, recover: (error: unknown) => MaybePromise<T>): MaybePromise<T> {
  try {
    const result = work();
    return result instanceof Promise ? result.catch(recover) : result;
  } catch (error) {
    return recover(error);
  }
}

/**
 * Starts the work for all items in one turn, and waits for all of it even if some fails. The first failure is then
 * thrown, after `undo` has been given each success.
 */
export function scatter<I, T>(
  items: readonly I[],
  work: (item: I, index: number) => MaybePromise<T>,
  undo?: (result: T) => void,
): MaybePromise<T[]> {
  const results = items.map((item, index) =>
    attempt(
      () => work(item, index),
      (error) => Promise.reject(error),
    ),
  );
  if (!results.some((result) => result instanceof Promise)) return results as T[];
  return Promise.allSettled(results).then((outcomes) => {
    const successes = outcomes.flatMap((outcome) => (outcome.status === "fulfilled" ? [outcome.value as T] : []));
    const failure = outcomes.find((outcome) => outcome.status === "rejected");
    if (!failure) return successes;
    if (undo) for (const success of successes) undo(success);
    throw failure.reason;
  });
}

/** As `scatter`, for a list of any length: it starts the work for a few items at a time, and lets the event loop turn. */
export async function scatterPaced<I, T>(items: readonly I[], work: (item: I) => MaybePromise<T>): Promise<T[]> {
  const results: T[] = [];
  for (let from = 0; from < items.length; from += SCATTERED_AT_ONCE) {
    if (from > 0 && mustYield()) await nextSlice();
    results.push(...(await scatter(items.slice(from, from + SCATTERED_AT_ONCE), work)));
  }
  return results;
}

/** For clean-up that nobody waits for. It fails only when what it would release is gone already. */
export function release(work: () => MaybePromise<unknown>): void {
  void attempt(work, () => undefined);
}
