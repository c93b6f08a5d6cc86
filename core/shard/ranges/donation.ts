// The donor's side of a migration: a snapshot of the range to copy, and then the changes that were made meanwhile.
import { type KeyAt, packedRecordKeys, type RecordKey } from "../../../bindings/engine/record-key.ts";
import { type Batch, EMPTY_BATCH, joinDocuments, splitBatch } from "../../base/batch.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import { borrowBytes } from "../../base/spare-bytes.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Observer, ReplacedDocument } from "../data/observer.ts";
import type { Steps } from "../job.ts";
import type { RangeChanges, RangeRequest } from "../messages.ts";
import { Range, RangeScan } from "./range-records.ts";

const BATCH_BYTES = 1 << 20;
const BATCH_DOCUMENTS = 4096;

export class Donation implements Observer {
  private readonly collection: Collection;
  private readonly range: Range;
  /** The snapshot lasts only from the first batch to the last, since it keeps the pages that writes replace. */
  private copy: { readonly snapshot: Dataset; readonly scan: RangeScan } | undefined;
  private isCopied = false;
  private waitingKeys = packedRecordKeys(0);
  private readonly changedKeys = new Set<RecordKey>();
  private readonly deletions: Buffer[] = [];

  constructor(
    private readonly dataset: Dataset,
    request: RangeRequest,
  ) {
    this.collection = dataset.require(request.ns);
    this.range = new Range(request);
    dataset.observers.add(this);
  }

  *nextBatch(): Steps<Batch> {
    const collection = this.dataset.current(this.collection);
    if (this.isCopied) return EMPTY_BATCH;
    const { snapshot, scan } = this.copy ?? this.startCopy(collection);
    if (this.waitingKeys.length === 0) this.waitingKeys = yield* scan.nextRecordKeys();
    if (this.waitingKeys.length === 0) {
      this.endCopy();
      return EMPTY_BATCH;
    }
    const batch = collection.table.readMany(
      snapshot.view,
      this.waitingKeys.subarray(0, BATCH_DOCUMENTS),
      BATCH_BYTES,
      borrowBytes,
    );
    this.waitingKeys = this.waitingKeys.subarray(batch.count);
    return batch;
  }

  /** All deletions go first, since an `_id` may have been deleted and then inserted again. */
  nextChanges(): RangeChanges {
    const { table } = this.dataset.current(this.collection);
    const deletes = this.nextDeletes();
    const recordKeys: RecordKey[] = [];
    for (const recordKey of this.deletions.length === 0 ? this.changedKeys : []) {
      if (recordKeys.push(recordKey) === BATCH_DOCUMENTS) break;
    }
    const upserts = table.readMany(this.dataset.view, recordKeys, BATCH_BYTES);
    for (const recordKey of recordKeys.slice(0, upserts.count)) this.changedKeys.delete(recordKey);
    return { deletes, upserts, remaining: this.deletions.length + this.changedKeys.size };
  }

  end(): void {
    this.dataset.observers.delete(this);
    this.endCopy();
  }

  inserted(collection: Collection, documents: Batch, keyAt: KeyAt): void {
    if (collection.runtime !== this.collection.runtime) return;
    for (const [i, document] of splitBatch(documents).entries()) {
      if (this.range.holds(document)) this.changedKeys.add(keyAt(i));
    }
  }

  replaced(collection: Collection, { recordKey, before, after }: ReplacedDocument): void {
    if (collection.runtime !== this.collection.runtime) return;
    if (this.range.holds(after)) this.changedKeys.add(recordKey);
    else this.noteDeletion(recordKey, before);
  }

  deleted(collection: Collection, documents: Batch, recordKeys: readonly RecordKey[]): void {
    if (collection.runtime !== this.collection.runtime) return;
    for (const [i, document] of splitBatch(documents).entries()) this.noteDeletion(recordKeys[i], document);
  }

  private nextDeletes(): Batch {
    const taken: Buffer[] = [];
    for (let bytes = 0; bytes < BATCH_BYTES && taken.length < BATCH_DOCUMENTS; ) {
      const deletion = this.deletions.pop();
      if (!deletion) break;
      taken.push(deletion);
      bytes += deletion.length;
    }
    return joinDocuments(taken);
  }

  /** The snapshot may have some of the captured changes already, which does no harm: they can be applied twice. */
  private startCopy(collection: Collection): NonNullable<Donation["copy"]> {
    const snapshot = this.dataset.snapshot();
    this.copy = { snapshot, scan: new RangeScan(snapshot, collection, this.range, { kind: "recordIds" }) };
    return this.copy;
  }

  private endCopy(): void {
    this.copy?.scan.close();
    this.copy?.snapshot.release();
    this.copy = undefined;
    this.isCopied = true;
  }

  private noteDeletion(recordKey: RecordKey, document: Buffer): void {
    this.changedKeys.delete(recordKey);
    if (this.range.holds(document)) this.deletions.push(encode(decode(document, 0, ONLY_ID)));
  }
}
