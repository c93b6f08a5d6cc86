// The rows that a window holds, in memory or on disk.
import { decode, readInt32 } from "../../base/decode.ts";
import { sum } from "../../base/sum.ts";
import type { Doc } from "../../base/values.ts";
import { attachMetadata } from "../annotations.ts";
import { EncodedRows, type Rows } from "../rows/rows.ts";
import { encodedBudgetOf, heapSize, JOINS_AND_WINDOWS, type MemorySettings, PoolShare } from "./budget.ts";
import { SpillFile } from "./spill-file.ts";

interface StoredBatch {
  /** The position of its first row. */
  readonly first: number;
  readonly rows: Rows;
  readonly heldBytes: number;
  /** Where the batch starts in the file, if it is there. `rows` then has all but the bytes. */
  readonly fileAt?: number;
  /** Where each encoded row starts in the batch, and where the last one ends. */
  offsets?: Int32Array;
}

const NO_BYTES = Buffer.alloc(0);

function offsetsOf({ bytes, count }: EncodedRows): Int32Array {
  const offsets = new Int32Array(count + 1);
  for (let i = 0; i < count; i++) offsets[i + 1] = offsets[i] + readInt32(bytes, offsets[i]);
  return offsets;
}

/**
 * A queue of batches whose rows are numbered from the first ever added. Those past the budget lie in a temporary file,
 * with or without `allowDiskUse`.
 */
export class RowQueue {
  count = 0;
  private readonly batches: StoredBatch[] = [];
  private readonly budgetBytes: number;
  private heldBytes = 0;
  private readonly kept = new PoolShare(JOINS_AND_WINDOWS, true);
  private file: SpillFile | undefined;

  constructor(private readonly settings: MemorySettings) {
    this.budgetBytes = encodedBudgetOf({ ...settings, allowDiskUse: true });
  }

  add(rows: Rows): void {
    const heldBytes = rows instanceof EncodedRows ? rows.bytes.length : sum(rows.documents().map(heapSize));
    const fits = this.heldBytes < this.budgetBytes && this.kept.keep(this.heldBytes + heldBytes);
    if (fits) this.heldBytes += heldBytes;
    this.batches.push(fits ? { first: this.count, rows, heldBytes } : this.spill(rows.encoded()));
    this.count += rows.count;
  }

  /** Returns the batch that has the row. */
  batchAt(position: number): Rows {
    const { rows, fileAt, offsets } = this.find(position);
    if (fileAt === undefined || !offsets) return rows;
    const bytes = (this.file as SpillFile).read(fileAt, offsets[rows.count]);
    return new EncodedRows(bytes, rows.count, undefined, undefined, (rows as EncodedRows).metadata);
  }

  /** Returns a row with its metadata, and with at least these top-level fields. */
  documentAt(position: number, fields: ReadonlySet<string> | undefined): Doc {
    const batch = this.find(position);
    const { rows, fileAt } = batch;
    const index = position - batch.first;
    if (!(rows instanceof EncodedRows)) return rows.documents()[index];
    batch.offsets ??= offsetsOf(rows);
    const [start, end] = [batch.offsets[index], batch.offsets[index + 1]];
    const document =
      fileAt === undefined
        ? decode(rows.bytes, start, fields)
        : decode((this.file as SpillFile).read(fileAt + start, end - start), 0, fields);
    return attachMetadata(document, rows.metadata[index]);
  }

  /** Lets go of the batches that end at or before the position. */
  dropBefore(position: number): void {
    const kept = this.batches.findIndex(({ first, rows }) => first + rows.count > position);
    for (const { heldBytes } of this.batches.splice(0, kept < 0 ? Infinity : kept)) this.heldBytes -= heldBytes;
    this.kept.keep(this.heldBytes);
  }

  close(): void {
    this.kept.release();
    this.file?.close();
  }

  private spill(rows: EncodedRows): StoredBatch {
    this.file ??= new SpillFile(this.settings.disk);
    const fileAt = this.file.size;
    this.file.pending.raw(rows.bytes);
    this.file.flushIfFull();
    const rest = new EncodedRows(NO_BYTES, rows.count, undefined, undefined, rows.metadata);
    return { first: this.count, rows: rest, heldBytes: 0, fileAt, offsets: offsetsOf(rows) };
  }

  private find(position: number): StoredBatch {
    const { batches } = this;
    let [low, high] = [0, batches.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (batches[middle].first <= position) low = middle;
      else high = middle - 1;
    }
    return batches[low];
  }
}
