// The walks over a tree of records: leaf by leaf, by a list of ids, or on columns. The first two return true at the end of
// their segment.
import { lengthOf } from "../base/program";
import { spanLength, spanStart } from "../base/span";
import { documentSize } from "../bson/walk";
import { readRecord } from "../collection/table";
import { ColumnScan } from "../columns/column-scan";
import { SinkKind } from "../shared";
import { cellValue, hasLongValue, inlineValue } from "../tree/cell";
import { cellAt, countOf } from "../tree/node";
import { touchCells } from "../tree/touch";
import { RECORD_ID_BYTES, readRecordId, writeRecordId } from "../tree/tree";
import { NO } from "./predicate";
import { Segment } from "./segment";
import { Walk } from "./walk";
import { BYTES_PER_WORK, WORK_PER_LEAF, WORK_PER_LOOKUP } from "./work";

/** With more paths than this, a leaf may take too long, and the work is checked after each document. */
const MOST_PATHS_PER_LEAF: u32 = 256;
/** A short scan would touch more than it reads. */
const TOUCH_AFTER_DOCUMENTS = 16;

export function walkRecords(walk: Walk, segment: Segment): bool {
  const cursor = walk.cursor;
  const isOpenEnded = segment.isOpenEnded;
  const transferLimit = walk.transferLimit;
  let hasEntry = segment.enter(cursor, walk.view, walk.resumption);
  for (; hasEntry && (isOpenEnded || !segment.isPast(cursor.key())); hasEntry = cursor.step(segment.direction)) {
    if (walk.onlyCounts) {
      walk.documentsExamined += walk.passEntries(segment);
      walk.lastRecordId = readRecordId(cellAt(cursor.leaf, cursor.slot)) as i64 as f64;
    } else {
      visitLeaf(walk, segment.direction, isOpenEnded && walk.finder.pathCount <= MOST_PATHS_PER_LEAF);
    }
    if (walk.mustLeaveWalk(transferLimit)) return walk.pauseAfterEntry(segment.direction);
  }
  return true;
}

/** Visits the cursor's record and, with `goesOn`, more of its leaf. The cursor ends on the last one visited. */
function visitLeaf(walk: Walk, direction: i32, goesOn: bool): void {
  const cursor = walk.cursor;
  const leaf = cursor.leaf;
  const first = cursor.slot;
  const last = !goesOn ? first : direction > 0 ? countOf(leaf) - 1 : 0;
  if (walk.documentsExamined >= TOUCH_AFTER_DOCUMENTS) touchCells(leaf, walk.finder.reach);
  let slot = first;
  for (; ; slot += direction) {
    const cell = cellAt(leaf, slot);
    const isLong = hasLongValue(cell, RECORD_ID_BYTES);
    const document = isLong ? readLongDocument(walk, cell) : inlineValue(cell, RECORD_ID_BYTES);
    if ((walk.visit(document, readRecordId(cell)) != NO && walk.mustPause()) || isLong || slot == last) break;
  }
  const count = abs(slot - first) + 1;
  cursor.slot = slot;
  walk.lastRecordId = readRecordId(cellAt(leaf, slot)) as i64 as f64;
  walk.documentsExamined += count;
  walk.workLeft -= max(count, WORK_PER_LEAF);
}

function readLongDocument(walk: Walk, cell: usize): usize {
  const value = cellValue(walk.view.store, cell, RECORD_ID_BYTES);
  walk.workLeft -= (spanLength(value) / BYTES_PER_WORK) as i32;
  return spanStart(value);
}

/** Such a segment is its scan's only one, so the count of documents examined is the place in its list. */
export function walkNamedRecords(walk: Walk, segment: Segment): bool {
  const count = (lengthOf(segment.low) / RECORD_ID_BYTES) as f64;
  const transferLimit = walk.transferLimit;
  while (walk.documentsExamined < count) {
    const recordId = readRecordId(segment.low + (walk.documentsExamined++ as usize) * RECORD_ID_BYTES);
    const document = readRecord(walk.recordCursor, walk.view, walk.recordsId, recordId);
    walk.workLeft -= WORK_PER_LOOKUP + (document == 0 ? 0 : ((documentSize(document) / BYTES_PER_WORK) as i32));
    if (document != 0) walk.visit(document, recordId);
    if (walk.mustLeaveWalk(transferLimit)) break;
  }
  return walk.documentsExamined == count;
}

/** Goes on for as long as columns serve. `walkRecords` does the rest of the slice, and finds the end. */
export function walkColumns(walk: Walk, columns: ColumnScan): void {
  let lastId = walk.resumption.length == 0 ? 0 : readRecordId(walk.resumption.start);
  while (!walk.mustPause()) {
    lastId = visitOnColumns(walk, columns, lastId, 0);
    if (lastId == 0) return;
    walk.resumption.length = 0;
    // The zero that follows the id makes the bound just above it.
    writeRecordId(walk.resumption.extend(RECORD_ID_BYTES + 1), lastId);
  }
}

/** Visits rows of one block after that id. Returns the id of the last one that it covered, or zero if columns cannot serve. */
export function visitOnColumns(walk: Walk, columns: ColumnScan, afterId: u64, marks: usize): u64 {
  const onlyCounts = walk.isSkipping || walk.sink.kind == SinkKind.count;
  const needsDocuments = walk.shardFilter != null;
  if (!columns.open(walk.view, afterId, marks, walk.workLeft, walk.matchesLeft, onlyCounts, needsDocuments)) return 0;
  visitBlock(walk, columns);
  const lastId = columns.close(columns.hasNext || walk.matchesLeft <= 0);
  const count = columns.recordCount();
  if (count > 0) walk.lastRecordId = columns.lastRecordId() as i64 as f64;
  walk.documentsExamined += count;
  walk.documentsOnColumns += count;
  return lastId;
}

function visitBlock(walk: Walk, columns: ColumnScan): void {
  do {
    walk.matchesLeft -= columns.absorb(walk.matchesLeft);
    if (columns.hasNext && walk.matchesLeft > 0) {
      const document = columns.nextDocument();
      walk.visit(document, columns.recordId);
    }
    walk.workLeft -= columns.takeWork();
  } while (columns.hasNext && (columns.isIndivisible || !walk.mustPause()));
}
