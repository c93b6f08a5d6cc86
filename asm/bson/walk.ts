// Walking well-formed BSON. A document is an int32 size, its elements, and a zero. An element is a type byte, a
// NUL-ended name, and a value. Bytes from outside pass validate.ts first.
import { equalBytes } from "../base/memory";

export const MISSING: u32 = 0;
export const DOUBLE: u32 = 1;
export const STRING: u32 = 2;
export const OBJECT: u32 = 3;
export const ARRAY: u32 = 4;
export const BINARY: u32 = 5;
export const UNDEFINED: u32 = 6;
export const OBJECT_ID: u32 = 7;
export const BOOLEAN: u32 = 8;
export const DATE: u32 = 9;
export const NULL: u32 = 10;
export const REGEX: u32 = 11;
export const DB_POINTER: u32 = 12;
export const CODE: u32 = 13;
export const SYMBOL: u32 = 14;
export const CODE_WITH_SCOPE: u32 = 15;
export const INT32: u32 = 16;
export const TIMESTAMP: u32 = 17;
export const INT64: u32 = 18;
export const DECIMAL: u32 = 19;
export const MAX_KEY: u32 = 127;
export const MIN_KEY: u32 = 255;

/** By type: the bytes of a value besides those that its own length field counts. */
const FIXED_SIZES = memory.data<u8>([0, 8, 4, 0, 0, 5, 0, 12, 1, 8, 0, 0, 16, 4, 4, 0, 4, 8, 8, 16]);
const TYPES_WITH_LENGTH: u32 =
  (1 << STRING) |
  (1 << OBJECT) |
  (1 << ARRAY) |
  (1 << BINARY) |
  (1 << DB_POINTER) |
  (1 << CODE) |
  (1 << SYMBOL) |
  (1 << CODE_WITH_SCOPE);

export function fixedSize(type: u32): usize {
  return type > DECIMAL ? 0 : load<u8>(FIXED_SIZES + type);
}

export function startsWithLength(type: u32): bool {
  return type <= DECIMAL && ((TYPES_WITH_LENGTH >> type) & 1) != 0;
}

export function documentSize(document: usize): usize {
  return load<u32>(document);
}

/** The address just past the NUL that ends the text. */
export function afterText(text: usize): usize {
  let at = text;
  let zeros = i8x16.bitmask(i8x16.eq(v128.load(at), i8x16.splat(0)));
  while (zeros == 0) {
    at += 16;
    zeros = i8x16.bitmask(i8x16.eq(v128.load(at), i8x16.splat(0)));
  }
  return at + (ctz(zeros) as usize) + 1;
}

export function valueSize(type: u32, value: usize): usize {
  if (startsWithLength(type)) return fixedSize(type) + load<u32>(value);
  return type == REGEX ? afterText(afterText(value)) - value : fixedSize(type);
}

export function firstElement(document: usize): usize {
  return document + 4;
}

/** MISSING at the end of the document. */
export function typeOf(element: usize): u32 {
  return load<u8>(element);
}

export function elementValue(element: usize): usize {
  return afterText(element + 1);
}

export function nextElement(element: usize): usize {
  const value = elementValue(element);
  return value + valueSize(typeOf(element), value);
}

export function countElements(document: usize): u32 {
  let count: u32 = 0;
  for (let at = firstElement(document); typeOf(at) != MISSING; at = nextElement(at)) count++;
  return count;
}

/** Zero past the end of the array. */
export function elementAt(array: usize, position: i32): Field {
  let at = firstElement(array);
  for (let left = position; left > 0 && typeOf(at) != MISSING; left--) at = nextElement(at);
  return position < 0 || typeOf(at) == MISSING ? 0 : elementField(at);
}

export function hasName(element: usize, value: usize, name: usize, nameLength: usize): bool {
  return value - element - 2 == nameLength && equalBytes(element + 1, name, nameLength);
}

/** A value's type and address in one number. Zero is a missing field. */
export type Field = u64;

export function fieldOf(type: u32, value: usize): Field {
  return ((type as u64) << 32) | (value as u64);
}

export function fieldType(field: Field): u32 {
  return (field >> 32) as u32;
}

export function fieldValue(field: Field): usize {
  return field as usize;
}

export function elementField(element: usize): Field {
  return fieldOf(typeOf(element), elementValue(element));
}

export function findField(document: usize, name: usize, nameLength: usize): Field {
  for (let element = firstElement(document); typeOf(element) != MISSING; ) {
    const value = elementValue(element);
    if (hasName(element, value, name, nameLength)) return fieldOf(typeOf(element), value);
    element = value + valueSize(typeOf(element), value);
  }
  return 0;
}
