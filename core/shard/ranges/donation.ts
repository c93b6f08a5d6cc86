// The donor's side of a migration: a snapshot of the range to copy, and then the changes that were made meanwhile.
import { type Batch, EMPTY_BATCH, joinDocuments, splitBatch } from "../../base/batch.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import { borrowBytes } from "../../base/spare-bytes.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Observer, Replacement } from "../data/observer.ts";
import type { Steps } from "../job.ts";
import type { RangeChanges, RangeRequest } from "../messages.ts";
import { Range, RangeScan } from "./range-records.ts";

const BATCH_BYTES = 1 << 20;
const BATCH_DOCUMENTS = 4096;

export class Donation implements Observer {
  private readonly collection: Collection;
  private readonly range: Range;
  private readonly snapshot: Dataset;
  private readonly scan: RangeScan;
  private waitingIds: Float64Array = new Float64Array(0);
  private readonly changedIds = new Set<number>();
  private readonly deletions: Buffer[] = [];

  constructor(
    private readonly dataset: Dataset,
    request: RangeRequest,
  ) {
    this.collection = dataset.require(request.ns);
    this.range = new Range(request);
    this.snapshot = dataset.snapshot();
    this.scan = new RangeScan(this.snapshot, this.collection, this.range, { kind: "recordIds" });
    dataset.observers.add(this);
  }

  *nextBatch(): Steps<Batch> {
    this.dataset.current(this.collection);
    if (this.waitingIds.length === 0) this.waitingIds = yield* this.scan.nextRecordIds();
    if (this.waitingIds.length === 0) return EMPTY_BATCH;
    const batch = this.collection.table.readMany(
      this.snapshot.view,
      this.waitingIds.subarray(0, BATCH_DOCUMENTS),
      BATCH_BYTES,
      borrowBytes,
    );
    this.waitingIds = this.waitingIds.subarray(batch.count);
    return batch;
  }

  /** All deletions go first, since an `_id` may have been deleted and then inserted again. */
  nextChanges(): RangeChanges {
    const { table } = this.dataset.current(this.collection);
    const deletes = joinDocuments(this.deletions.splice(0, BATCH_DOCUMENTS));
    const recordIds: number[] = [];
    for (const recordId of this.deletions.length === 0 ? this.changedIds : []) {
      if (recordIds.push(recordId) === BATCH_DOCUMENTS) break;
    }
    const upserts = table.readMany(this.dataset.view, recordIds, BATCH_BYTES);
    for (const recordId of recordIds.slice(0, upserts.count)) this.changedIds.delete(recordId);
    return { deletes, upserts, remaining: this.deletions.length + this.changedIds.size };
  }

  end(): void {
    this.dataset.observers.delete(this);
    this.scan.close();
    this.snapshot.release();
  }

  inserted(collection: Collection, documents: Batch, firstRecordId: number): void {
    if (collection.life !== this.collection.life) return;
    for (const [i, document] of splitBatch(documents).entries()) {
      if (this.range.holds(document)) this.changedIds.add(firstRecordId + i);
    }
  }

  replaced(collection: Collection, { recordId, before, after }: Replacement): void {
    if (collection.life !== this.collection.life) return;
    if (this.range.holds(after)) this.changedIds.add(recordId);
    else this.noteDeletion(recordId, before);
  }

  deleted(collection: Collection, documents: Batch, recordIds: readonly number[]): void {
    if (collection.life !== this.collection.life) return;
    for (const [i, document] of splitBatch(documents).entries()) this.noteDeletion(recordIds[i], document);
  }

  private noteDeletion(recordId: number, document: Buffer): void {
    this.changedIds.delete(recordId);
    if (this.range.holds(document)) this.deletions.push(encode(decode(document, 0, ONLY_ID)));
  }
}
