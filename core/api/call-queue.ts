// Calls that find the event loop's slice used up wait here, and start in the order in which they were made.
import { type MaybePromise, mustYield, nextTurn } from "../base/pace.ts";
import { Queue } from "../base/queue.ts";

/** A call may do most of its work in promise callbacks, which the time taken to start it does not show. */
const MAX_STARTS_PER_TURN = 128;

interface Waiting<T> {
  readonly start: () => MaybePromise<T>;
  readonly resolve: (result: MaybePromise<T>) => void;
  readonly reject: (error: unknown) => void;
}

export class CallQueue<T> {
  /** Resolves once the queue is empty. It is undefined while no call waits. */
  draining: Promise<void> | undefined;
  private readonly calls = new Queue<Waiting<T>>();

  run(start: () => MaybePromise<T>): MaybePromise<T> {
    if (!this.draining && !mustYield()) return start();
    this.draining ??= this.drain();
    return new Promise((resolve, reject) => this.calls.push({ start, resolve, reject }));
  }

  private async drain(): Promise<void> {
    do {
      await nextTurn();
      let starts = 0;
      do this.startNext();
      while (this.calls.size > 0 && ++starts < MAX_STARTS_PER_TURN && !mustYield());
    } while (this.calls.size > 0);
    this.draining = undefined;
  }

  private startNext(): void {
    const { start, resolve, reject } = this.calls.shift() as Waiting<T>;
    try {
      resolve(start());
    } catch (error) {
      reject(error);
    }
  }
}
