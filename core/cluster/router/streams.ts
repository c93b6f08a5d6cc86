// Results on their way from the shards to a cursor, as bytes. Whoever opens a stream closes it; twice is harmless.
import {
  type Batch,
  compacted,
  cutBatch,
  decodeBatch,
  ELEMENT_OVERHEAD_BYTES,
  EMPTY_BATCH,
  joinBatches,
  replyBytesOf,
} from "../../base/batch.ts";
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { fail } from "../../base/errors.ts";
import type { Key } from "../../base/keys.ts";
import { andThen, type MaybePromise, release, repeat } from "../../base/pace.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import type { Source } from "../../query/pipeline/environment.ts";
import type { Shard, ShardRequest } from "../../replication/shard.ts";
import type { CursorBatch, CursorHolder } from "../../shard/messages.ts";
import type { Operation } from "./operation.ts";

/** A batch size that only the limit on bytes ends. */
export const ANY_SIZE = 2 ** 31 - 1;
/** Where several shards answer, the router holds a batch of each while the cursor is idle. So those are small. */
export const SHARD_BATCH_BYTES = 256 * 1024;
/** So much is merged, encoded or decoded between two looks at the time. */
const SLICE_BYTES = 256 * 1024;
/** How many documents a pipeline on the router takes from the shards at once. */
export const SOURCE_BATCH_SIZE = 4096;

export abstract class Stream {
  /** Whether `pull` has nothing more to give. */
  protected ended = false;
  protected buffer: Batch = EMPTY_BATCH;
  /** Set by a `pull` that stopped for lack of room, so that nothing is fetched only to wait here. */
  protected isFull = false;

  get done(): boolean {
    return this.ended && this.buffer.count === 0;
  }

  /**
   * Up to `size` documents, which take at most `maxBytes` in a reply. Unless it tails, it is empty only at the end, or
   * for a size of 0.
   */
  next(size: number, _awaitMs?: number, maxBytes = MAX_DOCUMENT_BYTES): MaybePromise<Batch> {
    if (this.ended || this.buffer.count >= size) return this.take(size, maxBytes);
    const parts = this.buffer.count > 0 ? [this.buffer] : [];
    let count = this.buffer.count;
    let room = maxBytes - replyBytesOf(this.buffer);
    const filled = repeat(() => {
      if (this.ended || count >= size || room <= 0 || (this.isFull && count > 0)) return false;
      return andThen(this.pull(size - count, room), (batch) => {
        if (batch.count > 0) parts.push(batch);
        count += batch.count;
        room -= replyBytesOf(batch);
        return true;
      });
    });
    return andThen(filled, () => {
      this.buffer = joinBatches(parts);
      return this.take(size, maxBytes);
    });
  }

  /** More fields for the reply that holds the latest batch. */
  cursorFields(): Doc | undefined {
    return undefined;
  }

  abstract close(): void;

  /** Some more documents, about as many as are wanted and as fit in `room` bytes. There may be none. */
  protected abstract pull(wanted: number, room: number): MaybePromise<Batch>;

  private take(size: number, maxBytes: number): Batch {
    const [head, rest] = cutBatch(this.buffer, size, maxBytes, ELEMENT_OVERHEAD_BYTES);
    this.buffer = compacted(rest);
    this.isFull = false;
    return head;
  }
}

/** Documents that are all at hand. */
export class BatchStream extends Stream {
  constructor(batch: Batch) {
    super();
    this.buffer = batch;
    this.ended = true;
  }

  close(): void {}

  protected pull(): Batch {
    return EMPTY_BATCH;
  }
}

/** A cursor on one shard. It keeps the shard's latest batch only until that is taken. */
export class ShardCursor {
  private readonly holder: CursorHolder | undefined;
  private closed = false;

  constructor(
    private readonly operation: Operation,
    private readonly shard: Shard,
    private latest: CursorBatch,
  ) {
    this.holder = latest.holder;
  }

  get exhausted(): boolean {
    return this.latest.cursorId === 0;
  }

  take(): CursorBatch {
    const { latest } = this;
    this.latest = { cursorId: latest.cursorId, batch: EMPTY_BATCH };
    return latest;
  }

  fetch(batchSize: number, batchBytes?: number, awaitMs?: number): MaybePromise<CursorBatch> {
    const { operation, shard } = this;
    const { cursorId } = this.latest;
    const request: ShardRequest<"getMore"> = {
      kind: "getMore",
      cursorId,
      holder: this.holder,
      batchSize,
      batchBytes,
      awaitMs,
      operationId: operation.involve(shard),
      maxTimeMs: operation.remainingMs(),
    };
    return andThen(shard.send(request), (result) => {
      this.latest = result;
      return this.take();
    });
  }

  close(): void {
    if (!this.exhausted && !this.closed)
      release(() => this.shard.send({ kind: "killCursor", cursorId: this.latest.cursorId }));
    this.closed = true;
  }
}

/** The shards' results in no particular order. */
export class UnorderedStream extends Stream {
  private open: readonly ShardCursor[];

  constructor(cursors: readonly ShardCursor[]) {
    super();
    this.buffer = joinBatches(cursors.map((cursor) => cursor.take().batch));
    this.isFull = cursors.length === 1;
    this.open = cursors.filter((cursor) => !cursor.exhausted);
    this.ended = this.open.length === 0;
  }

  close(): void {
    for (const cursor of this.open) cursor.close();
  }

  protected pull(wanted: number, room: number): MaybePromise<Batch> {
    const [cursor] = this.open;
    return andThen(cursor.fetch(wanted, room), ({ batch }) => {
      this.isFull = !cursor.exhausted;
      if (cursor.exhausted) this.open = this.open.slice(1);
      this.ended = this.open.length === 0;
      return batch;
    });
  }
}

