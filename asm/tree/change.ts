// The four ways in which a view changes. Each is noted in the view's log, from which the host makes journal records:
//
//   u32  the tree's id × 8 + the operation
//   u32  key length (for CREATE, the tree's kind)
//   u32  value length
//   ...  the key, and the value
import { copyBytes } from "../base/memory";
import { columnsOf, dropColumns } from "../columns/registry";
import { changeLayout, trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { JournalOperation, TreeKind, ViewKind } from "../shared";
import { hasInlineValueOf } from "./cell";
import { CURSOR_BYTES, Cursor } from "./cursor";
import { insertEntry } from "./insert";
import { cellAt, keyLengthAt } from "./node";
import { removeEntry, retireAllPages, unlinkEntry } from "./remove";
import { hasTree, readRecordId, TREE_BYTES, treeOf, treeSlot } from "./tree";

const HEAD_BYTES: usize = 12;
/** A stage that changes more gives up its log, and the host makes it durable with a checkpoint instead. */
const MAX_STAGE_LOG_BYTES: usize = 8 << 20;

/** For single operations that need no cursor of their own. */
export const sharedCursor = changetype<Cursor>(memory.data(CURSOR_BYTES as i32, 8));

function note(view: View, operation: JournalOperation, treeId: u32, first: usize, second: usize): void {
  const log = view.log;
  if (!log) {
    view.unloggedBytes += HEAD_BYTES + first + second;
    return;
  }
  if (view.kind == ViewKind.stage && log.length + first + second > MAX_STAGE_LOG_BYTES) {
    view.dropLog();
    return;
  }
  const at = log.extend(HEAD_BYTES);
  store<u32>(at, (treeId << 3) | operation);
  store<u32>(at, first as u32, 4);
  store<u32>(at, second as u32, 8);
}

function noteBytes(view: View, start: usize, length: usize): void {
  const log = view.log;
  if (log) log.append(start, length);
}

/** The document is zero for a record that is removed. */
function noteInColumns(cursor: Cursor, key: usize, document: usize): void {
  const view = cursor.view;
  const columns = view.kind == ViewKind.main ? columnsOf(view.store, cursor.tree.id) : null;
  if (columns) columns.noteWrite(readRecordId(key), document, view.epoch);
}

export function createTreeAt(view: View, id: u32, kind: TreeKind): void {
  assert(!hasTree(view, id), "the tree exists");
  note(view, JournalOperation.create, id, kind, 0);
  view.trees.padTo(((id + 1) as usize) * TREE_BYTES);
  treeSlot(view, id).id = id;
  treeSlot(view, id).kind = kind;
  changeLayout();
}

export function dropTree(view: View, id: u32): void {
  note(view, JournalOperation.drop, id, 0, 0);
  if (view.kind == ViewKind.main) dropColumns(view.store, id);
  retireAllPages(view, treeOf(view, id));
  memory.fill(changetype<usize>(treeSlot(view, id)), 0, TREE_BYTES);
}

/** Stores an entry where the cursor's seek for its key ended. `exists` is what that seek answered. */
export function putAt(cursor: Cursor, exists: bool, key: usize, keyLength: usize, value: usize, length: usize): void {
  const tree = cursor.tree;
  note(cursor.view, JournalOperation.put, tree.id, keyLength, length);
  noteBytes(cursor.view, key, keyLength);
  noteBytes(cursor.view, value, length);
  if (tree.kind == TreeKind.records) {
    tree.lastRecordId = max(tree.lastRecordId, readRecordId(key));
    noteInColumns(cursor, key, value);
  }
  if (exists) {
    const leaf = cursor.writableAt(0);
    const cell = cellAt(leaf, cursor.slot);
    const storedLength = keyLengthAt(leaf, cursor.slot);
    if (hasInlineValueOf(cell, storedLength, length)) {
      copyBytes(cell + storedLength + 2, value, length);
      return;
    }
    unlinkEntry(cursor);
  }
  insertEntry(cursor, key, keyLength, value, length);
}

/** Removes the entry that the cursor's seek for this key found. */
export function removeAt(cursor: Cursor, key: usize, keyLength: usize): void {
  note(cursor.view, JournalOperation.remove, cursor.tree.id, keyLength, 0);
  noteBytes(cursor.view, key, keyLength);
  if (cursor.tree.kind == TreeKind.records) noteInColumns(cursor, key, 0);
  removeEntry(cursor);
}

export function put(view: View, treeId: u32, key: usize, keyLength: usize, value: usize, length: usize): void {
  putAt(sharedCursor, sharedCursor.seek(view, treeId, key, keyLength), key, keyLength, value, length);
}

/** Whether the key was there. */
export function remove(view: View, treeId: u32, key: usize, keyLength: usize): bool {
  const exists = sharedCursor.seek(view, treeId, key, keyLength);
  if (exists) removeAt(sharedCursor, key, keyLength);
  return exists;
}

/** Repeats the operations of a log. */
export function replay(view: View, start: usize, length: usize): void {
  for (let at = start; at < start + length; ) {
    const operation = load<u32>(at) & 7;
    const treeId = load<u32>(at) >> 3;
    const keyLength = load<u32>(at, 4) as usize;
    const valueLength = load<u32>(at, 8) as usize;
    const key = at + HEAD_BYTES;
    trimCache();
    // In 32 bits, a huge length could wrap around to a place inside the record.
    const end = (key as u64) + (operation == JournalOperation.create ? 0 : (keyLength as u64) + (valueLength as u64));
    assert(end <= ((start + length) as u64), "an operation overruns its record");
    at = end as usize;
    assert(operation <= (JournalOperation.remove as u32), "no such operation");
    assert((treeId as usize) <= view.trees.length / TREE_BYTES, "no such tree");
    if (operation == JournalOperation.create) createTreeAt(view, treeId, keyLength as TreeKind);
    else if (operation == JournalOperation.drop) dropTree(view, treeId);
    else if (operation == JournalOperation.put) put(view, treeId, key, keyLength, key + keyLength, valueLength);
    else remove(view, treeId, key, keyLength);
  }
}
