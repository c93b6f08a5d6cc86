// The operators that do not look into documents. Each serves a shard's query, a pipeline and the router alike.

import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { assert } from "../../base/errors.ts";
import type { Key } from "../../base/keys.ts";
import { andThen, type MaybePromise, release } from "../../base/pace.ts";
import type { Sliced } from "../slicing.ts";
import { EncodedRows, NO_ROWS, type RowSource, type Rows, RowsBuilder, SLICE_BYTES } from "./rows.ts";

/** Reads from a source that never waits and gives BSON, as the sources of a shard's query do. */
export function readNow(source: RowSource, wanted: number, roomBytes = Infinity): EncodedRows {
  const rows = source.next(wanted, roomBytes);
  assert(rows instanceof EncodedRows, "a query gives BSON without waiting");
  return rows;
}

/** Gives rows that are all at hand. */
export class ListSource implements RowSource {
  constructor(private rows: Rows) {}

  get isDone(): boolean {
    return this.rows.count === 0;
  }

  next(): Rows {
    const { rows } = this;
    this.close();
    return rows;
  }

  close(): void {
    this.rows = NO_ROWS;
  }
}

/** A source that may need several slices for one batch. It gives an empty batch at each pause. */
export abstract class SlicedSource implements RowSource {
  /** Whether `read` would find nothing more. */
  protected abstract readonly isExhausted: boolean;
  private steps: Sliced<Rows> | undefined;

  get isDone(): boolean {
    return this.steps === undefined && this.isExhausted;
  }

  next(wanted: number, roomBytes: number): Rows {
    const work = this.steps ?? this.read(wanted, roomBytes);
    if ("count" in work) return work;
    const step = work.next();
    this.steps = step.done ? undefined : work;
    return step.done ? step.value : NO_ROWS;
  }

  abstract close(): void;

  /** Returns the next batch, or the steps that make it. */
  protected abstract read(wanted: number, roomBytes: number): Rows | Sliced<Rows>;
}

/** Changes each batch of one input. */
export abstract class Transform implements RowSource {
  constructor(protected readonly input: RowSource) {}

  get isDone(): boolean {
    return this.input.isDone;
  }

  next(wanted: number, roomBytes: number): MaybePromise<Rows> {
    const rows = this.input.next(wanted, roomBytes);
    return rows instanceof Promise ? rows.then((arrived) => this.change(arrived)) : this.change(rows);
  }

  close(): MaybePromise<void> {
    return this.input.close();
  }

  protected abstract change(rows: Rows): Rows;
}

/** Skips, and then limits. */
export class PageSource extends Transform {
  shouldFlush = false;

  constructor(
    input: RowSource,
    private toSkip: number,
    private left: number,
  ) {
    super(input);
  }

  override get isDone(): boolean {
    return this.left === 0 || this.input.isDone;
  }

  override next(wanted: number, roomBytes: number): MaybePromise<Rows> {
    return super.next(this.toSkip + Math.min(wanted, this.left), roomBytes);
  }

  protected change(rows: Rows): Rows {
    // Skipped rows have used up room that the reply still has.
    this.shouldFlush = this.toSkip === 0 && this.input.shouldFlush === true;
    const rest = this.toSkip > 0 ? rows.cut(this.toSkip)[1] : rows;
    const kept = rest.count > this.left ? rest.cut(this.left)[0] : rest;
    this.toSkip -= rows.count - rest.count;
    this.left -= kept.count;
    return kept;
  }
}

function closeAll(sources: readonly RowSource[]): void {
  for (const source of sources) release(() => source.close());
}

/** Gives all of its first input, then all of the second, and so on. */
export class ConcatSource implements RowSource {
  private current: RowSource | undefined;

  constructor(private readonly inputs: readonly RowSource[]) {}

  get isDone(): boolean {
    return this.inputs.every((input) => input.isDone);
  }

  get shouldFlush(): boolean {
    return this.current?.shouldFlush === true;
  }

  next(wanted: number, roomBytes: number): MaybePromise<Rows> {
    this.current = this.inputs.find((input) => !input.isDone);
    return this.current?.next(wanted, roomBytes) ?? NO_ROWS;
  }

  close(): void {
    closeAll(this.inputs);
  }
}

/** How far a merge has come in one of its inputs. */
interface MergeInput {
  readonly source: RowSource;
  /** Its place among the inputs. */
  readonly rank: number;
  rows: EncodedRows;
  /** The merge's `writeCount` when `rows` were read. */
  readAt: number;
  /** The next row's position in `rows`, and its offset in their bytes. */
  index: number;
  offset: number;
}

