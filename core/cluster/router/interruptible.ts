// The part of a running command that can time out or be killed. Code that only waits needs no more than this.
import { type Clock, startDelay } from "../../base/clock.ts";
import { DatabaseError, fail, interruptedError } from "../../base/errors.ts";
import { type MaybePromise, release } from "../../base/pace.ts";
import type { Shard } from "../../replication/shard.ts";

const NO_SHARDS: readonly Shard[] = [];

export class Interruptible {
  readonly startedMs: number;
  private involved = NO_SHARDS;
  private deadlineMs: number | undefined;
  private pausedMs = 0;
  private interruption: DatabaseError | undefined;
  private onInterrupt: Set<(reason: DatabaseError) => void> | undefined;
  /** The command that a kill must name to stop this work: this one, or a `getMore` on its cursor. */
  private current: Interruptible = this;

  constructor(
    readonly id: number,
    private readonly clock: Clock,
  ) {
    this.startedMs = clock.now();
  }

  /** The shards that have been sent requests so far. An interrupt is passed on to them. */
  get shards(): readonly Shard[] {
    return this.involved;
  }

  /** Notes that the shard is about to do some of the work, and returns the id that it does so under. */
  involve(shard: Shard): number {
    const { current } = this;
    if (current.involved === NO_SHARDS) current.involved = [shard];
    else if (!current.involved.includes(shard)) current.involved = [...current.involved, shard];
    return current.id;
  }

  limitTime(maxTimeMs: number | undefined): void {
    this.deadlineMs = maxTimeMs === undefined ? undefined : this.startedMs + maxTimeMs;
  }

  /** Returns undefined if there is no time limit. Throws if the work must end. */
  remainingMs(): number | undefined {
    if (this.current.interruption) throw this.current.interruption;
    if (this.deadlineMs === undefined) return undefined;
    const remaining = this.deadlineMs - this.clock.now();
    return remaining >= 0 ? Math.max(remaining, 1) : fail("MaxTimeMSExpired", "operation exceeded time limit");
  }

  checkInterrupt(): void {
    this.remainingMs();
  }

  interrupt(reason = interruptedError()): void {
    this.interruption ??= reason;
    for (const shard of this.involved) release(() => shard.send({ kind: "interrupt", operationId: this.id }));
    for (const listener of this.onInterrupt ?? []) listener(reason);
  }

  /** Waits for a promise that knows nothing of the time limit or of interrupts, and gives up at either. */
  async waitFor<T>(promise: MaybePromise<T>): Promise<T> {
    // If the wait is given up, nobody else is left to take the promise's failure.
    release(() => promise);
    let stop: (reason: DatabaseError) => void = () => {};
    const stopped = new Promise<never>((_, reject) => {
      stop = reject;
    });
    const { current } = this;
    const remaining = this.remainingMs();
    const expire = (): void => stop(new DatabaseError("MaxTimeMSExpired", "operation exceeded time limit"));
    const timer = remaining === undefined ? undefined : this.clock.after(remaining, expire, true);
    current.onInterrupt ??= new Set();
    current.onInterrupt.add(stop);
    try {
      return await Promise.race([promise, stopped]);
    } finally {
      timer?.cancel();
      current.onInterrupt.delete(stop);
    }
  }

  async sleep(delayMs: number): Promise<void> {
    const delay = startDelay(this.clock, delayMs);
    await this.waitFor(delay.ended).finally(delay.cancel);
  }

  /** Stops the time limit's clock while the command's cursor is idle. */
  pause(): void {
    this.pausedMs = this.clock.now();
  }

  resumeAs(getMore: Interruptible): void {
    this.current = getMore;
    if (this.deadlineMs !== undefined) this.deadlineMs += getMore.startedMs - this.pausedMs;
  }
}
