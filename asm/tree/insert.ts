// Adding an entry to a tree, and splitting the nodes that it overfills.
import { copyBytes, SLACK_BYTES, sharedLength } from "../base/memory";
import { spanLength, spanStart } from "../base/span";
import { changeLayout } from "../pages/cache";
import { PageRef, refOf } from "../pages/page";
import {
  cellKey,
  cellSize,
  cellSizeFor,
  MAX_CELL_BYTES,
  MAX_INLINE_KEY,
  storedKeyLength,
  writeKey,
  writeValue,
} from "./cell";
import { Cursor } from "./cursor";
import {
  cellAt,
  childAddress,
  clearNode,
  countOf,
  gapBytes,
  keyLengthAt,
  linkCell,
  NODE_CAPACITY,
  SLOT_BYTES,
  takeCellRoom,
  usedBytes,
} from "./node";
import {
  compact,
  copyCellInto,
  fillFromList,
  listCell,
  listCells,
  listedCell,
  listedCount,
  listedKeyLength,
  listedSize,
  startList,
} from "./rebuild";

const DRAFT_BYTES = MAX_CELL_BYTES + SLACK_BYTES;
const drafts = heap.alloc(2 * DRAFT_BYTES);

/** Room for the cell that is on its way into a level. Neighbouring levels have different ones. */
function draftFor(level: i32): usize {
  return drafts + ((level & 1) as usize) * DRAFT_BYTES;
}

function newNode(cursor: Cursor, level: i32): usize {
  const node = cursor.view.newPage();
  clearNode(node, level);
  cursor.tree.pages++;
  changeLayout();
  return node;
}

/** Whether the gap now takes a cell of that size. */
function makeRoom(node: usize, size: usize): bool {
  if (gapBytes(node) >= size + SLOT_BYTES) return true;
  if (usedBytes(node) + size + SLOT_BYTES > NODE_CAPACITY) return false;
  compact(node);
  return true;
}

/** Inserts where the cursor's seek for this key ended. */
export function insertEntry(cursor: Cursor, key: usize, keyLength: usize, value: usize, valueLength: usize): void {
  const tree = cursor.tree;
  if (cursor.leaf == 0) {
    cursor.leaf = newNode(cursor, 0);
    tree.root = refOf(cursor.leaf);
  }
  const leaf = cursor.writableAt(0);
  const storedLength = storedKeyLength(keyLength);
  const size = cellSizeFor(storedLength, valueLength);
  const fits = makeRoom(leaf, size);
  const cell = fits ? takeCellRoom(leaf, size) : draftFor(0);
  writeKey(cursor.view, tree, cell, key, keyLength);
  writeValue(cursor.view, tree, cell, storedLength, value, valueLength);
  if (fits) linkCell(leaf, cursor.slot, cell, storedLength);
  else split(cursor, 0, cursor.slot, storedLength);
  tree.count++;
  tree.valueBytes += valueLength as u64;
}

/** Makes a right-hand neighbour for the node, so that the level's draft can go in at the slot. */
function split(cursor: Cursor, level: i32, slot: i32, keyLength: usize): void {
  const left = cursor.nodeAt(level);
  const right = newNode(cursor, level);
  const count = countOf(left);
  // Ascending inserts leave full nodes behind.
  const isAppend = cursor.isRightmost && slot == count;
  let cut = 0;
  if (isAppend && level == 0) copyCellInto(right, 0, draftFor(0), keyLength);
  else {
    const old = startList(left);
    listCells(old, 0, slot);
    listCell(draftFor(level), keyLength);
    listCells(old, slot, count);
    cut = isAppend ? count : middleOfList();
    fillFromList(left, level, 0, cut);
    fillFromList(right, level, level == 0 ? cut : cut + 1, count + 1);
  }
  const raised = draftFor(level + 1);
  const raisedLength = level == 0 ? writeSeparator(cursor, left, right, raised) : raiseListed(cut, right, raised);
  store<u16>(raised + raisedLength, sizeof<PageRef>() as u16);
  store<PageRef>(raised + raisedLength, refOf(right), 2);
  insertIntoParent(cursor, level + 1, raisedLength);
}

/** No cell exceeds half a node, so both sides of this cut fit. */
function middleOfList(): i32 {
  let total: usize = 0;
  for (let index = 0; index < listedCount(); index++) total += listedSize(index);
  let cut = 0;
  let before: usize = 0;
  while (before < total / 2) before += listedSize(cut++);
  return before > NODE_CAPACITY || cut == listedCount() ? cut - 1 : cut;
}

/** The shortest key that parts two leaves. Answers with its stored length. */
function writeSeparator(cursor: Cursor, left: usize, right: usize, into: usize): usize {
  const last = countOf(left) - 1;
  const comparable = min(min(keyLengthAt(left, last), keyLengthAt(right, 0)), MAX_INLINE_KEY);
  const shared = sharedLength(cellAt(left, last), cellAt(right, 0), comparable);
  if (shared < MAX_INLINE_KEY) {
    copyBytes(into, cellAt(right, 0), shared + 1);
    return shared + 1;
  }
  const key = cellKey(cursor.view.store, cellAt(right, 0), keyLengthAt(right, 0));
  writeKey(cursor.view, cursor.tree, into, spanStart(key), spanLength(key));
  return storedKeyLength(spanLength(key));
}

/** Moves a branch's middle key up, and its child to the front of the right half. */
function raiseListed(index: i32, right: usize, into: usize): usize {
  const keyLength = listedKeyLength(index);
  store<PageRef>(childAddress(right, 0), load<PageRef>(listedCell(index) + keyLength, 2));
  copyBytes(into, listedCell(index), keyLength);
  return keyLength;
}

function insertIntoParent(cursor: Cursor, level: i32, keyLength: usize): void {
  const cell = draftFor(level);
  if (level > cursor.rootLevel) {
    const root = newNode(cursor, level);
    store<PageRef>(childAddress(root, 0), cursor.tree.root);
    copyCellInto(root, 0, cell, keyLength);
    cursor.tree.root = refOf(root);
    return;
  }
  const parent = cursor.writableAt(level);
  const slot = cursor.childIndexAt(level);
  if (makeRoom(parent, cellSize(cell, keyLength))) copyCellInto(parent, slot, cell, keyLength);
  else split(cursor, level, slot, keyLength);
}
