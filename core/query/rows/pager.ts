// Cuts a source's rows into the replies of a cursor, on a shard and on the router.

import { ELEMENT_OVERHEAD_BYTES, joinBatches, replyBytesOf } from "../../base/batch.ts";
import { readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import type { Key } from "../../base/keys.ts";
import { andThen, type MaybePromise, repeat } from "../../base/pace.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import type { Metadata } from "../annotations.ts";
import { EncodedRows, NO_ROWS, type RowSource, type Rows, SLICE_BYTES } from "./rows.ts";

/** A source whose every batch is a cursor's reply. */
export interface ReplySource extends RowSource {
  readonly givesReplies: true;
  /**
   * Returns at most `size` rows, which take at most `maxBytes` in a reply unless there is only one. It returns none only
   * at the end, for a size of 0, or if it tails and nothing has come within `awaitMs`.
   */
  next(size: number, maxBytes: number, awaitMs?: number): MaybePromise<EncodedRows>;
  /** Returns more fields for the reply that holds the latest batch. */
  cursorFields?(): Doc;
  close(): void;
}

/** A stage's output may pass the limit for stored documents by 16 KB. */
const MAX_RESULT_BYTES = MAX_DOCUMENT_BYTES + 16 * 1024;

export function repliesOf(source: RowSource | ReplySource): ReplySource {
  return "givesReplies" in source ? source : new Pager(source);
}

export class Pager implements ReplySource {
  readonly givesReplies = true;
  /** The rows that were read beyond the last reply. Between replies, the owner may drop some. */
  held = NO_ROWS;
  /** The rows that follow `held`. */
  private unencoded: Rows = NO_ROWS;
  /** The reply so far. */
  private readonly parts: EncodedRows[] = [];
  private count = 0;
  private replyBytes = 0;

  constructor(private readonly source: RowSource) {}

  get isDone(): boolean {
    return this.held.count === 0 && this.unencoded.count === 0 && this.source.isDone;
  }

  next(size: number, maxBytes: number): MaybePromise<EncodedRows> {
    let reply: EncodedRows | undefined;
    const isUnfinished = (rows: EncodedRows | undefined): boolean => {
      reply = rows;
      return rows === undefined;
    };
    const filled = repeat(() => andThen(this.fill(size, maxBytes), isUnfinished));
    return andThen(filled, () => reply as EncodedRows);
  }

  /**
   * Does one slice of `next`, for a caller that makes its own pauses. Returns the reply once it is complete. Until then
   * it must be called again, with the same limits.
   */
  fill(size: number, maxBytes: number): MaybePromise<EncodedRows | undefined> {
    if (size === 0 || this.isDone) return this.endReply();
    if (this.held.count > 0 || this.unencoded.count > 0) return this.add(this.unencoded, size, maxBytes, false);
    const rows = this.source.next(size - this.count, maxBytes - this.replyBytes);
    if (rows instanceof Promise) return rows.then((arrived) => this.add(arrived, size, maxBytes, true));
    return this.add(rows, size, maxBytes, true);
  }

  close(): void {
    // A failure to close is one that a read has reported already.
    this.source.close()?.catch(() => undefined);
  }

  /** Moves what fits of `held`, or else of these rows, into the reply. */
  private add(rows: Rows, size: number, maxBytes: number, areFresh: boolean): EncodedRows | undefined {
    if (this.held.count === 0) {
      this.held = rows.encoded(SLICE_BYTES);
      this.unencoded = this.held.count < rows.count ? rows.cut(this.held.count)[1] : NO_ROWS;
    }
    if (this.held.count > 0) this.takeHeld(size - this.count, maxBytes - this.replyBytes);
    const isFull = this.held.count > 0 || this.count >= size || this.replyBytes >= maxBytes;
    return isFull || this.isDone || (areFresh && this.source.shouldFlush) ? this.endReply() : undefined;
  }

  private takeHeld(count: number, roomBytes: number): void {
    const firstBytes = readInt32(this.held.bytes, 0);
    if (firstBytes > MAX_RESULT_BYTES) {
      fail("BSONObjectTooLarge", `A result of ${firstBytes} bytes exceeds the limit of ${MAX_DOCUMENT_BYTES}`);
    }
    if (this.count > 0 && firstBytes + ELEMENT_OVERHEAD_BYTES > roomBytes) return;
    const [part, rest] = this.held.cut(count, roomBytes);
    this.held = rest;
    this.parts.push(part);
    this.count += part.count;
    this.replyBytes += replyBytesOf(part);
  }

  private endReply(): EncodedRows {
    const { parts } = this;
    this.count = this.replyBytes = 0;
    if (this.held.count > 0) this.held = this.held.compacted();
    return parts.length > 1 ? joined(parts.splice(0)) : (parts.pop() ?? NO_ROWS);
  }
}

/** A reply needs no record keys, so they are left out. */
function joined(parts: readonly EncodedRows[]): EncodedRows {
  const { bytes, count } = joinBatches(parts);
  const sortKeys: Key[] = [];
  const metadata: (Metadata | undefined)[] = [];
  const hasMetadata = parts.some((part) => part.metadata.length > 0);
  for (const part of parts) {
    for (const sortKey of part.sortKeys) sortKeys.push(sortKey);
    for (let i = 0; hasMetadata && i < part.count; i++) metadata.push(part.metadata[i]);
  }
  return new EncodedRows(bytes, count, undefined, sortKeys, metadata);
}
