// Application objects straight to BSON bytes, the same bytes that `bson` makes. Rare types go by way of to-value.ts.
//
// Batches are written one after another into a slab and handed out as views of it. No byte is written twice, so a
// batch stays valid for as long as a command holds it, and costs no copy. A large batch has a borrowed slab to itself.
import { BSONError } from "bson";
import { type Batch, decodeBatch } from "../../../base/batch.ts";
import { BsonWriter } from "../../../base/encode.ts";
import { borrowBytes } from "../../../base/spare-bytes.ts";
import { BsonType, isDoc, isInt32, MAX_BSON_DEPTH, ObjectId, typeOf, type Value } from "../../../base/values.ts";
import { type BSONSerializeOptions, DEFAULT_BSON_OPTIONS } from "./bson-options.ts";
import { bsonForm, type Convertible, failNulInName, failTooDeep, plainToValue, requireDocument } from "./to-value.ts";

const SLAB_BYTES = 64 * 1024;
const TYPICAL_DOCUMENT_BYTES = 384;
/** Past this length a native call is quicker than a loop. */
const SHORT_TEXT_LENGTH = 48;
/** Room for a type byte, an array index or a name's NUL, any value of fixed size, and a document's closing NUL. */
const FIELD_OVERHEAD_BYTES = 32;
const hasOwn = Object.prototype.hasOwnProperty;

/** Short ASCII names, with their bytes as four words. An object's first name picks a slot, and the rest follow. */
const NAME_SLOTS = 1024;
const recentNames = new Array<string>(NAME_SLOTS).fill("");
const recentWords = new Int32Array(NAME_SLOTS * 4);

/** Every method takes the position to write at, and returns the position after what it wrote. */
class Encoder {
  private bytes = Buffer.alloc(0);
  private view = new DataView(this.bytes.buffer, 0, 0);
  private capacity = 0;
  /** The batch that is being written starts here. */
  private start = 0;
  private options = DEFAULT_BSON_OPTIONS;
  isBusy = false;

  batch(
    documents: readonly unknown[],
    from: number,
    to: number,
    maxBytes: number,
    options: BSONSerializeOptions,
  ): Batch {
    const expectedBytes = Math.min((to - from) * TYPICAL_DOCUMENT_BYTES, maxBytes);
    if (this.start + expectedBytes > this.capacity || this.capacity > SLAB_BYTES)
      this.newSlab(Math.max(SLAB_BYTES, expectedBytes));
    this.options = options;
    let at = this.start;
    let next = from;
    for (; next < to && at - this.start < maxBytes; next++) {
      const document = documents[next];
      requireDocument(document);
      const isPlain = Object.getPrototypeOf(document) === Object.prototype || !(Symbol.iterator in document);
      at = isPlain ? this.object(at, bsonForm(document), 0) : this.rare(-1, at, document, -1);
    }
    const bytes = this.bytes.subarray(this.start, at);
    this.start = at;
    // One large batch must not keep its memory alive.
    if (this.capacity > SLAB_BYTES) this.newSlab(SLAB_BYTES);
    return { bytes, count: next - from };
  }

  private newSlab(size: number): void {
    this.adopt(size > SLAB_BYTES ? borrowBytes(size) : Buffer.allocUnsafeSlow(size));
    this.start = 0;
  }

  private adopt(bytes: Buffer<ArrayBuffer>): void {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.capacity = bytes.length;
  }

  /** The larger buffer has the bytes at the same positions, because callers hold some of those. */
  private grow(at: number, count: number): void {
    const larger = Buffer.allocUnsafeSlow(Math.max(at + count, this.capacity * 2));
    this.bytes.copy(larger, this.start, this.start, at);
    this.adopt(larger);
  }

