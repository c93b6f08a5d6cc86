// Clocks, delays and latches. All time in the database comes from a Clock, so that a test can replace it.
import { performance } from "node:perf_hooks";
import { clearTimeout, setTimeout } from "node:timers";

export interface Timer {
  cancel(): void;
}

export interface Clock {
  /** Returns the milliseconds since 1970. */
  now(): number;
  /**
   * Calls back once after the delay. A timer keeps the process alive only with `awaited`, which is for a delay that a
   * caller is waiting out.
   */
  after(delayMs: number, callback: () => void, awaited?: boolean): Timer;
}

// Taken at load time, so that a test runner's fake timers do not stop the database.
const startTimer = setTimeout;
const stopTimer = clearTimeout;
const wallClock = Date.now;
const MAX_DELAY_MS = 2 ** 31 - 1;

/** Returns real elapsed milliseconds, for slicing work and measuring it. */
export const elapsedMs: () => number = performance.now.bind(performance);

export const systemClock: Clock = {
  now: wallClock,
  after(delayMs, callback, awaited = false) {
    const handle = startTimer(callback, Math.min(delayMs, MAX_DELAY_MS));
    if (!awaited) handle.unref();
    return { cancel: () => stopTimer(handle) };
  },
};

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve, true));
}

/** A delay that can be cut short. Cancel it once it is no longer waited for. */
export interface Delay extends Timer {
  /** Resolves to true if the delay was woken before its time. */
  readonly ended: Promise<boolean>;
  readonly wake: () => void;
}

export function startDelay(clock: Clock, delayMs: number, awaited = true): Delay {
  let end = (_wasWoken: boolean): void => {};
  const ended = new Promise<boolean>((resolve) => {
    end = resolve;
  });
  const timer = clock.after(delayMs, () => end(false), awaited);
  return { ended, wake: () => end(true), cancel: () => timer.cancel() };
}

/**
 * Something that ends once, and that others may wait for. It costs no promise until one does. A waiter keeps the
 * process alive, because what ends the wait may be a background timer.
 */
export class Latch {
  private isOpen = false;
  private waiting: Promise<void> | undefined;
  failure: Error | undefined;
  private wake: (() => void) | undefined;
  private keepAlive: Timer | undefined;

  constructor(private readonly clock: Clock) {}

  wait(): Promise<void> {
    if (this.isOpen) return this.failure ? Promise.reject(this.failure) : Promise.resolve();
    this.waiting ??= new Promise((resolve, reject) => {
      this.wake = (): void => (this.failure ? reject(this.failure) : resolve());
      this.keepAlive = this.clock.after(MAX_DELAY_MS, () => undefined, true);
    });
    return this.waiting;
  }

  /** Ends the wait with an error, which present and later waiters get. */
  fail(error: Error): void {
    if (!this.isOpen) this.failure = error;
    this.open();
  }

  open(): void {
    this.isOpen = true;
    this.keepAlive?.cancel();
    this.wake?.();
  }
}
