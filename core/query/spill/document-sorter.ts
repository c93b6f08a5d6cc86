// Sorts decoded documents. They are encoded only if they outgrow the budget.

import { type Collator, collate, compareValues } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { encodeKey } from "../../base/keys.ts";
import type { Doc, Value } from "../../base/values.ts";
import { packMetadata, unpackMetadata } from "../annotations.ts";
import { sortSliced } from "../merge-sort.ts";
import { mapSliced, type Sliced, shouldPause } from "../slicing.ts";
import {
  budgetOf,
  GATHERING,
  heapSize,
  type MemorySettings,
  PoolShare,
  SORTS_AND_GROUPS,
  SPILL_BUFFER_BYTES,
} from "./budget.ts";
import { Sorter } from "./sorter.ts";

type Directions = readonly { readonly descending: boolean }[];

export interface DocumentOrder {
  readonly fields: Directions;
  /** Returns one value for each of `fields`. */
  values(document: Doc): Value[];
  readonly collator: Collator | undefined;
}

interface Entry {
  readonly values: Value[];
  readonly document: Doc;
  readonly bytes: number;
}

const ENTRY_BYTES = 96;
const MIN_PRUNED_ENTRIES = 64;

export function compareSortValues(left: Value[], right: Value[], fields: Directions, collator?: Collator): number {
  for (let i = 0; i < fields.length; i++) {
    const order = left[i] === right[i] ? 0 : compareValues(left[i], right[i], collator);
    if (order !== 0) return fields[i].descending ? -order : order;
  }
  return 0;
}

/** A stable sorter. Add every document, call `finish`, read `sorted`, then call `close`. */
export class DocumentSorter {
  count = 0;
  private entries: Entry[] = [];
  private heldBytes = 0;
  private readonly gathered: PoolShare;
  private readonly kept: PoolShare;

  private readonly budgetBytes: number;
  /** With a limit, no later document at or above these values can be among the lowest. */
  private cutoff: Value[] | undefined;
  private encoded: { sorter: Sorter; writer: BsonWriter } | undefined;

  constructor(
    private readonly order: DocumentOrder,
    private readonly options: MemorySettings,
    /** Only this many of the lowest documents are wanted. */
    private readonly limit = Number.POSITIVE_INFINITY,
  ) {
    this.gathered = new PoolShare(GATHERING, options.allowDiskUse);
    this.kept = new PoolShare(SORTS_AND_GROUPS, options.allowDiskUse);
    this.budgetBytes = budgetOf(options);
  }

  *addAll(documents: readonly Doc[]): Sliced<void> {
    const { collator, fields } = this.order;
    const keys = yield* mapSliced(documents, (document) => collate(this.order.values(document), collator) as Value[]);
    this.count += documents.length;
    for (let i = 0; i < documents.length; i++) {
      if (this.cutoff && compareSortValues(keys[i], this.cutoff, fields) >= 0) continue;
      if (this.encoded) this.addEncoded(keys[i], documents[i]);
      else this.hold(keys[i], documents[i]);
      if (this.encoded?.sorter.isFull) yield* this.encoded.sorter.makeRoom();
      if (this.entries.length >= 2 * this.limit + MIN_PRUNED_ENTRIES) yield* this.sortEntries();
      if (this.heldBytes > this.budgetBytes || !this.gathered.keep(this.heldBytes)) yield* this.encodeEntries();
      if (shouldPause()) yield;
    }
  }

  *finish(): Sliced<void> {
    if (!this.encoded && !this.kept.keep(this.heldBytes)) yield* this.encodeEntries();
    this.gathered.release();
    yield* this.encoded ? this.encoded.sorter.finish() : this.sortEntries();
  }

  *sorted(): Generator<Doc, void> {
    const sorter = this.encoded?.sorter;
    for (let record = sorter?.next(); record; record = sorter?.next()) yield unpackMetadata(decode(record.bytes));
    for (const entry of this.entries) yield entry.document;
  }

  close(): void {
    this.gathered.release();
    this.kept.release();
    this.entries = [];
    this.encoded?.sorter.close();
  }

  private hold(values: Value[], document: Doc): void {
    const bytes = ENTRY_BYTES + heapSize(document);
    this.entries.push({ values, document, bytes });
    this.heldBytes += bytes;
  }

  private *encodeEntries(): Sliced<void> {
    for (const { values, document } of this.entries) {
      this.addEncoded(values, document);
      if (this.encoded?.sorter.isFull) yield* this.encoded.sorter.makeRoom();
      if (shouldPause()) yield;
    }
    this.entries = [];
    this.heldBytes = 0;
  }

  private *sortEntries(): Sliced<void> {
    const { limit } = this;
    const { fields } = this.order;
    const entries = yield* sortSliced(this.entries, (left, right) =>
      compareSortValues(left.values, right.values, fields),
    );
    this.entries = entries;
    if (entries.length <= limit) return;
    entries.length = limit;
    this.cutoff = entries[limit - 1].values;
    this.heldBytes = entries.reduce((sum, entry) => sum + entry.bytes, 0);
  }

  private openSorter(): Sorter {
    const { disk, allowDiskUse } = this.options;
    const budgetBytes = allowDiskUse ? Math.min(this.budgetBytes, SPILL_BUFFER_BYTES) : this.budgetBytes;
    return new Sorter({ disk, allowDiskUse, limit: this.limit, budgetBytes });
  }

  private addEncoded(values: Value[], document: Doc): void {
    this.encoded ??= { sorter: this.openSorter(), writer: new BsonWriter() };
    const { sorter, writer } = this.encoded;
    const key = this.order.fields.map(({ descending }, i) => encodeKey(values[i], descending)).join("");
    if (!sorter.wants(key)) return;
    writer.reset().document(packMetadata(document));
    sorter.add(key, writer.view());
  }
}
