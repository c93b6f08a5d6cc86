// The BSON documents that a join holds, in memory or on disk.
import { readInt32 } from "../../base/decode.ts";
import { rawDocument } from "../../base/raw.ts";
import type { RawValue } from "../../base/values.ts";
import type { Metadata } from "../annotations.ts";
import { EncodedRows, type RowSource, RowsBuilder } from "../rows/rows.ts";
import { budgetOf, JOINS_AND_WINDOWS, type MemorySettings, PoolShare } from "./budget.ts";
import { SpillFile } from "./spill-file.ts";

/** What a row takes in memory besides its bytes, with its entry in a table. */
const ROW_OVERHEAD_BYTES = 48;

/**
 * A list of rows, read by position. It keeps the batches that it is given without copying them. Those past the budget
 * lie in a temporary file, with or without `allowDiskUse`.
 */
export class RowStore {
  count = 0;
  /** What all of the rows would take in memory. */
  bytes = 0;
  readonly budgetBytes: number;
  /** For each row in memory, its batch and its offset there. An object for each would burden the garbage collector. */
  private readonly batches: Buffer[] = [];
  private readonly offsets: number[] = [];
  private readonly metadata: (Metadata | undefined)[] = [];
  private readonly kept = new PoolShare(JOINS_AND_WINDOWS, true);
  private file: SpillFile | undefined;
  /** Where each row in the file starts, and where the last one ends. */
  private readonly bounds = [0];

  constructor(private readonly settings: MemorySettings) {
    this.budgetBytes = 2 * budgetOf({ allowDiskUse: true, disk: settings.disk, budgetBytes: settings.budgetBytes });
  }

  add(given: EncodedRows): void {
    const { bytes, count, metadata } = given.compacted();
    for (let i = 0; i < metadata.length; i++) this.metadata[this.count + i] = metadata[i];
    this.count += count;
    this.bytes += bytes.length + count * ROW_OVERHEAD_BYTES;
    if (this.file || this.bytes > this.budgetBytes || !this.kept.keep(this.bytes)) this.spill(bytes);
    else this.hold(bytes);
  }

  get(position: number): RawValue {
    const { batches, bounds, file } = this;
    if (position < batches.length || !file) return rawDocument(batches[position], this.offsets[position]);
    const at = position - batches.length;
    return rawDocument(file.read(bounds[at], bounds[at + 1] - bounds[at]));
  }

  /** Returns a source of the rows at these positions. */
  read(positions: readonly number[]): RowSource {
    let next = 0;
    const source = {
      isDone: positions.length === 0,
      next: (wanted: number, roomBytes: number): EncodedRows => {
        const rows = this.adjacent(positions, next) ?? this.copied(positions, next, wanted, roomBytes);
        next += rows.count;
        source.isDone = next === positions.length;
        return rows;
      },
      close: (): void => {},
    };
    return source;
  }

  close(): void {
    this.kept.release();
    this.file?.close();
  }

  private hold(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
      this.batches.push(bytes);
      this.offsets.push(at);
    }
  }

  private spill(bytes: Buffer): void {
    this.file ??= new SpillFile(this.settings.disk);
    const { size } = this.file;
    for (let end = 0; end < bytes.length; this.bounds.push(size + end)) end += readInt32(bytes, end);
    this.file.pending.raw(bytes);
    this.file.flushIfFull();
  }

  /** Returns the rows from `from` on as they lie, if they follow each other up to the end of the list or of a batch. */
  private adjacent(positions: readonly number[], from: number): EncodedRows | undefined {
    const { batches, offsets } = this;
    const first = positions[from];
    if (first >= batches.length || this.metadata.length > 0) return undefined;
    const bytes = batches[first];
    let count = 1;
    for (; from + count < positions.length; count++) {
      if (positions[from + count] !== first + count) return undefined;
      if (batches.at(first + count) !== bytes) break;
    }
    const lastAt = offsets[first + count - 1];
    return new EncodedRows(bytes.subarray(offsets[first], lastAt + readInt32(bytes, lastAt)), count);
  }

  private copied(positions: readonly number[], from: number, wanted: number, roomBytes: number): EncodedRows {
    const builder = new RowsBuilder();
    for (let i = from; i < positions.length && !builder.isFull(wanted, roomBytes); i++) {
      const { bytes, at } = this.get(positions[i]);
      builder.writer.copy(bytes, at, at + readInt32(bytes, at));
      builder.endRow(undefined, undefined, this.metadata.at(positions[i]));
    }
    return builder.finish();
  }
}
