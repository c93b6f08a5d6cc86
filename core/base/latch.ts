import type { Clock, Timer } from "./clock.ts";

const LONGEST_DELAY_MS = 2 ** 31 - 1;

/**
 * Something that ends once, and that others may wait for. It costs no promise until one does. A waiter keeps the
 * process alive, because what ends the wait may be a background timer.
 */
export class Latch {
  private isOpen = false;
  private waiting: Promise<void> | undefined;
  private wake: (() => void) | undefined;
  private keepAlive: Timer | undefined;

  constructor(private readonly clock: Clock) {}

  wait(): Promise<void> {
    if (this.isOpen) return Promise.resolve();
    this.waiting ??= new Promise((resolve) => {
      this.wake = resolve;
      this.keepAlive = this.clock.after(LONGEST_DELAY_MS, () => undefined, true);
    });
    return this.waiting;
  }

  open(): void {
    this.isOpen = true;
    this.keepAlive?.cancel();
    this.wake?.();
  }
}
