// Checks BSON from outside, so that every other walker may trust its lengths.
import { BsonProblem } from "../shared";
import {
  ARRAY,
  BINARY,
  BOOLEAN,
  CODE_WITH_SCOPE,
  DECIMAL,
  fixedSize,
  MAX_KEY,
  MIN_KEY,
  MISSING,
  OBJECT,
  REGEX,
  startsWithLength,
} from "./walk";

const OLD_BINARY_SUBTYPE: u8 = 2;

let problem = BsonProblem.none;
let problemOffset: usize = 0;

/** Counts the well-formed documents that lead the bytes. The top level is depth 1. */
export function validateDocuments(start: usize, length: usize, maxDepth: i32): i32 {
  const end = start + length;
  let count = 0;
  problem = BsonProblem.none;
  for (let at = start; at < end; count++) {
    problemOffset = at - start;
    at = checkDocument(at, end, maxDepth);
    if (at != 0) continue;
    if (problem == BsonProblem.none) problem = BsonProblem.malformed;
    break;
  }
  return count;
}

export function validationProblem(): i32 {
  return problem;
}

/** Where the document with the problem starts. */
export function validationOffset(): usize {
  return problemOffset;
}

// Each check answers with the address past what it checked, or with zero.

function checkDocument(start: usize, limit: usize, depthLeft: i32): usize {
  if (limit - start < 5) return 0;
  const size = load<u32>(start) as usize;
  if (size < 5 || size > limit - start) return 0;
  if (depthLeft == 0) {
    problem = BsonProblem.tooDeep;
    return 0;
  }
  const last = start + size - 1;
  for (let at = start + 4; at < last; ) {
    const value = checkText(at + 1, last);
    if (value == 0) return 0;
    at = checkValue(load<u8>(at), value, last, depthLeft - 1);
    if (at == 0) return 0;
  }
  return load<u8>(last) == 0 ? last + 1 : 0;
}

function checkText(start: usize, limit: usize): usize {
  for (let at = start; at < limit; at++) {
    if (load<u8>(at) == 0) return at + 1;
  }
  return 0;
}

function checkValue(type: u32, value: usize, limit: usize, depthLeft: i32): usize {
  if (type == OBJECT || type == ARRAY) return checkDocument(value, limit, depthLeft);
  if (type == MISSING || (type > DECIMAL && type != MIN_KEY && type != MAX_KEY)) return 0;
  if (type == CODE_WITH_SCOPE) return checkCodeWithScope(value, limit, depthLeft);
  if (type == REGEX) {
    const flags = checkText(value, limit);
    return flags == 0 ? 0 : checkText(flags, limit);
  }
  const fixed = fixedSize(type);
  if (fixed > limit - value) return 0;
  if (!startsWithLength(type)) return type == BOOLEAN && load<u8>(value) > 1 ? 0 : value + fixed;
  const length = load<u32>(value) as usize;
  if (length > limit - value - fixed) return 0;
  const isWhole = type == BINARY ? isWholeBinary(value, length) : isWholeString(value, length);
  return isWhole ? value + fixed + length : 0;
}

function isWholeString(value: usize, length: usize): bool {
  return length > 0 && load<u8>(value + 3 + length) == 0;
}

function isWholeBinary(value: usize, length: usize): bool {
  if (load<u8>(value, 4) != OLD_BINARY_SUBTYPE) return true;
  return length >= 4 && (load<u32>(value, 5) as usize) == length - 4;
}

function checkCodeWithScope(value: usize, limit: usize, depthLeft: i32): usize {
  if (limit - value < 14) return 0;
  const size = load<u32>(value) as usize;
  const codeLength = load<u32>(value, 4) as usize;
  if (size < 14 || size > limit - value || codeLength > size - 13 || !isWholeString(value + 4, codeLength)) return 0;
  return checkDocument(value + 8 + codeLength, value + size, depthLeft) == value + size ? value + size : 0;
}
