// The records that an index names lie anywhere, and each costs several waits for memory, one after another. Going
// through the same steps for a group of them overlaps those waits. It reads no file and changes nothing.
import { numberOf, PageRef } from "../pages/page";
import { Store } from "../pages/store";
import { View } from "../pages/view";
import { Cursor } from "../tree/cursor";
import { cellAt, childAt, countOf, keyLengthAt, levelOf, search } from "../tree/node";
import { DOCUMENT_LINES, touchLines, touchSlots } from "../tree/touch";
import { RECORD_ID_BYTES, readRecordId, treeOf } from "../tree/tree";

export const LOOK_AHEAD_RECORDS = 16;
/** Record ids this close are likely to share a leaf. */
const NEAR: i64 = 32;
/** For each record of the group: where its id is, and its leaf and then its cell, or zero. */
const KEYS = memory.data(LOOK_AHEAD_RECORDS * 4, 4);
const PLACES = memory.data(LOOK_AHEAD_RECORDS * 4, 4);

function idAddress(leaf: usize, slot: i32, isUnique: bool): usize {
  const keyEnd = cellAt(leaf, slot) + keyLengthAt(leaf, slot);
  return isUnique ? keyEnd + 2 : keyEnd - RECORD_ID_BYTES;
}

function cachedLeaf(store: Store, root: PageRef, key: usize): usize {
  let node = store.cached(numberOf(root));
  for (let level = node == 0 ? 0 : levelOf(node); level > 0 && node != 0; level--) {
    node = store.cached(numberOf(childAt(node, (search(store, node, key, RECORD_ID_BYTES) + 1) >> 1)));
  }
  return node;
}

function cellIn(store: Store, leaf: usize, key: usize): usize {
  const place = leaf == 0 ? 0 : search(store, leaf, key, RECORD_ID_BYTES);
  return place & 1 ? cellAt(leaf, place >> 1) : 0;
}

/** Touches the records of up to `most` index entries, from the cursor's on. Answers with how many it has dealt with. */
export function touchRecordsAhead(cursor: Cursor, direction: i32, isUnique: bool, recordsId: u32, most: i32): i32 {
  const leaf = cursor.leaf;
  const count = min(min(most, LOOK_AHEAD_RECORDS), direction > 0 ? countOf(leaf) - cursor.slot : cursor.slot + 1);
  const end = (count as usize) * 4;
  // A long key keeps its record id elsewhere.
  if (count < 2 || cursor.tree.chains > 0) return count;
  for (let i = 0; i < count; i++) store<usize>(KEYS + i * 4, idAddress(leaf, cursor.slot + i * direction, isUnique));
  const spread = (readRecordId(load<usize>(KEYS + end - 4)) - readRecordId(load<usize>(KEYS))) as i64;
  if (abs(spread) <= NEAR) return count;
  touchRecords(cursor.view, recordsId, KEYS, count);
  return count;
}

/** `keys` lists the address of each record's key. There are at most LOOK_AHEAD_RECORDS. */
export function touchRecords(view: View, recordsId: u32, keys: usize, count: i32): void {
  const pages = view.store;
  const root = treeOf(view, recordsId).root;
  const end = (count as usize) * 4;
  for (let at: usize = 0; at < end; at += 4) store<usize>(PLACES + at, cachedLeaf(pages, root, load<usize>(keys + at)));
  for (let at: usize = 0; at < end; at += 4) touchSlots(load<usize>(PLACES + at));
  for (let at: usize = 0; at < end; at += 4) {
    store<usize>(PLACES + at, cellIn(pages, load<usize>(PLACES + at), load<usize>(keys + at)));
  }
  for (let at: usize = 0; at < end; at += 4) touchLines(load<usize>(PLACES + at), DOCUMENT_LINES);
}
