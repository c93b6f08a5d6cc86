// The one protocol by which documents flow through a shard's query, a pipeline and the router: a `RowSource` gives
// batches of `Rows`. A batch keeps its documents in the form that its maker had, and converts only when it is asked to.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { type Batch, cutBatch, decodeBatch, ELEMENT_OVERHEAD_BYTES, EMPTY_BATCH } from "../../base/batch.ts";
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import type { Key } from "../../base/keys.ts";
import { lazy } from "../../base/lazy.ts";
import type { MaybePromise } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { attachMetadata, type Metadata, metadataOf } from "../annotations.ts";

/** An iterator over batches. One `next` runs at a time. Whoever opens a source closes it, and twice is harmless. */
export interface RowSource {
  /** Whether nothing is left, after which `next` must not be called. A source may learn this late. */
  readonly isDone: boolean;
  /** Whether a reply should end with the last batch, because nothing more is there yet or would fit in it. */
  readonly shouldFlush?: boolean;
  /**
   * Does a slice of work. The caller can use `wanted` rows, of `roomBytes` in all. These are hints: the batch may be
   * larger, and it may be empty, which is a time to let the event loop turn.
   */
  next(wanted: number, roomBytes: number): MaybePromise<Rows>;
  /**
   * Promises that the reader keeps no part of a batch's bytes once it asks for the next. The source may then write them
   * all into the same memory, since fresh memory costs more than most stages do.
   */
  allowReuse?(): void;
  close(): MaybePromise<void>;
}

/** A batch of documents. Neither it nor its documents may be changed. */
export interface Rows {
  readonly count: number;
  /** One for each row, or none if the rows are in no order that a merge needs. */
  readonly sortKeys: readonly Key[];
  /** Returns the documents with their metadata, and with at least these top-level fields. */
  documents(fields?: ReadonlySet<string>): Doc[];
  /** Returns the leading rows as BSON. It encodes at least one, and none once it has written `maxBytes`. */
  encoded(maxBytes?: number): EncodedRows;
  /** Returns the first `count` rows, and the others. */
  cut(count: number): [Rows, Rows];
}

/** An operator that copies or encodes rows does about this much between two looks at the time. */
export const SLICE_BYTES = 256 * 1024;

/** Preparing to work on bytes, which may generate code, costs about as much as decoding this many rows. */
const ENOUGH_ROWS = 64;
/** A large row counts once for each of these. */
const ROW_BYTES = 1024;

/** Within an `attempt`, writes what becomes of the document that starts at `at`. Writing nothing drops it. */
export type BytesChange = (writer: BsonWriter, bytes: Buffer, at: number) => void;

export const copyDocument: BytesChange = (writer, bytes, at) => writer.copy(bytes, at, at + readInt32(bytes, at));

/** Is told the size of each batch, and returns something once that is worth making. */
export type WhenWorthIt<T> = (rowCount: number, byteCount: number) => T | undefined;

export function afterEnoughRows<T>(prepare: () => T | undefined, enoughRows = ENOUGH_ROWS): WhenWorthIt<T> {
  const prepared = lazy(prepare);
  let seen = 0;
  return (rowCount, byteCount) => {
    seen += Math.max(rowCount, byteCount / ROW_BYTES);
    return seen < enoughRows ? undefined : prepared();
  };
}

const NONE: readonly never[] = [];

/** Rows as BSON. Each list has an entry for every row, or is empty. */
export class EncodedRows implements Rows, Batch {
  constructor(
    readonly bytes: Buffer,
    readonly count: number,
    readonly recordKeys: readonly RecordKey[] = NONE,
    readonly sortKeys: readonly Key[] = NONE,
    readonly metadata: readonly (Metadata | undefined)[] = NONE,
    /** If it is set, no reader needs any other top-level field. */
    readonly fields?: ReadonlySet<string>,
  ) {}

  documents(fields = this.fields): Doc[] {
    const documents = decodeBatch(this, fields);
    for (let i = 0; i < this.metadata.length; i++) attachMetadata(documents[i], this.metadata[i]);
    return documents;
  }

