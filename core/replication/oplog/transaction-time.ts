// The one cluster time of a transaction's change events, although each of its oplog entries has its own.
import { type Binary, Timestamp } from "../../base/values.ts";

/** Each shard reads its own copy of a stored transaction's session id. */
function isSameId(left: Binary, right: Binary): boolean {
  return left === right || Buffer.compare(left.value(), right.value()) === 0;
}

/** A commit writes to all shards of a thread in one turn, so its entries follow each other with no other between. */
export class TransactionTime {
  private run: { readonly lsid: Binary; readonly txnNumber: bigint; readonly first: Timestamp } | undefined;

  /** The time of the transaction's first entry, which may be the one that is being written at `now`. */
  of(lsid: Binary, txnNumber: bigint, now: Timestamp): Timestamp {
    if (this.run?.txnNumber !== txnNumber || !isSameId(this.run.lsid, lsid)) this.run = { lsid, txnNumber, first: now };
    return this.run.first;
  }

  /** For an entry that is of no transaction. */
  interrupt(): void {
    this.run = undefined;
  }
}

/** The timestamps of a staged transaction's entries. They are taken together, so no other time falls between them. */
export class ReservedTimes {
  private taken = 0;

  constructor(
    private readonly first: Timestamp,
    private readonly count: number,
    readonly commitTime: Timestamp,
  ) {}

  /** Returns the first of so many timestamps, or undefined from the point at which they have run out. */
  take(count: number): Timestamp | undefined {
    const { t, i } = this.first;
    this.taken += count;
    return this.taken <= this.count ? new Timestamp({ t, i: i + this.taken - count }) : undefined;
  }
}
