// A transaction's oplog entries. Each has its own timestamp, but their change events share one cluster time. Those of a
// large transaction are written on a stage, where nobody reads them until it is published.
import type { Batch } from "../../base/batch.ts";
import { type Binary, Timestamp } from "../../base/values.ts";
import type { StagedCommit } from "../../shard/transactions/stage.ts";
import type { Oplog } from "./oplog.ts";
import { type OpTime, readOpTime } from "./optime.ts";
import type { Scopes } from "./scopes.ts";

/** The entry of a larger document is written apart from the document, since each may fill a slice. */
const STEP_BYTES = 2 * 2 ** 20;

export type OplogEnd = Pick<Oplog, "append">;

export class StagedOplog implements OplogEnd {
  private first: Timestamp | undefined;
  private last: OpTime | undefined;
  private count = 0;
  private bytes = 0;
  private scopes: Set<string> | undefined;

  constructor(
    private readonly oplog: Oplog,
    private readonly stage: StagedCommit,
  ) {
    stage.onPublish.push(() => this.publish());
  }

  append(entries: Batch, last: OpTime, _hasMigration: boolean, scopes?: Scopes): void {
    const { deferred } = this.stage;
    if (deferred.length === 0 && entries.bytes.length <= STEP_BYTES) this.insert(entries.bytes);
    else deferred.push(this.insert.bind(this, Buffer.from(entries.bytes)));
    this.first ??= readOpTime(entries.bytes).ts;
    this.last = last;
    this.count += entries.count;
    this.bytes += entries.bytes.length;
    if (!scopes) return;
    this.scopes ??= new Set();
    for (const scope of scopes) this.scopes.add(scope);
  }

  private insert(entries: Buffer): void {
    this.oplog.collection.table.insert(this.stage.dataset.view, entries, false);
  }

  private publish(): void {
    const { first, last, count, bytes, scopes } = this;
    if (first && last) this.oplog.notePublished({ first, count, bytes }, last, scopes && [...scopes]);
  }
}

/** Compares by value, since each shard reads its own copy of a stored transaction's session id. */
function isSameId(left: Binary, right: Binary): boolean {
  return left === right || Buffer.compare(left.value(), right.value()) === 0;
}

/** A commit writes to all shards of a thread in one turn, so its entries follow each other with no other between. */
export class TransactionTime {
  private run: { readonly lsid: Binary; readonly txnNumber: bigint; readonly first: Timestamp } | undefined;

  /** Returns the time of the transaction's first entry, which may be the one that is being written at `now`. */
  of(lsid: Binary, txnNumber: bigint, now: Timestamp): Timestamp {
    if (this.run?.txnNumber !== txnNumber || !isSameId(this.run.lsid, lsid)) this.run = { lsid, txnNumber, first: now };
    return this.run.first;
  }

  /** Ends the current transaction's run, before an entry that belongs to no transaction. */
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
