// The snapshots that majority reads see. A member has none while a majority follows it closely, since a read can then
// take one and wait for it to be committed. Otherwise it has two: one that is committed, and one that may be next.
import type { Dataset } from "../../shard/data/dataset.ts";
import { chooseEvictions, isMeasuringDue } from "../../shard/transactions/retention.ts";
import { compareOpTimes, type OpTime } from "../oplog/optime.ts";

export class SharedSnapshot {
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

export class MajoritySnapshots {
  committed: SharedSnapshot | undefined;
  private candidate: SharedSnapshot | undefined;

  /** Offers the member's present state, which is that of `last`. */
  offer(dataset: Dataset, last: OpTime, commitPoint: OpTime): void {
    this.promote(commitPoint);
    if (this.candidate || (this.committed && compareOpTimes(this.committed.opTime, last) >= 0)) return;
    this.candidate = new SharedSnapshot(dataset.snapshot(), last);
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

/** Each open cursor of a majority read keeps a snapshot, so together they have the budget of snapshots in use. */
export class SnapshotCursors {
  /** The least recently used cursor comes first. */
  private readonly snapshots = new Map<number, SharedSnapshot>();
  private addedSinceMeasured = 0;

  /** Returns the cursors that must end to make room. */
  add(cursorId: number, snapshot: SharedSnapshot): number[] {
    this.snapshots.set(cursorId, snapshot.hold());
    if (!isMeasuringDue(++this.addedSinceMeasured, this.snapshots.size)) return [];
    this.addedSinceMeasured = 0;
    const counted = new Set<SharedSnapshot>();
    const retained = [...this.snapshots].reverse().map(([id, each]) => {
      const { view } = each.dataset;
      const bytes = counted.has(each) || view.isReleased ? 0 : view.retainedBytes();
      counted.add(each);
      return { id, standing: "revisited" as const, idleMs: 0, bytes };
    });
    return chooseEvictions(retained, snapshot.dataset.store.liveBytes()).map(({ id }) => id);
  }

  noteUse(cursorId: number): void {
    const snapshot = this.snapshots.get(cursorId);
    if (snapshot && this.snapshots.delete(cursorId)) this.snapshots.set(cursorId, snapshot);
  }

  remove(cursorId: number): void {
    this.snapshots.get(cursorId)?.release();
    this.snapshots.delete(cursorId);
  }
}