  private object(start: number, object: Convertible, depth: number): number {
    if (depth > MAX_BSON_DEPTH) failTooDeep(object);
    if (start + FIELD_OVERHEAD_BYTES > this.capacity) this.grow(start, FIELD_OVERHEAD_BYTES);
    let at = start + 4;
    let slot = -1;
    for (const name in object) {
      if (!hasOwn.call(object, name)) continue;
      slot = (slot < 0 ? (name.charCodeAt(0) * 31 + name.length) * 37 + depth * 101 : slot + 1) & (NAME_SLOTS - 1);
      const room = name.length * 3 + FIELD_OVERHEAD_BYTES;
      if (at + room > this.capacity) this.grow(at, room);
      at = this.field(at, this.cachedName(at + 1, name, slot), object[name], depth);
    }
    return this.close(start, at);
  }

  private array(start: number, items: unknown[], depth: number): number {
    if (depth > MAX_BSON_DEPTH) failTooDeep(items);
    let at = start + 4;
    for (let index = 0; index < items.length; index++) {
      if (at + FIELD_OVERHEAD_BYTES > this.capacity) this.grow(at, FIELD_OVERHEAD_BYTES);
      at = this.field(at, this.index(at + 1, index), items[index] ?? null, depth);
    }
    return this.close(start, at);
  }

  private close(start: number, at: number): number {
    if (at >= this.capacity) this.grow(at, 1);
    this.bytes[at] = 0;
    this.view.setInt32(start, at + 1 - start, true);
    return at + 1;
  }

  /** The copy may write past the name, but stays within the room that every field has. */
  private cachedName(at: number, name: string, slot: number): number {
    if (recentNames[slot] !== name) return this.newName(at, name, slot);
    const { view } = this;
    view.setInt32(at, recentWords[slot * 4], true);
    view.setInt32(at + 4, recentWords[slot * 4 + 1], true);
    if (name.length >= 8) {
      view.setInt32(at + 8, recentWords[slot * 4 + 2], true);
      view.setInt32(at + 12, recentWords[slot * 4 + 3], true);
    }
    return at + name.length + 1;
  }

  private newName(at: number, name: string, slot: number): number {
    const end = this.name(at, name);
    if (name.length < 16 && end === at + name.length + 1) {
      recentNames[slot] = name;
      for (let word = 0; word < 4; word++) recentWords[slot * 4 + word] = this.view.getInt32(at + word * 4, true);
    }
    return end;
  }

  private name(at: number, name: string): number {
    const { bytes } = this;
    for (let i = 0; i < name.length; i++) {
      const unit = name.charCodeAt(i);
      if (unit === 0 || unit > 0x7f) return this.rareName(at, name);
      bytes[at + i] = unit;
    }
    bytes[at + name.length] = 0;
    return at + name.length + 1;
  }

  private rareName(at: number, name: string): number {
    if (name.includes("\0")) failNulInName(name);
    const end = at + this.bytes.write(name, at);
    this.bytes[end] = 0;
    return end + 1;
  }

  private index(at: number, index: number): number {
    if (index > 9) return this.name(at, String(index));
    this.view.setUint16(at, 0x30 + index, true);
    return at + 2;
  }

  /** Writes the type at `typeAt` and the value at `at`. A value that BSON leaves out takes its name back. */
  private field(typeAt: number, at: number, value: unknown, depth: number): number {
    if (typeof value === "string") {
      this.bytes[typeAt] = BsonType.string;
      return this.string(at, value);
    }
    if (typeof value !== "number") return this.otherField(typeAt, at, value, depth);
    if (isInt32(value)) {
      this.bytes[typeAt] = BsonType.int;
      this.view.setInt32(at, value, true);
      return at + 4;
    }
    this.bytes[typeAt] = BsonType.double;
    this.view.setFloat64(at, value, true);
    return at + 8;
  }

