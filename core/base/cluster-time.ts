// The cluster's logical clock.
import type { Clock } from "./clock.ts";
import { Timestamp } from "./values.ts";

const LEAP = 2n ** 20n;
const MAX_LEAPT_COUNTER = 2n ** 30n;
const SECOND = 2n ** 32n;

/** Timestamps that only rise: the clock's second, and a counter within it. */
export class ClusterTime {
  /** The last timestamp as one number, so that threads can share it without a lock. */
  private readonly last: BigUint64Array;
  /** What `now` returned last. Reads leave the time as it is, and can share one timestamp. */
  private latest: { readonly value: bigint; readonly timestamp: Timestamp } | undefined;

  constructor(
    private readonly clock: Clock,
    shared?: SharedArrayBuffer,
  ) {
    this.last = shared ? new BigUint64Array(shared) : new BigUint64Array(1);
  }

  /** Reserves `count` new timestamps, which differ only in their counter, and returns the first. */
  next(count = 1): Timestamp {
    this.followClock();
    return new Timestamp(Atomics.add(this.last, 0, BigInt(count)) + 1n);
  }

  /** Returns a timestamp that no earlier one is above, and that every later one is. */
  now(): Timestamp {
    const value = this.followClock();
    if (this.latest?.value !== value) this.latest = { value, timestamp: new Timestamp(value) };
    return this.latest.timestamp;
  }

  /** Makes every later timestamp higher than this one. */
  advance({ t, i }: Timestamp): void {
    this.raiseTo(BigInt(t) * SECOND + BigInt(i));
  }

  /** Skips, after a restart, the timestamps that may have been issued in this second without reaching an oplog. */
  leap(): void {
    const leapt = this.followClock() + LEAP;
    this.raiseTo(leapt % SECOND > MAX_LEAPT_COUNTER ? (leapt / SECOND + 1n) * SECOND : leapt);
  }

  private followClock(): bigint {
    return this.raiseTo(BigInt(Math.floor(this.clock.now() / 1000)) * SECOND);
  }

  /** Raises the last timestamp to at least `floor`, and returns it. */
  private raiseTo(floor: bigint): bigint {
    for (;;) {
      const last = Atomics.load(this.last, 0);
      if (last >= floor) return last;
      Atomics.compareExchange(this.last, 0, last, floor);
    }
  }
}
