// What the two doors hand to the command table, and what they get back.
import type { Batch } from "./batch.ts";
import type { Doc } from "./values.ts";

export interface Request {
  readonly db: string;
  /** The command. Its first field names it. */
  readonly body: Doc;
  /** An insert's documents, as well-formed BSON, in place of `body.documents`. */
  readonly documents?: Batch;
}

export interface CursorReply {
  /** Zero when nothing is left. */
  readonly id: bigint;
  readonly ns: string;
  readonly batch: Batch;
  /** Whether the wire calls the batch `firstBatch`, or else `nextBatch`. */
  readonly first: boolean;
  /** More fields of the cursor document, such as `postBatchResumeToken`. */
  readonly extra?: Doc;
}

/** A success. The wire door adds `ok: 1`. A failure is a thrown DatabaseError. */
export interface Reply {
  readonly body: Doc;
  readonly cursor?: CursorReply;
}
