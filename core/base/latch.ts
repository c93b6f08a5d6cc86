import type { Clock, Timer } from "./clock.ts";
import { MAX_DELAY_MS } from "./clock.ts";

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