  encoded(): EncodedRows {
    return this;
  }

  /** With `roomBytes`, the first part also ends before the first row but one that would not fit in a reply. */
  cut(count: number, roomBytes?: number): [EncodedRows, EncodedRows] {
    const [head, rest] = cutBatch(this, count, roomBytes, ELEMENT_OVERHEAD_BYTES);
    return rest.count === 0 ? [this, NO_ROWS] : [this.part(head, 0), this.part(rest, head.count)];
  }

  /** Returns the same rows, copied if they would keep a much larger buffer alive while a cursor is idle. */
  compacted(): EncodedRows {
    const { bytes, count } = this;
    if (bytes.buffer.byteLength <= 2 * bytes.length + Buffer.poolSize) return this;
    return new EncodedRows(Buffer.from(bytes), count, this.recordKeys, this.sortKeys, this.metadata);
  }

  private part({ bytes, count }: Batch, start: number): EncodedRows {
    const within = <T>(list: readonly T[]): readonly T[] => list.slice(start, start + count);
    return new EncodedRows(
      bytes,
      count,
      within(this.recordKeys),
      within(this.sortKeys),
      within(this.metadata),
      this.fields,
    );
  }
}

export const NO_ROWS = new EncodedRows(EMPTY_BATCH.bytes, 0);

/** Rows as decoded documents, each of which holds its own metadata. */
export class DecodedRows implements Rows {
  readonly count: number;

  constructor(
    private readonly list: Doc[],
    readonly sortKeys: readonly Key[] = NONE,
  ) {
    this.count = list.length;
  }

  documents(): Doc[] {
    return this.list;
  }

  /** Documents may share a large value, so rows that are small in memory can encode to any size. */
  encoded(maxBytes = Infinity): EncodedRows {
    const builder = new RowsBuilder();
    for (let i = 0; i < this.count && builder.writer.length < maxBytes; i++) {
      builder.writer.document(this.list[i]);
      builder.endRow(undefined, this.sortKeys[i], metadataOf(this.list[i]));
    }
    return builder.finish();
  }

  cut(count: number): [Rows, Rows] {
    const { list, sortKeys } = this;
    if (count >= this.count) return [this, NO_ROWS];
    return [
      new DecodedRows(list.slice(0, count), sortKeys.slice(0, count)),
      new DecodedRows(list.slice(count), sortKeys.slice(count)),
    ];
  }
}

/** Makes a batch row by row: write a document with `writer`, then call `endRow`. */
export class RowsBuilder {
  count = 0;
  private readonly recordKeys: RecordKey[] = [];
  private readonly sortKeys: Key[] = [];
  private readonly metadata: (Metadata | undefined)[] = [];

  constructor(readonly writer = new BsonWriter(1024)) {}

  /** Whether the batch is as large as a caller wants, or as one slice of work should make it. */
  isFull(wanted: number, roomBytes: number): boolean {
    const replyBytes = this.writer.length + this.count * ELEMENT_OVERHEAD_BYTES;
    return this.count >= wanted || replyBytes >= Math.min(roomBytes, SLICE_BYTES);
  }

  endRow(recordKey: RecordKey | undefined, sortKey: Key | undefined, metadata?: Metadata): void {
    if (recordKey !== undefined) this.recordKeys.push(recordKey);
    if (sortKey !== undefined) this.sortKeys.push(sortKey);
    if (metadata !== undefined) this.metadata[this.count] = metadata;
    this.count++;
  }

  /** Adds a row of another batch, given its document's bytes. */
  copyRow(from: EncodedRows, index: number, bytes: Uint8Array): void {
    this.writer.raw(bytes);
    this.endRow(from.recordKeys[index], from.sortKeys[index], from.metadata[index]);
  }

  finish(): EncodedRows {
    if (this.metadata.length > 0) this.metadata.length = this.count;
    return new EncodedRows(this.writer.view(), this.count, this.recordKeys, this.sortKeys, this.metadata);
  }
}
