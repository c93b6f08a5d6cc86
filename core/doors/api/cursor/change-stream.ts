// A change stream: a tailable aggregation that remembers its resume token, and starts again from it after a failover.
import { EventEmitter } from "node:events";
import type { Readable } from "node:stream";
import type { Document, Timestamp } from "bson";
import { decode } from "../../../base/decode.ts";
import { ErrorCategory, ErrorCode } from "../../../base/error-codes.ts";
import { release } from "../../../base/pace.ts";
import type { Reply } from "../../../base/request.ts";
import { type Doc, doc, type Value } from "../../../base/values.ts";
import { type AggregateOptions, copyOptions } from "../call-options.ts";
import { decodeObject, fromValue } from "../codec/decoder.ts";
import { toValue } from "../codec/to-value.ts";
import {
  hasErrorCode,
  hasErrorLabel,
  MongoAPIError,
  MongoChangeStreamError,
  MongoOperationTimeoutError,
} from "../errors.ts";
import type { Deadline } from "../limits.ts";
import type { Scope } from "../scope.ts";
import { readableOf } from "../streams.ts";
import { AggregationCursor } from "./aggregation-cursor.ts";
import type { ChangeStreamDocument, ResumeToken } from "./change-events.ts";

export interface ChangeStreamOptions extends AggregateOptions {
  fullDocument?: string;
  fullDocumentBeforeChange?: string;
  resumeAfter?: ResumeToken;
  startAfter?: ResumeToken;
  startAtOperationTime?: Timestamp;
  showExpandedEvents?: boolean;
}

const STAGE_OPTIONS = ["fullDocument", "fullDocumentBeforeChange", "showExpandedEvents"] as const;
const START_OPTIONS = ["resumeAfter", "startAfter", "startAtOperationTime"] as const;
const TOKEN_FIELD = new Set(["_id"]);

/** This cursor returns events as bytes, and exposes the replies that carry the resume tokens. */
class EventCursor extends AggregationCursor<Buffer> {
  operationTime: Value | undefined;

  get batchToken(): Value | undefined {
    return this.reply?.extra?.get("postBatchResumeToken");
  }

  /** Waits once for an event, as a part of the stream's read that has this deadline. */
  poll(deadline: Deadline | undefined): Promise<Buffer | null> {
    this.options.deadline = deadline;
    return this.tryNext();
  }

  protected override async start(scope: Scope): Promise<Reply> {
    const reply = await super.start(scope);
    this.operationTime = reply.body.get("operationTime");
    return reply;
  }
}

export class ChangeStream<T extends Document = Document, Change = ChangeStreamDocument<T>> extends EventEmitter {
  private cursor: EventCursor | undefined;
  private token: Value | undefined;
  private startTime: Value | undefined;
  private hasGivenEvent = false;
  private isClosed = false;
  private mode: "iterator" | "emitter" | undefined;
  /** An event that has been read but not given. */
  private pending: Buffer | null = null;
  private polling: Promise<void> | undefined;
  private readonly scope: Scope;

  /** @internal `target` is a collection, 1 for the database, or undefined for the cluster. */
  constructor(
    parent: Scope,
    private readonly target: string | 1 | undefined,
    readonly pipeline: Document[] = [],
    readonly options: ChangeStreamOptions = {},
  ) {
    super();
    this.scope = parent.child(parent.db, options);
    const token = options.startAfter ?? options.resumeAfter;
    this.token = token == null ? undefined : toValue(token, this.scope.bson);
    this.on("newListener", (name) => {
      if (name !== "change" || this.mode === "emitter") return;
      this.use("emitter");
      void this.emitChanges();
    });
  }

  get closed(): boolean {
    return this.isClosed;
  }

  /** Returns the token from which a new stream would go on, as `resumeAfter` or `startAfter`. */
  get resumeToken(): ResumeToken {
    return this.token === undefined ? null : fromValue(this.token);
  }

  async hasNext(): Promise<boolean> {
    this.use("iterator");
    await this.awaitEvent();
    return this.pending !== null;
  }

  async next(): Promise<Change> {
    this.use("iterator");
    this.requireOpen();
    return (await this.nextOrEnd()) ?? this.failClosed();
  }

