// What every new document must be, checked before it is routed. Documents that are in order are not copied.
import { kernel } from "../../bindings/kernel.ts";
import { type Batch, joinDocuments, splitBatch } from "../base/batch.ts";
import { decodeValue, nameEnd, readInt32, valueSize } from "../base/decode.ts";
import { encode } from "../base/encode.ts";
import { fail, toDatabaseError } from "../base/errors.ts";
import { BsonType, MAX_DOCUMENT_BYTES, MAX_STORED_DEPTH, ObjectId } from "../base/values.ts";
import { checkId } from "../query/update/storage.ts";
import type { WriteError } from "./messages.ts";

/** Each level of nesting takes at least seven bytes, so no smaller document can be too deep. */
const SURELY_SHALLOW_BYTES = MAX_STORED_DEPTH * 7;
const ID_NAME = readInt32(Buffer.from("_id\0"), 0);
const TYPES_TO_CHECK = new Set<number>([BsonType.object, BsonType.array, BsonType.regex, BsonType.undefined]);

/** Puts `_id` first, making one if need be. A refused document stays in its place, for the caller to leave out. */
export function prepareInserts(documents: Batch): { documents: Batch; errors: WriteError[] } {
  if (areInOrder(documents.bytes)) return { documents, errors: [] };
  const errors: WriteError[] = [];
  const prepared = splitBatch(documents).map((document, index) => {
    try {
      return prepare(document);
    } catch (error) {
      errors.push({ index, error: toDatabaseError(error) });
      return document;
    }
  });
  return { documents: joinDocuments(prepared), errors };
}

function isIdAt(bytes: Uint8Array, element: number): boolean {
  return bytes[element] !== 0 && readInt32(bytes, element + 1) === ID_NAME;
}

function areInOrder(bytes: Buffer): boolean {
  let largest = 0;
  for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
    const type = bytes[at + 4];
    if (!isIdAt(bytes, at + 4) || (type !== BsonType.objectId && TYPES_TO_CHECK.has(type))) return false;
    largest = Math.max(largest, readInt32(bytes, at));
  }
  if (largest < SURELY_SHALLOW_BYTES) return true;
  return largest <= MAX_DOCUMENT_BYTES && !kernel().validate(bytes, MAX_STORED_DEPTH).problem;
}

function prepare(given: Buffer): Buffer {
  if (given.length >= SURELY_SHALLOW_BYTES && kernel().validate(given, MAX_STORED_DEPTH).problem) {
    fail("Overflow", `cannot insert document because it exceeds ${MAX_STORED_DEPTH} levels of nesting`);
  }
  const document = withIdFirst(given);
  if (document.length > MAX_DOCUMENT_BYTES) {
    fail("BadValue", `object to insert too large. size in bytes: ${document.length}, max size: ${MAX_DOCUMENT_BYTES}`);
  }
  if (TYPES_TO_CHECK.has(document[4])) checkId(decodeValue(document, document[4], 9));
  return document;
}

function withIdFirst(document: Buffer): Buffer {
  let id: { start: number; end: number } | undefined;
  for (let start = 4; document[start] !== 0; ) {
    const value = nameEnd(document, start + 1) + 1;
    const end = value + valueSize(document, document[start], value);
    if (isIdAt(document, start))
      id = id ? fail("BadValue", "can't have multiple _id fields in one document") : { start, end };
    start = end;
  }
  if (id?.start === 4) return document;
  const parts = id
    ? [document.subarray(id.start, id.end), document.subarray(4, id.start), document.subarray(id.end)]
    : [encode(new Map([["_id", new ObjectId()]])).subarray(4, -1), document.subarray(4)];
  const result = Buffer.concat([document.subarray(0, 4), ...parts]);
  result.writeInt32LE(result.length);
  return result;
}
