// Sorts decoded documents. They are encoded only if they outgrow the budget.
import { type Collator, collate, compareValues } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { encodeKey } from "../../base/keys.ts";
import type { Doc, Value } from "../../base/values.ts";
import { packMetadata, unpackMetadata } from "../pipeline/carried-metadata.ts";
import { budgetOf, heapSize, SPILL_BUFFER_BYTES } from "./budget.ts";
import { Sorter, type SorterOptions } from "./sorter.ts";

type Directions = readonly { readonly descending: boolean }[];

export interface DocumentOrder {
  readonly fields: Directions;
  /** One value for each of `fields`. */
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

/** Stable. Add every document, then read `sorted`, then `close`. */
export class DocumentSorter {
  count = 0;
  private entries: Entry[] = [];
  private heldBytes = 0;
  private readonly limit: number;
  private readonly budgetBytes: number;
  /** With a limit, no later document at or above these values can be among the lowest. */
  private cutoff: Value[] | undefined;
  private encoded: { sorter: Sorter; writer: BsonWriter } | undefined;

  constructor(
    private readonly order: DocumentOrder,
    private readonly options: SorterOptions,
  ) {
    this.limit = options.limit ?? Number.POSITIVE_INFINITY;
    this.budgetBytes = budgetOf(options);
  }

  add(document: Doc): void {
    const { collator, fields } = this.order;
    const plain = this.order.values(document);
    const values = collator ? (collate(plain, collator) as Value[]) : plain;
    this.count++;
    if (this.cutoff && compareSortValues(values, this.cutoff, fields) >= 0) return;
    if (this.encoded) {
      this.addEncoded(values, document);
      return;
    }
    const bytes = ENTRY_BYTES + heapSize(document);
    this.entries.push({ values, document, bytes });
    this.heldBytes += bytes;
    if (this.entries.length >= 2 * this.limit + MIN_PRUNED_ENTRIES) this.sortEntries();
    if (this.heldBytes <= this.budgetBytes) return;
    for (const entry of this.entries) this.addEncoded(entry.values, entry.document);
    this.entries = [];
  }

  *sorted(): Generator<Doc, void> {
    const sorter = this.encoded?.sorter;
    if (sorter) {
      for (let record = sorter.next(); record; record = sorter.next()) yield unpackMetadata(decode(record.bytes));
      return;
    }
    this.sortEntries();
    for (const entry of this.entries) yield entry.document;
  }

  close(): void {
    this.entries = [];
    this.encoded?.sorter.close();
  }

  private sortEntries(): void {
    const { entries, limit } = this;
    const { fields } = this.order;
    entries.sort((left, right) => compareSortValues(left.values, right.values, fields));
    if (entries.length <= limit) return;
    entries.length = limit;
    this.cutoff = entries[limit - 1].values;
    this.heldBytes = entries.reduce((sum, entry) => sum + entry.bytes, 0);
  }

  private openSorter(): Sorter {
    const { allowDiskUse, limit } = this.options;
    const budgetBytes = allowDiskUse ? Math.min(this.budgetBytes, SPILL_BUFFER_BYTES) : this.budgetBytes;
    return new Sorter({ allowDiskUse, limit, budgetBytes });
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
