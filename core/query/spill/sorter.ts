// A stable sort of rows by key, in bounded memory. Rows are held in the batches that brought them and in the same form,
// until they outgrow the budget: decoded ones are then encoded, and encoded ones go to the disk as sorted runs.

import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { afterKey, comparePackedKeys, type PackedKeys, unpackKeys } from "../../base/keys.ts";
import { radixSort } from "../radix-sort.ts";
import type { BatchMemory } from "../rows/batch-memory.ts";
import { EncodedRows, NO_ROWS, type Rows, SLICE_BYTES } from "../rows/rows.ts";
import { withSortKeys } from "../rows/sort-keys.ts";
import { type Sliced, shouldPause } from "../slicing.ts";
import {
  budgetOf,
  encodedBudgetOf,
  GATHERING,
  heapSize,
  type MemorySettings,
  PoolShare,
  requireDiskUse,
  SORTS_AND_GROUPS,
} from "./budget.ts";
import { keepable, RowTable } from "./row-table.ts";
import { BLOCK_BYTES, Runs } from "./runs.ts";

export interface SorterOptions extends MemorySettings {
  /** Only this many of the lowest rows are wanted. The sorter then keeps no part of a batch's bytes. */
  readonly limit?: number;
  /** The sorted rows have their sort keys. */
  readonly givesKeys?: boolean;
}

/** A row's entries in the lists of the table and of the sort. */
const ROW_OVERHEAD_BYTES = 48;
/** Once a sort has spilled, more memory only makes fewer runs, which gains little. */
const RUN_BYTES = 16 * 1024 * 1024;
const MIN_PRUNED_ROWS = 64;
const MAX_BATCH_ROWS = 4096;
/** The sizes of decoded rows are not known when they are picked, so few are. */
const MAX_DECODED_BATCH_ROWS = 256;
const NO_ORDER = new Int32Array(0);

/** The rows that a sorter has in memory, with their keys. */
class Held {
  readonly table = new RowTable();
  readonly keys = new BsonWriter(256);
  readonly keyStarts: number[] = [];
  bytes = 0;
  /** The part of `bytes` that is decoded documents. */
  heapBytes = 0;

  get count(): number {
    return this.keyStarts.length;
  }

  add(rows: Rows, keys: PackedKeys, heapBytes: number): void {
    const base = this.keys.length;
    for (let at = 0; at < keys.length; at = afterKey(keys, at)) this.keyStarts.push(base + at);
    this.keys.raw(keys);
    this.table.add(rows);
    this.heapBytes += heapBytes;
    this.bytes += (rows instanceof EncodedRows ? rows.bytes.length : heapBytes) + keys.length;
    this.bytes += rows.count * ROW_OVERHEAD_BYTES;
  }

  keysAt(positions: Int32Array): PackedKeys {
    const { bytes } = this.keys;
    const picked = new BsonWriter(this.lengthOfKeys(positions));
    for (let i = 0; i < positions.length; i++) {
      const start = this.keyStarts[positions[i]];
      picked.copy(bytes, start, afterKey(bytes, start));
    }
    return picked.view();
  }

  /** No read of this loop waits for the one before, so the keys reach the processor's cache together. */
  private lengthOfKeys(positions: Int32Array): number {
    let length = 0;
    for (let i = 0; i < positions.length; i++) length += 4 + readInt32(this.keys.bytes, this.keyStarts[positions[i]]);
    return length;
  }

  /** Yields the rows at the positions in parts, each with its keys. */
  *parts(positions: Int32Array, roomBytes: number): Generator<[Rows, PackedKeys], void> {
    for (let done = 0; done < positions.length; ) {
      const rows = this.table.pick(positions.subarray(done, done + MAX_BATCH_ROWS), roomBytes);
      yield [rows, this.keysAt(positions.subarray(done, done + rows.count))];
      done += rows.count;
    }
  }
}

