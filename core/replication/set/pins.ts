// The snapshots that majority reads see. A member has none while a majority follows it closely, since a read can then
// take one and wait for it to be committed. Otherwise it has two: one that is committed, and one that may be next.
import type { Dataset } from "../../shard/data/dataset.ts";
import { chooseEvictions, isMeasuringDue } from "../../shard/transactions/retention.ts";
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

/** The open cursors of majority reads. Each keeps a snapshot, so together they have the budget of moments in use. */
export class PinnedCursors {
  /** The least recently used comes first. */
  private readonly pins = new Map<number, Pin>();
  private addedSinceMeasured = 0;

  /** Returns the cursors that must end to make room. */
  add(cursorId: number, pin: Pin): number[] {
    this.pins.set(cursorId, pin.hold());
    if (!isMeasuringDue(++this.addedSinceMeasured, this.pins.size)) return [];
    this.addedSinceMeasured = 0;
    const counted = new Set<Pin>();
    const retained = [...this.pins].reverse().map(([id, each]) => {
      const { view } = each.dataset;
      const bytes = counted.has(each) || view.isReleased ? 0 : view.retainedBytes();
      counted.add(each);
      return { id, standing: "revisited" as const, idleMs: 0, bytes };
    });
    return chooseEvictions(retained, pin.dataset.store.liveBytes()).map(({ id }) => id);
  }

  noteUse(cursorId: number): void {
    const pin = this.pins.get(cursorId);
    if (pin && this.pins.delete(cursorId)) this.pins.set(cursorId, pin);
  }

  remove(cursorId: number): void {
    this.pins.get(cursorId)?.release();
    this.pins.delete(cursorId);
  }
}
