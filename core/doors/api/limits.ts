// What ends a call early: its `timeoutMS`, or its AbortSignal.
import { type Clock, sleep, systemClock, type Timer } from "../../base/clock.ts";
import { nextTurn } from "../../base/pace.ts";
import { MongoOperationTimeoutError } from "./errors.ts";

/** The moment at which a `timeoutMS` runs out. All the commands of one call share it. */
export class Deadline {
  private endMs: number;

  private constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: number,
  ) {
    this.endMs = clock.now() + timeoutMs;
  }

  /** Returns undefined for no timeout and for 0, which both mean no limit. */
  static after(clock: Clock, timeoutMs: number | undefined): Deadline | undefined {
    return timeoutMs ? new Deadline(clock, timeoutMs) : undefined;
  }

  get hasPassed(): boolean {
    return this.clock.now() >= this.endMs;
  }

  /** Throws if no time is left. */
  remainingMs(): number {
    const remaining = Math.ceil(this.endMs - this.clock.now());
    if (remaining > 0) return remaining;
    throw this.error();
  }

  error(cause?: unknown): MongoOperationTimeoutError {
    return new MongoOperationTimeoutError(`Timed out after ${this.timeoutMs}ms`, cause ? { cause } : undefined);
  }

  whenPassed(callback: () => void): Timer {
    const expire = (): void => {
      // A timer may fire just before the clock agrees, and a call that was told of a timeout must not start after it.
      this.endMs = Number.NEGATIVE_INFINITY;
      callback();
    };
    return this.clock.after(this.endMs - this.clock.now(), expire, true);
  }
}

export interface TimeoutOptions {
  timeoutMS?: number;
}

export interface Limits {
  readonly deadline?: Deadline;
  readonly signal?: AbortSignal;
}

/** A signal gets one listener however many calls share it, because Node prints a warning at the eleventh. */
const abortCallbacks = new WeakMap<EventTarget, Set<() => void>>();

function callAbortCallbacks({ target }: Event): void {
  for (const callback of abortCallbacks.get(target as EventTarget) ?? []) callback();
}

export function whenAborted(signal: AbortSignal, callback: () => void): Timer {
  const callbacks = abortCallbacks.get(signal) ?? new Set();
  abortCallbacks.set(signal, callbacks.add(callback));
  signal.addEventListener("abort", callAbortCallbacks);
  return {
    cancel(): void {
      callbacks.delete(callback);
      if (callbacks.size === 0) signal.removeEventListener("abort", callAbortCallbacks);
    },
  };
}

/** Settles as `work` does, unless a limit comes first. It then rejects at once, and calls `stop` to end the work. */
export function raceLimits<T>(work: Promise<T>, { deadline, signal }: Limits, stop?: () => void): Promise<T> {
  if (!deadline && !signal) return work;
  return new Promise((resolve, reject) => {
    const forget = (): void => {
      timer?.cancel();
      listener?.cancel();
    };
    const giveUp = (reason: unknown): void => {
      forget();
      reject(reason);
      stop?.();
    };
    const timer = deadline?.whenPassed(() => giveUp(deadline.error()));
    const listener = signal && whenAborted(signal, () => giveUp(signal.reason));
    work.then(forget, forget);
    work.then(resolve, reject);
  });
}

const QUICK_ATTEMPTS = 3;
const MAX_BACKOFF_MS = 250;

/**
 * Pauses before another attempt. What stands in the way is usually in this process and needs only a turn of the event
 * loop. Longer pauses are in real time, because a manual clock would never end them.
 */
export function backOff(attempt: number): Promise<void> {
  if (attempt < QUICK_ATTEMPTS) return nextTurn();
  return sleep(systemClock, Math.random() * Math.min(1.5 ** attempt, MAX_BACKOFF_MS));
}
