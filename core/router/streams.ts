// Results on their way from the shards to a cursor, as bytes. Whoever opens a stream closes it; twice is harmless.
import { type Batch, cutBatch, decodeBatch, EMPTY_BATCH, joinBatches } from "../base/batch.ts";
import { readInt32 } from "../base/decode.ts";
import { BsonWriter } from "../base/encode.ts";
import { fail } from "../base/errors.ts";
import type { Key } from "../base/keys.ts";
import { andThen, type MaybePromise, release, repeat } from "../base/pace.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../base/values.ts";
import type { Source } from "../query/pipeline/environment.ts";
import type { Shard } from "../replication/shard.ts";
import type { CursorBatch } from "../shard/messages.ts";
import type { Operation } from "./operation.ts";

/** A batch size that only the limit on bytes ends. */
export const ANY_SIZE = 2 ** 31 - 1;
/** A batch this large is sent as it is: topping it up would mean copying it. */
const ENOUGH_BYTES = MAX_DOCUMENT_BYTES / 2;
/** How many documents a pipeline on the router takes from the shards at once. */
export const SOURCE_BATCH_SIZE = 4096;

export abstract class Stream {
  /** Whether `pull` has nothing more to give. */
  protected ended = false;
  protected buffer: Batch = EMPTY_BATCH;

  get done(): boolean {
    return this.ended && this.buffer.count === 0;
  }

  /** Up to `size` documents and 16 MB. Unless it tails, it is empty only at the end, or for a size of 0. */
  next(size: number, _awaitMs?: number): MaybePromise<Batch> {
    if (this.ended || this.buffer.count >= size) return this.take(size);
    const parts = this.buffer.count > 0 ? [this.buffer] : [];
    let count = this.buffer.count;
    let bytes = this.buffer.bytes.length;
    const filled = repeat(() => {
      if (this.ended || count >= size || bytes >= ENOUGH_BYTES) return false;
      return andThen(this.pull(size - count), (batch) => {
        if (batch.count > 0) parts.push(batch);
        count += batch.count;
        bytes += batch.bytes.length;
        return true;
      });
    });
    return andThen(filled, () => {
      this.buffer = joinBatches(parts);
      return this.take(size);
    });
  }

  /** More fields for the reply that holds the latest batch. */
  cursorFields(): Doc | undefined {
    return undefined;
  }

  abstract close(): void;

  /** Some more documents, about as many as are wanted. There may be none. */
  protected abstract pull(wanted: number): MaybePromise<Batch>;

