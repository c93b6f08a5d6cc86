// Removing entries and whole trees. An empty leaf goes at once, and a sparse node joins a neighbour that has room.
import { copyBytes, SLACK_BYTES } from "../base/memory";
import { changeLayout, fetch, trimCache } from "../pages/cache";
import { PageRef, refOf } from "../pages/page";
import { View } from "../pages/view";
import { cellSize, MAX_CELL_BYTES, retireChains, valueLength } from "./cell";
import { Cursor } from "./cursor";
import {
  cellAt,
  childAddress,
  childAt,
  countOf,
  keyLengthAt,
  levelOf,
  NODE_CAPACITY,
  SLOT_BYTES,
  unlinkCell,
  usedBytes,
} from "./node";
import { fillFromList, listCell, listCells, listedCount, startList } from "./rebuild";
import { Tree } from "./tree";

const SPARSE_BYTES = NODE_CAPACITY / 4;
/** A merged node keeps some room, or the next insert would split it again. */
const MERGED_BYTES = (NODE_CAPACITY * 7) / 8;
const lowered = heap.alloc(MAX_CELL_BYTES + SLACK_BYTES);

/** Takes the cursor's entry out of its leaf, which may be left empty: another must go in, or `removeEntry` be used. */
export function unlinkEntry(cursor: Cursor): void {
  const leaf = cursor.writableAt(0);
  const cell = cellAt(leaf, cursor.slot);
  const keyLength = keyLengthAt(leaf, cursor.slot);
  cursor.tree.count--;
  cursor.tree.valueBytes -= valueLength(cell, keyLength) as u64;
  retireChains(cursor.view, cursor.tree, cell, keyLength);
  unlinkCell(leaf, cursor.slot);
}

export function removeEntry(cursor: Cursor): void {
  unlinkEntry(cursor);
  if (countOf(cursor.leaf) == 0) removeNode(cursor, 0);
  else rebalance(cursor, 0);
}

function retireNode(cursor: Cursor, node: usize): void {
  cursor.view.retire(refOf(node));
  cursor.tree.pages--;
  changeLayout();
}

/** Removes a node that has nothing below it. */
function removeNode(cursor: Cursor, level: i32): void {
  retireNode(cursor, cursor.nodeAt(level));
  if (level == cursor.rootLevel) cursor.tree.root = 0;
  else if (countOf(cursor.nodeAt(level + 1)) == 0) removeNode(cursor, level + 1);
  else {
    const parent = cursor.writableAt(level + 1);
    const child = cursor.childIndexAt(level + 1);
    const slot = max(child - 1, 0);
    if (child == 0) store<PageRef>(childAddress(parent, 0), childAt(parent, 1));
    retireChains(cursor.view, cursor.tree, cellAt(parent, slot), keyLengthAt(parent, slot));
    unlinkCell(parent, slot);
    rebalance(cursor, level + 1);
  }
}

/** The node at the level is writable, and has just lost a cell. */
export function rebalance(cursor: Cursor, level: i32): void {
  const node = cursor.nodeAt(level);
  if (level == cursor.rootLevel) {
    if (countOf(node) > 0) return;
    cursor.tree.root = childAt(node, 0);
    retireNode(cursor, node);
  } else if (usedBytes(node) < SPARSE_BYTES && countOf(cursor.nodeAt(level + 1)) > 0) mergeIfRoom(cursor, level);
}

function mergeIfRoom(cursor: Cursor, level: i32): void {
  const node = cursor.nodeAt(level);
  const isFirst = cursor.childIndexAt(level + 1) == 0;
  const slot = isFirst ? 0 : cursor.childIndexAt(level + 1) - 1;
  let parent = cursor.nodeAt(level + 1);
  const neighbour = fetch(cursor.view.store, childAt(parent, isFirst ? 1 : slot));
  const keyLength = keyLengthAt(parent, slot);
  const separatorBytes: usize = level == 0 ? 0 : cellSize(cellAt(parent, slot), keyLength) + SLOT_BYTES;
  if (usedBytes(node) + usedBytes(neighbour) + separatorBytes > MERGED_BYTES) return;

  parent = cursor.writableAt(level + 1);
  const own = startList(node);
  const left = isFirst ? own : neighbour;
  const right = isFirst ? neighbour : own;
  listCells(left, 0, countOf(left));
  if (level == 0) retireChains(cursor.view, cursor.tree, cellAt(parent, slot), keyLength);
  else {
    copyBytes(lowered, cellAt(parent, slot), keyLength + 2);
    store<PageRef>(lowered + keyLength, childAt(right, 0), 2);
    store<PageRef>(childAddress(node, 0), childAt(left, 0));
    listCell(lowered, keyLength);
  }
  listCells(right, 0, countOf(right));
  fillFromList(node, level, 0, listedCount());
  store<PageRef>(childAddress(parent, slot), refOf(node));
  unlinkCell(parent, slot);
  retireNode(cursor, neighbour);
  rebalance(cursor, level + 1);
}

export function retireAllPages(view: View, tree: Tree): void {
  if (tree.root != 0) retireSubtree(view, tree, tree.root, levelOf(fetch(view.store, tree.root)));
  changeLayout();
}

/** Leaves are read only while the tree still has chains to find. */
function retireSubtree(view: View, tree: Tree, ref: PageRef, level: i32): void {
  const count = level > 0 || tree.chains > 0 ? countOf(fetch(view.store, ref)) : 0;
  for (let child = 0; level > 0 && child <= count; child++) {
    retireSubtree(view, tree, childAt(fetch(view.store, ref), child), level - 1);
  }
  for (let slot = 0; slot < count && tree.chains > 0; slot++) {
    trimCache();
    const node = fetch(view.store, ref);
    retireChains(view, tree, cellAt(node, slot), keyLengthAt(node, slot));
  }
  view.retire(ref);
}
