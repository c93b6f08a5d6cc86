// A run of an index build: entries that are gathered, sorted, and then put into the tree in order.
import { Bytes } from "../base/bytes";
import { release } from "../base/memory";
import { trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { Index } from "./entries";
import { EntryOrder } from "./order";
import { isTaken, putIndexEntry } from "./write";

/** One pass of the sort over this much takes a few milliseconds. */
const FULL_BYTES: usize = 8 << 20;
/** A document with more is left to the host, which holds its keys in all indexes against their limit. */
const MOST_DOCUMENT_BYTES: usize = 1 << 20;
const SMALL_BYTES: usize = 64 << 10;

@unmanaged
export class Run {
  entries: Bytes = new Bytes();
  private order: EntryOrder = new EntryOrder();
  private filled: i32 = 0;

  constructor(public index: Index) {}

  get isFull(): bool {
    return this.entries.length >= FULL_BYTES;
  }

  /** False if the host must make the located document's keys. */
  add(recordId: u64): bool {
    const length = this.entries.length;
    // Growing by steps would touch the memory of each.
    if (length >= SMALL_BYTES && length < FULL_BYTES) this.entries.reserve(FULL_BYTES + SMALL_BYTES - length);
    if (this.index.appendEntries(this.entries, recordId, length + MOST_DOCUMENT_BYTES)) return true;
    this.entries.length = length;
    return false;
  }

  /** Ends the gathering. */
  close(): void {
    this.order.begin(this.entries, this.index);
    this.filled = 0;
  }

  /** Puts in up to `budget` entries. Answers 0 at the end, -1 if there are more, or a record whose key is taken. */
  fill(view: View, budget: i32): f64 {
    this.order.sortFirst(this.filled + budget);
    for (let left = budget; this.filled < this.order.count; this.filled++) {
      if (left-- == 0) return -1;
      const entry = this.order.at(this.filled);
      trimCache();
      if (isTaken(view, entry)) return entry.recordId as f64;
      putIndexEntry(view, entry);
    }
    this.entries.length = 0;
    return 0;
  }

  free(): void {
    this.entries.free();
    this.order.free();
    release(this);
  }
}
