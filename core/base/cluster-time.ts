import type { Clock } from "./clock.ts";
import { Timestamp } from "./values.ts";

/** Timestamps that only rise: the clock's second, and a counter within it. */
export class ClusterTime {
  private seconds = 0;
  private counter = 0;

  constructor(private readonly clock: Clock) {}

  next(): Timestamp {
    const now = Math.floor(this.clock.now() / 1000);
    if (now > this.seconds) [this.seconds, this.counter] = [now, 0];
    return new Timestamp({ t: this.seconds, i: ++this.counter });
  }
}