/** A tailable cursor. Each batch is what the shard has now or, with `awaitsData`, what it gets in time. */
export class TailStream extends Stream {
  private isFirst = true;

  constructor(
    private readonly cursor: ShardCursor,
    private readonly awaitsData: boolean,
  ) {
    super();
  }

  override next(size: number, awaitMs?: number): MaybePromise<Batch> {
    const { cursor, isFirst } = this;
    this.isFirst = false;
    return andThen(isFirst ? cursor.take().batch : this.pull(size, MAX_DOCUMENT_BYTES, awaitMs), (batch) => {
      this.ended = cursor.exhausted;
      return batch;
    });
  }

  close(): void {
    this.cursor.close();
  }

  protected pull(wanted: number, room: number, awaitMs?: number): MaybePromise<Batch> {
    return andThen(this.cursor.fetch(wanted, room, this.awaitsData ? awaitMs : undefined), ({ batch }) => batch);
  }
}

/** How far a merge has come in a cursor's latest batch. */
interface Lane {
  readonly cursor: ShardCursor;
  bytes: Buffer;
  keys: readonly Key[];
  index: number;
  offset: number;
}

/** Merges sorted results by their sort keys. Of equal keys, the earlier shard's goes first. */
export class SortedStream extends Stream {
  private lanes: Lane[];

  constructor(
    cursors: readonly ShardCursor[],
    private readonly keysOf: (result: CursorBatch) => readonly Key[],
  ) {
    super();
    this.lanes = cursors.map((cursor) => this.laneOf(cursor, cursor.take()));
    this.dropFinishedLanes();
  }

  close(): void {
    for (const { cursor } of this.lanes) cursor.close();
  }

  private laneOf(cursor: ShardCursor, result: CursorBatch): Lane {
    return { cursor, bytes: compacted(result.batch).bytes, keys: this.keysOf(result), index: 0, offset: 0 };
  }

  protected pull(wanted: number, room: number): MaybePromise<Batch> {
    const empty = this.lanes.find((lane) => lane.index === lane.keys.length);
    if (!empty) return this.merge(wanted, Math.min(room, SLICE_BYTES));
    return andThen(empty.cursor.fetch(Math.min(wanted, SOURCE_BATCH_SIZE), SHARD_BATCH_BYTES), (result) => {
      Object.assign(empty, this.laneOf(empty.cursor, result));
      this.dropFinishedLanes();
      return EMPTY_BATCH;
    });
  }

  /** It stops when a lane runs dry, since that shard's next key is unknown. */
  private merge(wanted: number, room: number): Batch {
    const { lanes } = this;
    const writer = new BsonWriter(1024);
    let count = 0;
    for (let dry = false; !dry && count < wanted && writer.length + count * ELEMENT_OVERHEAD_BYTES < room; count++) {
      let lowest = lanes[0];
      for (let i = 1; i < lanes.length; i++) {
        if (lanes[i].keys[lanes[i].index] < lowest.keys[lowest.index]) lowest = lanes[i];
      }
      const { bytes } = lowest;
      const end = lowest.offset + readInt32(bytes, lowest.offset);
      writer.raw(bytes.subarray(lowest.offset, end));
      lowest.offset = end;
      dry = ++lowest.index === lowest.keys.length;
    }
    this.dropFinishedLanes();
    return { bytes: writer.view(), count };
  }

  private dropFinishedLanes(): void {
    this.lanes = this.lanes.filter((lane) => lane.index < lane.keys.length || !lane.cursor.exhausted);
    this.ended = this.lanes.length === 0;
  }
}

/** Skip and limit. */
export class PageStream extends Stream {
  constructor(
    private readonly input: Stream,
    private skip: number,
    private limit: number,
  ) {
    super();
  }

  close(): void {
    this.input.close();
  }

  protected pull(wanted: number, room: number): MaybePromise<Batch> {
    const skipping = this.skip > 0;
    const size = skipping ? Math.min(this.skip, ANY_SIZE) : Math.min(wanted, this.limit);
    return andThen(this.input.next(size, undefined, room), (batch) => {
      if (skipping) this.skip -= batch.count;
      else this.limit -= batch.count;
      this.ended = this.limit === 0 || this.input.done;
      this.isFull = !skipping;
      return skipping ? EMPTY_BATCH : batch;
    });
  }
}

/** The output of a pipeline that runs on the router. */
export class SourceStream extends Stream {
  /** What the source has given and is not encoded yet, with the next document last. */
  private documents: Doc[] = [];

  constructor(private readonly source: Source) {
    super();
  }

  close(): void {
    release(() => this.source.close());
  }

  protected pull(): MaybePromise<Batch> {
    if (this.documents.length > 0) return this.encodeSome();
    return andThen(this.source.next(), (documents) => {
      this.ended = !documents;
      this.documents = documents?.toReversed() ?? [];
      return this.encodeSome();
    });
  }

  private encodeSome(): Batch {
    const writer = new BsonWriter(1024);
    let count = 0;
    for (; this.documents.length > 0 && writer.length < SLICE_BYTES; count++) {
      const start = writer.length;
      writer.document(this.documents.pop() as Doc);
      const size = writer.length - start;
      if (size > MAX_DOCUMENT_BYTES) {
        fail("BSONObjectTooLarge", `A result of ${size} bytes is larger than the limit of ${MAX_DOCUMENT_BYTES}`);
      }
    }
    return { bytes: writer.view(), count };
  }
}

export function sourceOfStream(stream: Stream): Source {
  return {
    next: () =>
      andThen(stream.next(SOURCE_BATCH_SIZE, undefined, SLICE_BYTES), (batch) =>
        batch.count > 0 ? decodeBatch(batch) : undefined,
      ),
    close: () => stream.close(),
  };
}
