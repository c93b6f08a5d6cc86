import type { Clock } from "./clock.ts";
import { Timestamp } from "./values.ts";

/** Timestamps that only rise: the clock's second, and a counter within it. */
export class ClusterTime {
  private seconds = 0;
  private counter = 0;

  constructor(private readonly clock: Clock) {}

  /** The first of `count` new timestamps, which differ only in their counter. */
  next(count = 1): Timestamp {
    this.followClock();
    this.counter += count;
    return new Timestamp({ t: this.seconds, i: this.counter - count + 1 });
  }

  /** No timestamp so far is above it, and every later one is. */
  now(): Timestamp {
    this.followClock();
    return new Timestamp({ t: this.seconds, i: this.counter });
  }

  /** Makes every later timestamp higher than this one. */
  advance({ t, i }: Timestamp): void {
    if (t > this.seconds || (t === this.seconds && i > this.counter)) [this.seconds, this.counter] = [t, i];
  }

  private followClock(): void {
    const now = Math.floor(this.clock.now() / 1000);
    if (now > this.seconds) [this.seconds, this.counter] = [now, 0];
  }
}
