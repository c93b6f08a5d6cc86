// A cursor holds one batch as bytes, and decodes each document only when it is asked for.
import { EventEmitter } from "node:events";
import type { Readable } from "node:stream";
import { type Document, Long } from "bson";
import { EMPTY_BATCH } from "../../../base/batch.ts";
import type { Timer } from "../../../base/clock.ts";
import { readInt32 } from "../../../base/decode.ts";
import { type MaybePromise, mustYield, nextTurn, release } from "../../../base/pace.ts";
import type { CursorReply, Reply } from "../../../base/request.ts";
import { doc } from "../../../base/values.ts";
import { collectionOf } from "../../../cluster/config/namespace.ts";
import { type CursorOptions, commandBody } from "../call-options.ts";
import { DEFAULT_BSON_OPTIONS } from "../codec/bson-options.ts";
import { decodeObject, viewOf } from "../codec/decoder.ts";
import {
  invalidArgument,
  MongoAPIError,
  MongoCursorExhaustedError,
  MongoCursorInUseError,
  MongoTailableCursorError,
} from "../errors.ts";
import { whenAborted } from "../limits.ts";
import { checkWriteConcern } from "../replies.ts";
import { DECODE_SLICE_BYTES, type Scope } from "../scope.ts";
import type { ReadConcernLike, ReadPreferenceLike } from "../settings.ts";
import { readableOf } from "../streams.ts";

const CURSOR_FLAGS = ["tailable", "oplogReplay", "noCursorTimeout", "awaitData", "exhaust", "partial"] as const;
type CursorPosition = Pick<CursorReply, "id" | "ns" | "extra">;
export type CursorFlag = (typeof CURSOR_FLAGS)[number];

/** A small document counts as this many bytes more, for the work that the application does with it. */
const DOCUMENT_COST_BYTES = 512;
/**
 * Nobody sees the batches of `toArray`, so it asks for this much at a time. The engine's output then needs no joining
 * into one large buffer, and is decoded while it is in the processor's cache.
 */
const DRAIN_BYTES = 192 * 1024;

export abstract class AbstractCursor<T = Document, Options extends CursorOptions = CursorOptions> extends EventEmitter {
  protected readonly options: Options;
  /** The last reply, without its batch. It is undefined until the first. */
  protected reply: CursorPosition | undefined;
  private running: Scope | undefined;
  /** Whether the next fetch begins another read, which under `timeoutMode: "iteration"` has a deadline of its own. */
  private isNewRead = false;
  private abortListener: Timer | undefined;
  private fetching: Promise<void> | undefined;
  private pausing: Promise<void> | undefined;
  private bytesSincePause = 0;
  private bytes = EMPTY_BATCH.bytes;
  private view: DataView | undefined;
  private position = 0;
  private remaining = 0;
  /** While `toArray` reads, this many documents take about `DRAIN_BYTES`. */
  private drainCount: number | undefined;
  private bson = DEFAULT_BSON_OPTIONS;
  private readonly site = { slot: 0 };
  private transform: ((document: Document) => unknown) | undefined;
  private isKilled = false;
  private hasEmittedClose = false;

  /** @internal */
  constructor(
    protected readonly parent: Scope,
    options: Options | undefined,
  ) {
    super();
    this.options = { ...options } as Options;
  }

  /** Runs the command that opens the cursor. */
  protected abstract start(scope: Scope): MaybePromise<Reply>;

  /** A cursor with the same query, which has not started. */
  abstract clone(): AbstractCursor<T>;

  get id(): Long | undefined {
    return this.reply && Long.fromBigInt(this.isKilled ? 0n : this.reply.id);
  }

  get closed(): boolean {
    return this.remaining === 0 && !this.hasMore;
  }

  get killed(): boolean {
    return this.isKilled;
  }

  private get hasMore(): boolean {
    return !this.isKilled && this.reply?.id !== 0n;
  }

  bufferedCount(): number {
    return this.remaining;
  }

  readBufferedDocuments(count = this.remaining): T[] {
    return Array.from({ length: Math.min(count, this.remaining) }, () => this.decodeNext() as T);
  }

  async hasNext(): Promise<boolean> {
    this.beginRead();
    for (let wait = this.advance(); wait; wait = this.advance()) await wait;
    return this.remaining > 0 || this.finish(false);
  }

  async next(): Promise<T | null> {
    this.beginRead();
    if (this.isKilled) throw new MongoCursorExhaustedError("Cursor is exhausted");
    for (let wait = this.advance(); wait; wait = this.advance()) await wait;
    return this.remaining > 0 ? this.take() : this.finish(null);
  }

  /** Like `next`, but gives null rather than wait for a tailable cursor's next batch. */
  async tryNext(): Promise<T | null> {
    this.beginRead();
    if (this.isKilled) throw new MongoCursorExhaustedError("Cursor is exhausted");
    const wait = this.remaining === 0 && this.hasMore ? this.fetch() : this.pause();
    if (wait !== undefined) await wait;
    this.options.signal?.throwIfAborted();
    return this.remaining > 0 ? this.take() : this.finish(null);
  }

