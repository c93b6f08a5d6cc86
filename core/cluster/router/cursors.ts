// The cursors that clients hold. One that was opened in a session lives as long as the session does. Any other ends
// when it has been idle too long.
import { randomBytes } from "node:crypto";
import type { Batch } from "../../base/batch.ts";
import type { Clock, Timer } from "../../base/clock.ts";
import { assert, DatabaseError, fail } from "../../base/errors.ts";
import { andThen, attempt, type MaybePromise } from "../../base/pace.ts";
import type { CursorReply } from "../../base/request.ts";
import { type Binary, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import { type ReplySource, repliesOf } from "../../query/rows/pager.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import type { Operation } from "./operation.ts";

export const DEFAULT_BATCH_SIZE = 101;
export const SESSION_TIMEOUT_MINUTES = 30;
const MAX_CURSORS = 100_000;
const SWEEP_EVERY_MS = 4000;

export interface OpenCursorOptions {
  readonly batchSize: number;
  readonly singleBatch?: boolean;
  readonly noTimeout?: boolean;
}

export interface Cursor {
  readonly id: bigint;
  readonly ns: string;
  readonly source: ReplySource;
  /** The command that opened it, which names its owner. */
  readonly operation: Operation;
  readonly noTimeout: boolean;
  /** The session's id, in hex. */
  readonly session: string | undefined;
  lastUsedMs: number;
  /** The `getMore` that is reading it now. */
  reader: Operation | undefined;
}

export class RouterCursors {
  /** The server parameter `cursorTimeoutMillis`. */
  timeoutMs = 600_000;
  /** How many have been idle too long. */
  timedOut = 0;
  private readonly byId = new Map<bigint, Cursor>();
  /** When each session that has a cursor was last used. */
  private sessionsUsedMs = new Map<string, number>();
  private sweeper: Timer | undefined;
  // Ids count up from a random start, so that one from before a restart names nothing. They are too large for an int32.
  private lastId: bigint | undefined;

  constructor(private readonly clock: Clock) {}

  all(): Cursor[] {
    return [...this.byId.values()];
  }

  get(id: bigint): Cursor | undefined {
    return this.byId.get(id);
  }

  /** Returns the first batch of the rows, and keeps a cursor if there are more. */
  open(operation: Operation, ns: string, rows: RowSource, options: OpenCursorOptions): MaybePromise<CursorReply> {
    const source = repliesOf(rows);
    try {
      const batch = source.next(options.batchSize, MAX_DOCUMENT_BYTES);
      if (!(batch instanceof Promise)) return this.firstReply(operation, ns, source, options, batch);
      return batch
        .then((arrived) => this.firstReply(operation, ns, source, options, arrived))
        .catch((error) => abandon(source, error));
    } catch (error) {
      return abandon(source, error);
    }
  }

  /** `awaitMs` is how long a cursor that awaits data may wait for some. */
  getMore(operation: Operation, id: bigint, ns: string, batchSize: number, awaitMs: number): MaybePromise<CursorReply> {
    const cursor = this.byId.get(id) ?? fail("CursorNotFound", `cursor id ${id} not found`);
    checkReader(cursor, operation, ns);
    cursor.reader = operation;
    cursor.operation.resumeAs(operation);
    const reply = (batch: Batch): CursorReply => {
      cursor.reader = undefined;
      cursor.lastUsedMs = this.clock.now();
      cursor.operation.pause();
      const isLast = cursor.source.isDone || !this.byId.has(id);
      if (isLast) this.end(cursor);
      return { id: isLast ? 0n : id, ns, batch, first: false, extra: cursor.source.cursorFields?.() };
    };
    return attempt(
      () => andThen(cursor.source.next(batchSize, MAX_DOCUMENT_BYTES, awaitMs), reply),
      (error) => {
        this.end(cursor);
        throw error;
      },
    );
  }

  /** Whether there was such a cursor. */
  kill(id: bigint): boolean {
    const cursor = this.byId.get(id);
    if (!cursor) return false;
    this.byId.delete(id);
    // A reader closes the source itself, once it has stopped.
    if (cursor.reader) cursor.reader.interrupt(new DatabaseError("CursorKilled", `cursor id ${id} was killed`));
    else cursor.source.close();
    return true;
  }

  refreshSession(id: Binary): void {
    const key = this.sessionsUsedMs.size > 0 ? id.toString("hex") : undefined;
    if (key !== undefined && this.sessionsUsedMs.has(key)) this.sessionsUsedMs.set(key, this.clock.now());
  }

  close(): void {
    this.sweeper?.cancel();
    for (const id of this.byId.keys()) this.kill(id);
  }

  private firstReply(
    operation: Operation,
    ns: string,
    source: ReplySource,
    options: OpenCursorOptions,
    batch: Batch,
  ): CursorReply {
    assert(batch.count <= options.batchSize, "a shard's first batch is of the cursor's size");
    const extra = source.cursorFields?.();
    const staysOpen = !source.isDone && !options.singleBatch;
    if (!staysOpen) source.close();
    return {
      id: staysOpen ? this.keep(operation, ns, source, options.noTimeout === true) : 0n,
      ns,
      batch,
      first: true,
      extra,
    };
  }

  private keep(operation: Operation, ns: string, source: ReplySource, noTimeout: boolean): bigint {
    // Nobody would learn the id of a cursor whose opening has been given up.
    operation.checkInterrupt();
    if (this.byId.size >= MAX_CURSORS) fail("OperationFailed", `More than ${MAX_CURSORS} cursors are open: close some`);
    this.lastId = (this.lastId ?? (randomBytes(8).readBigUInt64LE() >> 3n) | (1n << 61n)) + 1n;
    const id = this.lastId;
    const session = operation.session.id?.toString("hex");
    const lastUsedMs = this.clock.now();
    this.byId.set(id, { id, ns, source, operation, noTimeout, session, lastUsedMs, reader: undefined });
    if (session !== undefined) this.sessionsUsedMs.set(session, lastUsedMs);
    operation.pause();
    this.scheduleSweep();
    return id;
  }

  private end(cursor: Cursor): void {
    this.byId.delete(cursor.id);
    cursor.source.close();
  }

  private scheduleSweep(): void {
    this.sweeper ??= this.clock.after(Math.min(SWEEP_EVERY_MS, this.timeoutMs), () => {
      this.sweeper = undefined;
      this.sweep();
      if (this.byId.size > 0) this.scheduleSweep();
    });
  }

  private idleLimitOf({ session, noTimeout }: Cursor): number {
    if (session !== undefined) return SESSION_TIMEOUT_MINUTES * 60_000;
    return noTimeout ? Number.POSITIVE_INFINITY : this.timeoutMs;
  }

  private sweep(): void {
    const now = this.clock.now();
    const living = new Map<string, number>();
    for (const cursor of this.byId.values()) {
      const { session } = cursor;
      const sessionUsedMs = session === undefined ? 0 : (this.sessionsUsedMs.get(session) ?? 0);
      const usedMs = cursor.reader ? now : Math.max(cursor.lastUsedMs, sessionUsedMs);
      if (now - usedMs >= this.idleLimitOf(cursor)) {
        this.timedOut++;
        this.end(cursor);
      } else if (session !== undefined) living.set(session, Math.max(usedMs, living.get(session) ?? 0));
    }
    this.sessionsUsedMs = living;
  }
}

function abandon(source: ReplySource, error: unknown): never {
  source.close();
  throw error;
}

function isSameSession(left: Binary | undefined, right: Binary | undefined): boolean {
  return left && right ? Buffer.compare(left.value(), right.value()) === 0 : left === right;
}

function checkReader(cursor: Cursor, operation: Operation, ns: string): void {
  if (cursor.ns !== ns) {
    fail(
      "Unauthorized",
      `Requested getMore on namespace '${ns}', but cursor belongs to a different namespace ${cursor.ns}`,
    );
  }
  const owner = cursor.operation.session.id;
  if (!isSameSession(owner, operation.session.id)) {
    const code = !owner ? 50736 : operation.session.id ? 50738 : 50737;
    fail(code, `Cannot run getMore on cursor ${cursor.id} outside the session that it was created in`);
  }
  if (cursor.reader) fail("CursorInUse", `cursor id ${cursor.id} is already in use`);
}
