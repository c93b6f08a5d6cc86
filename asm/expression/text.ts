// The everyday string operators. Those that make a value write it into an empty buffer, and return it, or zero if only the
// host can. They work on bytes, so they leave to the host whatever needs to know a character beyond ASCII.
import { Bytes } from "../base/bytes";
import { equalBytes } from "../base/memory";
import { List } from "../base/program";
import { isNumber, Kind, Scalar, typeOfKind } from "../bson/scalar";
import { ARRAY, elementAt, Field, fieldOf, fieldType, fieldValue, NULL, STRING } from "../bson/walk";
import { appendDigits, beginArrayElement, beginDocument, endDocument } from "../bson/write";
import { isAscii } from "../scan/text";
import { chargeWalk } from "../scan/work";
import { OperandKind, TrimmedEnds } from "../shared";

/** Longer strings are the host's, which can pause in them, and knows how large a result may be. */
const MOST_TEXT_BYTES: usize = 16 << 10;
const MOST_INT32_DIGITS: usize = 9;
const CASE_BIT: u8 = 0x20;
const MINUS: u8 = 0x2d;
const ZERO: u8 = 0x30;
/** The ASCII characters that `$trim` takes for white space, as bits. */
const WHITESPACE: u64 = (1 << 0) | (0x1f << 9) | (1 << 32);

export function buildText(operator: OperandKind, variant: u32, out: Bytes, values: List<Scalar>): Field {
  const first = values.at(0);
  if (operator == OperandKind.concat) return concatenate(out, values);
  if (operator == OperandKind.toText) return convertToString(out, first);
  if (operator == OperandKind.typeName) return nameType(first, values.at(1));
  if (operator == OperandKind.changeCase) return changeCase(out, first, variant as u8);
  if (operator == OperandKind.substring) return substring(out, first, values.at(1), values.at(2));
  if (first.isNullish && (operator == OperandKind.trim || isText(values.at(1)))) return fieldOf(NULL, 0);
  if (!isText(first)) return 0;
  return operator == OperandKind.trim ? trim(out, first, variant) : split(out, first, values.at(1));
}

/** With `countsCharacters`, the bytes that continue a character do not count. */
export function measureText(out: Scalar, text: Scalar, countsCharacters: bool): void {
  if (!isText(text)) {
    out.kind = Kind.Unsure;
    return;
  }
  let count = lengthOf(text);
  if (countsCharacters && !isAscii(fieldValue(text.boxed))) {
    for (let at = startOf(text), end = at + count; at < end; at++) count -= ((load<u8>(at) & 0xc0) == 0x80) as usize;
  }
  chargeWalk(count);
  out.set(Kind.Int32, count as f64);
}

/** Returns the whole number that a string of a few plain digits spells, or NaN. */
export function parseDigits(text: Scalar): f64 {
  if (!isText(text)) return NaN;
  const isNegative = load<u8>(startOf(text)) == MINUS;
  const first = startOf(text) + (isNegative as usize);
  const end = startOf(text) + lengthOf(text);
  let number = 0;
  for (let at = first; at < end; at++) {
    const digit = (load<u8>(at) as u32) - ZERO;
    if (digit > 9 || at - first == MOST_INT32_DIGITS) return NaN;
    number = number * 10 + (digit as i32);
  }
  return first == end ? NaN : ((isNegative ? -number : number) as f64);
}

function isText(value: Scalar): bool {
  return value.kind == Kind.Boxed && fieldType(value.boxed) == STRING && lengthOf(value) <= MOST_TEXT_BYTES;
}

function startOf(text: Scalar): usize {
  return fieldValue(text.boxed) + 4;
}

function lengthOf(text: Scalar): usize {
  return load<usize>(fieldValue(text.boxed)) - 1;
}

/** Ends a string whose length was left open at that offset. */
function endString(out: Bytes, offset: usize): Field {
  out.push<u8>(0);
  store<usize>(out.start + offset, out.length - offset - 4);
  return fieldOf(STRING, out.start + offset);
}

