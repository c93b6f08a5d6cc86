// Puts index entries in the order of their keys, so that a tree takes them leaf by leaf.
import { Bytes } from "../base/bytes";
import { compareBytes, release } from "../base/memory";
import { Entry, entryAt, Index } from "./entries";

/** An item is eight bytes of an entry's key as a number, and the entry's address. */
const ITEM_BYTES: usize = 12;
const FEW_ITEMS: usize = 40;
/** Order only speeds the changes, so keys that agree this far are left as they are. */
const SORTED_KEY_BYTES: usize = 256;
const COUNTS = memory.data(256 * 4, 4);

@unmanaged
export class EntryOrder {
  count: i32 = 0;
  private items: Bytes = new Bytes();

  /** Orders those of the entries that are the index's. They must then stay where they are. */
  sort(entries: Bytes, index: Index): void {
    const items = this.items;
    items.clear();
    for (let at = entries.start; at < entries.end; at = entryAt(at).end) {
      if (entryAt(at).index == index) store<usize>(items.extend(ITEM_BYTES), at, 8);
    }
    const spare = items.reserve(items.length);
    sortItems(items.start, spare, items.length, 0);
    this.count = (items.length / ITEM_BYTES) as i32;
  }

  at(position: i32): Entry {
    return entryAt(load<usize>(this.items.start + (position as usize) * ITEM_BYTES, 8));
  }

  free(): void {
    this.items.free();
    release(this);
  }
}

function keyWord(entryAddress: usize, offset: usize): u64 {
  const entry = entryAt(entryAddress);
  if (offset >= entry.keyLength) return 0;
  const word = bswap<u64>(load<u64>(entry.key + offset));
  const left = entry.keyLength - offset;
  return left >= 8 ? word : word & ~(u64.MAX_VALUE >> ((left * 8) as u64));
}

function moveItem(to: usize, from: usize): void {
  store<u64>(to, load<u64>(from));
  store<usize>(to, load<usize>(from, 8), 8);
}

/** Sorts items whose keys agree up to `offset`: by radix on the next eight bytes, and then each tie on the rest. */
function sortItems(items: usize, spare: usize, length: usize, offset: usize): void {
  if (length <= FEW_ITEMS * ITEM_BYTES) {
    sortFewItems(items, length);
    return;
  }
  const end = items + length;
  let varying: u64 = 0;
  let longest: usize = 0;
  for (let at = items; at < end; at += ITEM_BYTES) {
    store<u64>(at, keyWord(load<usize>(at, 8), offset));
    varying |= load<u64>(at) ^ load<u64>(items);
    longest = max(longest, entryAt(load<usize>(at, 8)).keyLength);
  }
  let from = items;
  for (let byte: usize = 0; byte < 8; byte++) {
    if (((varying >> ((byte * 8) as u64)) & 0xff) == 0) continue;
    const to = from == items ? spare : items;
    distribute(to, from, length, byte);
    from = to;
  }
  if (from != items) memory.copy(items, spare, length);
  if (offset + 8 >= min(longest, SORTED_KEY_BYTES)) return;
  for (let tie = items, at = items; tie < end; tie = at) {
    while (at < end && load<u64>(at) == load<u64>(tie)) at += ITEM_BYTES;
    if (at - tie > ITEM_BYTES) sortItems(tie, spare, at - tie, offset + 8);
  }
}

/** A stable counting sort by one byte of the items' numbers. */
function distribute(to: usize, from: usize, length: usize, byte: usize): void {
  memory.fill(COUNTS, 0, 256 * 4);
  for (let at = from; at < from + length; at += ITEM_BYTES) {
    const count = COUNTS + (load<u8>(at + byte) as usize) * 4;
    store<usize>(count, load<usize>(count) + ITEM_BYTES);
  }
  for (let count = COUNTS, next = to; count < COUNTS + 256 * 4; count += 4) {
    const bytes = load<usize>(count);
    store<usize>(count, next);
    next += bytes;
  }
  for (let at = from; at < from + length; at += ITEM_BYTES) {
    const place = COUNTS + (load<u8>(at + byte) as usize) * 4;
    moveItem(load<usize>(place), at);
    store<usize>(place, load<usize>(place) + ITEM_BYTES);
  }
}

function sortFewItems(items: usize, length: usize): void {
  for (let next = items + ITEM_BYTES; next < items + length; next += ITEM_BYTES) {
    const entry = entryAt(load<usize>(next, 8));
    let at = next;
    for (; at > items; at -= ITEM_BYTES) {
      const before = entryAt(load<usize>(at - ITEM_BYTES, 8));
      if (compareBytes(before.key, before.keyLength, entry.key, entry.keyLength) <= 0) break;
      store<usize>(at, changetype<usize>(before), 8);
    }
    store<usize>(at, changetype<usize>(entry), 8);
  }
}
