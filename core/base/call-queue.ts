// Calls that find the event loop's slice used up wait here, and start in the order in which they came.
import { type MaybePromise, mustYield, nextTurn } from "./pace.ts";
import { Queue } from "./queue.ts";

/** A call may do most of its work in promise callbacks, which the time taken to start it does not show. */
const MAX_STARTS_PER_TURN = 128;

interface Waiting<T> {
  start(): MaybePromise<T>;
  resolve(result: MaybePromise<T>): void;
  reject(error: unknown): void;
}

export class CallQueue {
  private readonly calls = new Queue<Waiting<unknown>>();
  private draining: Promise<void> | undefined;
  private isStarting = false;

  /** The calls that wait in `ahead` go before this queue's. */
  constructor(private readonly ahead?: CallQueue) {}

  get isEmpty(): boolean {
    return this.draining === undefined && this.ahead?.draining === undefined;
  }

  run<T>(start: () => MaybePromise<T>): MaybePromise<T> {
    return this.isOpen() ? start() : this.enqueue(start);
  }

  /** Returns whether a call that comes now may start at once. */
  isOpen(): boolean {
    return this.isStarting || (this.isEmpty && !mustYield());
  }

  enqueue<T>(start: () => MaybePromise<T>): Promise<T> {
    this.draining ??= this.drain();
    return new Promise<T>((resolve, reject) => this.calls.push({ start, resolve, reject }));
  }

  /** Resolves once every call has started. */
  async whenStarted(): Promise<void> {
    while (this.draining !== undefined) await this.draining;
  }

  private async drain(): Promise<void> {
    do {
      await nextTurn();
      if (this.ahead?.isEmpty === false) {
        await this.ahead.whenStarted();
        // The last of those calls may take a few promise callbacks to reach their work.
        await nextTurn();
      }
      let starts = 0;
      do this.startNext();
      while (this.calls.size > 0 && ++starts < MAX_STARTS_PER_TURN && !mustYield());
    } while (this.calls.size > 0);
    this.draining = undefined;
  }

  private startNext(): void {
    const { start, resolve, reject } = this.calls.shift() as Waiting<unknown>;
    this.isStarting = true;
    try {
      resolve(start());
    } catch (error) {
      reject(error);
    }
    this.isStarting = false;
  }
}

/**
 * One event, such as an election or an unlock, may end the wait of thousands of operations. They go on through this
 * queue, a slice at a time, and ahead of the calls that came after them.
 */
export const resumptions = new CallQueue();

/** As `andThen`, for a wait that many operations may share. */
export function afterWait<T, U>(result: MaybePromise<T>, next: (value: T) => MaybePromise<U>): MaybePromise<U> {
  return result instanceof Promise ? result.then((value) => resumptions.run(() => next(value))) : next(result);
}
