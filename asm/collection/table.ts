// A collection as the engine sees it: a tree of records, and the indexes to keep in step with it.
import { Bytes } from "../base/bytes";
import { List, Program } from "../base/program";
import { spanStart } from "../base/span";
import { FieldFinder } from "../bson/fields";
import { inputProgram } from "../exchange";
import { View } from "../pages/view";
import { CURSOR_BYTES, Cursor } from "../tree/cursor";
import { RECORD_ID_BYTES, writeRecordId } from "../tree/tree";
import { Index } from "./entries";

/** The key of the record that was sought last. */
export const RECORD_KEY = memory.data(32);

export function seekRecord(cursor: Cursor, view: View, treeId: u32, recordId: u64): bool {
  writeRecordId(RECORD_KEY, recordId);
  return cursor.seek(view, treeId, RECORD_KEY, RECORD_ID_BYTES);
}

/** The record's document, or zero. */
export function readRecord(cursor: Cursor, view: View, treeId: u32, recordId: u64): usize {
  return seekRecord(cursor, view, treeId, recordId) ? spanStart(cursor.value()) : 0;
}

@unmanaged
export class Table {
  program: Program;
  recordsId: u32;
  cursor: Cursor;
  finder: FieldFinder;
  indexes: List<Index>;
  /**
   * The next keys that the host has made, or zero. For each document and each index, there is an i32 count, -1 to
   * leave it to the engine, and that many keys after their u32 lengths.
   */
  hostKeys: usize;

  /** Replaces `out` with the document's entries in all indexes, in index order. It fails as `appendEntries` does. */
  listEntries(out: Bytes, document: usize, recordId: u64, maxBytes: usize): bool {
    out.clear();
    this.finder.locate(document);
    for (let i = 0; i < this.indexes.length; i++) {
      const index = this.indexes.at(i);
      const count = this.hostKeys == 0 ? -1 : this.nextInteger();
      if (count < 0 && !index.appendEntries(out, recordId, maxBytes)) return false;
      for (let made = 0; made < count; made++) {
        const length = this.nextInteger();
        index.appendHostEntry(out, recordId, this.hostKeys, length);
        this.hostKeys += length;
      }
    }
    return out.length <= maxBytes;
  }

  hashAhead(document: usize, end: usize): void {
    for (let i = 0; i < this.indexes.length; i++) this.indexes.at(i).pattern.hashAhead(document, end);
  }

  forgetHashes(): void {
    for (let i = 0; i < this.indexes.length; i++) this.indexes.at(i).pattern.forgetHashes();
  }

  private nextInteger(): i32 {
    this.hostKeys += 4;
    return load<i32>(this.hostKeys - 4);
  }
}

/** The input describes it. */
export function newTable(): Table {
  const program = inputProgram();
  const table = changetype<Table>(program.allocate(offsetof<Table>()));
  table.program = program;
  table.finder = FieldFinder.read(program);
  table.recordsId = program.integer();
  table.cursor = changetype<Cursor>(program.allocate(CURSOR_BYTES));
  table.indexes = List.of<Index>(program, program.integer());
  for (let i = 0; i < table.indexes.length; i++) {
    table.indexes.set(i, Index.read(program, table.finder));
    table.indexes.at(i).number = i;
  }
  return table;
}

export function freeTable(table: Table): void {
  table.program.free();
}
