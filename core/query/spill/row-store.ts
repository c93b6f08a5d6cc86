// The BSON documents that a join holds, in memory or on disk.
import { readInt32 } from "../../base/decode.ts";
import { rawDocument } from "../../base/raw.ts";
import type { RawValue } from "../../base/values.ts";
import type { Metadata } from "../annotations.ts";
import { EncodedRows, type RowSource, RowsBuilder } from "../rows/rows.ts";
import { budgetOf, JOINS_AND_WINDOWS, type MemorySettings, PoolShare } from "./budget.ts";
import { SpillFile } from "./spill-file.ts";

/** What a row takes in memory besides its bytes. */
const ROW_OVERHEAD_BYTES = 64;

/**
 * A list of rows, read by position. It keeps the batches that it is given without copying them. Those past the budget
 * lie in a temporary file, with or without `allowDiskUse`.
 */
export class RowStore {
  count = 0;
  /** What all of the rows would take in memory. */
  bytes = 0;
  readonly budgetBytes: number;
  private readonly held: RawValue[] = [];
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
    else for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) this.held.push(rawDocument(bytes, at));
  }

  get(position: number): RawValue {
    const { held, bounds, file } = this;
    if (position < held.length || !file) return held[position];
    const at = position - held.length;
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

  private spill(bytes: Buffer): void {
    this.file ??= new SpillFile(this.settings.disk);
    const { size } = this.file;
    for (let end = 0; end < bytes.length; this.bounds.push(size + end)) end += readInt32(bytes, end);
    this.file.pending.raw(bytes);
    this.file.flushIfFull();
  }

  /** Returns the rows from `from` on as they lie, if they follow each other up to the end of the list or of a batch. */
  private adjacent(positions: readonly number[], from: number): EncodedRows | undefined {
    const { held } = this;
    const first = positions[from];
    if (first >= held.length || this.metadata.length > 0) return undefined;
    const { bytes, at } = held[first];
    let count = 1;
    for (; from + count < positions.length; count++) {
      if (positions[from + count] !== first + count) return undefined;
      if (held.at(first + count)?.bytes !== bytes) break;
    }
    const lastAt = held[first + count - 1].at;
    return new EncodedRows(bytes.subarray(at, lastAt + readInt32(bytes, lastAt)), count);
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
