// BSON bytes to application objects, the same objects that `bson` makes. They share no memory with the bytes.
//
// A shape that keeps coming gets a generated decoder, in a table of fixed size. Other documents take a general loop,
// and so do all where code generation is forbidden. Rare types and options are left to `bson`.
import { isUtf8 } from "node:buffer";
import { Binary, BSONError, Decimal128, type Document, deserialize, Long, ObjectId, UUID } from "bson";
import { FieldCursor, nameEnd, readInt32, readText, valueSize } from "../../../base/decode.ts";
import { encode } from "../../../base/encode.ts";
import { BsonType, type Doc, type Value } from "../../../base/values.ts";
import { type BSONSerializeOptions, DEFAULT_BSON_OPTIONS } from "./bson-options.ts";
import {
  generateDecoder,
  generateTextReader,
  isSpecialName,
  type ShapeDecoder,
  type ShapeHint,
  type TextReader,
} from "./generate.ts";

const SLOTS = 1024;
/** Generating a decoder costs about as much as this many documents do in the general loop. */
const SIGHTINGS_TO_GENERATE = 100;
const SHORT_COPY_BYTES = 32;
const DECIMAL_BYTES = 16;
const UUID_BYTES = 16;

const noShape: ShapeDecoder = () => undefined;
const decoders = new Array<ShapeDecoder>(SLOTS).fill(noShape);
/** For each slot, these hold the hash of the last shape that found no decoder there, and how often it came in a row. */
const candidates = new Int32Array(SLOTS);
const sightings = new Int32Array(SLOTS);
const sharedHint: ShapeHint = { slot: 0 };

/** The form of the constructor that `bson` itself decodes with. It copies the bytes without making a view of them. */
const ObjectIdAt = ObjectId as new (bytes: Uint8Array, at: number) => ObjectId;

/** These options decode the database's own fields, such as an error's, which may quote text that is not valid UTF-8. */
const LENIENT: BSONSerializeOptions = { ...DEFAULT_BSON_OPTIONS, enableUtf8Validation: false };

let mayGenerate = true;
let readAnyText: TextReader = readValidText;

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/**
 * Decodes the document at `start`. A caller that keeps seeing one shape saves a look-up by keeping a `hint`, and one
 * that has many documents in the same bytes keeps their `view`.
 */
export function decodeObject(
  bytes: Buffer,
  start: number,
  options: BSONSerializeOptions,
  hint = sharedHint,
  view = viewOf(bytes),
): Document {
  if (options === DEFAULT_BSON_OPTIONS || readsByDefault(options)) return readObject(bytes, view, start, hint);
  const copy = copyDocument(bytes, start);
  if (options.raw) return copy;
  return deserialize(copy, { ...options, validation: { utf8: options.enableUtf8Validation !== false } });
}

/** Returns a command's reply, or a part of one, as an object. */
export function docToObject(document: Doc, options = LENIENT): Document {
  return decodeObject(encode(document), 0, options);
}

export function fromValue(value: Value, options = LENIENT): Document[string] {
  return docToObject(new Map([["value", value]]), options.raw ? { ...options, raw: false } : options).value;
}

function readsByDefault(options: BSONSerializeOptions): boolean {
  if (options.raw || options.useBigInt64 || options.promoteBuffers || options.bsonRegExp) return false;
  if (options.enableUtf8Validation === false) return false;
  return options.promoteLongs !== false && options.promoteValues !== false && !options.fieldsAsRaw;
}

/** Refuses what is not UTF-8, as the driver does. Written back, the replacement characters would lose the bytes. */
function readValidText(bytes: Buffer, start: number, end: number): string {
  const text = readText(bytes, start, end);
  if (!text.includes("\ufffd") || isUtf8(bytes.subarray(start, end))) return text;
  throw new BSONError("Invalid UTF-8 string in BSON document. Read it with raw: true or enableUtf8Validation: false");
}

function copyBytes(bytes: Buffer, start: number, length: number): Buffer {
  const copy = Buffer.allocUnsafe(length);
  // Making a view to copy from costs more than a short loop.
  if (length > SHORT_COPY_BYTES) bytes.copy(copy, 0, start, start + length);
  else for (let i = 0; i < length; i++) copy[i] = bytes[start + i];
  return copy;
}

function copyDocument(bytes: Buffer, start: number): Buffer {
  return copyBytes(bytes, start, readInt32(bytes, start));
}

function readObject(bytes: Buffer, view: DataView, start: number, hint: ShapeHint): object {
  return decoders[hint.slot](bytes, view, start) ?? readOtherShape(bytes, view, start, hint);
}

