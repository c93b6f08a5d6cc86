// MongoDB's hashed keys: the first eight bytes of the MD5 of a zero seed and the value in a canonical form, in which
// every number is an int64.
import { Bytes } from "../base/bytes";
import {
  ARRAY,
  CODE_WITH_SCOPE,
  DECIMAL,
  DOUBLE,
  elementValue,
  Field,
  fieldType,
  fieldValue,
  firstElement,
  INT32,
  MAX_KEY,
  MIN_KEY,
  MISSING,
  nextElement,
  OBJECT,
  typeOf,
  valueSize,
} from "../bson/walk";
import { decimalToInt64 } from "./decimal";
import { BLOCK_BYTES, digestFourBlocks, digestPadded, padMessage } from "./md5";

/** By type: the number that stands for it in the hash. A missing field hashes as null. */
const CANONICAL_TYPES = memory.data<u8>([5, 10, 15, 20, 25, 30, 0, 35, 40, 45, 5, 50, 55, 60, 15, 65, 10, 47, 10, 10]);
const TWO_TO_63: f64 = 9223372036854775808.0;

const message = new Bytes();

function appendType(type: u32): void {
  if (type == MIN_KEY) message.push<i32>(-1);
  else message.push<u32>(type == MAX_KEY ? MAX_KEY : load<u8>(CANONICAL_TYPES + type));
}

function doubleToInt64(value: f64): i64 {
  // MongoDB keeps the result that x86 gives for this one value.
  return value == TWO_TO_63 ? i64.MIN_VALUE : (value as i64);
}

function appendValue(type: u32, value: usize): void {
  if (type == INT32) message.push<i64>(load<i32>(value));
  else if (type == DOUBLE) message.push<i64>(doubleToInt64(load<f64>(value)));
  else if (type == DECIMAL) message.push<i64>(decimalToInt64(value));
  else if (type == OBJECT || type == ARRAY) appendElements(value);
  else if (type == CODE_WITH_SCOPE) {
    const codeLength = load<u32>(value, 4);
    message.append(value + 8, codeLength);
    appendElements(value + 8 + codeLength);
  } else message.append(value, valueSize(type, value));
}

function appendElements(document: usize): void {
  for (let element = firstElement(document); typeOf(element) != MISSING; element = nextElement(element)) {
    const value = elementValue(element);
    appendType(typeOf(element));
    message.append(element + 1, value - element - 1);
    appendValue(typeOf(element), value);
  }
  message.push<i32>(0);
}

function appendMessage(field: Field): void {
  const offset = message.length;
  message.push<i32>(0);
  appendType(fieldType(field));
  appendValue(fieldType(field), fieldValue(field));
  padMessage(message, offset);
}

export function hashField(field: Field): i64 {
  message.clear();
  appendMessage(field);
  return digestPadded(message.start, message.length);
}

/** Hashes the four Fields at `fields` into four i64 at `hashes`. Short values, the usual ones, share one pass. */
export function hashFourFields(fields: usize, hashes: usize): void {
  message.clear();
  for (let at: usize = 0; at < 32; at += 8) appendMessage(load<Field>(fields + at));
  if (message.length == 4 * BLOCK_BYTES) digestFourBlocks(message.start, hashes);
  else for (let at: usize = 0; at < 32; at += 8) store<i64>(hashes + at, hashField(load<Field>(fields + at)));
}
