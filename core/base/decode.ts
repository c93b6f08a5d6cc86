// BSON bytes to values, which encode to the same bytes again. The bytes are trusted: the doors validate what comes
// in, and pages are checksummed.
import { decodeText, hasRawBytes } from "../../bindings/engine/text.ts";
import { fail } from "./errors.ts";
import { ExactNaN, irregularText, KeyedArray, repeatedName } from "./irregular.ts";
import {
  Binary,
  BSONSymbol,
  BsonType,
  DateTime,
  DbPointer,
  Decimal128,
  type Doc,
  double,
  JavaScript,
  MAX_KEY,
  MIN_KEY,
  ObjectId,
  PLAIN_NAN_HIGH_WORD,
  Regex,
  Timestamp,
  UNDEFINED,
  type Value,
} from "./values.ts";

/** Pass this to `decode` to read only a document's `_id`. */
export const ONLY_ID: ReadonlySet<string> = new Set(["_id"]);

const DIGIT_ZERO = 0x30;
const LAST_ASCII = 0x7f;
const SHORT_TEXT_BYTES = 24;
const CACHED_TEXTS = 4096;
/** Recent short ASCII strings by hash. Reusing one saves making it, and hashing it again as a Map key. */
const recentTexts = new Array<string>(CACHED_TEXTS).fill("");
/** A list of each length, from which a short string is made sooner than by a native call. */
const UNIT_LISTS = Array.from({ length: SHORT_TEXT_BYTES + 1 }, (_, length) => Array.from({ length }, () => 0));

/** A long is read through this, since Buffer's method makes several bigints on the way. */
const EIGHT_BYTES = new DataView(new ArrayBuffer(8));

export function readInt32(bytes: Uint8Array, at: number): number {
  return bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);
}

/** Returns the same memory as a Buffer. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Bytes that are not UTF-8 become U+FFFD, unless the text `isExact`. */
export function readText(bytes: Buffer, start: number, end: number, isExact = false): string {
  const length = end - start;
  if (length > SHORT_TEXT_BYTES) return convertText(bytes, start, end, isExact);
  let hash = length;
  let bits = 0;
  for (let at = start; at < end; at++) {
    hash = (Math.imul(hash, 31) + bytes[at]) | 0;
    bits |= bytes[at];
  }
  if (bits > LAST_ASCII) return convertText(bytes, start, end, isExact);
  const slot = hash & (CACHED_TEXTS - 1);
  const recent = recentTexts[slot];
  if (recent.length === length) {
    let same = 0;
    while (same < length && recent.charCodeAt(same) === bytes[start + same]) same++;
    if (same === length) return recent;
  }
  const units = UNIT_LISTS[length];
  for (let i = 0; i < length; i++) units[i] = bytes[start + i];
  const text = String.fromCharCode.apply(undefined, units);
  recentTexts[slot] = text;
  return text;
}

function convertText(bytes: Buffer, start: number, end: number, isExact: boolean): string {
  const text = bytes.toString(undefined, start, end);
  if (!isExact || !text.includes("\ufffd")) return text;
  const exact = decodeText(bytes.subarray(start, end));
  irregularText.wasMet ||= hasRawBytes(exact);
  return exact;
}

/** Returns the position of the NUL that ends the name or pattern at `start`. */
export function nameEnd(bytes: Uint8Array, start: number): number {
  let at = start;
  while (bytes[at]) at++;
  return at;
}

/** These tables give each type's fixed size, and whether its values start with an int32 that counts further bytes. */
const FIXED_BYTES = new Uint8Array(256);
const HAS_LENGTH = new Uint8Array(256);
for (const [fixedBytes, hasLength, ...types] of [
  [1, 0, BsonType.bool],
  [4, 0, BsonType.int],
  [8, 0, BsonType.double, BsonType.date, BsonType.long, BsonType.timestamp],
  [12, 0, BsonType.objectId],
  [16, 0, BsonType.decimal],
  [0, 1, BsonType.object, BsonType.array, BsonType.javascriptWithScope],
  [4, 1, BsonType.string, BsonType.symbol, BsonType.javascript],
  [5, 1, BsonType.binData],
  [16, 1, BsonType.dbPointer],
]) {
  for (const type of types) [FIXED_BYTES[type], HAS_LENGTH[type]] = [fixedBytes, hasLength];
}