function readOtherShape(bytes: Buffer, view: DataView, start: number, hint: ShapeHint): object {
  if (!mayGenerate) return readFields(bytes, view, start);
  const hash = shapeHash(bytes, start);
  const slot = (hash ^ (hash >>> 15)) & (SLOTS - 1);
  hint.slot = slot;
  const object = decoders[slot](bytes, view, start);
  if (object) {
    // A decoder in use keeps its slot against a shape that collides with it.
    sightings[slot] = 0;
    return object;
  }
  sightings[slot] = candidates[slot] === hash ? sightings[slot] + 1 : 1;
  candidates[slot] = hash;
  if (sightings[slot] === SIGHTINGS_TO_GENERATE) learnShape(bytes, start, slot);
  return readFields(bytes, view, start);
}

function learnShape(bytes: Buffer, start: number, slot: number): void {
  try {
    if (readAnyText === readValidText) readAnyText = generateTextReader(readValidText);
    decoders[slot] = generateDecoder(bytes, start, { readText: readAnyText, readDate, readValue }) ?? decoders[slot];
  } catch (error) {
    if ((error as Error).name !== "EvalError") throw error;
    mayGenerate = false;
  }
}

function shapeHash(bytes: Buffer, start: number): number {
  let hash = 0;
  for (const field = new FieldCursor(bytes, start); field.next(); ) {
    for (let at = field.start + 1; at < field.valueAt; at++) hash = Math.imul(hash ^ bytes[at], 0x01000193);
  }
  return hash;
}

function readFields(bytes: Buffer, view: DataView, start: number): object {
  const object: Record<string, unknown> = {};
  for (const field = new FieldCursor(bytes, start); field.next(); ) {
    const name = field.name();
    if (isSpecialName(name)) return deserialize(copyDocument(bytes, start));
    object[name] = readValue(bytes, view, field.type, field.valueAt, sharedHint);
  }
  return object;
}

/** Steps by hand, as the generated decoders do: a cursor would add a quarter to the time of a document with arrays. */
function readArray(bytes: Buffer, view: DataView, start: number, hint: ShapeHint): unknown[] {
  const items: unknown[] = [];
  for (let at = start + 4; bytes[at]; ) {
    const type = bytes[at];
    const valueAt = nameEnd(bytes, at + 1) + 1;
    if (type === BsonType.string) {
      at = valueAt + 4 + readInt32(bytes, valueAt);
      items.push(readAnyText(bytes, valueAt + 4, at - 1));
    } else {
      items.push(readValue(bytes, view, type, valueAt, hint));
      at = valueAt + valueSize(bytes, type, valueAt);
    }
  }
  return items;
}

function readString(bytes: Buffer, at: number): string {
  return readAnyText(bytes, at + 4, at + 3 + readInt32(bytes, at));
}

/** The result is rounded beyond 2^53. */
function readInt64(view: DataView, at: number): number {
  return view.getInt32(at + 4, true) * 2 ** 32 + view.getUint32(at, true);
}

function readDate(view: DataView, at: number): Date {
  return new Date(readInt64(view, at));
}

function readLong(view: DataView, at: number): number | Long {
  const value = readInt64(view, at);
  if (Number.isSafeInteger(value)) return value;
  const long = new Long(view.getInt32(at, true), view.getInt32(at + 4, true));
  return Math.abs(value) === 2 ** 53 && long.equals(value) ? value : long;
}

function readBinary(bytes: Buffer, at: number): unknown {
  const length = readInt32(bytes, at);
  const subtype = bytes[at + 4];
  if (subtype === Binary.SUBTYPE_BYTE_ARRAY) return readRareValue(bytes, BsonType.binData, at);
  const content = copyBytes(bytes, at + 5, length);
  return subtype === Binary.SUBTYPE_UUID && length === UUID_BYTES ? new UUID(content) : new Binary(content, subtype);
}

function readValue(bytes: Buffer, view: DataView, type: number, at: number, hint: ShapeHint): unknown {
  switch (type) {
    case BsonType.string:
      return readString(bytes, at);
    case BsonType.int:
      return readInt32(bytes, at);
    case BsonType.double:
      return view.getFloat64(at, true);
    case BsonType.object:
      return readObject(bytes, view, at, hint);
    case BsonType.array:
      return readArray(bytes, view, at, hint);
    case BsonType.objectId:
      return new ObjectIdAt(bytes, at);
    case BsonType.date:
      return readDate(view, at);
    case BsonType.bool:
      return bytes[at] !== 0;
    case BsonType.null:
      return null;
    case BsonType.long:
      return readLong(view, at);
    case BsonType.decimal:
      return new Decimal128(copyBytes(bytes, at, DECIMAL_BYTES));
    case BsonType.binData:
      return readBinary(bytes, at);
    default:
      return readRareValue(bytes, type, at);
  }
}

/** Has `bson` decode the value, as the one field of a document, whose name is empty. */
function readRareValue(bytes: Buffer, type: number, at: number): unknown {
  const size = valueSize(bytes, type, at);
  const wrapper = Buffer.alloc(size + 7);
  wrapper.writeInt32LE(wrapper.length);
  wrapper[4] = type;
  bytes.copy(wrapper, 6, at, at + size);
  return deserialize(wrapper)[""];
}