  async toArray(): Promise<T[]> {
    const documents: T[] = [];
    for (;;) {
      this.beginRead();
      for (let wait = this.advance(); wait; wait = this.advance()) await wait;
      if (this.remaining === 0) return this.finish(documents);
      this.drainCount = Math.ceil((DRAIN_BYTES * this.remaining) / (this.bytes.length - this.position));
      do documents.push(this.take());
      while (this.remaining > 0 && this.bytesSincePause < DECODE_SLICE_BYTES);
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T, void, void> {
    try {
      for (;;) {
        this.beginRead();
        for (let wait = this.advance(); wait; wait = this.advance()) await wait;
        if (this.remaining === 0) return;
        yield this.take();
      }
    } finally {
      if (this.closed) this.finish(undefined);
      else await this.close();
    }
  }

  /** Stops when `visit` returns false. */
  async forEach(visit: (document: T) => unknown): Promise<void> {
    if (typeof visit !== "function") invalidArgument('Argument "iterator" must be a function');
    for await (const document of this) if (visit(document) === false) break;
  }

  stream(): Readable & AsyncIterable<T> {
    return readableOf(this, this.options.signal);
  }

  async close(): Promise<void> {
    if (this.isKilled) return;
    this.isKilled = true;
    this.abortListener?.cancel();
    this.dropBatch();
    // The first reply brings the id to kill. A getMore is not waited for, because it may be waiting for data.
    if (!this.reply) await this.fetching?.catch(() => {});
    await this.kill();
    this.finish(undefined);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Makes the cursor start again at its next read. */
  rewind(): void {
    if (this.fetching !== undefined) throw new MongoCursorInUseError("Cannot rewind a cursor while it is reading");
    if (!this.isKilled) release(() => this.kill());
    this.abortListener?.cancel();
    this.abortListener = undefined;
    this.reply = undefined;
    this.running = undefined;
    this.drainCount = undefined;
    this.remaining = 0;
    this.isKilled = false;
    this.hasEmittedClose = false;
  }

  map<U>(transform: (document: T) => U): AbstractCursor<U> {
    this.requireUnstarted();
    const earlier = this.transform;
    this.transform = (document) => transform((earlier ? earlier(document) : document) as T);
    return this as unknown as AbstractCursor<U>;
  }

  batchSize(batchSize: number): this {
    if (this.options.tailable) throw new MongoTailableCursorError("Tailable cursor does not support batchSize");
    return this.set({ batchSize: requireNumber("batchSize", batchSize) });
  }

  maxTimeMS(maxTimeMS: number): this {
    return this.set({ maxTimeMS: requireNumber("maxTimeMS", maxTimeMS) });
  }

  withReadPreference(readPreference: ReadPreferenceLike): this {
    return this.set({ readPreference });
  }

  withReadConcern(readConcern: ReadConcernLike): this {
    return this.set({ readConcern });
  }

  addCursorFlag(flag: CursorFlag, value: boolean): this {
    if (!CURSOR_FLAGS.includes(flag)) invalidArgument(`Flag ${flag} is not one of ${CURSOR_FLAGS}`);
    if (typeof value !== "boolean") invalidArgument(`Flag ${flag} must be a boolean value`);
    return this.set({ [flag === "partial" ? "allowPartialResults" : flag]: value });
  }

  protected set(options: Partial<Options> | CursorOptions): this {
    this.requireUnstarted();
    Object.assign(this.options, options);
    return this;
  }

  protected requireUnstarted(): void {
    if (this.running) throw new MongoCursorInUseError("Cursor is already initialized");
  }

  protected get mapping(): ((document: Document) => unknown) | undefined {
    return this.transform;
  }

  /** Whether `timeoutMS` is for each read, and not for the cursor's life. */
  protected get timesEachRead(): boolean {
    const { timeoutMode, tailable, awaitData } = this.options;
    return timeoutMode ? timeoutMode === "iteration" : Boolean(tailable || awaitData);
  }

  private beginRead(): void {
    this.options.signal?.throwIfAborted();
    this.isNewRead = true;
  }

  /** Returns what to wait for, or undefined once a document is at hand or none is left. */
  private advance(): Promise<void> | undefined {
    this.options.signal?.throwIfAborted();
    while (this.remaining === 0 && this.hasMore) {
      const fetching = this.fetch();
      if (fetching !== undefined) return fetching;
    }
    return this.pause();
  }

  /** Lets the event loop turn within a long batch. Overlapping reads share the pause, and so keep their order. */
  private pause(): Promise<void> | undefined {
    if (this.bytesSincePause < DECODE_SLICE_BYTES) return this.pausing;
    this.bytesSincePause = 0;
    if (!mustYield()) return undefined;
    this.pausing = nextTurn().then(() => {
      this.pausing = undefined;
    });
    return this.pausing;
  }

  private decodeNext(): Document {
    const { bytes, view, position } = this;
    const size = readInt32(bytes, position);
    this.position += size;
    this.bytesSincePause += size + DOCUMENT_COST_BYTES;
    if (--this.remaining === 0) this.dropBatch();
    return decodeObject(bytes, position, this.bson, this.site, view);
  }

  private dropBatch(): void {
    this.remaining = 0;
    this.bytes = EMPTY_BATCH.bytes;
    this.view = undefined;
  }

  private take(): T {
    if (!this.transform) return this.decodeNext() as T;
    try {
      const mapped = this.transform(this.decodeNext());
      if (mapped === null) throw new MongoAPIError("A cursor's transform must not return null, which marks its end");
      return mapped as T;
    } catch (error) {
      release(() => this.close());
      throw error;
    }
  }

  /** Gets the next batch. Overlapping reads share one request. */
  private fetch(): Promise<void> | undefined {
    if (this.fetching !== undefined) return this.fetching;
    let reply: MaybePromise<Reply>;
    try {
      const scope = this.currentScope();
      reply = this.reply ? this.getMore(scope, this.reply) : this.start(scope);
      if (!(reply instanceof Promise)) return void this.accept(reply);
    } catch (error) {
      reply = Promise.reject(error);
    }
    this.fetching = this.acceptLater(reply);
    return this.fetching;
  }

  private currentScope(): Scope {
    const { timesEachRead, isNewRead } = this;
    this.isNewRead = false;
    if (this.running && !(timesEachRead && isNewRead)) return this.running;
    this.running = this.parent.with(this.options, timesEachRead);
    checkTimeoutMode(this.options, this.running);
    return this.running;
  }

  private async acceptLater(reply: Promise<Reply>): Promise<void> {
    try {
      this.accept(await reply);
    } catch (error) {
      // Closing kills the cursor under a waiting getMore, which is then no failure.
      if (this.isKilled) return;
      this.fetching = undefined;
      await this.close();
      throw error;
    } finally {
      this.fetching = undefined;
    }
  }

  private accept(reply: Reply): void {
    const { cursor } = checkWriteConcern(reply);
    if (!cursor) throw new MongoAPIError("The command did not return a cursor");
    this.reply = { id: cursor.id, ns: cursor.ns, extra: cursor.extra };
    if (this.isKilled) return;
    this.closeOnAbort();
    this.bytes = cursor.batch.bytes;
    this.view = viewOf(this.bytes);
    this.position = 0;
    this.remaining = cursor.batch.count;
    this.bson = (this.running as Scope).bson;
  }

  /** The listener lasts only while the database has the cursor, so that a long-lived signal holds no finished one. */
  private closeOnAbort(): void {
    const { signal } = this.options;
    if (!this.hasMore) this.abortListener?.cancel();
    else if (signal) this.abortListener ??= whenAborted(signal, () => release(() => this.close()));
  }

  private getMore(scope: Scope, { id, ns }: CursorPosition): MaybePromise<Reply> {
    const { batchSize = this.drainCount, maxAwaitTimeMS, awaitData } = this.options;
    const body = commandBody("getMore", id).set("collection", collectionOf(ns));
    if (batchSize) body.set("batchSize", Math.abs(batchSize));
    if (awaitData && maxAwaitTimeMS !== undefined) body.set("maxTimeMS", maxAwaitTimeMS);
    return scope.executor.run(databaseOf(ns), body, "cursor", scope);
  }

  private async kill(): Promise<void> {
    if (!this.reply?.id) return;
    const { id, ns } = this.reply;
    const body = doc({ killCursors: collectionOf(ns), cursors: [id] });
    const { executor, settings } = this.parent;
    try {
      await executor.run(databaseOf(ns), body, "cursor", { settings, options: { session: this.options.session } });
    } catch {
      // The cursor is gone already, or goes with its session or its client.
    }
  }

  /** Announces the end, if this is it, and passes `result` on. */
  private finish<Result>(result: Result): Result {
    if (this.closed && !this.hasEmittedClose) {
      this.hasEmittedClose = true;
      this.emit("close");
    }
    return result;
  }
}

function checkTimeoutMode({ timeoutMode, tailable }: CursorOptions, { deadline, settings }: Scope): void {
  if (timeoutMode == null) return;
  if (timeoutMode !== "iteration" && timeoutMode !== "cursorLifetime") {
    invalidArgument(`timeoutMode must be "iteration" or "cursorLifetime", not ${JSON.stringify(timeoutMode)}`);
  }
  if (!deadline && settings.timeoutMS === undefined) invalidArgument("timeoutMode needs a timeoutMS");
  if (tailable && timeoutMode !== "iteration") invalidArgument('The timeoutMode of a tailable cursor is "iteration"');
}

export function requireNumber(name: string, value: number): number {
  return typeof value === "number" ? value : invalidArgument(`Operation "${name}" requires an integer`);
}

function databaseOf(ns: string): string {
  return ns.slice(0, ns.indexOf("."));
}
