// A node of a B+tree. After the common header:
//
//   12  u16     level: 0 is a leaf
//   14  u16     cell count
//   16  u16     where the cells start; they grow down from the page's end
//   18  u16     bytes of removed cells among them
//   20  u16     prefix length
//   24  u64     a branch's first child; each cell's value is the child with the keys from its own upward
//   32  u8[32]  a prefix of every key in the node
//   64  slots, in key order: u32 head, u16 cell offset, u16 key length
//
// A head is the four key bytes after the prefix, as a number, so a search seldom has to look at a cell.
import { copyBytes, sharedLength, shiftWordsDown, shiftWordsUp } from "../base/memory";
import { PAGE_BYTES, PageRef } from "../pages/page";
import { Store } from "../pages/store";
import { cellSize, compareCell } from "./cell";

const LEVEL_OFFSET: usize = 12;
const COUNT_OFFSET: usize = 14;
const CELLS_OFFSET: usize = 16;
const GARBAGE_OFFSET: usize = 18;
const PREFIX_LENGTH_OFFSET: usize = 20;
const FIRST_CHILD_OFFSET: usize = 24;
const PREFIX_OFFSET: usize = 32;
const MAX_PREFIX: usize = 32;
const SLOTS_OFFSET: usize = 64;
export const SLOT_BYTES: usize = 8;
export const NODE_CAPACITY = PAGE_BYTES - SLOTS_OFFSET;

export function levelOf(node: usize): i32 {
  return load<u16>(node, LEVEL_OFFSET) as i32;
}

export function countOf(node: usize): i32 {
  return load<u16>(node, COUNT_OFFSET) as i32;
}

export function slotAt(node: usize, slot: i32): usize {
  return node + SLOTS_OFFSET + (slot as usize) * SLOT_BYTES;
}

function headAt(node: usize, slot: i32): u32 {
  return load<u32>(slotAt(node, slot));
}

export function cellAt(node: usize, slot: i32): usize {
  return node + (load<u16>(slotAt(node, slot), 4) as usize);
}

export function keyLengthAt(node: usize, slot: i32): usize {
  return load<u16>(slotAt(node, slot), 6) as usize;
}

/** Where a branch keeps a child's reference. It has one child more than cells. */
export function childAddress(node: usize, child: i32): usize {
  return child == 0 ? node + FIRST_CHILD_OFFSET : cellAt(node, child - 1) + keyLengthAt(node, child - 1) + 2;
}

export function childAt(node: usize, child: i32): PageRef {
  return load<PageRef>(childAddress(node, child));
}

function prefixLength(node: usize): usize {
  return load<u16>(node, PREFIX_LENGTH_OFFSET) as usize;
}

/** The bytes between the slots and the cells. */
export function gapBytes(node: usize): usize {
  return node + (load<u16>(node, CELLS_OFFSET) as usize) - slotAt(node, countOf(node));
}

export function usedBytes(node: usize): usize {
  return NODE_CAPACITY - gapBytes(node) - (load<u16>(node, GARBAGE_OFFSET) as usize);
}

export function clearNode(node: usize, level: i32): void {
  store<u16>(node, level as u16, LEVEL_OFFSET);
  store<u16>(node, 0, COUNT_OFFSET);
  store<u16>(node, PAGE_BYTES as u16, CELLS_OFFSET);
  store<u16>(node, 0, GARBAGE_OFFSET);
  store<u16>(node, 0, PREFIX_LENGTH_OFFSET);
}

function headOf(key: usize, length: usize, skipped: usize): u32 {
  const kept = min<usize>(length - skipped, 4) as u64;
  return bswap<u32>(load<u32>(key + skipped)) & (((0xffffffff00000000 as u64) >> (kept * 8)) as u32);
}

/** The first slot whose head is not below this one. Record ids and hashes are evenly spread, so it guesses first. */
function firstSlotFrom(node: usize, head: u32): i32 {
  let low = 0;
  let high = countOf(node) - 1;
  const first = headAt(node, low);
  const last = headAt(node, high);
  if (head <= first) return 0;
  if (head > last) return high + 1;
  let probe = ((((head - first) as u64) * (high as u64)) / ((last - first) as u64)) as i32;
  // From here on, the head at `low` is below and the one at `high` is not.
  for (let step = 1; probe >= low && probe <= high && high - low > 1; step *= 4) {
    if (headAt(node, probe) < head) {
      low = probe;
      probe += step;
    } else {
      high = probe;
      probe -= step;
    }
  }
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    const isBelow = headAt(node, middle) < head;
    low = select<i32>(middle, low, isBelow);
    high = select<i32>(high, middle, isBelow);
  }
  return high;
}

