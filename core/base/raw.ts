// Reads values that are still BSON bytes, so that what only passes through a query is never decoded.
//
// A lazy value is a `RawValue`, an array that may hold lazy values, or any ordinary value. Ints, booleans and the
// nullish values are never raw, and a `Map` that an expression works on holds nothing lazy.
import { decodeValue, nameEnd, readInt32, valueSize } from "./decode.ts";
import { BsonWriter } from "./encode.ts";
import { BsonType, type Doc, RawValue, UNDEFINED, type Value } from "./values.ts";

const scratch = new BsonWriter(256);

export function rawDocument(bytes: Buffer, at = 0): RawValue {
  return new RawValue(bytes, BsonType.object, at);
}

/** Returns the lazy form of the value of this type that starts at `at`. */
export function lazyValue(bytes: Buffer, type: number, at: number): Value {
  if (type === BsonType.int) return readInt32(bytes, at);
  if (type === BsonType.bool) return bytes[at] !== 0;
  if (type === BsonType.null) return null;
  return type === BsonType.undefined ? UNDEFINED : new RawValue(bytes, type, at);
}

export function rawSize({ bytes, type, at }: RawValue): number {
  return valueSize(bytes, type, at);
}

export function isRaw(value: Value | undefined, type: number): value is RawValue {
  return value instanceof RawValue && value.type === type;
}

/** Returns the ordinary value that a lazy one stands for. */
export function decoded<T extends Value | undefined>(value: T): T | Value {
  if (typeof value !== "object") return value;
  if (value instanceof RawValue) return decodeValue(value.bytes, value.type, value.at);
  return Array.isArray(value) && value.some(isLazy) ? value.map(decoded) : value;
}

/** Works like `decoded`, for a value that is raw or else ordinary. */
export function decodedIfRaw<T extends Value | undefined>(value: T): T | Value {
  return value instanceof RawValue ? decodeValue(value.bytes, value.type, value.at) : value;
}

function isLazy(value: Value): boolean {
  return value instanceof RawValue || (Array.isArray(value) && value.some(isLazy));
}

/** Returns a lazy value that may be kept: it has bytes of its own, and holds no batch in memory. */
export function retained<T extends Value | undefined>(value: T): T | Value {
  if (!(value instanceof RawValue)) return Array.isArray(value) && isLazy(value) ? value.map(retained) : value;
  const { bytes, type, at } = value;
  return new RawValue(Buffer.from(bytes.subarray(at, at + rawSize(value))), type, 0);
}

/** Returns a raw array as the list of its lazy elements, and any other value as it is. */
export function opened<T extends Value | undefined>(value: T): T | Value[] {
  if (!isRaw(value, BsonType.array)) return value;
  const { bytes } = value;
  const items: Value[] = [];
  for (let at = value.at + 4, type = bytes[at]; type !== 0; type = bytes[at]) {
    const valueAt = nameEnd(bytes, at + 1) + 1;
    items.push(lazyValue(bytes, type, valueAt));
    at = valueAt + valueSize(bytes, type, valueAt);
  }
  return items;
}

/** Returns a lazy value that is an array of lazy elements, or else an ordinary value. */
export function elementsOrDecoded<T extends Value | undefined>(value: T): T | Value {
  if (!(value instanceof RawValue)) return value;
  return value.type === BsonType.array ? opened(value) : decoded(value);
}

/** Returns true for a document, decoded or raw. */
export function hasFields(value: Value | undefined): value is Doc | RawValue {
  return value instanceof Map || isRaw(value, BsonType.object);
}

/** Returns a field's name as BSON has it, with its NUL. */
export function encodeName(name: string): Buffer {
  scratch.reset().name(name, true);
  return Buffer.from(scratch.view());
}

/** Returns true if the field that starts at `start` has this encoded name. */
export function hasName(bytes: Buffer, start: number, name: Uint8Array): boolean {
  for (let i = 0; i < name.length; i++) if (bytes[start + 1 + i] !== name[i]) return false;
  return true;
}

/** Returns where the document's first field of this encoded name starts, or -1. */
export function findField(bytes: Buffer, documentAt: number, name: Uint8Array): number {
  const first = name[0];
  for (let at = documentAt + 4, type = bytes[at]; type !== 0; type = bytes[at]) {
    if (bytes[at + 1] === first && hasName(bytes, at, name)) return at;
    const valueAt = nameEnd(bytes, at + 1) + 1;
    at = valueAt + valueSize(bytes, type, valueAt);
  }
  return -1;
}

/** Returns the lazy value of a raw document's first field of this encoded name. */
export function rawField({ bytes, at }: RawValue, name: Uint8Array): Value | undefined {
  const start = findField(bytes, at, name);
  return start < 0 ? undefined : lazyValue(bytes, bytes[start], start + 1 + name.length);
}

/** A name to look up in documents, decoded or raw. */
export class FieldName {
  private bytes: Buffer | undefined = undefined;

  constructor(readonly text: string) {}

  get encoded(): Buffer {
    this.bytes ??= encodeName(this.text);
    return this.bytes;
  }

  /** Returns the field's value, which is lazy if the document is raw. */
  in(document: Doc | RawValue): Value | undefined {
    return document instanceof Map ? document.get(this.text) : rawField(document, this.encoded);
  }
}
