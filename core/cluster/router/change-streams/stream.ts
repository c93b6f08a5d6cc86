// A change stream as a cursor reads it.
import { ELEMENT_OVERHEAD_BYTES, joinDocuments } from "../../../base/batch.ts";
import { decode } from "../../../base/decode.ts";
import { fail, hasCategory } from "../../../base/errors.ts";
import { andThen, mustYield, nextSlice, scatter } from "../../../base/pace.ts";
import { sum } from "../../../base/sum.ts";
import { type Doc, doc, MAX_DOCUMENT_BYTES, Timestamp } from "../../../base/values.ts";
import type { ReplySource } from "../../../query/rows/pager.ts";
import { EncodedRows } from "../../../query/rows/rows.ts";
import { sendToAll } from "../../../replication/shard.ts";
import type { Aggregation } from "../aggregation.ts";
import type { Operation } from "../operation.ts";
import type { QueryServices } from "../services.ts";
import {
  type ChangeEvent,
  type EventOptions,
  eventOf,
  invalidateAfter,
  resolveRelay,
  type WatchScope,
} from "./events.ts";
import { Feed, type FeedEntry } from "./feed.ts";
import { syncEvents } from "./history.ts";
import { type EncodedEvent, EventEncoder, lookUpDocument } from "./output.ts";
import { highWaterMark, type StreamTime, type Token, timeOf, tokenDocument } from "./token.ts";

export interface Watch extends EventOptions {
  readonly scope: WatchScope;
  /** Without this or `startAt`, the stream starts now. */
  readonly after?: Token;
  readonly startAt?: Timestamp;
}

/** This many events go through the pipeline together. */
const STEP_EVENTS = 256;
/** Looked-up documents may be of any size. A step has this many, and more while they turn out small. */
const MIN_STEP_LOOKUPS = 8;
const MAX_STEP_LOOKUPS = 64;

export async function openChangeStream(
  services: QueryServices,
  operation: Operation,
  ns: string,
  aggregation: Aggregation,
  watch: Watch,
): Promise<ReplySource> {
  const { router } = services;
  const output = new EventEncoder(services, operation, ns, aggregation);
  // Writes that follow the call are seen, also if the caller does not wait for the stream to open.
  const now = await andThen(router.topology.keepOplogs(), () => timeOf(router.clusterTime()));
  // A large commit that is under way counts as earlier, so a read that follows the opening must see it.
  await operation.waitFor(sendToAll(router.topology.shards, { kind: "awaitStagedCommit" }));
  // A token is good only if the oplogs' beginnings outlast a power loss.
  await scatter(router.topology.shards, (shard) => syncEvents(router, shard));
  await router.config.sync();
  const { after, startAt } = watch;
  const seen = after?.time ?? (startAt ? timeOf(startAt) - 1n : now);
  // The event of a token is read again: an invalidate, or more of its fragments, may follow it.
  const start = after?.event ? seen - 1n : seen;
  const feed = new Feed(router, operation, watch.scope, start < 0n ? 0n : start, seen);
  return new ChangeStream(services, operation, watch, feed, output);
}

class ChangeStream implements ReplySource {
  readonly givesReplies = true;
  private ready: EncodedEvent[] = [];
  private readyBytes = 0;
  /** The stream would resume from this token if `ready` were empty. It never falls. */
  private reached: string;
  private resumeToken: string;
  /** A resumed stream looks for its token's event, and keeps it here until the feed has given it. */
  private sought: string | undefined;
  private isInvalidated = false;
  private stepLookups = MIN_STEP_LOOKUPS;

  constructor(
    private readonly services: QueryServices,
    private readonly operation: Operation,
    private readonly watch: Watch,
    private readonly feed: Feed,
    private readonly output: EventEncoder,
  ) {
    const event = watch.after?.event;
    this.reached = watch.after?.data ?? highWaterMark(feed.position);
    this.resumeToken = this.reached;
    this.sought = event && services.router.topology.has(event.shard) ? event.data : undefined;
  }

  get isDone(): boolean {
    return this.isInvalidated && this.ready.length === 0;
  }

  cursorFields(): Doc {
    return doc({ postBatchResumeToken: tokenDocument(this.resumeToken) });
  }

  async next(size: number, maxBytes: number, awaitMs = 0): Promise<EncodedRows> {
    try {
      await this.fill(size, awaitMs);
    } catch (error) {
      throw hasCategory(error, "failover") ? error.withLabel("ResumableChangeStreamError") : error;
    }
    // The command's time limit is for opening the stream, which may then stay open for ever.
    this.operation.limitTime(undefined);
    if (this.ready.length === 0) this.feed.pause();
    return this.take(size, maxBytes);
  }

  close(): void {
    this.feed.close();
  }

