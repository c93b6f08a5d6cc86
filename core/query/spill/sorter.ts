// A stable sort of records by key, in bounded memory: sorted runs go to a temporary file, and are merged from there.

import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { compareKeys, type Key } from "../../base/keys.ts";
import { Heap } from "../../base/queue.ts";
import { sortSliced } from "../merge-sort.ts";
import { type Sliced, shouldPause } from "../slicing.ts";
import { budgetOf, GATHERING, type MemorySettings, PoolShare, requireDiskUse, SORTS_AND_GROUPS } from "./budget.ts";
import { SpillFile } from "./spill-file.ts";

export interface SorterOptions extends MemorySettings {
  /** Only this many of the lowest records are wanted. */
  readonly limit?: number;
}

export interface SortedRecord {
  readonly key: Key;
  readonly bytes: Buffer;
}

const RECORD_OVERHEAD_BYTES = 48;
/** The lengths of a spilled record's key and bytes. */
const HEADER_BYTES = 8;
const READ_BYTES = 32 * 1024;
/** A run of this size fits an arena that has doubled to 16 MB. Each doubling leaves as much again to the collector. */
const RUN_BYTES = 15 * 1024 * 1024;
const MIN_PRUNED_RECORDS = 64;

/** Reads one sorted run of the file. */
class Run {
  /** The next record's key. Its bytes are read only when it is taken, or every run would hold a large document. */
  key: Key | undefined;
  private buffer: Buffer = Buffer.alloc(0);
  private at = 0;

  constructor(
    private readonly file: SpillFile,
    /** Where `buffer` starts in the file. Earlier runs lie earlier, which settles ties. */
    public position: number,
    private readonly end: number,
  ) {
    this.advance();
  }

  private advance(): void {
    if (this.position + this.at >= this.end) {
      this.key = undefined;
      this.buffer = Buffer.alloc(0);
      return;
    }
    this.need(HEADER_BYTES);
    const keyEnd = HEADER_BYTES + readInt32(this.buffer, this.at);
    this.need(keyEnd);
    this.key = this.buffer.toString("latin1", this.at + HEADER_BYTES, this.at + keyEnd);
  }

  take(): SortedRecord | undefined {
    const { key } = this;
    if (key === undefined) return undefined;
    const length = HEADER_BYTES + key.length + readInt32(this.buffer, this.at + 4);
    this.need(length);
    const bytes = this.buffer.subarray(this.at + HEADER_BYTES + key.length, this.at + length);
    this.at += length;
    this.advance();
    return { key, bytes };
  }

  private need(length: number): void {
    if (this.at + length <= this.buffer.length) return;
    this.position += this.at;
    this.at = 0;
    this.buffer = this.file.read(this.position, Math.min(Math.max(length, READ_BYTES), this.end - this.position));
  }
}

function precedes(run: Run, other: Run): boolean {
  if (run.key === undefined || other.key === undefined) return run.key !== undefined;
  return run.key === other.key ? run.position < other.position : run.key < other.key;
}

/** Add every record, with `makeRoom` whenever it `isFull`. Then `finish`, call `next` until it ends, and `close`. */
export class Sorter {
  /** True once the sorter has used the disk. */
  spilled = false;
  private readonly limit: number;
  private readonly budgetBytes: number;
  private keys: Key[] = [];
  /** Record i is `arena[bounds[i], bounds[i + 1])`. */
  private bounds = [0];
  private arena = new BsonWriter(1024);
  private heldBytes = 0;
  /** True if other stages have left no room for what the sorter holds. */
  private isCrowded = false;
  /** With a limit, no later record at or above this key can be among the lowest. */
  private cutoff: Key | undefined;
  private file: SpillFile | undefined;
  private runs = new Heap(precedes);
  private order: number[] = [];
  private returned = 0;
  private readonly gathered: PoolShare;
  private readonly kept: PoolShare;

  constructor(private readonly options: SorterOptions) {
    this.gathered = new PoolShare(GATHERING, options.allowDiskUse);
    this.kept = new PoolShare(SORTS_AND_GROUPS, options.allowDiskUse);
    this.limit = options.limit ?? Number.POSITIVE_INFINITY;
    this.budgetBytes = options.allowDiskUse ? Math.min(budgetOf(options), RUN_BYTES) : budgetOf(options);
  }

