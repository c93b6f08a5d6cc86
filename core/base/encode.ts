// Values to BSON bytes.
import { encodeText, hasRawBytes } from "../../bindings/engine/text.ts";
import { valueSize } from "./decode.ts";
import { fail } from "./errors.ts";
import { ExactNaN, KeyedArray, storedName } from "./irregular.ts";
import {
  type Binary,
  type BSONSymbol,
  BsonType,
  type DateTime,
  type DbPointer,
  type Decimal128,
  type Doc,
  type JavaScript,
  type Numeric,
  type ObjectId,
  PLAIN_NAN_HIGH_WORD,
  RawValue,
  type Regex,
  type Timestamp,
  toNumber,
  typeOf,
  type Value,
} from "./values.ts";

/** Past this length a native call is quicker than a loop. */
const SHORT_TEXT_LENGTH = 40;
/** A longer text is measured, since room for its worst case would waste much memory. */
const MAX_UNMEASURED_LENGTH = 256;
const SHORT_COPY_BYTES = 48;
/** Values share their parts, so a small one can encode to any size. This stops it well above every real limit. */
const MAX_WRITER_BYTES = 256 * 1024 * 1024;
const MAX_WRITER_DEPTH = 1000;
const DIGIT_ZERO = 0x30;
const KEPT_BYTES = 1024 * 1024;
/** A long is written through this, since Buffer's method makes several bigints on the way. */
const EIGHT_BYTES = new DataView(new ArrayBuffer(8));

function refuseDepth(): never {
  return fail("Overflow", `A value nests deeper than ${MAX_WRITER_DEPTH} levels`);
}

/** A growing buffer of BSON. `bytes` is replaced when it grows. */
export class BsonWriter {
  bytes: Buffer;
  length = 0;
  private depth = 0;

  constructor(
    private readonly initialBytes = 4096,
    private readonly maxBytes = MAX_WRITER_BYTES,
  ) {
    this.bytes = Buffer.allocUnsafe(initialBytes);
  }

  /** Empties the writer, and lets go of memory that one large document made it take. */
  reset(): this {
    this.length = 0;
    this.depth = 0;
    if (this.bytes.length > Math.max(KEPT_BYTES, this.initialBytes)) this.bytes = Buffer.allocUnsafe(this.initialBytes);
    return this;
  }

  /** Takes back whatever was written after `length`, where no document was open. */
  rewind(length: number): void {
    this.length = length;
    this.depth = 0;
  }

  /** Returns what has been written, in the writer's own memory. */
  view(): Buffer {
    return this.bytes.subarray(0, this.length);
  }

  reserve(count: number): void {
    if (this.length + count > this.bytes.length) this.grow(this.length + count);
  }

  private grow(needed: number): void {
    if (needed > this.maxBytes) fail("BSONObjectTooLarge", `BSON of over ${this.maxBytes} bytes is too large`);
    const larger = Buffer.allocUnsafe(Math.max(needed, this.bytes.length * 2));
    this.bytes.copy(larger, 0, 0, this.length);
    this.bytes = larger;
  }

  byte(value: number): void {
    this.reserve(1);
    this.bytes[this.length++] = value;
  }

  int32(value: number): void {
    this.reserve(4);
    this.setInt32(this.length, value);
    this.length += 4;
  }

  setInt32(at: number, value: number): void {
    const { bytes } = this;
    bytes[at] = value;
    bytes[at + 1] = value >> 8;
    bytes[at + 2] = value >> 16;
    bytes[at + 3] = value >> 24;
  }

  raw(source: Uint8Array): void {
    this.reserve(source.length);
    this.bytes.set(source, this.length);
    this.length += source.length;
  }

  copy(source: Uint8Array, start: number, end: number): void {
    const count = end - start;
    if (count <= 0) return;
    this.reserve(count);
    const { bytes, length } = this;
    if (count > SHORT_COPY_BYTES) bytes.set(new Uint8Array(source.buffer, source.byteOffset + start, count), length);
    else for (let i = 0; i < count; i++) bytes[length + i] = source[start + i];
    this.length += count;
  }

  /** Writes a field name or a pattern, and its NUL. Only `isExact` text may hold raw bytes (bindings/engine/text.ts). */
  name(text: string, isExact = false): void {
    if (text.includes("\0")) fail("BadValue", `A field name or pattern cannot hold a NUL: ${JSON.stringify(text)}`);
    this.text(text, isExact);
  }

  string(text: string, isExact = false): void {
    const start = this.length;
    this.int32(0);
    this.text(text, isExact);
    this.setInt32(start, this.length - start - 4);
  }

  private text(text: string, isExact: boolean): void {
    const count = text.length;
    const isShort = count <= SHORT_TEXT_LENGTH;
    this.reserve((count <= MAX_UNMEASURED_LENGTH ? count * 3 : Buffer.byteLength(text)) + 1);
    const { bytes, length } = this;
    let written = 0;
    if (isShort) {
      for (; written < count; written++) {
        const unit = text.charCodeAt(written);
        if (unit > 0x7f) break;
        bytes[length + written] = unit;
      }
    }
    if (written < count) {
      written = isExact && hasRawBytes(text) ? encodeText(text).copy(bytes, length) : bytes.write(text, length);
    }
    bytes[length + written] = 0;
    this.length += written + 1;
  }

  /** Starts a document or an array; pass the result to `close`. */
  open(): number {
    if (++this.depth > MAX_WRITER_DEPTH) refuseDepth();
    this.reserve(4);
    this.length += 4;
    return this.length - 4;
  }