function appendString(out: Bytes, start: usize, length: usize): Field {
  const offset = out.length;
  out.extend(4);
  out.append(start, length);
  return endString(out, offset);
}

function concatenate(out: Bytes, parts: List<Scalar>): Field {
  out.extend(4);
  for (let i = 0; i < parts.length; i++) {
    const part = parts.at(i);
    if (part.isNullish) return fieldOf(NULL, 0);
    if (!isText(part) || out.length > MOST_TEXT_BYTES) return 0;
    out.append(startOf(part), lengthOf(part));
  }
  return endString(out, 0);
}

function convertToString(out: Bytes, value: Scalar): Field {
  if (isText(value)) return value.boxed;
  if (value.isNullish) return fieldOf(NULL, 0);
  if (!isNumber(value.kind) || value.kind == Kind.Double || abs(value.number) > (u32.MAX_VALUE as f64)) return 0;
  out.extend(4);
  if (value.number < 0) out.push<u8>(MINUS);
  appendDigits(out, abs(value.number) as u32);
  return endString(out, 0);
}

/** `names` is an array of the types' names, by their numbers. */
function nameType(value: Scalar, names: Scalar): Field {
  const type = value.kind == Kind.Boxed ? fieldType(value.boxed) : typeOfKind(value.kind);
  return elementAt(fieldValue(names.boxed), type);
}

/** Only ASCII letters change. `from` is the first of those that do. */
function changeCase(out: Bytes, text: Scalar, from: u8): Field {
  if (text.isNullish) return appendString(out, 0, 0);
  if (!isText(text)) return 0;
  const field = appendString(out, startOf(text), lengthOf(text));
  for (let at = out.start + 4; at < out.end; at++) {
    if (((load<u8>(at) - from) as u8) < 26) store<u8>(at, load<u8>(at) ^ CASE_BIT);
  }
  return field;
}

/** Up to the first byte beyond ASCII, bytes and characters count the same. */
function substring(out: Bytes, text: Scalar, from: Scalar, count: Scalar): Field {
  if (from.kind != Kind.Int32 || count.kind != Kind.Int32 || from.number < 0 || count.number < 0) return 0;
  if (text.isNullish) return appendString(out, 0, 0);
  if (!isText(text)) return 0;
  const start = min(from.number, lengthOf(text) as f64) as usize;
  const end = min(from.number + count.number, lengthOf(text) as f64) as usize;
  for (let at = startOf(text); at <= startOf(text) + end; at++) if (load<i8>(at) < 0) return 0;
  return appendString(out, startOf(text) + start, end - start);
}

function isWhitespace(byte: u32): bool {
  return byte < 64 && ((WHITESPACE >> (byte as u64)) & 1) != 0;
}

function trim(out: Bytes, text: Scalar, ends: u32): Field {
  let start = startOf(text);
  let end = start + lengthOf(text);
  while (ends & TrimmedEnds.left && start < end && isWhitespace(load<u8>(start))) start++;
  while (ends & TrimmedEnds.right && start < end && isWhitespace(load<u8>(end - 1))) end--;
  return start < end && (load<i8>(start) < 0 || load<i8>(end - 1) < 0) ? 0 : appendString(out, start, end - start);
}

function split(out: Bytes, text: Scalar, separator: Scalar): Field {
  if (!isText(separator) || !isAscii(fieldValue(separator.boxed))) return 0;
  const width = lengthOf(separator);
  if (width == 0 || width > 16) return 0;
  const end = startOf(text) + lengthOf(text);
  const lead = load<u8>(startOf(separator));
  let piece = startOf(text);
  let count: u32 = 0;
  beginDocument(out);
  for (let at = piece; at + width <= end; at++) {
    if (load<u8>(at) != lead || !equalBytes(at, startOf(separator), width)) continue;
    beginArrayElement(out, STRING, count++);
    appendString(out, piece, at - piece);
    piece = at + width;
    at = piece - 1;
  }
  beginArrayElement(out, STRING, count);
  appendString(out, piece, end - piece);
  endDocument(out, 0);
  return fieldOf(ARRAY, out.start);
}
