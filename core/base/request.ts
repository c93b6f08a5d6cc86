// What the two doors hand to the command table, and what they get back.

import type { Batch } from "./batch.ts";
import { encodedSize } from "./encode.ts";
import type { DatabaseError } from "./errors.ts";
import type { Value } from "./values.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "./values.ts";

export interface Request {
  readonly db: string;
  /** The command. Its first field names it. */
  readonly body: Doc;
  /** An insert's documents, as well-formed BSON, in place of `body.documents`. */
  readonly documents?: Batch;
}

export interface CursorReply {
  /** The id is zero when the cursor has nothing left. */
  readonly id: bigint;
  readonly ns: string;
  readonly batch: Batch;
  /** True if the wire calls the batch `firstBatch` and not `nextBatch`. */
  readonly first: boolean;
  /** More fields of the cursor document, such as `postBatchResumeToken`. */
  readonly extra?: Doc;
}

/** The reply to a command that succeeded. The wire door adds `ok: 1`. A failure is a thrown DatabaseError. */
export interface Reply {
  readonly body: ReplyBody;
  readonly cursor?: CursorReply;
}

/** Replies that say the same may share one body, so a field is added to a copy. */
export type ReplyBody = ReadonlyMap<string, Value>;

const MAX_MESSAGE_LENGTH = 64 * 1024;
const MAX_DETAIL_BYTES = MAX_DOCUMENT_BYTES / 2;

export function reportedMessage({ message }: DatabaseError): string {
  return message.slice(0, MAX_MESSAGE_LENGTH);
}

/** Returns the fields that go beside the code. One that is too large is replaced, as MongoDB does. */
export function reportedInfo({ info }: DatabaseError): Doc {
  const reported: Doc = new Map(info);
  for (const [name, value] of reported) {
    if (value instanceof Map && encodedSize(value) > MAX_DETAIL_BYTES)
      reported.set(name, new Map([["truncated", true]]));
  }
  return reported;
}
