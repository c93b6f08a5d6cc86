// What every new document must be, checked before it is routed. Documents that have an `_id` are not copied.
import { kernel } from "../../bindings/engine/kernel.ts";
import { type Batch, joinDocuments, splitBatch } from "../base/batch.ts";
import { decodeValue, FieldCursor, readInt32 } from "../base/decode.ts";
import { encode } from "../base/encode.ts";
import { fail, toDatabaseError } from "../base/errors.ts";
import { BsonType, MAX_DOCUMENT_BYTES, MAX_STORED_DEPTH, ObjectId } from "../base/values.ts";
import { checkId } from "../query/update/storage.ts";
import type { IndexedError } from "./messages.ts";

/** Each level of nesting takes at least seven bytes, so no smaller document can be too deep. */
const SURELY_SHALLOW_BYTES = MAX_STORED_DEPTH * 7;
const ID_NAME = readInt32(Buffer.from("_id\0"), 0);
const TYPES_TO_CHECK = new Set<number>([BsonType.object, BsonType.array, BsonType.regex, BsonType.undefined]);
const heldId = new Uint8Array(64);

/** Puts `_id` first, making one if need be. A refused document stays in its place, for the caller to leave out. */
export function prepareInserts(documents: Batch): { documents: Batch; errors: IndexedError[] } {
  if (putInOrder(documents.bytes)) return { documents, errors: [] };
  const errors: IndexedError[] = [];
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

/** Moves each `_id` to the front, in place. Returns false if some document needs more than that. */
function putInOrder(bytes: Buffer): boolean {
  let largest = 0;
  for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
    if (!isIdAt(bytes, at + 4) && moveIdToFront(bytes, at) !== 1) return false;
    const type = bytes[at + 4];
    if (type !== BsonType.objectId && TYPES_TO_CHECK.has(type)) return false;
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

/** Returns how many `_id`s the document at `at` has. Unless that is one, nothing moves. */
function moveIdToFront(bytes: Buffer, at: number): number {
  let count = 0;
  let idStart = 0;
  let idEnd = 0;
  for (const field = new FieldCursor(bytes, at); field.next(); ) {
    if (!isIdAt(bytes, field.start)) continue;
    count++;
    idStart = field.start;
    idEnd = field.end;
  }
  if (count !== 1) return count;
  const length = idEnd - idStart;
  const id = length <= heldId.length ? heldId : new Uint8Array(length);
  for (let i = 0; i < length; i++) id[i] = bytes[idStart + i];
  bytes.copyWithin(at + 4 + length, at + 4, idStart);
  for (let i = 0; i < length; i++) bytes[at + 4 + i] = id[i];
  return 1;
}

function withIdFirst(document: Buffer): Buffer {
  const count = moveIdToFront(document, 0);
  if (count > 1) fail("BadValue", "can't have multiple _id fields in one document");
  return count === 1 ? document : prependId(document, new ObjectId());
}

/** Returns a copy of a document that has no `_id`, with this one as its first field. */
export function prependId(document: Buffer, id: ObjectId): Buffer {
  const result = Buffer.concat([encode(new Map([["_id", id]])).subarray(0, -1), document.subarray(4)]);
  result.writeInt32LE(result.length);
  return result;
}