/** Add every batch, then `finish`, call `next` until it `isDone`, and `close`. */
export class Sorter {
  /** How many rows have been added. */
  count = 0;
  private readonly limit: number;
  private held = new Held();
  /** True once decoded rows have outgrown their budget. */
  private encodes = false;
  /** With a limit, no later row at or above this key can be among the lowest. */
  private cutoff: PackedKeys | undefined;
  private runs: Runs | undefined;
  private order: Int32Array = NO_ORDER;
  private returned = 0;
  private readonly gathered: PoolShare;
  private readonly kept: PoolShare;

  constructor(private readonly options: SorterOptions) {
    this.gathered = new PoolShare(GATHERING, options.allowDiskUse);
    this.kept = new PoolShare(SORTS_AND_GROUPS, options.allowDiskUse);
    this.limit = options.limit ?? Number.POSITIVE_INFINITY;
  }

  get spilled(): boolean {
    return this.runs !== undefined;
  }

  get isDone(): boolean {
    return this.returned >= this.limit || (this.runs?.isDone ?? this.returned === this.order.length);
  }

  *add(rows: Rows, keys: PackedKeys): Sliced<void> {
    if (rows.count === 0) return;
    this.count += rows.count;
    for (const part of this.limit < Infinity ? partsBelow(this.cutoff, rows, keys) : [[rows, keys] as const]) {
      yield* this.hold(...part);
      if (this.held.count >= 2 * this.limit + MIN_PRUNED_ROWS) yield* this.prune();
    }
  }

  *finish(): Sliced<void> {
    if (this.held.count > this.limit) yield* this.prune();
    if (!this.spilled && !this.kept.keep(this.held.bytes)) yield* this.encodeHeld();
    if (this.spilled || !this.kept.keep(this.held.bytes)) yield* this.spill();
    else this.order = yield* this.sortHeld();
    this.gathered.release();
  }

  next(wanted: number, roomBytes: number, memory?: BatchMemory): Rows {
    if (this.isDone) return NO_ROWS;
    const most = this.held.heapBytes > 0 ? MAX_DECODED_BATCH_ROWS : MAX_BATCH_ROWS;
    const count = Math.max(1, Math.min(wanted, most, this.limit - this.returned));
    const rows = this.runs ? this.merge(this.runs, count, roomBytes) : this.pick(count, roomBytes, memory);
    this.returned += rows.count;
    return rows;
  }

  /** Passes over that many of the sorted rows, unless they are on the disk. Returns how many. */
  skip(count: number): number {
    const skipped = this.runs ? 0 : Math.min(count, this.order.length - this.returned);
    this.returned += skipped;
    return skipped;
  }

  close(): void {
    this.kept.release();
    this.gathered.release();
    this.runs?.close();
    this.held = new Held();
    this.order = NO_ORDER;
    this.returned = this.limit;
  }

  private pick(count: number, roomBytes: number, memory: BatchMemory | undefined): Rows {
    const positions = this.order.subarray(this.returned, this.returned + count);
    const rows = this.held.table.pick(positions, Math.min(roomBytes, SLICE_BYTES), memory);
    if (!this.options.givesKeys) return rows;
    return withSortKeys(rows, unpackKeys(this.held.keysAt(positions.subarray(0, rows.count))));
  }

  private merge(runs: Runs, count: number, roomBytes: number): Rows {
    const keys = this.options.givesKeys ? new BsonWriter() : undefined;
    const rows = runs.merge(count, roomBytes, keys);
    return keys ? withSortKeys(rows, unpackKeys(keys.view())) : rows;
  }

  private *hold(rows: Rows, keys: PackedKeys): Sliced<void> {
    if (!(rows instanceof EncodedRows) && !this.encodes) {
      const heapBytes = yield* heapSizeOf(rows);
      const fits = this.held.heapBytes + heapBytes <= budgetOf(this.options);
      if (fits && this.gathered.keep(this.held.bytes + heapBytes)) return this.held.add(rows, keys, heapBytes);
      yield* this.encodeHeld();
    }
    yield* this.holdEncoded(rows, keys, 0);
  }

