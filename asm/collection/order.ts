// Puts index entries in the order of their keys, so that a tree takes them leaf by leaf.
import { Bytes } from "../base/bytes";
import { compareBytes, release } from "../base/memory";
import { touchLines } from "../tree/touch";
import { Entry, entryAt, Index } from "./entries";

/** An item is eight bytes of an entry's key as a number, and the entry's address. */
const ITEM_BYTES: usize = 12;
const FEW_ITEMS: usize = 40;
/** Order only speeds the changes, so keys that agree this far are left as they are. */
const SORTED_KEY_BYTES: usize = 256;
const TOUCHED_ITEMS: usize = 32;
const USUAL_ENTRY_BYTES: usize = 28;
const COUNTS = memory.data(256 * 4, 4);

/** Items whose keys agree up to `offset`. They are sorted by the next eight bytes, and then each tie by the rest. */
@unmanaged
class Stretch {
  start: usize;
  end: usize;
  offset: usize;
  hasOnlyTiesLeft: bool;
}

/** It sorts from the front, and only as far as it is asked to, so that a long list costs no long pause. */
@unmanaged
export class EntryOrder {
  count: i32 = 0;
  private items: Bytes = new Bytes();
  /** A stack of the stretches that are not in order yet, with the foremost on top. */
  private unsorted: Bytes = new Bytes();
  private touchedEnd: usize = 0;

  /** Takes those of the entries that are the index's. They must then stay where they are. */
  begin(entries: Bytes, index: Index): void {
    const items = this.items;
    items.clear();
    // Growing by steps would touch the memory of each.
    items.reserve((entries.length / offsetof<Entry>()) * ITEM_BYTES);
    for (let at = entries.start; at < entries.end; at = entryAt(at).end) {
      if (entryAt(at).index == index) store<usize>(items.extend(ITEM_BYTES), at, 8);
    }
    // The sort's spare room.
    items.reserve(items.length);
    this.count = (items.length / ITEM_BYTES) as i32;
    this.touchedEnd = 0;
    this.unsorted.clear();
    this.addStretch(items.start, items.end, 0);
  }

  /** Puts that many entries in their final places. */
  sortFirst(count: i32): void {
    const unsorted = this.unsorted;
    const end = this.items.start + (count as usize) * ITEM_BYTES;
    while (unsorted.length > 0) {
      const stretch = changetype<Stretch>(unsorted.end - offsetof<Stretch>());
      if (stretch.start == stretch.end) unsorted.length -= offsetof<Stretch>();
      else if (stretch.start >= end) return;
      else if (stretch.hasOnlyTiesLeft) this.takeTie(stretch);
      else if (sortByWord(stretch, this.items.end)) stretch.hasOnlyTiesLeft = true;
      else stretch.start = stretch.end;
    }
  }

  /** It is quickest for ascending positions. */
  at(position: i32): Entry {
    const item = this.items.start + (position as usize) * ITEM_BYTES;
    if ((position as usize) % TOUCHED_ITEMS == 0) touchEntries(item, this.items.end);
    return entryAt(load<usize>(item, 8));
  }

  free(): void {
    this.items.free();
    this.unsorted.free();
    release(this);
  }

  private takeTie(stretch: Stretch): void {
    const tie = stretch.start;
    let end = tie + ITEM_BYTES;
    while (end < stretch.end && load<u64>(end) == load<u64>(tie)) end += ITEM_BYTES;
    stretch.start = end;
    if (end - tie == ITEM_BYTES) return;
    if (end > this.touchedEnd) this.touchedEnd = touchEntries(tie, stretch.end);
    this.addStretch(tie, end, stretch.offset + 8);
  }

  private addStretch(start: usize, end: usize, offset: usize): void {
    if (end - start <= FEW_ITEMS * ITEM_BYTES) {
      sortFewItems(start, end - start);
      return;
    }
    const stretch = changetype<Stretch>(this.unsorted.extend(offsetof<Stretch>()));
    stretch.start = start;
    stretch.end = end;
    stretch.offset = offset;
    stretch.hasOnlyTiesLeft = false;
  }
}

/** Touches the entries of the next few items, and answers with the item after them. */
function touchEntries(items: usize, end: usize): usize {
  const stop = min(items + TOUCHED_ITEMS * ITEM_BYTES, end);
  for (let at = items; at < stop; at += ITEM_BYTES) {
    touchLines(load<usize>(at, 8), 1);
    touchLines(load<usize>(at, 8) + USUAL_ENTRY_BYTES, 1);
  }
  return stop;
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

/** A radix sort by eight bytes of the keys. Answers with whether the keys go on after them. */
function sortByWord(stretch: Stretch, spare: usize): bool {
  const items = stretch.start;
  const end = stretch.end;
  const length = end - items;
  const offset = stretch.offset;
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
  return offset + 8 < min(longest, SORTED_KEY_BYTES);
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
