// Bytes too long for a tree's cell, in a chain of pages that never changes once written. After the common header:
//
//   12  u64  the next page, or zero
//   20  ...  the bytes
import { Bytes } from "../base/bytes";
import { fetch } from "./cache";
import { numberOf, PAGE_BYTES, PageRef, refOf } from "./page";
import { Store } from "./store";
import { View } from "./view";

const NEXT_OFFSET: usize = 12;
const DATA_OFFSET: usize = 20;
export const CHAIN_PAGE_CAPACITY = PAGE_BYTES - DATA_OFFSET;

export function chainPages(length: usize): u32 {
  return ((length + CHAIN_PAGE_CAPACITY - 1) / CHAIN_PAGE_CAPACITY) as u32;
}

export function nextInChain(store: Store, ref: PageRef): PageRef {
  return load<PageRef>(fetch(store, ref), NEXT_OFFSET);
}

export function writeChain(view: View, source: usize, length: usize): PageRef {
  let first: PageRef = 0;
  let previous: usize = 0;
  for (let done: usize = 0; done < length; done += CHAIN_PAGE_CAPACITY) {
    const page = view.newPage();
    store<PageRef>(page, 0, NEXT_OFFSET);
    memory.copy(page + DATA_OFFSET, source + done, min(length - done, CHAIN_PAGE_CAPACITY));
    if (previous == 0) first = refOf(page);
    else store<PageRef>(previous, refOf(page), NEXT_OFFSET);
    previous = page;
  }
  return first;
}

/** Replaces the content of `into`. */
export function readChain(store: Store, first: PageRef, length: usize, into: Bytes): void {
  into.length = 0;
  into.reserve(length);
  for (let ref = first; into.length < length; ref = nextInChain(store, ref)) {
    assert(ref != 0, "a chain ends early");
    into.append(fetch(store, ref) + DATA_OFFSET, min(length - into.length, CHAIN_PAGE_CAPACITY));
  }
}

/** Answers with the number of its pages. */
export function retireChain(view: View, first: PageRef): u32 {
  let count: u32 = 0;
  for (let ref = first; ref != 0; count++) {
    const next = nextInChain(view.store, ref);
    view.retire(ref);
    ref = next;
  }
  return count;
}

/** Whether any of its pages has that number or a higher one. */
export function chainReaches(store: Store, first: PageRef, limit: u32): bool {
  let ref = first;
  while (ref != 0 && numberOf(ref) < limit) ref = nextInChain(store, ref);
  return ref != 0;
}

/** Copies it to the lowest free pages, and retires the original. */
export function moveChain(view: View, first: PageRef): PageRef {
  let moved: PageRef = 0;
  let previous: usize = 0;
  for (let ref = first; ref != 0; ref = nextInChain(view.store, ref)) {
    const page = view.newPage();
    memory.copy(page + NEXT_OFFSET, fetch(view.store, ref) + NEXT_OFFSET, PAGE_BYTES - NEXT_OFFSET);
    if (previous == 0) moved = refOf(page);
    else store<PageRef>(previous, refOf(page), NEXT_OFFSET);
    previous = page;
  }
  retireChain(view, first);
  return moved;
}