  private otherField(typeAt: number, at: number, value: unknown, depth: number): number {
    if (value === null) {
      this.bytes[typeAt] = BsonType.null;
      return at;
    }
    if (typeof value === "boolean") {
      this.bytes[typeAt] = BsonType.bool;
      this.bytes[at] = value ? 1 : 0;
      return at + 1;
    }
    const object = value as Convertible | undefined;
    if (typeof object?.toBSON === "function") return this.rare(typeAt, at, object.toBSON(), depth);
    if (Array.isArray(value)) {
      this.bytes[typeAt] = BsonType.array;
      return this.array(at, value, depth + 1);
    }
    if (value instanceof Date) {
      const ms = value.getTime() || 0;
      this.bytes[typeAt] = BsonType.date;
      this.view.setInt32(at, ms, true);
      this.view.setInt32(at + 4, Math.floor(ms / 2 ** 32), true);
      return at + 8;
    }
    if (value instanceof ObjectId) {
      this.bytes[typeAt] = BsonType.objectId;
      return (
        at +
        (value as ObjectId & { serializeInto(bytes: Uint8Array, at: number): number }).serializeInto(this.bytes, at)
      );
    }
    if (typeof object === "object" && object._bsontype == null && Object.getPrototypeOf(object) === Object.prototype) {
      this.bytes[typeAt] = BsonType.object;
      return this.object(at, object, depth + 1);
    }
    return this.rare(typeAt, at, value, depth);
  }

  private string(at: number, text: string): number {
    const count = text.length;
    const isShort = count <= SHORT_TEXT_LENGTH;
    const room = (count <= SLAB_BYTES / 64 ? count * 3 : Buffer.byteLength(text)) + 5;
    if (at + room > this.capacity) this.grow(at, room);
    const { bytes } = this;
    let size = 0;
    if (isShort) {
      for (; size < count; size++) {
        const unit = text.charCodeAt(size);
        if (unit > 0x7f) break;
        bytes[at + 4 + size] = unit;
      }
    }
    if (size < count) size = bytes.write(text, at + 4);
    bytes[at + 4 + size] = 0;
    this.view.setInt32(at, size + 1, true);
    return at + size + 5;
  }

  /** `typeAt` is negative for a whole document, which has no type byte. */
  private rare(typeAt: number, at: number, input: unknown, depth: number): number {
    const value = plainToValue(input, this.options, depth);
    if (value === undefined) return typeAt;
    const type = typeOf(value);
    rareWriter.reset().value(type, value);
    const size = rareWriter.length;
    if (at + size > this.capacity) this.grow(at, size);
    if (typeAt >= 0) this.bytes[typeAt] = type;
    rareWriter.bytes.copy(this.bytes, at, 0, size);
    return at + size;
  }
}

const rareWriter = new BsonWriter(256);
const sharedEncoder = new Encoder();

/** Encodes `documents[from..to)`, stopping early after the document that reaches `maxBytes`. */
export function encodeObjects(
  documents: readonly unknown[],
  options: BSONSerializeOptions,
  from = 0,
  to = documents.length,
  maxBytes = 2 ** 30,
): Batch {
  // A getter or a `toBSON` may itself insert something.
  const encoder = sharedEncoder.isBusy ? new Encoder() : sharedEncoder;
  encoder.isBusy = true;
  try {
    const batch = encoder.batch(documents, from, to, maxBytes, options);
    if (options.checkKeys) decodeBatch(batch).forEach(checkNames);
    return batch;
  } finally {
    encoder.isBusy = false;
  }
}

const REFERENCE_NAMES = new Set(["$ref", "$id", "$db"]);

function checkNames(value: Value): void {
  if (Array.isArray(value)) value.forEach(checkNames);
  if (!isDoc(value)) return;
  for (const [name, field] of value) {
    if (name.startsWith("$") && !REFERENCE_NAMES.has(name)) throw new BSONError(`key ${name} must not start with '$'`);
    if (name.includes(".")) throw new BSONError(`key ${name} must not contain '.'`);
    checkNames(field);
  }
}
