// Lets the event loop turn in the middle of an evaluation.
//
// Filters, expressions and accumulators are plain functions, for speed, yet one document can keep them busy for any
// time. So their loops are written with `fold`, which keeps a loop's state in a log. When the slice is over, `fold`
// throws. The driver, `forEachSliced`, catches that, pauses, and calls the function again from its start. Finished loops
// then return their results from the log, and the unfinished one goes on where it stopped.
//
// A function that is run like this must reach the same loops in the same order each time. It must therefore change
// nothing before its last loop has ended, and must get whatever may vary, such as a random number, through `once`.
import { elapsedMs } from "../base/clock.ts";
import { DatabaseError } from "../base/errors.ts";
import { andThen, type MaybePromise, mustYield, repeat } from "../base/pace.ts";

/** Work that yields wherever its caller should let the event loop turn. */
export type Sliced<T> = Generator<undefined, T, unknown>;

interface Loop {
  state: unknown;
  /** The number of the next step. It is -1 until `start` has returned. */
  step: number;
  isDone: boolean;
}

/** The log of one evaluation. A loop's entry is followed by those of the loops within its present step. */
class Log {
  readonly loops: Loop[] = [];
  size = 0;
  /** The entry of the next loop that the evaluation reaches. It is below `size` while finished work is replayed. */
  at = 0;
  resumedMs: number | undefined;
  runsUntilMs: number | undefined;
}

const SUSPENDED = Symbol("suspended");
const ABANDONED = Symbol("abandoned");
const UNSLICED_ITEMS = 1024;
/** A test may walk a whole array, so even a short list of them must be able to pause. */
export const UNSLICED_TESTS = 8;
/** Sliced work does about this many steps' worth between two yields. */
const STEPS_PER_YIELD = 1000;
const ONE_ITEM = [undefined];
const LEAST_RUN_MS = 1;
const MAX_ATTEMPT_MS = 2;
/** The clock is read at every step while steps are slow, and at every sixteenth while they are quick. */
const MAX_STRIDE = 16;
const QUICK_STRIDE_MS = 0.2;

let current: Log | undefined;
let checkDeadline: (() => void) | undefined;
let stepsLeft = Number.POSITIVE_INFINITY;
let stride = 1;
let stepsToClock = 1;
let clockMs = 0;
/** When the present attempt first read the clock. */
let attemptSinceMs: number | undefined;

function readsClock(): boolean {
  if (--stepsToClock > 0) return false;
  const now = elapsedMs();
  stride = now - clockMs < QUICK_STRIDE_MS ? Math.min(stride * 2, MAX_STRIDE) : 1;
  stepsToClock = stride;
  clockMs = now;
  return true;
}

/** Works like `mustYield`, but is cheap enough to ask for every item of a loop. */
export function shouldPause(): boolean {
  return readsClock() && mustYield();
}

/** Suspends the evaluation if its slice is over. One that has no driver can only be stopped at its deadline. */
function checkpoint(log: Log | undefined): void {
  if (!readsClock()) return;
  if (!log) checkDeadline?.();
  if (!log || log.at < log.size) return;
  // An evaluation runs for at least as long as its replay took, so that replays at most double its cost.
  log.runsUntilMs ??= clockMs + Math.max(LEAST_RUN_MS, clockMs - (log.resumedMs ?? clockMs));
  if (clockMs > log.runsUntilMs && mustYield()) throw SUSPENDED;
}

/** Runs a loop that can be suspended. It calls `step` until that returns false, and returns the state from `start`. */
export function fold<State>(start: () => State, step: (state: State, index: number) => boolean): State {
  const log = current;
  if (!log) {
    if (checkDeadline) checkpoint(undefined);
    const state = start();
    for (let index = 0; step(state, index); index++) {
      if (--stepsLeft < 0) throw SUSPENDED;
      checkpoint(undefined);
    }
    return state;
  }
  const slot = log.at++;
  if (slot === log.size) log.loops[log.size++] = { state: undefined, step: -1, isDone: false };
  const loop = log.loops[slot];
  while (!loop.isDone) {
    checkpoint(log);
    if (loop.step < 0) loop.state = start();
    else loop.isDone = !step(loop.state as State, loop.step);
    loop.step++;
    log.size = log.at = slot + 1;
  }
  return loop.state as State;
}

const stop = (): boolean => false;

/** Returns the work's result, and the same one again if the evaluation is replayed. */
export function once<T>(work: () => T): T {
  return fold(work, stop);
}

/** Within an evaluation, returns `make` of each number below `count`. */
export function tabulate<T>(count: number, make: (index: number) => T): T[] {
  return count === 0 ? [] : fold<T[]>(Array, (made, index) => made.push(make(index)) < count);
}

/** Within an evaluation, returns the items that pass the test. */
export function select<T>(items: readonly T[], test: (item: T, index: number) => boolean): T[] {
  if (items.length <= UNSLICED_ITEMS) return items.filter(test);
  return fold<T[]>(Array, (kept, index) => {
    if (test(items[index], index)) kept.push(items[index]);
    return index + 1 < items.length;
  });
}