/** A merge asks an input for twice as many rows as it gave last, so that a small limit reads little of each. */
const MIN_READ_AHEAD = 2;
const MAX_READ_AHEAD = 4096;
const SPARE_BYTES = 1024;

/**
 * Merges inputs that are each in the order of their sort keys. Of equal keys, the earlier input's goes first. A record
 * that several inputs have is given once.
 */
export class MergeSource implements RowSource {
  /** Whether there has been a write since some of the last batch's rows were read. */
  mayBeStale = false;
  /** The inputs that have a row at hand, with the lowest last. */
  private readonly ready: MergeInput[] = [];
  /** The inputs that must be read before anything more is given, since their next keys are unknown. */
  private readonly empty: MergeInput[];
  /** A record has the same sort key in every input, so only the records of the latest key are remembered. */
  private readonly given = new Set<RecordKey>();
  private lastKey: Key | undefined;
  /** The next batch gets this much memory and some to spare, since growing to that size would copy it again. */
  private lastBatchBytes = 0;

  /** `writeCount` rises with every write to the data that the inputs read. */
  constructor(
    private readonly sources: readonly RowSource[],
    private readonly writeCount: () => number = () => 0,
  ) {
    const inputs = sources.map((source, rank) => ({ source, rank, rows: NO_ROWS, readAt: 0, index: 0, offset: 0 }));
    this.empty = inputs.filter(({ source }) => !source.isDone).reverse();
  }

  get isDone(): boolean {
    return this.ready.length + this.empty.length === 0;
  }

  next(wanted: number, roomBytes: number): MaybePromise<Rows> {
    const builder = new RowsBuilder(new BsonWriter(this.lastBatchBytes + SPARE_BYTES));
    const writeCount = this.writeCount();
    this.mayBeStale = false;
    while (!this.isDone && !builder.isFull(wanted, roomBytes)) {
      if (this.empty.length === 0) {
        this.takeLowest(builder, writeCount);
        continue;
      }
      const goesOn = this.refill(wanted);
      if (goesOn !== true) return andThen(goesOn, () => builder.finish());
    }
    this.lastBatchBytes = Math.min(builder.writer.length, SLICE_BYTES);
    return builder.finish();
  }

  close(): void {
    closeAll(this.sources);
  }

  /** Returns false if the input did a slice of work and found nothing, which is a time to pause. */
  private refill(wanted: number): MaybePromise<boolean> {
    const input = this.empty.pop() as MergeInput;
    const count = Math.min(Math.max(2 * input.rows.count, MIN_READ_AHEAD), MAX_READ_AHEAD, wanted);
    return andThen(input.source.next(count, SLICE_BYTES), (rows) => {
      assert(rows.sortKeys.length === rows.count, "the inputs of a merge give sort keys");
      input.rows = rows.encoded().compacted();
      input.readAt = this.writeCount();
      input.index = input.offset = 0;
      this.enqueue(input);
      return rows.count > 0 || input.source.isDone;
    });
  }

  private takeLowest(builder: RowsBuilder, writeCount: number): void {
    const input = this.ready.pop() as MergeInput;
    const { rows, index, offset } = input;
    input.index++;
    input.offset += readInt32(rows.bytes, offset);
    if (rows.recordKeys.length === 0 || this.isNew(rows.recordKeys[index], rows.sortKeys[index])) {
      this.mayBeStale ||= input.readAt !== writeCount;
      builder.writer.copy(rows.bytes, offset, input.offset);
      builder.endRow(rows.recordKeys[index], rows.sortKeys[index], rows.metadata[index]);
    }
    this.enqueue(input);
  }

  private isNew(recordKey: RecordKey, sortKey: Key): boolean {
    if (sortKey !== this.lastKey) this.given.clear();
    this.lastKey = sortKey;
    return this.given.size < this.given.add(recordKey).size;
  }

  private enqueue(input: MergeInput): void {
    if (input.index === input.rows.count) {
      if (!input.source.isDone) this.empty.push(input);
      return;
    }
    const { ready } = this;
    let at = ready.length;
    for (; at > 0 && precedes(ready[at - 1], input); at--) ready[at] = ready[at - 1];
    ready[at] = input;
  }
}

function precedes(left: MergeInput, right: MergeInput): boolean {
  const leftKey = left.rows.sortKeys[left.index];
  const rightKey = right.rows.sortKeys[right.index];
  return left.rank < right.rank ? leftKey <= rightKey : leftKey < rightKey;
}