/** Returns the size of the value of this type that starts at `at`. Tables keep it small enough for V8 to inline. */
export function valueSize(bytes: Uint8Array, type: number, at: number): number {
  if (HAS_LENGTH[type]) return FIXED_BYTES[type] + readInt32(bytes, at);
  return type === BsonType.regex ? nameEnd(bytes, nameEnd(bytes, at) + 1) + 1 - at : FIXED_BYTES[type];
}

/**
 * Steps through the fields of a document or an array where they lie, and allocates nothing for a field:
 *
 *     for (const field = new FieldCursor(bytes, start); field.next(); ) ...
 *
 * A field is a type byte at `start`, a name that ends with a NUL, and a value from `valueAt` up to `end`.
 */
export class FieldCursor {
  type = 0;
  start = 0;
  valueAt = 0;
  end: number;

  constructor(
    readonly bytes: Buffer,
    documentAt = 0,
  ) {
    this.end = documentAt + 4;
  }

  /** Moves to the next field. Returns false after the last. */
  next(): boolean {
    const { bytes, end: start } = this;
    const type = bytes[start];
    if (!type) return false;
    const valueAt = nameEnd(bytes, start + 1) + 1;
    this.type = type;
    this.start = start;
    this.valueAt = valueAt;
    this.end = valueAt + valueSize(bytes, type, valueAt);
    return true;
  }

  name(isExact = false): string {
    return readText(this.bytes, this.start + 1, this.valueAt - 1, isExact);
  }

  value(): Value {
    return decodeValue(this.bytes, this.type, this.valueAt);
  }

  /** Returns the value's bytes, which share the document's memory. */
  valueBytes(): Buffer {
    return this.bytes.subarray(this.valueAt, this.end);
  }
}

/** Decodes the document at `start`; with `only`, just those of its top-level fields. The result shares no memory. */
export function decode(bytes: Uint8Array, start = 0, only?: ReadonlySet<string>): Doc {
  return readDoc(asBuffer(bytes), start, only);
}

// The loops that decode whole documents step by hand, since a cursor would add a tenth to their time.

function readDoc(bytes: Buffer, start: number, only?: ReadonlySet<string>): Doc {
  const result: Doc = new Map();
  const wanted = only ? only.size : Number.POSITIVE_INFINITY;
  // One bit for each name so far spares most names the lookup that finds a repeat.
  let nameBits = 0;
  for (let at = start + 4; bytes[at] && result.size < wanted; ) {
    const type = bytes[at];
    const end = nameEnd(bytes, at + 1);
    const name = readText(bytes, at + 1, end, true);
    if (!only || only.has(name)) {
      const bit = 1 << (bytes[at + 1] * 3 + bytes[end - 1] * 2 + name.length);
      const isRepeat = (nameBits & bit) !== 0 && result.has(name);
      nameBits |= bit;
      if (isRepeat) irregularText.wasMet = true;
      if (!isRepeat || !only)
        result.set(isRepeat ? repeatedName(name, result.size) : name, decodeValue(bytes, type, end + 1));
    }
    at = end + 1 + valueSize(bytes, type, end + 1);
  }
  return result;
}

function readArray(bytes: Buffer, start: number): Value[] {
  const items: Value[] = [];
  let hasUsualKeys = true;
  for (let at = start + 4; bytes[at]; ) {
    const type = bytes[at];
    const valueAt = nameEnd(bytes, at + 1) + 1;
    hasUsualKeys &&= spellsIndex(bytes, at + 1, valueAt - 1, items.length);
    items.push(decodeValue(bytes, type, valueAt));
    at = valueAt + valueSize(bytes, type, valueAt);
  }
  return hasUsualKeys ? items : withStoredKeys(items, bytes, start);
}

