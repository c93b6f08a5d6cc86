// Documents travel between the layers as batches of BSON bytes.
import { decode, readInt32 } from "./decode.ts";
import { BsonWriter } from "./encode.ts";
import type { Doc } from "./values.ts";

/** `count` BSON documents, back to back, which fill `bytes`. */
export interface Batch {
  readonly bytes: Buffer;
  readonly count: number;
}

export const EMPTY_BATCH: Batch = { bytes: Buffer.alloc(0), count: 0 };

export function encodeBatch(documents: readonly Doc[]): Batch {
  const writer = new BsonWriter(1024);
  for (const document of documents) writer.document(document);
  return { bytes: writer.view(), count: documents.length };
}

export function decodeBatch({ bytes }: Batch, only?: ReadonlySet<string>): Doc[] {
  const documents: Doc[] = [];
  for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) documents.push(decode(bytes, at, only));
  return documents;
}

/** Returns each document's bytes, sharing the batch's memory. */
export function splitBatch({ bytes }: Batch): Buffer[] {
  const documents: Buffer[] = [];
  for (let at = 0; at < bytes.length; ) {
    const end = at + readInt32(bytes, at);
    documents.push(bytes.subarray(at, end));
    at = end;
  }
  return documents;
}

export function joinDocuments(documents: readonly Uint8Array[]): Batch {
  return { bytes: Buffer.concat(documents), count: documents.length };
}

export function joinBatches(batches: readonly Batch[]): Batch {
  if (batches.length === 1) return batches[0];
  const count = batches.reduce((sum, batch) => sum + batch.count, 0);
  return { bytes: Buffer.concat(batches.map((batch) => batch.bytes)), count };
}

/** In a reply's array, a document gains a type, an index of up to seven digits, and a NUL. */
export const ELEMENT_OVERHEAD_BYTES = 9;

/** Returns an upper bound for the batch's size in a reply. */
export function replyBytesOf({ bytes, count }: Batch): number {
  return bytes.length + count * ELEMENT_OVERHEAD_BYTES;
}

/**
 * Cuts a batch after `maxCount` documents or `maxBytes`, whichever comes first. Each document counts as `overheadBytes`
 * more than it has. Size alone never empties the head.
 */
export function cutBatch(
  batch: Batch,
  maxCount: number,
  maxBytes = Number.POSITIVE_INFINITY,
  overheadBytes = 0,
): [Batch, Batch] {
  const { bytes } = batch;
  if (batch.count <= maxCount && bytes.length + batch.count * overheadBytes <= maxBytes) return [batch, EMPTY_BATCH];
  let count = 0;
  let end = 0;
  for (; count < maxCount && end < bytes.length; count++) {
    const next = end + readInt32(bytes, end);
    if (next + (count + 1) * overheadBytes > maxBytes && count > 0) break;
    end = next;
  }
  return [
    { bytes: bytes.subarray(0, end), count },
    { bytes: bytes.subarray(end), count: batch.count - count },
  ];
}

/** Cuts a whole batch into pieces, each as `cutBatch` would. */
export function* piecesOf(batch: Batch, maxCount: number, maxBytes: number): Generator<Batch> {
  for (let rest = batch; rest.count > 0; ) {
    const [piece, others] = cutBatch(rest, maxCount, maxBytes);
    yield piece;
    rest = others;
  }
}