/** Twice the first slot whose key is not below this one, plus one if the two are equal. */
export function search(store: Store, node: usize, key: usize, length: usize): i32 {
  let high = countOf(node);
  if (high == 0) return 0;
  const prefix = prefixLength(node);
  const shared = sharedLength(node + PREFIX_OFFSET, key, min(prefix, length));
  if (shared < prefix) {
    return shared == length || load<u8>(key + shared) < load<u8>(node + shared, PREFIX_OFFSET) ? 0 : high * 2;
  }
  const head = headOf(key, length, prefix);
  let low = firstSlotFrom(node, head);
  if (low == high || headAt(node, low) != head) return low * 2;
  if (low + 1 < high && headAt(node, low + 1) != head) high = low + 1;
  while (low < high) {
    const middle = (low + high) >> 1;
    const isTie = headAt(node, middle) == head;
    // Then the head was all that is left of both keys.
    if (isTie && length <= prefix + 4 && keyLengthAt(node, middle) == length) return middle * 2 + 1;
    const order = isTie ? compareCell(store, cellAt(node, middle), keyLengthAt(node, middle), key, length) : 1;
    if (order == 0) return middle * 2 + 1;
    if (order < 0) low = middle + 1;
    else high = middle;
  }
  return low * 2;
}

/** Takes room for a cell out of the gap. `linkCell` follows once it is written. */
export function takeCellRoom(node: usize, size: usize): usize {
  const offset = (load<u16>(node, CELLS_OFFSET) as usize) - size;
  store<u16>(node, offset as u16, CELLS_OFFSET);
  return node + offset;
}

export function linkCell(node: usize, slot: i32, cell: usize, keyLength: usize): void {
  const count = countOf(node);
  if (slot == 0 || slot == count) admitKey(node, cell, keyLength);
  const at = slotAt(node, slot);
  shiftWordsUp(at, ((count - slot) as usize) * SLOT_BYTES);
  store<u32>(at, headOf(cell, keyLength, prefixLength(node)));
  store<u16>(at, (cell - node) as u16, 4);
  store<u16>(at, keyLength as u16, 6);
  store<u16>(node, (count + 1) as u16, COUNT_OFFSET);
}

/** Shortens the prefix, if need be, to one that the key has too. */
function admitKey(node: usize, key: usize, length: usize): void {
  if (countOf(node) == 0) {
    setPrefix(node, key, length);
    return;
  }
  const shared = sharedLength(node + PREFIX_OFFSET, key, min(prefixLength(node), length));
  if (shared == prefixLength(node)) return;
  store<u16>(node, shared as u16, PREFIX_LENGTH_OFFSET);
  for (let slot = 0; slot < countOf(node); slot++) {
    store<u32>(slotAt(node, slot), headOf(cellAt(node, slot), keyLengthAt(node, slot), shared));
  }
}

function setPrefix(node: usize, key: usize, length: usize): void {
  copyBytes(node + PREFIX_OFFSET, key, min(length, MAX_PREFIX));
  store<u16>(node, min(length, MAX_PREFIX) as u16, PREFIX_LENGTH_OFFSET);
}

export function unlinkCell(node: usize, slot: i32): void {
  const count = countOf(node);
  const size = cellSize(cellAt(node, slot), keyLengthAt(node, slot));
  const at = slotAt(node, slot);
  store<u16>(node, load<u16>(node, GARBAGE_OFFSET) + (size as u16), GARBAGE_OFFSET);
  shiftWordsDown(at + SLOT_BYTES, ((count - slot - 1) as usize) * SLOT_BYTES);
  store<u16>(node, (count - 1) as u16, COUNT_OFFSET);
}

/** Returns how far the key lies between the separators around a branch's child, from 0 to 1, or 0 for an outer child. */
export function placeInChild(branch: usize, child: i32, key: usize, length: usize): f32 {
  if (child == 0 || child == countOf(branch)) return 0;
  const low = headAt(branch, child - 1);
  const width = headAt(branch, child) - low;
  return width == 0 ? 0 : ((headOf(key, length, prefixLength(branch)) - low) as f32) / (width as f32);
}

/** Returns how many bytes at the page's end its cells take. */
export function cellBytesOf(node: usize): i32 {
  return (PAGE_BYTES - load<u16>(node, CELLS_OFFSET)) as i32;
}
