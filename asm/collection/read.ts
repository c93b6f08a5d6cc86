// Reading documents by record id, and by one index key.
import { Bytes } from "../base/bytes";
import { equalBytes } from "../base/memory";
import { spanLength, spanStart } from "../base/span";
import { documentSize, fieldOf, fieldType, fieldValue } from "../bson/walk";
import { input, output } from "../exchange";
import { appendKey } from "../keys/key";
import { trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { sharedCursor } from "../tree/change";
import { Cursor } from "../tree/cursor";
import { DOCUMENT_LINES, touchCells, touchLines } from "../tree/touch";
import { RECORD_ID_BYTES, readRecordId } from "../tree/tree";
import { Index } from "./entries";
import { readRecord, Table } from "./table";

const NEIGHBOURS = 8;

const sought = new Bytes();
const compared = new Bytes();
let foundId: u64 = 0;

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
  if (listedRecordId(position + NEIGHBOURS) - recordId <= (NEIGHBOURS as u64) * 4) touchCells(cursor.leaf);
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

/** The input is a value. Like `findRecord`, for the first document that has it in the first field of an index. */
export function findByKey(view: View, table: Table, indexNumber: i32, type: u32): usize {
  const index = table.indexes.at(indexNumber);
  const keyField = index.pattern.fields.at(0);
  const cursor = index.cursor;
  trimCache();
  sought.clear();
  keyField.append(sought, fieldOf(type, input.start));
  cursor.seek(view, index.treeId, sought.start, sought.length);
  for (let hasEntry = cursor.settle(); hasEntry; hasEntry = cursor.step(1)) {
    const key = cursor.key();
    if (spanLength(key) < sought.length || !equalBytes(spanStart(key), sought.start, sought.length)) break;
    foundId = recordIdAt(cursor, index.isUnique);
    const document = readRecord(table.cursor, view, table.recordsId, foundId);
    assert(document != 0, "an index names a missing record");
    touchLines(document, DOCUMENT_LINES);
    if (!keyField.hashed || holdsInput(table, index, document, type)) return document;
  }
  return 0;
}

export function foundRecordId(): f64 {
  return foundId as f64;
}

/** Different values may share a hash, as 1 and 1.5 do. */
function holdsInput(table: Table, index: Index, document: usize, type: u32): bool {
  table.finder.locate(document);
  const field = index.pattern.fields.at(0).path.resolve();
  compared.clear();
  appendKey(compared, type, input.start);
  const length = compared.length;
  appendKey(compared, fieldType(field), fieldValue(field));
  return compared.length == 2 * length && equalBytes(compared.start, compared.start + length, length);
}
