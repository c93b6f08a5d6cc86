// A member's cursors: sources that are drained a batch at a time.

import { EMPTY_BATCH } from "../../base/batch.ts";
import { startDelay } from "../../base/clock.ts";
import { fail } from "../../base/errors.ts";
import type { MaybePromise } from "../../base/pace.ts";
import { MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import { PageSource } from "../../query/rows/operators.ts";
import { Pager } from "../../query/rows/pager.ts";
import type { EncodedRows, RowSource } from "../../query/rows/rows.ts";
import type { Context } from "../context.ts";
import { awaited, type Job, type Steps } from "../job.ts";
import type {
  AggregateRequest,
  BatchLimits,
  CursorBatch,
  CursorInfo,
  FindRequest,
  GetMoreRequest,
  ProbeOptions,
} from "../messages.ts";
import { openRows } from "./find.ts";
import { readPoint } from "./point-read.ts";
import { ProbeSource, planProbe } from "./probe.ts";
import { Query } from "./query.ts";
import { stillMatching } from "./recheck.ts";
import { ScanSource } from "./scan-source.ts";
import { Shaping } from "./shaping.ts";

const NATURAL_ORDER = new Map([["$natural", 1]]);

type OpeningRequest = BatchLimits &
  Pick<FindRequest, "withSortKeys"> &
  Pick<AggregateRequest, "mergeSort" | "withMetadata">;

interface Cursor {
  readonly query: Query;
  readonly pager: Pager;
  /** Set for a tailable cursor. */
  readonly tail?: ScanSource;
  readonly withSortKeys?: boolean;
  readonly withMetadata?: boolean;
  /** The query's `writeCount` at the end of the last batch. */
  heldAt?: number;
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

  find(context: Context, request: FindRequest): MaybePromise<CursorBatch> {
    const { tailable, withSortKeys, batchSize, batchBytes } = request;
    if (request.probe) return this.probe(context, request, request.probe);
    const slice = tailable || withSortKeys ? undefined : readPoint(context, request, batchSize, batchBytes);
    if (slice) return { cursorId: 0, batch: { bytes: slice.documents, count: slice.matches } };
    return context.job.run(tailable ? this.tail(context, request) : this.scan(context, request));
  }

  private scan(context: Context, request: FindRequest): Steps<CursorBatch> {
    const query = new Query(context, request, request.query);
    return this.start(query, () => openRows(query, request), request);
  }

  private probe(context: Context, request: FindRequest, options: ProbeOptions): MaybePromise<CursorBatch> {
    const query = planProbe(context, request, options);
    if (!query) return { cursorId: 0, batch: EMPTY_BATCH, isRefused: true };
    return context.job.run(this.start(query, () => new ProbeSource(query, options), request));
  }

  private tail(context: Context, request: FindRequest): Steps<CursorBatch> {
    const query = new Query(context, request, { ...request.query, id: undefined, hint: NATURAL_ORDER });
    if (!query.collection) return this.start(query, () => openRows(query, request), request);
    if (!query.collection.capped || query.logical.sort) {
      query.close();
      fail(
        "BadValue",
        query.logical.sort
          ? "cannot use tailable option with a sort other than {$natural: 1}"
          : "tailable cursor requested on non capped collection",
      );
    }
    const tail = new ScanSource(query, new Shaping(query, request), { skip: request.query.skip, tails: true });
    const pager = new Pager(new PageSource(tail, 0, request.query.limit || Infinity));
    return this.nextBatch({ query, pager, tail, id: 0 }, request, 0);
  }

  /** Returns the first batch of a source that reads from the query. */
  start(query: Query, openIt: () => RowSource, request: OpeningRequest): Steps<CursorBatch> {
    const withSortKeys = request.withSortKeys || request.mergeSort !== undefined;
    query.guardsPosition = true;
    try {
      return this.nextBatch(
        { query, pager: new Pager(openIt()), withSortKeys, withMetadata: request.withMetadata, id: 0 },
        request,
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
    const cursor = this.open.get(cursorId);
    if (cursor) this.end(cursor);
  }

  killAll(): void {
    for (const cursorId of this.open.keys()) this.kill(cursorId);
  }

  private *nextBatch(cursor: Cursor, limits: BatchLimits, awaitMs: number): Steps<CursorBatch> {
    const { query, pager, tail } = cursor;
    let staysOpen = false;
    try {
      // What it has read ahead or sorted would otherwise hide that it must end.
      query.beforeResuming?.();
      if (mayBeStale(cursor)) pager.held = yield* stillMatching(query, pager.held);
      let rows = yield* gather(cursor, limits);
      const untilMs = awaitMs > 0 ? query.context.member.clock.now() + awaitMs : 0;
      while (rows.count === 0 && tail?.shouldFlush && (yield* awaitInsert(query, untilMs))) {
        rows = yield* gather(cursor, limits);
      }
      staysOpen = !pager.isDone;
      if (staysOpen) this.keep(cursor);
      const { bytes, count } = rows;
      const sortKeys = cursor.withSortKeys ? rows.sortKeys : undefined;
      const metadata = cursor.withMetadata ? rows.metadata : undefined;
      return { cursorId: staysOpen ? cursor.id : 0, batch: { bytes, count }, sortKeys, metadata };
    } finally {
      if (!staysOpen) this.end(cursor);
    }
  }

  private keep(cursor: Cursor): void {
    cursor.heldAt = cursor.query.writeCount;
    cursor.query.noteWork();
    if (cursor.id !== 0) return;
    cursor.id = this.nextId();
    this.open.set(cursor.id, cursor);
  }

  private end({ query, pager, id }: Cursor): void {
    pager.close();
    query.close();
    this.open.delete(id);
  }
}

/** The output of a sort or of a pipeline's stages stays as it was read. */
function mayBeStale({ pager, heldAt, query }: Cursor): boolean {
  return pager.held.recordKeys.length > 0 && query.plan.sorted && heldAt !== query.writeCount;
}

function* gather({ pager, tail }: Cursor, limits: BatchLimits): Steps<EncodedRows> {
  tail?.checkPosition();
  for (; ; yield) {
    const filled = pager.fill(limits.batchSize, limits.batchBytes ?? MAX_DOCUMENT_BYTES);
    const rows = filled instanceof Promise ? yield* awaited(filled) : filled;
    if (rows) return rows;
  }
}

/** False if the time has run out. */
function* awaitInsert(query: Query, untilMs: number): Steps<boolean> {
  const { clock } = query.context.member;
  const { waiters } = query.checkAlive().runtime;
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
