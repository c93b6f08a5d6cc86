// Finds where one value's key ends within a compound key, without knowing the value's type. asm/keys/key.ts has the
// layouts. `flip` is 0xff for a descending key and 0 for an ascending one. No search passes `end`.
import {
  ARRAY,
  BINARY,
  CODE,
  CODE_WITH_SCOPE,
  DATE,
  DB_POINTER,
  DOUBLE,
  OBJECT,
  OBJECT_ID,
  REGEX,
  STRING,
  TIMESTAMP,
} from "../bson/walk";
import { CELL_KEY_LENGTH } from "../shared";
import { rankOf } from "./key";
import { numberKeyLength } from "./number";

const OBJECT_ID_BYTES: usize = 12;

export function rankOfKey(key: usize, flip: u8): u32 {
  return ((load<u8>(key) ^ flip) as u32) >> 3;
}

export function afterKey(key: usize, end: usize, flip: u8): usize {
  return key < end ? min(afterContent(rankOfKey(key, flip), key + 1, end, flip), end) : end;
}

function afterContent(rank: u32, content: usize, end: usize, flip: u8): usize {
  if (rank == rankOf(DOUBLE)) return content - 1 + numberKeyLength(content - 1, flip);
  if (rank == rankOf(STRING) || rank == rankOf(CODE)) return afterTerminator(content, end, flip);
  if (rank == rankOf(DATE) || rank == rankOf(TIMESTAMP)) return content + 8;
  if (rank == rankOf(OBJECT_ID)) return content + OBJECT_ID_BYTES;
  if (rank == rankOf(OBJECT) || rank == rankOf(ARRAY)) return afterElements(content, end, flip, rank == rankOf(OBJECT));
  if (rank == rankOf(BINARY)) return afterCounted(content, flip) + 1;
  if (rank == rankOf(DB_POINTER)) return afterCounted(content, flip) + OBJECT_ID_BYTES;
  if (rank == rankOf(REGEX)) return afterTerminator(afterTerminator(content, end, flip), end, flip);
  if (rank == rankOf(CODE_WITH_SCOPE)) return afterElements(afterTerminator(content, end, flip), end, flip, true);
  // No type has the rank zero, which the cells of a geospatial index take. Any other key is only its tag.
  return rank == 0 ? content - 1 + (CELL_KEY_LENGTH as usize) : content;
}

function afterTerminator(text: usize, end: usize, flip: u8): usize {
  for (let at = text; at < end; at += 16) {
    const found = i8x16.bitmask(i8x16.eq(v128.load(at), i8x16.splat(flip as i8)));
    if (found != 0) return at + (ctz(found) as usize) + 1;
  }
  return end;
}

function afterCounted(count: usize, flip: u8): usize {
  return count + 4 + (bswap<u32>(load<u32>(count) ^ (flip as i8 as u32)) as usize);
}

function afterElements(first: usize, end: usize, flip: u8, withNames: bool): usize {
  let at = first;
  while (at < end && load<u8>(at) != flip) at = afterKey(withNames ? afterTerminator(at, end, flip) : at, end, flip);
  return at + 1;
}
