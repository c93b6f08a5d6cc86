// Searching a BSON string for a text of a program. The text is not empty.
import { equalBytes } from "../base/memory";
import { lengthOf } from "../base/program";

const LOWER_CASE_BIT = 0x20;
/** The numbers below it are verdicts. */
const FIRST_STATE: usize = 3;

/** A bit for each of sixteen places where the text's first and last bytes both fit, but for the bits in `ignored`. */
function likelyPlaces(at: usize, text: usize, ignored: v128): i32 {
  const last = lengthOf(text) - 1;
  const firstDiffers = v128.xor(v128.load(at), v128.load8_splat(text));
  const lastDiffers = v128.xor(v128.load(at + last), v128.load8_splat(text + last));
  return i8x16.bitmask(i8x16.eq(v128.andnot(v128.or(firstDiffers, lastDiffers), ignored), i8x16.splat(0)));
}

function search(value: usize, text: usize, places: i32, folds: bool): bool {
  const ignored = i8x16.splat(folds ? (LOWER_CASE_BIT as i8) : 0);
  for (let from = 0; from < places; from += 16) {
    const start = value + 4 + (from as usize);
    for (let hits = likelyPlaces(start, text, ignored); hits != 0 && from + ctz(hits) < places; hits &= hits - 1) {
      const at = start + (ctz(hits) as usize);
      if (folds ? equalsFolded(at, text) : equalBytes(at, text, lengthOf(text))) return true;
    }
  }
  return false;
}

function placesIn(value: usize, text: usize): i32 {
  return load<i32>(value) - (lengthOf(text) as i32);
}

export function contains(value: usize, text: usize): bool {
  return search(value, text, placesIn(value, text), false);
}

/** The text is ASCII in lower case, and the string's letters count in either case. */
export function hasFolded(value: usize, text: usize, isAnchored: bool): bool {
  return search(value, text, isAnchored ? min(placesIn(value, text), 1) : placesIn(value, text), true);
}

function equalsFolded(at: usize, text: usize): bool {
  for (let i: usize = 0; i < lengthOf(text); i++) {
    const byte = load<u8>(at + i) as u32;
    if ((byte - 0x41 < 26 ? byte | LOWER_CASE_BIT : byte) != load<u8>(text + i)) return false;
  }
  return true;
}

export function isAscii(value: usize): bool {
  const length = load<i32>(value);
  for (let from = 0; from < length; from += 16) {
    const high = i8x16.bitmask(v128.load(value + 4 + (from as usize)));
    if (high != 0) return from + ctz(high) >= length;
  }
  return true;
}

/** Runs a pattern's table of states (core/query/pattern/state-table.ts). Answers with a predicate's verdict. */
export function runTable(value: usize, table: usize): i32 {
  const classes = load<u8>(table, 256) as usize;
  const rows = table + 257 - FIRST_STATE * classes;
  let state = FIRST_STATE;
  for (let at = value + 4, end = value + 3 + load<usize>(value); at < end; at++) {
    state = load<u8>(rows + state * classes + load<u8>(table + load<u8>(at)));
    if (state < FIRST_STATE) return state as i32;
  }
  return load<u8>(rows + state * classes + classes - 1);
}