  private take(size: number): Batch {
    const [head, rest] = cutBatch(this.buffer, size, MAX_DOCUMENT_BYTES);
    this.buffer = rest;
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

/** A cursor on one shard, with the latest batch that it gave. */
export class ShardCursor {
  private closed = false;

  constructor(
    private readonly operation: Operation,
    private readonly shard: Shard,
    public latest: CursorBatch,
  ) {}

  get exhausted(): boolean {
    return this.latest.cursorId === 0;
  }

  fetch(batchSize: number, awaitMs?: number): MaybePromise<Batch> {
    const { operation, shard } = this;
    const { cursorId } = this.latest;
    const request = {
      cursorId,
      batchSize,
      awaitMs,
      operationId: operation.involve(shard),
      maxTimeMs: operation.remainingMs(),
    };
    return andThen(shard.getMore(request), (result) => {
      this.latest = result;
      return result.batch;
    });
  }

  close(): void {
    if (!this.exhausted && !this.closed) release(() => this.shard.killCursor(this.latest.cursorId));
    this.closed = true;
  }
}

/** The shards' results in no particular order. */
export class UnorderedStream extends Stream {
  private open: readonly ShardCursor[];

  constructor(cursors: readonly ShardCursor[]) {
    super();
    this.buffer =
      cursors.length === 1 ? cursors[0].latest.batch : joinBatches(cursors.map(({ latest }) => latest.batch));
    this.open = cursors.filter((cursor) => !cursor.exhausted);
    this.ended = this.open.length === 0;
  }

  close(): void {
    for (const cursor of this.open) cursor.close();
  }

  protected pull(wanted: number): MaybePromise<Batch> {
    const [cursor] = this.open;
    return andThen(cursor.fetch(wanted), (batch) => {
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
    return andThen(isFirst ? cursor.latest.batch : this.pull(size, awaitMs), (batch) => {
      this.ended = cursor.exhausted;
      return batch;
    });
  }

  close(): void {
    this.cursor.close();
  }

  protected pull(wanted: number, awaitMs?: number): MaybePromise<Batch> {
    return this.cursor.fetch(wanted, this.awaitsData ? awaitMs : undefined);
  }
}

/** How far a merge has come in a cursor's latest batch. */
interface Lane {
  readonly cursor: ShardCursor;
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
    this.lanes = cursors.map((cursor) => ({ cursor, keys: keysOf(cursor.latest), index: 0, offset: 0 }));
    this.dropFinishedLanes();
  }

  close(): void {
    for (const { cursor } of this.lanes) cursor.close();
  }

  protected pull(wanted: number): MaybePromise<Batch> {
    const empty = this.lanes.find((lane) => lane.index === lane.keys.length);
    if (!empty) return this.merge(wanted);
    return andThen(empty.cursor.fetch(Math.min(wanted, SOURCE_BATCH_SIZE)), () => {
      empty.keys = this.keysOf(empty.cursor.latest);
      empty.index = 0;
      empty.offset = 0;
      this.dropFinishedLanes();
      return EMPTY_BATCH;
    });
  }

  /** It stops when a lane runs dry, since that shard's next key is unknown. */
  private merge(wanted: number): Batch {
    const { lanes } = this;
    const writer = new BsonWriter(1024);
    let count = 0;
    for (let dry = false; !dry && count < wanted && writer.length < ENOUGH_BYTES; count++) {
      let lowest = lanes[0];
      for (let i = 1; i < lanes.length; i++) {
        if (lanes[i].keys[lanes[i].index] < lowest.keys[lowest.index]) lowest = lanes[i];
      }
      const { bytes } = lowest.cursor.latest.batch;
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

  protected pull(wanted: number): MaybePromise<Batch> {
    const skipping = this.skip > 0;
    return andThen(
      this.input.next(Math.min(skipping ? this.skip : wanted, skipping ? ANY_SIZE : this.limit)),
      (batch) => {
        if (skipping) this.skip -= batch.count;
        else this.limit -= batch.count;
        this.ended = this.limit === 0 || this.input.done;
        return skipping ? EMPTY_BATCH : batch;
      },
    );
  }
}

/** The output of a pipeline that runs on the router. */
export class SourceStream extends Stream {
  private documents: Doc[] = [];
  private at = 0;

  constructor(private readonly source: Source) {
    super();
  }

  close(): void {
    release(() => this.source.close());
  }

  protected pull(): MaybePromise<Batch> {
    if (this.at < this.documents.length) return this.encodeSome();
    return andThen(this.source.next(), (documents) => {
      this.ended = !documents;
      this.documents = documents ?? [];
      this.at = 0;
      return this.encodeSome();
    });
  }

  private encodeSome(): Batch {
    const writer = new BsonWriter(1024);
    const first = this.at;
    while (this.at < this.documents.length && writer.length < ENOUGH_BYTES) {
      const start = writer.length;
      writer.document(this.documents[this.at++]);
      const size = writer.length - start;
      if (size > MAX_DOCUMENT_BYTES) {
        fail("BSONObjectTooLarge", `A result of ${size} bytes is larger than the limit of ${MAX_DOCUMENT_BYTES}`);
      }
    }
    return { bytes: writer.view(), count: this.at - first };
  }
}

export function sourceOfStream(stream: Stream): Source {
  return {
    next: () => andThen(stream.next(SOURCE_BATCH_SIZE), (batch) => (batch.count > 0 ? decodeBatch(batch) : undefined)),
    close: () => stream.close(),
  };
}
