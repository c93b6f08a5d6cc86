// The page cache that all stores share.
//
// Pages leave only in `trimCache`, which callers run between documents. In between, every page address stays good, at
// the price of exceeding the limit by one document's pages. Columns (columns/) may take a share of the limit from the pages.
import { Bytes } from "../base/bytes";
import { readPage, reportDamage, reportGrowth, writePage } from "../host";
import { checksum } from "./checksum";
import { numberOf, PAGE_BYTES, PageRef, refOf } from "./page";
import { Store } from "./store";

/** What the cache knows of a page. It lies just before it. */
@unmanaged
class Frame {
  store: Store | null;
  nextFree: usize;
  isDirty: bool;
  wasUsed: bool;
}

const LINE_BYTES: usize = 64;
const FRAME_BYTES = LINE_BYTES + PAGE_BYTES;
/** Scans read this far past a cell. */
const READ_AHEAD_BYTES: usize = 256;
const MOST_FRAMES_AT_ONCE: usize = 64;
/** With more frames than this beyond the budget, their memory goes back to the heap, where columns can have it. */
const SPARE_FRAMES: usize = 4 * MOST_FRAMES_AT_ONCE;
/** Columns may take one part in this many of the cache. */
const COLUMN_SHARE: u32 = 4;

/** The address of every frame's page, for the clock hand to go round. */
const pages = new Bytes();
/** For each allocation of frames: its address, and the length of `pages` before it. */
const slabs = new Bytes();
let hand: usize = 0;
let firstFree: usize = 0;
let pagesInUse: u32 = 0;
let pageLimit: u32 = 0;
let columnBytes: usize = 0;
/** What the columns leave of the limit. */
let pageBudget: u32 = 0;
/** The budget, or more while the cache is full of pages that cannot be written. */
let trimAbove: u32 = 0;

/** Changes whenever a page address or a path through a tree may have gone stale. */
export let layoutVersion: u64 = 1;
/** How many pages have been read from or written to files. */
export let transfers: u32 = 0;

export function changeLayout(): void {
  layoutVersion++;
}

export function setPageLimit(count: u32): void {
  pageLimit = count;
  chargeColumns(0);
  trimAbove = pageBudget;
}

/** Counts memory that columns have taken or, if it is negative, given back. */
export function chargeColumns(bytes: isize): void {
  const budget = pageBudget;
  columnBytes += bytes;
  pageBudget = pageLimit - min(columnPages(), pageLimit / 2);
  trimAbove += pageBudget - budget;
}

/** Returns how many more bytes columns may take, which is negative if they have too many. */
export function columnRoom(): isize {
  return ((pageLimit / COLUMN_SHARE) as isize) * (PAGE_BYTES as isize) - (columnBytes as isize);
}

function columnPages(): u32 {
  return (columnBytes / PAGE_BYTES) as u32;
}

/** Counts the columns too. */
export function cachedPages(): u32 {
  return pagesInUse + columnPages();
}

function frameOf(page: usize): Frame {
  return changetype<Frame>(page - LINE_BYTES);
}

export function isDirty(page: usize): bool {
  return frameOf(page).isDirty;
}

export function markDirty(page: usize): void {
  frameOf(page).isDirty = true;
}

function addFrames(): void {
  const count = min(max<usize>(pages.length / 8, 4), MOST_FRAMES_AT_ONCE);
  const slab = heap.alloc(count * FRAME_BYTES + LINE_BYTES + READ_AHEAD_BYTES);
  const block = (slab + LINE_BYTES - 1) & ~(LINE_BYTES - 1);
  slabs.push<usize>(slab);
  slabs.push<usize>(pages.length);
  reportGrowth(block + count * FRAME_BYTES);
  for (let i = count; i > 0; i--) {
    const page = block + i * FRAME_BYTES - PAGE_BYTES;
    pages.push<usize>(page);
    addToFreeList(page);
  }
}

function addToFreeList(page: usize): void {
  frameOf(page).store = null;
  frameOf(page).nextFree = firstFree;
  firstFree = page;
}

/** A clean page of undefined content, cached under the number. */
export function takeFrame(store: Store, number: u32): usize {
  if (firstFree == 0) addFrames();
  const page = firstFree;
  const frame = frameOf(page);
  firstFree = frame.nextFree;
  frame.store = store;
  frame.isDirty = false;
  frame.wasUsed = false;
  pagesInUse++;
  store.setCached(number, page);
  return page;
}

/** Forgets the page, without writing it. */
export function dropFrame(store: Store, number: u32): void {
  const page = store.cached(number);
  if (page == 0) return;
  store.setCached(number, 0);
  addToFreeList(page);
  pagesInUse--;
  changeLayout();
}

export function fetch(store: Store, ref: PageRef): usize {
  const page = store.cached(numberOf(ref));
  if (page == 0) return readIn(store, ref);
  assert(refOf(page) == ref, "a reference is out of date");
  frameOf(page).wasUsed = true;
  return page;
}

function pageChecksum(page: usize): u32 {
  return checksum(page + 4, PAGE_BYTES - 4, 0);
}

function readIn(store: Store, ref: PageRef): usize {
  const number = numberOf(ref);
  const page = takeFrame(store, number);
  const wasRead = readPage(store.id, number, page);
  transfers++;
  if (wasRead && refOf(page) == ref && load<u32>(page) == pageChecksum(page)) return page;
  dropFrame(store, number);
  if (wasRead) reportDamage(store.id, number);
  return unreachable();
}

export function seal(page: usize): void {
  store<u32>(page, pageChecksum(page));
}

/** Whether the page is now clean. */
export function writeOut(owner: Store, page: usize): bool {
  if (!isDirty(page)) return true;
  if (owner.hasFailed) return false;
  seal(page);
  transfers++;
  owner.hasFailed = !writePage(owner.id, numberOf(refOf(page)), page);
  frameOf(page).isDirty = owner.hasFailed;
  return !owner.hasFailed;
}

export function isCacheOverfull(): bool {
  return pagesInUse > trimAbove;
}

export function trimCache(): void {
  if (isCacheOverfull()) evict();
}

/** Frees a little more than it must, so that scans do not have to find their place again after every page. */
function evict(): void {
  const margin = min<u32>(pageBudget / 16, 32);
  if (pages.length / 4 > (pageBudget as usize) + SPARE_FRAMES) releaseLastSlab();
  for (let steps = pages.length / 2; steps > 0 && pagesInUse > pageBudget - margin; steps--) {
    hand = (hand + 4) % pages.length;
    const page = load<usize>(pages.start + hand);
    const frame = frameOf(page);
    const store = frame.store;
    if (frame.wasUsed) frame.wasUsed = false;
    else if (store && writeOut(store, page)) dropFrame(store, numberOf(refOf(page)));
  }
  trimAbove = max(pageBudget, pagesInUse + margin);
}

/** It stays if one of its pages cannot be written. */
function releaseLastSlab(): void {
  const slab = load<usize>(slabs.end - 8);
  const first = pages.start + load<usize>(slabs.end - 4);
  for (let at = first; at < pages.end; at += 4) {
    const page = load<usize>(at);
    const store = frameOf(page).store;
    if (store && !writeOut(store, page)) return;
    if (store) dropFrame(store, numberOf(refOf(page)));
  }
  const end = load<usize>(first) + PAGE_BYTES;
  let page = firstFree;
  firstFree = 0;
  while (page != 0) {
    const next = frameOf(page).nextFree;
    if (page < slab || page >= end) addToFreeList(page);
    page = next;
  }
  pages.length = first - pages.start;
  slabs.length -= 8;
  heap.free(slab);
}