/** Within an evaluation, returns true if every item passes the test. */
export function allPassing<T>(items: readonly T[], test: (item: T, index: number) => boolean): boolean {
  if (items.length <= UNSLICED_TESTS) return items.every(test);
  return fold(
    () => ({ holds: true }),
    (search, index) => {
      search.holds = test(items[index], index);
      return search.holds && index + 1 < items.length;
    },
  ).holds;
}

/** Within an evaluation, runs sliced work to its end. The work itself must not call `fold`. */
export function finish<T>(work: () => Sliced<T>): T {
  const { result } = fold(
    () => ({ steps: work(), result: undefined as T | undefined }),
    (state) => {
      const { done, value } = state.steps.next();
      state.result = value;
      stepsLeft -= STEPS_PER_YIELD;
      return !done;
    },
  );
  return result as T;
}

/** Visits each item as an evaluation of its own. A visit that was suspended is repeated after the pause. */
export function* forEachSliced<T>(items: readonly T[], visit: (item: T, index: number) => void): Sliced<void> {
  const log = new Log();
  for (let index = 0; ; yield) {
    index = visitSome(log, items, index, visit);
    if (index === items.length) return;
  }
}

/** Returns the index of the first item that it has not finished. */
function visitSome<T>(log: Log, items: readonly T[], from: number, visit: (item: T, index: number) => void): number {
  const outer = current;
  let index = from;
  current = log;
  log.at = 0;
  log.resumedMs = log.size > 0 ? elapsedMs() : undefined;
  try {
    while (index < items.length) {
      log.runsUntilMs = undefined;
      visit(items[index], index);
      log.size = log.at = 0;
      log.resumedMs = undefined;
      if (++index < items.length && shouldPause()) break;
    }
  } catch (error) {
    if (error !== SUSPENDED) throw error;
  } finally {
    current = outer;
  }
  return index;
}

export function* mapSliced<T, U>(items: readonly T[], change: (item: T, index: number) => U): Sliced<U[]> {
  const results: U[] = [];
  yield* forEachSliced(items, (item, index) => results.push(change(item, index)));
  return results;
}

/** Runs one evaluation. */
export function* evaluated<T>(work: () => T): Sliced<T> {
  const evaluation = new Evaluation(work);
  while (!evaluation.advance()) yield;
  return evaluation.result as T;
}

/** One evaluation, for a caller that makes its own pauses. */
export class Evaluation<T> {
  result: T | undefined;
  private readonly log = new Log();

  constructor(private readonly work: () => T) {}

  /** Goes on until the end of the work or of the slice. Returns true at the end of the work. */
  advance(): boolean {
    return (
      visitSome(this.log, ONE_ITEM, 0, () => {
        this.result = this.work();
      }) > 0
    );
  }
}

/** Runs sliced work for a caller that is no generator. It makes a promise only if it has to pause. */
export function runSliced<T>(steps: Sliced<T>, checkInterrupt: () => void): MaybePromise<T> {
  let step: IteratorResult<undefined, T>;
  const ended = repeat(() => {
    checkInterrupt();
    step = steps.next();
    return !step.done;
  });
  return andThen(ended, () => step.value as T);
}

/** Runs work that cannot pause, and gives it up if its loops take more steps than that. */
export function withinSteps<T>(steps: number, work: () => T): { value: T } | undefined {
  const outer = current;
  current = undefined;
  stepsLeft = steps;
  try {
    return { value: work() };
  } catch (error) {
    if (error !== SUSPENDED) throw error;
    return undefined;
  } finally {
    current = outer;
    stepsLeft = Number.POSITIVE_INFINITY;
  }
}

/** Runs work that cannot pause. Its loops call `checkInterrupt` instead. */
export function withinDeadline<T>(checkInterrupt: () => void, work: () => T): T {
  const [outerLog, outerCheck] = [current, checkDeadline];
  current = undefined;
  checkDeadline = checkInterrupt;
  try {
    return work();
  } finally {
    current = outerLog;
    checkDeadline = outerCheck;
  }
}

/**
 * Tries a quick form of some work, which keeps no log and so cannot pause. Returns false if it takes long, fails, or
 * calls `abandon`. The caller must then do the work in the general way, which also raises the right error.
 */
export function attempt<A, B, C>(work: (a: A, b: B, c: C) => void, a: A, b: B, c: C): boolean {
  const outerLog = current;
  const outerCheck = checkDeadline;
  current = undefined;
  checkDeadline = abandonIfLong;
  attemptSinceMs = undefined;
  try {
    work(a, b, c);
    return true;
  } catch (error) {
    if (error !== ABANDONED && !(error instanceof DatabaseError)) throw error;
    return false;
  } finally {
    current = outerLog;
    checkDeadline = outerCheck;
  }
}

/** Within an attempt, gives it up. */
export function abandon(): never {
  throw ABANDONED;
}

/** Within an attempt, gives it up if it has taken long. Loops that are not written with `fold` call it at each step. */
export function checkAttempt(): void {
  if (readsClock()) abandonIfLong();
}

function abandonIfLong(): void {
  attemptSinceMs ??= clockMs;
  if (clockMs - attemptSinceMs > MAX_ATTEMPT_MS) abandon();
}
