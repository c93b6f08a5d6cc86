// Inserting, replacing and deleting documents with all their index entries. Each document is checked before anything
// is changed for it, so a refusal leaves nothing to undo. Any keys that the host made follow the rest of the input.
import { Bytes } from "../base/bytes";
import { equalBytes, hashBytes } from "../base/memory";
import { NumberSet } from "../base/number-set";
import { spanStart } from "../base/span";
import { documentSize, elementValue, firstElement, MISSING, nextElement, TIMESTAMP, typeOf } from "../bson/walk";
import { input, output } from "../exchange";
import { trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { WriteObstacle } from "../shared";
import { putAt, removeAt } from "../tree/change";
import { RECORD_ID_BYTES, readRecordId, treeOf } from "../tree/tree";
import { Entry, entryAt, Index } from "./entries";
import { EntryOrder } from "./order";
import { listedRecordId, readListedRecord } from "./read";
import { RECORD_KEY, readRecord, seekRecord, Table } from "./table";

const MOST_WAITING_BYTES: usize = 1 << 20;
/** A call ends once its documents have had so many bytes of entries, since a small document may have very many. */
const SLICE_ENTRY_BYTES: usize = 2 << 20;
/** The keys of a stored document can always be removed. */
const NO_LIMIT = usize.MAX_VALUE;

const added = new Bytes();
const removed = new Bytes();
/** The entries that a batch has yet to put or remove. None is left when a call ends. */
const waiting = new Bytes();
const order = new EntryOrder();
let obstacle: i32 = WriteObstacle.none;
let listedBytes: usize = 0;

/** Why the last write stopped. A number from zero is a unique index, and the output is then the key that it has. */
export function writeObstacle(): i32 {
  return obstacle;
}

function begin(table: Table, ownLength: usize): void {
  obstacle = WriteObstacle.none;
  listedBytes = 0;
  // A trap may have left some.
  waiting.clear();
  table.hostKeys = ownLength < input.length ? input.start + ownLength : 0;
}

function list(table: Table, out: Bytes, document: usize, recordId: u64, maxBytes: usize): bool {
  const isListed = table.listEntries(out, document, recordId, maxBytes);
  if (!isListed) obstacle = out.length > maxBytes ? WriteObstacle.tooManyKeys : WriteObstacle.needsHostKeys;
  listedBytes += out.length;
  return isListed;
}

function isSliceFull(): bool {
  if (listedBytes >= SLICE_ENTRY_BYTES) obstacle = WriteObstacle.sliceFull;
  return obstacle == WriteObstacle.sliceFull;
}

/** Whether a unique index has the entry's key for another record. */
export function isTaken(view: View, entry: Entry): bool {
  const index = entry.index;
  if (!index.isUnique || !index.cursor.seek(view, index.treeId, entry.key, entry.keyLength)) return false;
  if (readRecordId(spanStart(index.cursor.value())) == entry.recordId) return false;
  obstacle = index.number;
  output.assign(entry.key, entry.keyLength);
  return true;
}

function isAnyTaken(view: View): bool {
  for (let at = added.start; at < added.end; at = entryAt(at).end) {
    if (isTaken(view, entryAt(at))) return true;
  }
  return false;
}

export function putIndexEntry(view: View, entry: Entry): void {
  const cursor = entry.index.cursor;
  const exists = cursor.seek(view, entry.index.treeId, entry.key, entry.keyLength);
  putAt(cursor, exists, entry.key, entry.keyLength, entry.value, entry.valueLength);
}

function putEntries(view: View, start: usize, end: usize): void {
  for (let at = start; at < end; at = entryAt(at).end) {
    trimCache();
    putIndexEntry(view, entryAt(at));
  }
}

/** The next document may repeat a unique key, so only the other entries can wait. */
function putUniqueEntries(view: View): void {
  for (let at = added.start; at < added.end; at = entryAt(at).end) {
    if (entryAt(at).index.isUnique) putEntries(view, at, entryAt(at).end);
    else waiting.append(at, entryAt(at).end - at);
  }
}

function putWaitingEntries(view: View, table: Table): void {
  for (let i = 0; i < table.indexes.length && waiting.length > 0; i++) {
    order.begin(waiting, table.indexes.at(i));
    order.sortFirst(order.count);
    for (let position = 0; position < order.count; position++) {
      trimCache();
      putIndexEntry(view, order.at(position));
    }
  }
  waiting.clear();
}

function removeIndexEntry(view: View, entry: Entry): void {
  const cursor = entry.index.cursor;
  trimCache();
  if (cursor.seek(view, entry.index.treeId, entry.key, entry.keyLength)) removeAt(cursor, entry.key, entry.keyLength);
}

function removeEntries(view: View, start: usize, end: usize): void {
  for (let at = start; at < end; at = entryAt(at).end) removeIndexEntry(view, entryAt(at));
}

/** From the highest key down, so that a run of neighbours leaves a leaf without moving any slot. */
function removeWaitingEntries(view: View, table: Table): void {
  for (let i = 0; i < table.indexes.length && waiting.length > 0; i++) {
    order.begin(waiting, table.indexes.at(i));
    order.sortFirst(order.count);
    for (let position = order.count - 1; position >= 0; position--) removeIndexEntry(view, order.at(position));
  }
  waiting.clear();
}

function putRecord(view: View, table: Table, recordId: u64, document: usize): void {
  trimCache();
  const exists = seekRecord(table.cursor, view, table.recordsId, recordId);
  putAt(table.cursor, exists, RECORD_KEY, RECORD_ID_BYTES, document, documentSize(document));
}

/** Whether a top-level field after `_id` is one. Few documents even have the type's byte, which is quicker to see. */
function hasEmptyTimestamp(document: usize): bool {
  let found = i8x16.splat(0);
  for (let at = document; at < document + documentSize(document); at += 16) {
    found = v128.or(found, i8x16.eq(v128.load(at), i8x16.splat(TIMESTAMP as i8)));
  }
  if (!v128.any_true(found) || typeOf(firstElement(document)) == MISSING) return false;
  for (let at = nextElement(firstElement(document)); typeOf(at) != MISSING; at = nextElement(at)) {
    if (typeOf(at) == TIMESTAMP && load<u64>(elementValue(at)) == 0) return true;
  }
  return false;
}

/** The input is `length` bytes of documents. They get the next record ids. Answers with how many went in. */
export function insertDocuments(
  view: View,
  table: Table,
  length: usize,
  stopsAtEmptyTimestamp: bool,
  maxKeyBytes: usize,
): i32 {
  const end = input.start + length;
  let count = 0;
  begin(table, length);
  for (let document = input.start; document < end && !isSliceFull(); document += documentSize(document), count++) {
    const recordId = treeOf(view, table.recordsId).lastRecordId + 1;
    if (stopsAtEmptyTimestamp && hasEmptyTimestamp(document)) {
      obstacle = WriteObstacle.emptyTimestamp;
      break;
    }
    if (count % 4 == 0 && document + documentSize(document) < end) table.hashAhead(document, end);
    if (!list(table, added, document, recordId, maxKeyBytes) || isAnyTaken(view)) break;
    if (documentSize(document) == length) putEntries(view, added.start, added.end);
    else putUniqueEntries(view);
    putRecord(view, table, recordId, document);
    if (waiting.length >= MOST_WAITING_BYTES) putWaitingEntries(view, table);
  }
  putWaitingEntries(view, table);
  table.forgetHashes();
  return count;
}

/** Like `insertDocuments`, but changes nothing. Keys within the batch compare by hash, so it may answer too few. */
export function countInsertable(view: View, table: Table, length: usize, maxKeyBytes: usize): i32 {
  const end = input.start + length;
  const seen = new NumberSet();
  let count = 0;
  begin(table, length);
  for (let document = input.start; document < end && !isSliceFull(); document += documentSize(document), count++) {
    trimCache();
    if (count % 4 == 0) table.hashAhead(document, end);
    if (!list(table, added, document, 0, maxKeyBytes) || isAnyTaken(view) || repeatsUniqueKey(seen)) break;
  }
  table.forgetHashes();
  seen.free();
  return count;
}

function repeatsUniqueKey(seen: NumberSet): bool {
  for (let at = added.start; at < added.end; at = entryAt(at).end) {
    const entry = entryAt(at);
    const salt = (entry.index.number as u64) << 8;
    if (entry.index.isUnique && !seen.add((hashBytes(entry.key, entry.keyLength) + salt) | 1)) return true;
  }
  return false;
}

/** The input is the new document. The host's keys are the old one's, then the new one's. */
export function replaceDocument(view: View, table: Table, recordId: f64, reindexes: bool, maxKeyBytes: usize): bool {
  begin(table, documentSize(input.start));
  if (reindexes) {
    const old = readRecord(table.cursor, view, table.recordsId, recordId as u64);
    assert(old != 0, "no such record");
    if (!list(table, removed, old, recordId as u64, NO_LIMIT)) return false;
    if (!list(table, added, input.start, recordId as u64, maxKeyBytes) || isAnyTaken(view)) return false;
    swapChangedEntries(view, table);
  }
  putRecord(view, table, recordId as u64, input.start);
  return true;
}

function endOfEntriesIn(index: Index, start: usize, end: usize): usize {
  let at = start;
  while (at < end && entryAt(at).index == index) at = entryAt(at).end;
  return at;
}

function swapChangedEntries(view: View, table: Table): void {
  let before = removed.start;
  let after = added.start;
  for (let i = 0; i < table.indexes.length; i++) {
    const beforeEnd = endOfEntriesIn(table.indexes.at(i), before, removed.end);
    const afterEnd = endOfEntriesIn(table.indexes.at(i), after, added.end);
    if (beforeEnd - before != afterEnd - after || !equalBytes(before, after, afterEnd - after)) {
      removeEntries(view, before, beforeEnd);
      putEntries(view, after, afterEnd);
    }
    before = beforeEnd;
    after = afterEnd;
  }
}

/** The input is `count` record ids as f64. Answers with how many were dealt with; one that is gone is passed over. */
export function deleteRecords(view: View, table: Table, count: i32): i32 {
  begin(table, (count as usize) * 8);
  let done = 0;
  for (; done < count && !isSliceFull(); done++) {
    const document = readListedRecord(table.cursor, view, table.recordsId, done, count);
    if (document == 0) continue;
    if (!list(table, removed, document, listedRecordId(done), NO_LIMIT)) break;
    // Freeing a long document's pages costs as much as removing entries.
    listedBytes += documentSize(document) / 8;
    removeAt(table.cursor, RECORD_KEY, RECORD_ID_BYTES);
    waiting.append(removed.start, removed.length);
    if (waiting.length >= MOST_WAITING_BYTES) removeWaitingEntries(view, table);
  }
  removeWaitingEntries(view, table);
  return done;
}
