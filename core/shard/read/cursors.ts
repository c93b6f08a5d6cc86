// A member's cursors: readers that are drained a batch at a time.
import { compacted, ELEMENT_OVERHEAD_BYTES, EMPTY_BATCH, joinBatches, replyBytesOf } from "../../base/batch.ts";
import { startDelay } from "../../base/clock.ts";
import { readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import type { Context } from "../context.ts";
import type { Job, Steps } from "../job.ts";
import type { BatchLimits, CursorBatch, CursorInfo, FindRequest, GetMoreRequest } from "../messages.ts";
import { openReader } from "./find.ts";
import { Query } from "./query.ts";
import { cutFound, type Found, NOTHING, PageReader, type Reader } from "./reader.ts";
import { stillMatching } from "./recheck.ts";
import { ScanReader } from "./scan-reader.ts";
import { Shaping } from "./shaping.ts";

/** A stage's output may pass the limit for stored documents by this much. */
const SPARE_BYTES = 16 * 1024;
const NATURAL_ORDER = new Map([["$natural", 1]]);

interface Cursor {
  readonly query: Query;
  readonly reader: Reader;
  /** Set for a tailable cursor. */
  readonly tail?: ScanReader;
  readonly withSortKeys?: boolean;
  /** What was read beyond the last batch. */
  held: Found;
  /** The query's `writeCount` at the end of that batch. */
  heldAt?: number;
  /** The room that a document of the last read took, by which the next read asks for no more than will fit. */
  averageBytes: number;
  id: number;
}

export class Cursors {
  private readonly open = new Map<number, Cursor>();

  /** `nextId` gives ids that no other member of the shard uses. */
  constructor(private readonly nextId: () => number) {}

  list(): CursorInfo[] {
    return Array.from(this.open, ([cursorId, { query }]) => ({ cursorId, ns: query.ns }));
  }

  /** Also those that have read all that they need, and are closed. */
  queries(): Query[] {
    return Array.from(this.open.values(), ({ query }) => query);
  }

  has(cursorId: number): boolean {
    return this.open.has(cursorId);
  }

  find(context: Context, request: FindRequest): Steps<CursorBatch> {
    const { tailable, withSortKeys } = request;
    const query = new Query(context, tailable ? { ...request, hint: NATURAL_ORDER } : request);
    if (!tailable || !query.collection)
      return this.start(query, () => openReader(query, request), request, withSortKeys);
    if (!query.collection.capped || query.sort) {
      query.close();
      fail(
        "BadValue",
        query.sort
          ? "cannot use tailable option with a sort other than {$natural: 1}"
          : "tailable cursor requested on non capped collection",
      );
    }
    const tail = new ScanReader(query, new Shaping(query, request), { skip: request.skip, tails: true });
    const reader = new PageReader(tail, 0, request.limit || Infinity);
    return this.nextBatch({ query, reader, tail, held: NOTHING, averageBytes: 0, id: 0 }, request, 0);
  }

  /** The first batch of a reader. */
  start(query: Query, openIt: () => Reader, limits: BatchLimits, withSortKeys?: boolean): Steps<CursorBatch> {
    query.guardsPosition = true;
    try {
      return this.nextBatch(
        { query, reader: openIt(), withSortKeys, held: NOTHING, averageBytes: 0, id: 0 },
        limits,
        0,
      );
    } catch (error) {
      query.close();
      throw error;
    }
  }

  getMore(job: Job, request: GetMoreRequest): Steps<CursorBatch> {
    const { cursorId, awaitMs = 0 } = request;
    const cursor = this.open.get(cursorId) ?? fail("CursorNotFound", `cursor id ${cursorId} not found`);
    cursor.query.context.job = job;
    return this.nextBatch(cursor, request, awaitMs);
  }

  kill(cursorId: number): void {
    this.open.get(cursorId)?.reader.close();
    this.open.delete(cursorId);
  }

  killAll(): void {
    for (const cursorId of this.open.keys()) this.kill(cursorId);
  }

  private *nextBatch(cursor: Cursor, limits: BatchLimits, awaitMs: number): Steps<CursorBatch> {
    let staysOpen = false;
    try {
      // What it has read ahead or sorted would otherwise hide that it must end.
      cursor.query.beforeResuming?.();
      if (mayBeStale(cursor)) cursor.held = yield* stillMatching(cursor.query, cursor.held);
      let parts = yield* gather(cursor, limits);
      const untilMs = awaitMs > 0 ? cursor.query.context.member.clock.now() + awaitMs : 0;
      while (parts.length === 0 && cursor.tail?.isAtEnd && (yield* awaitInsert(cursor.query, untilMs))) {
        parts = yield* gather(cursor, limits);
      }
      staysOpen = cursor.held.count > 0 || !cursor.reader.isDone;
      cursor.held = compacted(cursor.held);
      cursor.heldAt = cursor.query.writeCount;
      if (staysOpen) cursor.query.noteWork();
      if (staysOpen && cursor.id === 0) {
        cursor.id = this.nextId();
        this.open.set(cursor.id, cursor);
      }
      const sortKeys = cursor.withSortKeys ? parts.flatMap((part) => part.sortKeys) : undefined;
      const { bytes, count } = parts.length === 0 ? EMPTY_BATCH : joinBatches(parts);
      return { cursorId: staysOpen ? cursor.id : 0, batch: { bytes, count }, sortKeys };
    } finally {
      if (!staysOpen) {
        cursor.reader.close();
        this.open.delete(cursor.id);
      }
    }
  }
}

/** The output of a sort or of a pipeline's stages stays as it was read. */
function mayBeStale({ held, heldAt, query }: Cursor): boolean {
  return held.recordIds.length > 0 && query.plan.sorted && heldAt !== query.writeCount;
}

function* gather(cursor: Cursor, { batchSize, batchBytes = MAX_DOCUMENT_BYTES }: BatchLimits): Steps<Found[]> {
  const { reader, tail } = cursor;
  const parts: Found[] = [];
  let countLeft = batchSize;
  let bytesLeft = batchBytes;
  tail?.checkPosition();
  for (let reads = 0; countLeft > 0 && bytesLeft > 0; ) {
    if (cursor.held.count === 0) {
      if (reader.isDone || (reads > 0 && tail?.isAtEnd)) break;
      if (reads++ > 0) yield;
      const found = reader.read(Math.min(countLeft, Math.max(Math.floor(bytesLeft / cursor.averageBytes), 1)));
      cursor.held = found instanceof Promise ? ((yield found) as Found) : found;
      if (cursor.held.count > 0) cursor.averageBytes = replyBytesOf(cursor.held) / cursor.held.count;
      continue;
    }
    const firstSize = readInt32(cursor.held.bytes, 0);
    if (firstSize > MAX_DOCUMENT_BYTES + SPARE_BYTES) {
      fail("BSONObjectTooLarge", `A result of ${firstSize} bytes exceeds the limit of ${MAX_DOCUMENT_BYTES}`);
    }
    if (firstSize + ELEMENT_OVERHEAD_BYTES > bytesLeft && parts.length > 0) break;
    const [part, rest] = cutFound(cursor.held, countLeft, bytesLeft);
    parts.push(part);
    cursor.held = rest;
    countLeft -= part.count;
    bytesLeft -= replyBytesOf(part);
  }
  return parts;
}

/** False if the time has run out. */
function* awaitInsert(query: Query, untilMs: number): Steps<boolean> {
  const { clock } = query.context.member;
  const { waiters } = query.checkAlive().life;
  if (untilMs <= clock.now()) return false;
  const { ended, wake, cancel } = startDelay(clock, untilMs - clock.now());
  waiters.add(wake);
  try {
    return (yield ended) as boolean;
  } finally {
    cancel();
    waiters.delete(wake);
  }
}
