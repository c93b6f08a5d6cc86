// The memory that the oplogs of a cluster in memory share, on all its threads.

const OPLOGS_BYTES = 64 * 2 ** 20;
const MIN_SHARE_BYTES = 256 * 1024;

/** Counts the holders of something, so that each can take an equal share. */
class Holders {
  constructor(private readonly cell: Int32Array) {}

  get count(): number {
    return Atomics.load(this.cell, 0);
  }

  add(change: 1 | -1): void {
    Atomics.add(this.cell, 0, change);
  }

  shareOf(bytes: number): number {
    return Math.max(bytes / Math.max(this.count, 1), MIN_SHARE_BYTES);
  }
}

export class MemoryBudget {
  readonly oplogs: Holders;
  /** The members whose event archive is in use. */
  readonly archives: Holders;

  constructor(readonly shared = new SharedArrayBuffer(8)) {
    this.oplogs = new Holders(new Int32Array(shared, 0, 1));
    this.archives = new Holders(new Int32Array(shared, 4, 1));
  }

  /** A lone oplog keeps its usual size, which does not multiply with shards and members. */
  get oplogBytes(): number {
    return this.oplogs.count > 1 ? this.oplogs.shareOf(OPLOGS_BYTES) : Number.POSITIVE_INFINITY;
  }
}