function spellsIndex(bytes: Buffer, start: number, end: number, index: number): boolean {
  let at = end;
  let rest = index;
  do {
    if (bytes[--at] !== DIGIT_ZERO + (rest % 10)) return false;
    rest = (rest / 10) | 0;
  } while (rest > 0);
  return at === start;
}

function withStoredKeys(items: Value[], bytes: Buffer, start: number): KeyedArray {
  const array = KeyedArray.from(items) as KeyedArray;
  const keys: string[] = [];
  for (const field = new FieldCursor(bytes, start); field.next(); ) keys.push(field.name(true));
  array.storedKeys = keys;
  return array;
}

function readString(bytes: Buffer, at: number): string {
  return readText(bytes, at + 4, at + 3 + readInt32(bytes, at), true);
}

function readLong(bytes: Buffer, at: number): bigint {
  EIGHT_BYTES.setInt32(0, readInt32(bytes, at), true);
  EIGHT_BYTES.setInt32(4, readInt32(bytes, at + 4), true);
  return EIGHT_BYTES.getBigInt64(0, true);
}

function readDouble(bytes: Buffer, at: number): Value {
  const value = bytes.readDoubleLE(at);
  const isExact =
    !Number.isNaN(value) || (readInt32(bytes, at) === 0 && readInt32(bytes, at + 4) === PLAIN_NAN_HIGH_WORD);
  return isExact ? double(value) : new ExactNaN(copyOf(bytes, at, 8));
}

function readDate(bytes: Buffer, at: number): DateTime {
  const ms = readInt32(bytes, at + 4) * 2 ** 32 + (readInt32(bytes, at) >>> 0);
  return new DateTime(Number.isSafeInteger(ms) ? ms : bytes.readBigInt64LE(at));
}

function copyOf(bytes: Buffer, start: number, length: number): Buffer {
  return Buffer.from(bytes.subarray(start, start + length));
}

export function decodeValue(bytes: Buffer, type: number, at: number): Value {
  switch (type) {
    case BsonType.int:
      return readInt32(bytes, at);
    case BsonType.string:
      return readString(bytes, at);
    case BsonType.double:
      return readDouble(bytes, at);
    case BsonType.object:
      return readDoc(bytes, at);
    case BsonType.array:
      return readArray(bytes, at);
    case BsonType.date:
      return readDate(bytes, at);
    case BsonType.objectId:
      return new ObjectId(copyOf(bytes, at, 12));
    case BsonType.bool:
      return bytes[at] !== 0;
    case BsonType.null:
      return null;
    case BsonType.long:
      return readLong(bytes, at);
    default:
      return decodeRareValue(bytes, type, at);
  }
}

function decodeRareValue(bytes: Buffer, type: number, at: number): Value {
  switch (type) {
    case BsonType.decimal:
      return new Decimal128(copyOf(bytes, at, 16));
    case BsonType.binData:
      return new Binary(copyOf(bytes, at + 5, readInt32(bytes, at)), bytes[at + 4]);
    case BsonType.timestamp:
      return new Timestamp({ i: bytes.readUInt32LE(at), t: bytes.readUInt32LE(at + 4) });
    case BsonType.regex: {
      const end = nameEnd(bytes, at);
      return new Regex(readText(bytes, at, end, true), readText(bytes, end + 1, nameEnd(bytes, end + 1), true));
    }
    case BsonType.javascript:
      return new JavaScript(readString(bytes, at));
    case BsonType.javascriptWithScope:
      return new JavaScript(readString(bytes, at + 4), readDoc(bytes, at + 8 + readInt32(bytes, at + 4)));
    case BsonType.symbol:
      return new BSONSymbol(readString(bytes, at));
    case BsonType.dbPointer:
      return new DbPointer(readString(bytes, at), new ObjectId(copyOf(bytes, at + 4 + readInt32(bytes, at), 12)));
    case BsonType.undefined:
      return UNDEFINED;
    case BsonType.minKey:
      return MIN_KEY;
    case BsonType.maxKey:
      return MAX_KEY;
    default:
      return fail("InvalidBSON", `Unrecognized BSON type ${type}`);
  }
}
