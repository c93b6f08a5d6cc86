// WebAssembly has no prefetch. But the processor overlaps the cache misses of loads that do not depend on each other,
// so reading a byte from each line that will be needed makes several waits for memory into one.
import { cellAt, countOf } from "./node";

const LINE_BYTES: usize = 64;
/** The header and the slots of a leaf of ordinary documents. */
const FRONT_BYTES: usize = 9 * LINE_BYTES;
/** Where the bytes go, so that the optimizer keeps the loads. */
const SUM = memory.data(4, 4);

/** The page may be zero, for one that is not cached. */
export function touchSlots(page: usize): void {
  let sum: u32 = 0;
  for (let at = page; at < page + FRONT_BYTES; at += LINE_BYTES) sum += load<u8>(at);
  store<u32>(SUM, sum);
}

/** The first three lines of each cell. The cache keeps some readable bytes after its last page for this. */
export function touchCells(leaf: usize): void {
  let sum: u32 = 0;
  for (let slot = 0, count = countOf(leaf); slot < count; slot++) {
    const cell = cellAt(leaf, slot);
    sum += load<u8>(cell) + load<u8>(cell, LINE_BYTES) + load<u8>(cell, 2 * LINE_BYTES);
  }
  store<u32>(SUM, sum);
}
