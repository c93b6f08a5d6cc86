// The second half of an index scan that has a bitmap: it reads the marked records, one block at a time.
import { documentSize } from "../bson/walk";
import { ColumnScan } from "../columns/column-scan";
import { rowOf } from "../columns/column-set";
import { RecordReader } from "../columns/reader";
import { SELECTION_BYTES, Selection } from "../columns/selection";
import { BLOCK_ROWS } from "../columns/vector";
import { Bitmap } from "./bitmap";
import { visitOnColumns } from "./record-walk";
import { Walk } from "./walk";
import { BYTES_PER_WORK, WORK_PER_LEAF } from "./work";

/** Fewer marks in a block are not worth its vectors. */
const LEAST_ROWS_FOR_COLUMNS = 64;
const MARKS = memory.data(BLOCK_ROWS + 16, 16);
const marked = changetype<Selection>(memory.data(SELECTION_BYTES, 4));

/** Returns true once all the marked records have been read. */
export function walkBitmap(walk: Walk, bitmap: Bitmap, reader: RecordReader, columns: ColumnScan | null): bool {
  while (!walk.mustPause()) {
    const nextId = bitmap.next();
    if (nextId == 0) return true;
    const base = nextId - (rowOf(nextId) as u64);
    const isDense = bitmap.expand(base, MARKS) >= LEAST_ROWS_FOR_COLUMNS;
    const lastId = columns && isDense ? visitOnColumns(walk, columns, nextId - 1, MARKS) : 0;
    bitmap.lastReadId = lastId != 0 ? lastId : visitDocuments(walk, reader, base, rowOf(nextId));
    walk.workLeft -= WORK_PER_LEAF;
  }
  return false;
}

/** Returns the id of the last record that it visited. */
function visitDocuments(walk: Walk, reader: RecordReader, base: u64, firstRow: i32): u64 {
  let recordId: u64 = 0;
  marked.select(MARKS, firstRow, BLOCK_ROWS);
  reader.enter(walk.view, base);
  for (let position = 0; position < marked.count; position++) {
    const document = reader.read(marked, position);
    assert(document != 0, "an index names a missing record");
    recordId = base + (marked.at(position) as u64);
    walk.documentsExamined++;
    walk.workLeft -= reader.takeWork() + ((documentSize(document) / BYTES_PER_WORK) as i32);
    walk.visit(document, recordId);
    if (walk.mustPause()) break;
  }
  return recordId;
}
