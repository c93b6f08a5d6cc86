// A cursor holds one batch as bytes, and decodes each document only when it is asked for.

import { EventEmitter } from "node:events";
import type { Readable } from "node:stream";
import { type Document, Long } from "bson";
import { EMPTY_BATCH } from "../../base/batch.ts";
import { readInt32 } from "../../base/decode.ts";
import { type MaybePromise, mustYield, nextTurn } from "../../base/pace.ts";
import type { CursorReply, Reply } from "../../base/request.ts";
import { doc } from "../../base/values.ts";
import { collectionOf } from "../../config/namespace.ts";
import { decodeObject } from "../codec/decoder.ts";
import { DEFAULT_BSON_OPTIONS } from "../codec/options.ts";
import {
  invalidArgument,
  MongoAPIError,
  MongoCursorExhaustedError,
  MongoCursorInUseError,
  MongoTailableCursorError,
} from "../errors.ts";
import { type CursorOptions, command, type ReadConcernLike, type ReadPreferenceLike } from "../options.ts";
import { checkWriteConcern, type Scope } from "../scope.ts";
import { readableOf } from "../streams.ts";

const CURSOR_FLAGS = ["tailable", "oplogReplay", "noCursorTimeout", "awaitData", "exhaust", "partial"] as const;
export type CursorFlag = (typeof CURSOR_FLAGS)[number];

/** How many documents are decoded between two looks at the time. */
const DOCUMENTS_PER_SLICE = 1024;

export abstract class AbstractCursor<T = Document, Options extends CursorOptions = CursorOptions> extends EventEmitter {
  protected readonly options: Options;
  /** The last reply; undefined until the first. */
  protected reply: CursorReply | undefined;
  private running: Scope | undefined;
  private fetching: Promise<void> | undefined;
  private bytes = EMPTY_BATCH.bytes;
  private position = 0;
  private remaining = 0;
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
    while (this.remaining === 0 && this.hasMore) await this.fetch();
    return this.remaining > 0 || this.finish(false);
  }

  async next(): Promise<T | null> {
    if (this.isKilled) throw new MongoCursorExhaustedError("Cursor is exhausted");
    while (this.remaining === 0 && this.hasMore) await this.fetch();
    return this.remaining > 0 ? this.take() : this.finish(null);
  }

  /** Like `next`, but gives null rather than wait for a tailable cursor's next batch. */
  async tryNext(): Promise<T | null> {
    if (this.isKilled) throw new MongoCursorExhaustedError("Cursor is exhausted");
    if (this.remaining === 0 && this.hasMore) await this.fetch();
    return this.remaining > 0 ? this.take() : this.finish(null);
  }

  async toArray(): Promise<T[]> {
    const documents: T[] = [];
    while (!this.closed) {
      if (this.remaining === 0) {
        const fetching = this.fetch();
        if (fetching) await fetching;
      }
      for (let count = Math.min(this.remaining, DOCUMENTS_PER_SLICE); count > 0; count--) documents.push(this.take());
      if (this.remaining > 0 && mustYield()) await nextTurn();
    }
    return this.finish(documents);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T, void, void> {
    try {
      while (!this.closed) {
        if (this.remaining === 0) await this.fetch();
        else if (this.remaining % DOCUMENTS_PER_SLICE === 0 && mustYield()) await nextTurn();
        if (this.remaining > 0) yield this.take();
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
    return readableOf(this);
  }

  async close(): Promise<void> {
    if (this.isKilled) return;
    this.isKilled = true;
    this.remaining = 0;
    this.bytes = EMPTY_BATCH.bytes;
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
    if (this.fetching) throw new MongoCursorInUseError("Cannot rewind a cursor while it is reading");
    if (!this.isKilled) void this.kill();
    this.reply = undefined;
    this.running = undefined;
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

  private decodeNext(): Document {
    const start = this.position;
    this.position += readInt32(this.bytes, start);
    this.remaining--;
    return decodeObject(this.bytes, start, this.bson, this.site);
  }

  private take(): T {
    if (!this.transform) return this.decodeNext() as T;
    try {
      const mapped = this.transform(this.decodeNext());
      if (mapped === null) throw new MongoAPIError("A cursor's transform must not return null, which marks its end");
      return mapped as T;
    } catch (error) {
      void this.close();
      throw error;
    }
  }

  /** Gets the next batch. Overlapping reads share one request. */
  private fetch(): Promise<void> | undefined {
    if (this.fetching) return this.fetching;
    let reply: MaybePromise<Reply>;
    try {
      this.running ??= this.parent.with(this.options);
      reply = this.reply ? this.getMore(this.running, this.reply) : this.start(this.running);
      if (!(reply instanceof Promise)) return void this.accept(reply);
    } catch (error) {
      reply = Promise.reject(error);
    }
    this.fetching = this.acceptLater(reply);
    return this.fetching;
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
    this.reply = cursor;
    if (this.isKilled) return;
    this.bytes = cursor.batch.bytes;
    this.position = 0;
    this.remaining = cursor.batch.count;
    this.bson = (this.running as Scope).bson;
  }

  private getMore(scope: Scope, { id, ns }: CursorReply): MaybePromise<Reply> {
    const { batchSize, maxAwaitTimeMS, awaitData } = this.options;
    const body = command("getMore", id).set("collection", collectionOf(ns));
    if (batchSize) body.set("batchSize", Math.abs(batchSize));
    if (awaitData && maxAwaitTimeMS !== undefined) body.set("maxTimeMS", maxAwaitTimeMS);
    return scope.executor.run(databaseOf(ns), body, "cursor", scope.settings, this.options);
  }

  private async kill(): Promise<void> {
    if (!this.reply?.id) return;
    const { id, ns } = this.reply;
    const body = doc({ killCursors: collectionOf(ns), cursors: [id] });
    const { executor, settings } = this.parent;
    try {
      await executor.run(databaseOf(ns), body, "cursor", settings, { session: this.options.session });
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

export function requireNumber(name: string, value: number): number {
  return typeof value === "number" ? value : invalidArgument(`Operation "${name}" requires an integer`);
}

function databaseOf(ns: string): string {
  return ns.slice(0, ns.indexOf("."));
}
