// Fills sparse leaves, and moves pages toward the start of the file. No entry changes, so nothing is journaled.
import { Bytes } from "./base/bytes";
import { copyBytes } from "./base/memory";
import { spanLength, spanStart } from "./base/span";
import { input, output } from "./exchange";
import { changeLayout, fetch, trimCache } from "./pages/cache";
import { chainReaches, moveChain } from "./pages/chain";
import { numberOf, PageRef, refOf } from "./pages/page";
import { View } from "./pages/view";
import { cellSize, keyChainAt, MAX_INLINE_KEY, retireChains, valueChainAt } from "./tree/cell";
import { sharedCursor } from "./tree/change";
import { Cursor } from "./tree/cursor";
import {
  cellAt,
  childAt,
  countOf,
  gapBytes,
  keyLengthAt,
  NODE_CAPACITY,
  SLOT_BYTES,
  unlinkCell,
  usedBytes,
} from "./tree/node";
import { compact, copyCellInto, fillFromList, listCells, listedCount, startList } from "./tree/rebuild";
import { rebalance } from "./tree/remove";
import { TREE_BYTES } from "./tree/tree";

/** A leaf with less room than this is not worth rewriting. */
const WORTHWHILE_BYTES = NODE_CAPACITY / 8;
const CHILD_BYTES: usize = 8;
const separator = new Bytes();

/** How many pages the main view reaches. */
export function livePages(main: View): u32 {
  const live = main.store.live;
  let count: u64 = 0;
  for (let at = live.start; at < live.end; at += 8) count += popcnt(load<u64>(at));
  return count as u32;
}

export function treeLimit(view: View): u32 {
  return (view.trees.length / TREE_BYTES) as u32;
}

/** The input is a key. Tops up its leaf from the next. False at the end; else the output is the key to go on from. */
export function packLeaf(main: View, treeId: u32): bool {
  const cursor = seekInput(main, treeId);
  if (cursor.rootLevel == 0) return false;
  const hasSibling = cursor.childIndexAt(1) < countOf(cursor.nodeAt(1));
  if (hasSibling && NODE_CAPACITY - usedBytes(cursor.leaf) >= WORTHWHILE_BYTES && takeFromSibling(cursor)) {
    output.assign(input.start, input.length);
    return true;
  }
  return outputNextLeaf(seekInput(main, treeId));
}

/**
 * Like `packLeaf`, but moves the leaf, the nodes above it and their chains, where they lie at `limit` or beyond. The
 * caller holds a fresh snapshot, so that a page that is made writable is copied, and takes the lowest free number.
 */
export function moveLeaf(main: View, treeId: u32, limit: u32): bool {
  const cursor = seekInput(main, treeId);
  if (cursor.leaf == 0) return false;
  for (let level = 0; level <= cursor.rootLevel; level++) {
    if (numberOf(refOf(cursor.nodeAt(level))) >= limit) cursor.writableAt(level);
    const isFirstVisit = level == 0 || cursor.childIndexAt(level) == 0;
    if (isFirstVisit && cursor.tree.chains > 0) moveChains(cursor, level, limit);
  }
  return outputNextLeaf(seekInput(main, treeId));
}

/** Walks down from the root, whatever the cursor remembers. */
function seekInput(main: View, treeId: u32): Cursor {
  trimCache();
  changeLayout();
  sharedCursor.seek(main, treeId, input.start, input.length);
  return sharedCursor;
}

function outputNextLeaf(cursor: Cursor): bool {
  cursor.slot = countOf(cursor.leaf);
  if (!cursor.settle()) return false;
  const key = cursor.key();
  output.assign(spanStart(key), spanLength(key));
  return true;
}

/** A leaf may head gigabytes of chains, so the cache is trimmed between them. */
function moveChains(cursor: Cursor, level: i32, limit: u32): void {
  const view = cursor.view;
  for (let slot = 0; slot < countOf(cursor.nodeAt(level)); slot++) {
    const node = cursor.nodeAt(level);
    const cell = cellAt(node, slot);
    const keyChain = keyChainAt(cell, keyLengthAt(node, slot));
    const valueChain = valueChainAt(cell, keyLengthAt(node, slot));
    if (keyChain != 0) moveChainAt(cursor, level, keyChain - node, limit);
    if (valueChain != 0) moveChainAt(cursor, level, valueChain - node, limit);
    if (keyChain != 0 || valueChain != 0) seekInput(view, cursor.tree.id);
  }
}

function moveChainAt(cursor: Cursor, level: i32, offset: usize, limit: u32): void {
  const first = load<PageRef>(cursor.nodeAt(level) + offset);
  if (!chainReaches(cursor.view.store, first, limit)) return;
  const node = cursor.writableAt(level);
  store<PageRef>(node + offset, moveChain(cursor.view, first));
}

/** Whether it took all of the next leaf's cells, and so may have room for more. */
function takeFromSibling(cursor: Cursor): bool {
  const slot = cursor.childIndexAt(1);
  const sibling = fetch(cursor.view.store, childAt(cursor.nodeAt(1), slot + 1));
  const count = countFitting(sibling, NODE_CAPACITY - usedBytes(cursor.leaf));
  const takesAll = count == countOf(sibling);
  if (count == 0 || (!takesAll && !canSeparateBy(cursor.nodeAt(1), slot, keyLengthAt(sibling, count)))) return false;

  const leaf = cursor.writableAt(0);
  const parent = cursor.writableAt(1);
  const own = startList(leaf);
  listCells(own, 0, countOf(own));
  listCells(sibling, 0, count);
  fillFromList(leaf, 0, 0, listedCount());
  retireChains(cursor.view, cursor.tree, cellAt(parent, slot), keyLengthAt(parent, slot));
  unlinkCell(parent, slot);
  if (takesAll) {
    cursor.view.retire(refOf(sibling));
    cursor.tree.pages--;
    rebalance(cursor, 1);
  } else linkRest(cursor.view, parent, slot, sibling, count);
  changeLayout();
  return takesAll;
}

function countFitting(leaf: usize, room: usize): i32 {
  let count = 0;
  for (let used: usize = 0; count < countOf(leaf); count++) {
    used += cellSize(cellAt(leaf, count), keyLengthAt(leaf, count)) + SLOT_BYTES;
    if (used > room) break;
  }
  return count;
}

/** Whether a key of that length can take the place of the parent's cell, without a chain or a split. */
function canSeparateBy(parent: usize, slot: i32, keyLength: usize): bool {
  const freed = cellSize(cellAt(parent, slot), keyLengthAt(parent, slot));
  return keyLength <= MAX_INLINE_KEY && usedBytes(parent) - freed + keyLength + 2 + CHILD_BYTES <= NODE_CAPACITY;
}

/** Drops the sibling's first `count` cells, and enters it in the parent under its new first key. */
function linkRest(view: View, parent: usize, slot: i32, sibling: usize, count: i32): void {
  const rest = view.isWritable(sibling) ? sibling : view.makeWritable(sibling);
  const former = startList(rest);
  listCells(former, count, countOf(former));
  fillFromList(rest, 0, 0, listedCount());
  const keyLength = keyLengthAt(rest, 0);
  separator.length = 0;
  copyBytes(separator.extend(keyLength), cellAt(rest, 0), keyLength);
  separator.push<u16>(CHILD_BYTES as u16);
  separator.push<PageRef>(refOf(rest));
  if (gapBytes(parent) < separator.length + SLOT_BYTES) compact(parent);
  copyCellInto(parent, slot, separator.start, keyLength);
}
