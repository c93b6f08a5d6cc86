// Order-preserving keys: `memcmp` on them agrees with MongoDB's order of values, equal values share a key, and no key
// is a prefix of another. A key starts with a tag that has the type's rank, from 1, in its upper five bits.
import { Bytes } from "../base/bytes";
import { invertBytes } from "../base/memory";
import {
  ARRAY,
  afterText,
  BINARY,
  BOOLEAN,
  CODE,
  CODE_WITH_SCOPE,
  DATE,
  DB_POINTER,
  DECIMAL,
  DOUBLE,
  elementValue,
  firstElement,
  INT32,
  INT64,
  MIN_KEY,
  MISSING,
  nextElement,
  OBJECT,
  OBJECT_ID,
  REGEX,
  STRING,
  SYMBOL,
  TIMESTAMP,
  typeOf,
  valueSize,
} from "../bson/walk";
import { appendDecimal, appendDouble, appendInt64 } from "./number";

/** By type. A missing field has the rank of null. */
const RANKS = memory.data<u8>([3, 4, 5, 6, 7, 8, 2, 9, 10, 11, 3, 13, 14, 15, 5, 16, 4, 12, 4, 4]);
export const SIGN_BIT: u64 = 0x8000000000000000;
/** In a string, the bytes 0 and 1 become this one, and then 1 or 2. */
export const ESCAPE: u8 = 1;

export function rankOf(type: u32): u32 {
  if (type <= DECIMAL) return load<u8>(RANKS + type);
  return type == MIN_KEY ? 1 : 17;
}

function tagOf(type: u32): u8 {
  return (rankOf(type) << 3) as u8;
}

export function appendKey(out: Bytes, type: u32, value: usize): void {
  if (type == INT32) appendDouble(out, load<i32>(value) as f64);
  else if (type == DOUBLE) appendDouble(out, load<f64>(value));
  else if (type == INT64) appendInt64(out, load<i64>(value));
  else if (type == DECIMAL) appendDecimal(out, value);
  else if (type == BOOLEAN) out.push<u8>(tagOf(type) + load<u8>(value));
  else {
    out.push<u8>(tagOf(type));
    if (type == STRING) appendString(out, value);
    else if (type == DATE) out.push<u64>(bswap<u64>(load<u64>(value) ^ SIGN_BIT));
    else appendContent(out, type, value);
  }
}

export function appendDirectedKey(out: Bytes, type: u32, value: usize, descending: bool): void {
  const offset = out.length;
  appendKey(out, type, value);
  if (descending) invertBytes(out.start + offset, out.end);
}

function appendContent(out: Bytes, type: u32, value: usize): void {
  switch (type) {
    case OBJECT_ID:
    case REGEX:
      out.append(value, valueSize(type, value));
      break;
    case OBJECT:
    case ARRAY:
      appendElements(out, value, type == OBJECT);
      break;
    case SYMBOL:
    case CODE:
      appendString(out, value);
      break;
    case TIMESTAMP:
      out.push<u64>(bswap<u64>(load<u64>(value)));
      break;
    case BINARY:
    case DB_POINTER:
      out.push<u32>(bswap<u32>(load<u32>(value)));
      out.append(value + 4, valueSize(type, value) - 4);
      break;
    case CODE_WITH_SCOPE:
      appendString(out, value + 4);
      appendElements(out, value + 8 + load<u32>(value, 4), true);
      break;
  }
}

function appendElements(out: Bytes, document: usize, withNames: bool): void {
  for (let element = firstElement(document); typeOf(element) != MISSING; element = nextElement(element)) {
    if (withNames) {
      out.push<u8>(tagOf(typeOf(element)));
      out.append(element + 1, afterText(element + 1) - element - 1);
    }
    appendKey(out, typeOf(element), elementValue(element));
  }
  out.push<u8>(0);
}

function appendString(out: Bytes, value: usize): void {
  const text = value + 4;
  const length = (load<u32>(value) as usize) - 1;
  const to = out.reserve(length + 16);
  // Copies up to the first 0 or 1, which is nearly always the string's own NUL.
  let plain: usize = 0;
  while (true) {
    const block = v128.load(text + plain);
    v128.store(to + plain, block);
    const low = i8x16.bitmask(i8x16.le_u(block, i8x16.splat(ESCAPE)));
    plain += min(ctz(low), 16) as usize;
    if (low != 0) break;
  }
  out.length += plain;
  for (let at = plain; at < length; at++) {
    const byte = load<u8>(text + at);
    if (byte <= ESCAPE) out.push<u8>(ESCAPE);
    out.push<u8>(byte <= ESCAPE ? byte + 1 : byte);
  }
  out.push<u8>(0);
}