  /** Returns the next event, or null if none comes within one wait. */
  async tryNext(): Promise<Change | null> {
    this.use("iterator");
    this.requireOpen();
    if (!this.pending) await this.poll(this.startDeadline());
    return this.take();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Change, void, void> {
    this.use("iterator");
    try {
      for (let change = await this.nextOrEnd(); change; change = await this.nextOrEnd()) yield change;
    } finally {
      await this.close();
    }
  }

  stream(): Readable & AsyncIterable<Change> {
    this.requireOpen();
    return readableOf({ next: () => this.nextOrEnd(), close: () => this.close(), closed: false });
  }

  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    this.pending = null;
    await this.cursor?.close();
    this.emit("close");
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private use(mode: "iterator" | "emitter"): void {
    if (this.mode && this.mode !== mode) {
      throw new MongoAPIError(`ChangeStream cannot be used as an ${mode} after being used as an ${this.mode}`);
    }
    this.mode = mode;
  }

  private requireOpen(): void {
    this.options.signal?.throwIfAborted();
    if (this.isClosed) this.failClosed();
  }

  private failClosed(): never {
    throw new MongoAPIError("ChangeStream is closed");
  }

  private async emitChanges(): Promise<void> {
    try {
      for (let change = await this.nextToEmit(); change; change = await this.nextToEmit()) this.emit("change", change);
      this.emit("end");
    } catch (error) {
      await this.close();
      // An abort is the application's own doing, and must not end it for lack of a listener.
      if (!this.options.signal?.aborted || this.listenerCount("error") > 0) this.emit("error", error);
    }
  }

  /** A timeout does not end the stream. It is reported to those who listen for errors. */
  private async nextToEmit(): Promise<Change | null> {
    for (;;) {
      try {
        return await this.nextOrEnd();
      } catch (error) {
        if (!(error instanceof MongoOperationTimeoutError)) throw error;
        if (this.listenerCount("error") > 0) this.emit("error", error);
      }
    }
  }

  private async nextOrEnd(): Promise<Change | null> {
    await this.awaitEvent();
    return this.take();
  }

  private async awaitEvent(): Promise<void> {
    const deadline = this.startDeadline();
    while (!this.pending && !this.isClosed) await this.poll(deadline);
  }

  private startDeadline(): Deadline | undefined {
    return this.scope.with(this.options).deadline;
  }

  private take(): Change | null {
    const bytes = this.pending;
    if (!bytes) return null;
    this.pending = null;
    const own = decode(bytes, 0, TOKEN_FIELD).get("_id");
    if (own === undefined) {
      release(() => this.close());
      throw new MongoChangeStreamError("A change event has no resume token: the pipeline must keep its _id");
    }
    this.hasGivenEvent = true;
    this.setToken((this.cursor?.bufferedCount() === 0 && this.cursor.batchToken) || own);
    return decodeObject(bytes, 0, this.scope.bson) as Change;
  }

  private setToken(token: Value): void {
    this.token = token;
    if (this.listenerCount("resumeTokenChanged")) this.emit("resumeTokenChanged", this.resumeToken);
  }

  /** Reads one event into `pending`, if one comes within one wait. Overlapping reads share the work. */
  private poll(deadline: Deadline | undefined): Promise<void> {
    this.polling ??= this.read(deadline)
      .catch(async (error) => {
        if (error instanceof MongoOperationTimeoutError && !this.isClosed) {
          // The next read goes on from the last event.
          this.cursor = this.open(this.resumePoint());
          throw error;
        }
        // Closing the client ends its streams, and is no failure of theirs.
        const isExpected = this.isClosed || this.scope.executor.isClosed;
        await this.close();
        if (!isExpected) throw error;
      })
      .finally(() => {
        this.polling = undefined;
      });
    return this.polling;
  }

  private async read(deadline: Deadline | undefined): Promise<void> {
    this.cursor ??= this.open(this.options);
    const { cursor } = this;
    this.options.signal?.throwIfAborted();
    if (cursor.closed) return this.close();
    const wasOpen = cursor.id !== undefined;
    try {
      this.pending = await cursor.poll(deadline);
    } catch (error) {
      if (!wasOpen || this.isClosed || !isResumable(error)) throw error;
      this.cursor = this.open(this.resumePoint());
      return this.read(deadline);
    }
    if (!wasOpen) this.emit("init");
    this.startTime ??= cursor.operationTime;
    if (!this.pending && cursor.batchToken) this.setToken(cursor.batchToken);
  }

  private resumePoint(): ChangeStreamOptions {
    if (this.token === undefined) {
      return { startAtOperationTime: this.options.startAtOperationTime ?? (this.startTime as Timestamp) };
    }
    return this.options.startAfter && !this.hasGivenEvent
      ? { startAfter: this.resumeToken }
      : { resumeAfter: this.resumeToken };
  }

  private open(start: ChangeStreamOptions): EventCursor {
    const { scope, options, target } = this;
    const stage: Doc = doc({ allChangesForCluster: target === undefined || undefined });
    copyOptions(copyOptions(stage, options, STAGE_OPTIONS, scope.bson), start, START_OPTIONS, scope.bson);
    const pipeline = [{ $changeStream: fromValue(stage) }, ...this.pipeline];
    return new EventCursor(scope, target ?? 1, pipeline, { ...options, raw: true, awaitData: true });
  }
}

function isResumable(error: unknown): boolean {
  return (
    hasErrorCode(error, ErrorCode.CursorNotFound, ...ErrorCategory.retryable) ||
    hasErrorLabel(error, "ResumableChangeStreamError")
  );
}
