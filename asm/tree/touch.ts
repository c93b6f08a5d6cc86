// WebAssembly has no prefetch. But the processor overlaps the cache misses of loads that do not depend on each other,
// so reading a byte from each line that will be needed makes several waits for memory into one.
import { PAGE_BYTES } from "../pages/page";
import { cellAt, cellBytesOf, countOf, slotAt } from "./node";

const LINE_BYTES: usize = 64;
/** The header and the slots of a leaf of ordinary documents. */
const FRONT_LINES = 9;
export const DOCUMENT_LINES = 4;
/** From this many lines on it is quicker to read a whole page in order, which the processor fetches ahead by itself. */
const MANY_LINES = 96;
const MOST_TOUCHED_BYTES: usize = 4096;
/** Where the bytes go, so that the optimizer keeps the loads. */
const SUM = memory.data(4, 4);

export function touchLines(start: usize, count: i32): void {
  let sum: u32 = 0;
  for (let at = start; at < start + (count as usize) * LINE_BYTES; at += LINE_BYTES) sum += load<u8>(at);
  store<u32>(SUM, sum);
}

/** The page may be zero, for one that is not cached. */
export function touchSlots(page: usize): void {
  touchLines(page, FRONT_LINES);
}

/**
 * Touches what a search is likely to read of a leaf, which may be zero. It takes the leaf to be as full as `similar`,
 * with keys that are spread evenly and cells in their order. `place` is from `placeInChild`.
 */
export function touchLikelyEntry(leaf: usize, similar: usize, place: f32): void {
  const count = countOf(similar);
  const cell = leaf + PAGE_BYTES - ((place * (cellBytesOf(similar) as f32)) as usize);
  let sum =
    (load<u8>(leaf) as u32) + load<u8>(slotAt(leaf, count)) + load<u8>(slotAt(leaf, (place * (count as f32)) as i32));
  sum += (load<u8>(cell - LINE_BYTES) as u32) + load<u8>(cell - 3 * LINE_BYTES);
  store<u32>(SUM, sum);
}

/** Touches a document up to a little beyond that many bytes, where the value that a walk finds there may lie. */
export function touchUpTo(document: usize, reach: usize): void {
  const bytes = min(min(reach, MOST_TOUCHED_BYTES) + 2 * LINE_BYTES, load<usize>(document));
  touchLines(document, ((bytes + LINE_BYTES - 1) / LINE_BYTES) as i32);
}

/**
 * Touches each cell's first lines, up to about that many bytes and three at least.
 */
export function touchCells(leaf: usize, reach: usize): void {
  const lines = ((min(reach, PAGE_BYTES) / LINE_BYTES) as i32) + 3;
  if (countOf(leaf) * lines >= MANY_LINES) touchLines(leaf, (PAGE_BYTES / LINE_BYTES) as i32);
  else
    for (let slot = 0; slot < countOf(leaf); slot++) touchLines(cellAt(leaf, slot), min(lines, linesAfter(leaf, slot)));
}

function linesAfter(leaf: usize, slot: i32): i32 {
  return (((leaf + PAGE_BYTES - cellAt(leaf, slot)) / LINE_BYTES) as i32) + 1;
}
