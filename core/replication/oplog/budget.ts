// The memory that the oplogs and event archives of a cluster in memory share, on all its threads.

const OPLOGS_BYTES = 64 * 2 ** 20;
const MIN_SHARE_BYTES = 256 * 1024;
const KIB = 1024;

/** A number that threads share. */
class Counter {
  private readonly cell: Int32Array;

  constructor(shared: SharedArrayBuffer, index: number) {
    this.cell = new Int32Array(shared, 4 * index, 1);
  }

  get value(): number {
    return Atomics.load(this.cell, 0);
  }

  add(change: number): void {
    Atomics.add(this.cell, 0, change);
  }

  /** Returns one equal share of the bytes, where the counter counts their holders. */
  shareOf(bytes: number): number {
    return Math.max(bytes / Math.max(this.value, 1), MIN_SHARE_BYTES);
  }
}

export class MemoryBudget {
  readonly oplogs: Counter;
  readonly oplogKib: Counter;
  /** This counts the members whose event archive is in use. */
  readonly archives: Counter;

  constructor(readonly shared = new SharedArrayBuffer(12)) {
    this.oplogs = new Counter(shared, 0);
    this.oplogKib = new Counter(shared, 1);
    this.archives = new Counter(shared, 2);
  }
}

/** One oplog's part of the budget. */
export class OplogShare {
  private kib = 0;

  constructor(private readonly budget: MemoryBudget) {
    budget.oplogs.add(1);
  }

  /**
   * Returns an equal share, or more while the others leave theirs unused. An idle oplog gives nothing back, so
   * together they may reach twice the budget. A lone oplog keeps its usual size.
   */
  get limitBytes(): number {
    const { oplogs, oplogKib } = this.budget;
    if (oplogs.value === 1) return Number.POSITIVE_INFINITY;
    return Math.max(oplogs.shareOf(OPLOGS_BYTES), OPLOGS_BYTES - (oplogKib.value - this.kib) * KIB);
  }

  noteSize(bytes: number): void {
    const kib = Math.ceil(bytes / KIB);
    if (kib !== this.kib) this.budget.oplogKib.add(kib - this.kib);
    this.kib = kib;
  }

  release(): void {
    this.noteSize(0);
    this.budget.oplogs.add(-1);
  }
}
