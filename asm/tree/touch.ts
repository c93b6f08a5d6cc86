// WebAssembly has no prefetch. But the processor overlaps the cache misses of loads that do not depend on each other,
// so reading a byte from each line that will be needed makes several waits for memory into one.
import { PAGE_BYTES } from "../pages/page";
import { cellAt, countOf } from "./node";

const LINE_BYTES: usize = 64;
/** The header and the slots of a leaf of ordinary documents. */
const FRONT_LINES = 9;
export const DOCUMENT_LINES = 4;
/** From here on it is quicker to read a whole page in order, which the processor fetches ahead by itself. */
const MANY_CELLS = 32;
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

/** At least the first three lines of each cell. The cache keeps some readable bytes after its last page for this. */
export function touchCells(leaf: usize): void {
  if (countOf(leaf) >= MANY_CELLS) touchLines(leaf, (PAGE_BYTES / LINE_BYTES) as i32);
  else touchEachCell(leaf);
}

function touchEachCell(leaf: usize): void {
  let sum: u32 = 0;
  for (let slot = 0, count = countOf(leaf); slot < count; slot++) {
    const cell = cellAt(leaf, slot);
    sum += load<u8>(cell) + load<u8>(cell, LINE_BYTES) + load<u8>(cell, 2 * LINE_BYTES);
  }
  store<u32>(SUM, sum);
}