  /** The rows' keys start at `keysAt`. Returns where they end. */
  private *holdEncoded(rows: Rows, keys: PackedKeys, keysAt: number): Sliced<number> {
    let end = keysAt;
    for (let rest = rows; rest.count > 0; ) {
      const part = rest.encoded(SLICE_BYTES);
      const start = end;
      for (let i = 0; i < part.count; i++) end = afterKey(keys, end);
      this.held.add(keepable(part), keys.subarray(start, end), 0);
      rest = part === rest ? NO_ROWS : rest.cut(part.count)[1];
      yield* this.makeRoom();
      if (shouldPause()) yield;
    }
    return end;
  }

  private *encodeHeld(): Sliced<void> {
    const { table, keys, heapBytes } = this.held;
    this.encodes = true;
    if (heapBytes === 0) return;
    this.held = new Held();
    let keysAt = 0;
    for (const rows of table.batches) keysAt = yield* this.holdEncoded(rows, keys.bytes, keysAt);
  }

  private *makeRoom(): Sliced<void> {
    const budgetBytes = Math.min(encodedBudgetOf(this.options), this.spilled ? RUN_BYTES : Infinity);
    if (this.held.bytes <= budgetBytes && this.gathered.keep(this.held.bytes)) return;
    if (this.held.count > this.limit) yield* this.prune();
    // A limit that nearly fills the budget would otherwise have it prune again after every batch.
    const isTight = this.held.bytes > budgetBytes * (this.options.allowDiskUse ? 0.5 : 1);
    if (isTight || !this.gathered.keep(this.held.bytes)) yield* this.spill();
  }

  /** Returns the positions of the wanted rows in memory, in order. */
  private *sortHeld(): Sliced<Int32Array> {
    const { held, limit } = this;
    const order = yield* radixSort(held.keys.bytes, held.keyStarts);
    if (order.length < limit) return order;
    this.cutoff = held.keysAt(order.subarray(limit - 1, limit));
    return order.subarray(0, limit);
  }

  private *prune(): Sliced<void> {
    const { held } = this;
    const order = yield* this.sortHeld();
    this.held = new Held();
    for (const [rows, keys] of held.parts(order, SLICE_BYTES)) {
      this.held.add(rows, keys, rows instanceof EncodedRows ? 0 : yield* heapSizeOf(rows));
      if (shouldPause()) yield;
    }
  }

  private *spill(): Sliced<void> {
    requireDiskUse(this.options, "Sort");
    yield* this.encodeHeld();
    this.runs ??= new Runs(this.options.disk);
    for (const [rows, keys] of this.held.parts(yield* this.sortHeld(), BLOCK_BYTES)) {
      this.runs.writeBlock(rows as EncodedRows, keys);
      if (shouldPause()) yield;
    }
    this.runs.endRun();
    this.held = new Held();
    this.gathered.release();
  }
}

function* heapSizeOf(rows: Rows): Sliced<number> {
  let bytes = 0;
  for (const document of rows.documents()) {
    bytes += heapSize(document);
    if (shouldPause()) yield;
  }
  return bytes;
}

/** Returns copies of the rows below the cutoff, or of all if there is none. */
function partsBelow(
  cutoff: PackedKeys | undefined,
  rows: Rows,
  keys: PackedKeys,
): Iterable<readonly [Rows, PackedKeys]> {
  const wanted: number[] = [];
  for (let i = 0, at = 0; i < rows.count; i++, at = afterKey(keys, at)) {
    if (!cutoff || comparePackedKeys(keys, at, cutoff, 0) < 0) wanted.push(i);
  }
  if (wanted.length === 0) return [];
  const batch = new Held();
  batch.add(rows, keys, 0);
  return batch.parts(Int32Array.from(wanted), Infinity);
}