  private take(size: number, maxBytes: number): EncodedRows {
    let count = 0;
    for (let room = maxBytes; count < Math.min(size, this.ready.length); count++) {
      room -= this.ready[count].bytes.length + ELEMENT_OVERHEAD_BYTES;
      if (room < 0 && count > 0) break;
    }
    const given = this.ready.splice(0, count);
    const batch = joinDocuments(given.map(({ bytes }) => bytes));
    this.readyBytes -= batch.bytes.length;
    this.resumeToken = this.ready.length === 0 ? this.reached : (given.at(-1)?.token ?? this.resumeToken);
    return new EncodedRows(batch.bytes, batch.count);
  }

  /** Reads up to the present or to a full batch. If that gives no event, it waits for one. */
  private async fill(size: number, awaitMs: number): Promise<void> {
    const { feed } = this;
    const { router } = this.services;
    const present = timeOf(router.clusterTime());
    const deadlineMs = router.clock.now() + awaitMs;
    // The shards keep events for a stream from its first read on, even if that asks for none.
    if (size === 0) await feed.read();
    while (!this.isInvalidated && this.ready.length < size && this.readyBytes < MAX_DOCUMENT_BYTES) {
      if (mustYield()) await nextSlice();
      this.operation.checkInterrupt();
      const hasRead = await feed.read();
      const hasTaken = await this.step(size - this.ready.length);
      const isStuck = !hasRead && !hasTaken;
      if (!isStuck && feed.position < present) continue;
      const remainingMs = deadlineMs - router.clock.now();
      if (this.ready.length > 0 || remainingMs <= 0) return;
      if (isStuck) await feed.wait(remainingMs);
    }
  }

  /** Makes some of the feed's entries ready. Returns whether there were any. */
  private async step(wanted: number): Promise<boolean> {
    const { feed, watch } = this;
    const looksUp = watch.fullDocument === "updateLookup";
    const events: ChangeEvent[] = [];
    let last: FeedEntry | undefined;
    for (
      let left = Math.min(wanted, looksUp ? this.stepLookups : STEP_EVENTS);
      left > 0 && !this.isInvalidated;
      left--
    ) {
      const entry = feed.take();
      if (!entry) break;
      last = entry;
      this.addEvents(entry, events);
    }
    this.checkSought();
    if (looksUp && last) await this.lookUp(events, last.time);
    const from = watch.after?.data ?? "";
    for (const encoded of events.length > 0 ? await this.output.encode(events) : []) {
      if (encoded.token <= from) continue;
      this.ready.push(encoded);
      this.readyBytes += encoded.bytes.length;
      this.advance(encoded.token);
    }
    this.advance(events.at(-1)?.token ?? "");
    // While nothing has happened since the last event, its token stays the latest.
    const mark = highWaterMark(feed.position);
    if (!this.isInvalidated && !this.reached.startsWith(mark.slice(0, -2))) this.advance(mark);
    return last !== undefined;
  }

  /** The lookups run together, since they then share the sync that a majority read waits for. */
  private async lookUp(events: readonly ChangeEvent[], time: StreamTime): Promise<void> {
    const { services, operation } = this;
    const updates = events.filter(({ fields }) => fields.get("operationType") === "update");
    if (updates.length === 0) return;
    operation.concerns = {
      ...operation.concerns,
      read: doc({ level: "majority", afterClusterTime: new Timestamp(time) }),
    };
    const bytes = sum(await scatter(updates, (event) => lookUpDocument(services, operation, event)));
    const areSmall = bytes < MAX_DOCUMENT_BYTES / 16;
    this.stepLookups = areSmall ? Math.min(2 * this.stepLookups, MAX_STEP_LOOKUPS) : MIN_STEP_LOOKUPS;
  }

  private addEvents({ token, bytes }: FeedEntry, events: ChangeEvent[]): void {
    const { watch } = this;
    const { scope, after } = watch;
    if (after?.event && token < after.event.data) return;
    const isResumed = token === after?.event?.data;
    if (isResumed) this.sought = undefined;
    if (isResumed && after.isInvalidate) return;
    // An event that was given whole needs no images again.
    const isGiven = token === after?.data;
    const entry = resolveRelay(decode(bytes), this.operation.client.member !== undefined);
    const event = entry && eventOf(entry, token, scope, isGiven ? {} : watch);
    if (!event) return;
    if (!isGiven) events.push(event);
    const invalidate = invalidateAfter(event, scope);
    if (invalidate) events.push(invalidate);
    this.isInvalidated = invalidate !== undefined;
  }

  private checkSought(): void {
    if (this.sought === undefined || (!this.isInvalidated && highWaterMark(this.feed.position) < this.sought)) return;
    const problem = `Cannot resume the change stream: the resume token ${this.sought} is of none of its events`;
    fail("ChangeStreamFatalError", problem, { labels: ["NonResumableChangeStreamError"] });
  }

  private advance(token: string): void {
    if (token > this.reached) this.reached = token;
  }
}