  close(start: number): void {
    this.depth--;
    this.byte(0);
    this.setInt32(start, this.length - start);
  }

  document(document: Doc): void {
    const start = this.open();
    for (const [name, value] of document) this.field(name, value);
    this.close(start);
  }

  field(name: string, value: Value): void {
    const type = typeOf(value) || BsonType.null;
    this.byte(type);
    if (name.includes("\0")) this.name(storedName(name), true);
    else this.text(name, true);
    this.value(type, value);
  }

  private array(items: Value[]): void {
    const start = this.open();
    const keys = items instanceof KeyedArray ? items.storedKeys : undefined;
    for (let i = 0; i < items.length; i++) {
      if (keys) this.field(keys[i], items[i]);
      else this.entry(i, items[i]);
    }
    this.close(start);
  }

  /** Writes a field under a name that is encoded already, with its NUL, or an element under its index. */
  entry(key: Uint8Array | number, value: Value): void {
    const type = typeOf(value) || BsonType.null;
    this.header(type, key);
    this.value(type, value);
  }

  /** Writes what comes before the value of an `entry`. */
  header(type: number, key: Uint8Array | number): void {
    if (typeof key === "number") {
      this.elementHeader(type, key);
    } else {
      const count = key.length;
      this.reserve(count + 1);
      const { bytes, length } = this;
      bytes[length] = type;
      for (let i = 0; i < count; i++) bytes[length + 1 + i] = key[i];
      this.length = length + count + 1;
    }
  }

  /** Writes the index digit by digit, since a string for each would take most of a long array's time. */
  private elementHeader(type: number, index: number): void {
    let digits = 1;
    for (let bound = 10; index >= bound; bound *= 10) digits++;
    this.reserve(digits + 2);
    const { bytes, length } = this;
    bytes[length] = type;
    for (let at = length + digits, rest = index; at > length; at--, rest = (rest / 10) | 0)
      bytes[at] = DIGIT_ZERO + (rest % 10);
    bytes[length + digits + 1] = 0;
    this.length += digits + 2;
  }

  private double(value: Numeric): void {
    const number = toNumber(value);
    if (!Number.isNaN(number)) {
      this.reserve(8);
      this.length = this.bytes.writeDoubleLE(number, this.length);
    } else if (value instanceof ExactNaN) {
      this.raw(value.bytes);
    } else {
      this.int32(0);
      this.int32(PLAIN_NAN_HIGH_WORD);
    }
  }

  private int64(value: bigint): void {
    EIGHT_BYTES.setBigInt64(0, value, true);
    this.int32(EIGHT_BYTES.getInt32(0, true));
    this.int32(EIGHT_BYTES.getInt32(4, true));
  }

  private date(date: DateTime): void {
    if (Number.isSafeInteger(date.ms)) {
      this.int32(date.ms);
      this.int32(Math.floor(date.ms / 2 ** 32));
    } else {
      this.int64(date.exactMs);
    }
  }

  /** Writes a value without its type byte and name. */
  value(type: number, value: Value): void {
    if (value instanceof RawValue) this.copy(value.bytes, value.at, value.at + valueSize(value.bytes, type, value.at));
    else this.decodedValue(type, value);
  }

  private decodedValue(type: number, value: Value): void {
    switch (type) {
      case BsonType.int:
        this.int32(value as number);
        break;
      case BsonType.string:
        this.string(value as string, true);
        break;
      case BsonType.double:
        this.double(value as Numeric);
        break;
      case BsonType.object:
        this.document(value as Doc);
        break;
      case BsonType.array:
        this.array(value as Value[]);
        break;
      case BsonType.date:
        this.date(value as DateTime);
        break;
      case BsonType.objectId:
        this.raw((value as ObjectId).id);
        break;
      case BsonType.bool:
        this.byte(value ? 1 : 0);
        break;
      case BsonType.long:
        this.int64(value as bigint);
        break;
      default:
        this.rareValue(type, value);
    }
  }

  private rareValue(type: number, value: Value): void {
    switch (type) {
      case BsonType.decimal:
        this.raw((value as Decimal128).bytes);
        break;
      case BsonType.binData:
        this.int32((value as Binary).length());
        this.byte((value as Binary).sub_type);
        this.raw((value as Binary).value());
        break;
      case BsonType.timestamp:
        this.int32((value as Timestamp).i);
        this.int32((value as Timestamp).t);
        break;
      case BsonType.regex:
        this.name((value as Regex).pattern, true);
        this.name((value as Regex).flags, true);
        break;
      case BsonType.symbol:
        this.string((value as BSONSymbol).value, true);
        break;
      case BsonType.dbPointer:
        this.string((value as DbPointer).namespace, true);
        this.raw((value as DbPointer).id.id);
        break;
      case BsonType.javascript:
        this.string((value as JavaScript).code, true);
        break;
      case BsonType.javascriptWithScope: {
        const start = this.length;
        this.int32(0);
        this.string((value as JavaScript).code, true);
        this.document((value as JavaScript).scope as Doc);
        this.setInt32(start, this.length - start);
      }
    }
  }
}

const scratch = new BsonWriter();

export function encode(document: Doc, writer = scratch): Buffer {
  writer.reset().document(document);
  return Buffer.from(writer.view());
}

export function encodedSize(value: Value): number {
  scratch.reset().value(typeOf(value), value);
  return scratch.length;
}
