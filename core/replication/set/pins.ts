// The snapshots that majority reads see. A member has none while a majority follows it closely, since a read can then
// take one and wait for it to be committed. Otherwise it has two: one that is committed, and one that may be next.
import type { Dataset } from "../../shard/data/dataset.ts";
import { compareOpTimes, type OpTime } from "../oplog/optime.ts";

export class Pin {
  private holders = 1;

  constructor(
    readonly dataset: Dataset,
    readonly opTime: OpTime,
  ) {}

  hold(): this {
    this.holders++;
    return this;
  }

  release(): void {
    if (--this.holders === 0) this.dataset.release();
  }
}

export class Pins {
  committed: Pin | undefined;
  private candidate: Pin | undefined;

  /** Offers the member's present state, which is that of `last`. */
  offer(dataset: Dataset, last: OpTime, commitPoint: OpTime): void {
    this.promote(commitPoint);
    if (this.candidate || (this.committed && compareOpTimes(this.committed.opTime, last) >= 0)) return;
    this.candidate = new Pin(dataset.snapshot(), last);
    this.promote(commitPoint);
  }

  clear(): void {
    this.committed?.release();
    this.candidate?.release();
    this.committed = undefined;
    this.candidate = undefined;
  }

  private promote(commitPoint: OpTime): void {
    if (!this.candidate || compareOpTimes(this.candidate.opTime, commitPoint) > 0) return;
    this.committed?.release();
    this.committed = this.candidate;
    this.candidate = undefined;
  }
}