  /** Returns true if `add` would keep a record of this key, so that a caller need not make the bytes of the others. */
  wants(key: Key): boolean {
    return this.cutoff === undefined || key < this.cutoff;
  }

  /** Adds a record, and copies its bytes. */
  add(key: Key, bytes: Uint8Array): void {
    if (this.wants(key)) this.hold(key, bytes);
  }

  get isFull(): boolean {
    return (
      this.isCrowded || this.heldBytes > this.budgetBytes || this.keys.length >= 2 * this.limit + MIN_PRUNED_RECORDS
    );
  }

  *makeRoom(): Sliced<void> {
    if (this.keys.length > this.limit) yield* this.prune();
    // A limit that nearly fills the budget would otherwise have it prune again after every record.
    if (this.isCrowded || this.heldBytes > this.budgetBytes * (this.options.allowDiskUse ? 0.5 : 1))
      yield* this.spill();
  }

  *finish(): Sliced<void> {
    if (!this.spilled && this.kept.keep(this.heldBytes)) {
      this.gathered.release();
      this.order = yield* this.sortHeld();
      return;
    }
    if (this.keys.length > 0) yield* this.spill();
    this.clear(new BsonWriter(0));
  }

  /** A record's bytes stay valid after later calls. */
  next(): SortedRecord | undefined {
    if (this.returned >= this.limit) return undefined;
    const position = this.returned++;
    const run = this.runs.first;
    if (run) {
      const record = run.take();
      this.runs.replaceFirst(run);
      return record;
    }
    if (position >= this.order.length) return undefined;
    const index = this.order[position];
    return { key: this.keys[index], bytes: this.arena.bytes.subarray(this.bounds[index], this.bounds[index + 1]) };
  }

  close(): void {
    this.kept.release();
    this.file?.close();
    this.runs = new Heap(precedes);
    this.order = [];
    this.clear(new BsonWriter(0));
  }

  private hold(key: Key, bytes: Uint8Array): void {
    this.keys.push(key);
    this.arena.raw(bytes);
    this.bounds.push(this.arena.length);
    this.heldBytes += key.length + bytes.length + RECORD_OVERHEAD_BYTES;
    this.isCrowded = !this.gathered.keep(this.heldBytes);
  }

  private clear(arena: BsonWriter): void {
    this.keys = [];
    this.bounds = [0];
    this.arena = arena;
    this.arena.length = 0;
    this.heldBytes = 0;
    this.isCrowded = false;
    this.gathered.release();
  }

  /** Returns the indexes of the wanted records in memory, in order. */
  private *sortHeld(): Sliced<number[]> {
    const { keys } = this;
    const indexes = keys.map((_, index) => index);
    const order = yield* sortSliced(indexes, (left, right) => compareKeys(keys[left], keys[right]));
    if (order.length >= this.limit) {
      order.length = this.limit;
      this.cutoff = keys[order[this.limit - 1]];
    }
    return order;
  }

  private *prune(): Sliced<void> {
    const { keys, bounds, arena } = this;
    const order = yield* this.sortHeld();
    this.clear(new BsonWriter(1024));
    for (const index of order) {
      this.hold(keys[index], arena.bytes.subarray(bounds[index], bounds[index + 1]));
      if (shouldPause()) yield;
    }
  }

  private *spill(): Sliced<void> {
    requireDiskUse(this.options, "Sort");
    this.spilled = true;
    this.file ??= new SpillFile(this.options.disk);
    const { file, keys, bounds, arena } = this;
    const { pending } = file;
    const start = file.size;
    for (const index of yield* this.sortHeld()) {
      const key = keys[index];
      pending.int32(key.length);
      pending.int32(bounds[index + 1] - bounds[index]);
      pending.reserve(key.length);
      pending.length += pending.bytes.write(key, pending.length, "latin1");
      pending.raw(arena.bytes.subarray(bounds[index], bounds[index + 1]));
      file.flushIfFull();
      if (shouldPause()) yield;
    }
    this.runs.push(new Run(file, start, file.size));
    this.clear(this.isCrowded ? new BsonWriter(1024) : arena);
  }
}
