// Reading documents by record id.
import { spanLength, spanStart } from "../base/span";
import { documentSize } from "../bson/walk";
import { input, output } from "../exchange";
import { trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { sharedCursor } from "../tree/change";
import { Cursor } from "../tree/cursor";
import { touchCells } from "../tree/touch";
import { RECORD_ID_BYTES, readRecordId } from "../tree/tree";
import { readRecord } from "./table";

const NEIGHBOURS = 8;

/** The input is record ids as f64. */
export function listedRecordId(position: i32): u64 {
  return load<f64>(input.start + (position as usize) * 8) as u64;
}

/** Reads one of the input's `count` records. If the next ones are close by, their leaf is drawn in from memory at once. */
export function readListedRecord(cursor: Cursor, view: View, treeId: u32, position: i32, count: i32): usize {
  const recordId = listedRecordId(position);
  const leafBefore = cursor.leaf;
  trimCache();
  const document = readRecord(cursor, view, treeId, recordId);
  if (document == 0 || cursor.leaf == leafBefore || position + NEIGHBOURS >= count) return document;
  if (listedRecordId(position + NEIGHBOURS) - recordId <= (NEIGHBOURS as u64) * 4) touchCells(cursor.leaf, 0);
  return document;
}

/** The input is record ids as f64, which must exist. Puts out their documents until it passes `maxBytes`. */
export function readRecords(view: View, treeId: u32, maxBytes: usize): i32 {
  let count = 0;
  output.clear();
  for (const listed = (input.length / 8) as i32; count < listed && output.length < maxBytes; count++) {
    const document = readListedRecord(sharedCursor, view, treeId, count, listed);
    assert(document != 0, "no such record");
    output.append(document, documentSize(document));
  }
  return count;
}

/** The document's address, which is good until the next call, or zero. */
export function findRecord(view: View, treeId: u32, recordId: f64): usize {
  trimCache();
  return readRecord(sharedCursor, view, treeId, recordId as u64);
}

export function recordIdAt(cursor: Cursor, isUnique: bool): u64 {
  if (isUnique) return readRecordId(spanStart(cursor.value()));
  const key = cursor.key();
  return readRecordId(spanStart(key) + spanLength(key) - RECORD_ID_BYTES);
}
