// The barrier at which a member's reads or writes wait for a large commit.
import { type Clock, Latch } from "../../base/clock.ts";

/** Holds other work back while long work runs. Several may raise it, and it stays up until the last has lowered it. */
export class Barrier {
  private readonly holders = new Set<object>();
  private lowered: Latch | undefined;

  constructor(private readonly clock: Clock) {}

  get isUp(): boolean {
    return this.lowered !== undefined;
  }

  /** Resolves once the barrier has come down. It may be up again by then, so waiters ask again. */
  wait(): Promise<void> | undefined {
    return this.lowered?.wait();
  }

  raise(holder: object): void {
    this.holders.add(holder);
    this.lowered ??= new Latch(this.clock);
  }

  lower(holder: object): void {
    this.holders.delete(holder);
    if (this.holders.size > 0) return;
    this.lowered?.open();
    this.lowered = undefined;
  }
}
