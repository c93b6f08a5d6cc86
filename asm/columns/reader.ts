// Reads the documents of some rows of a block, in order.
import { Program } from "../base/program";
import { spanLength, spanStart } from "../base/span";
import { FieldFinder } from "../bson/fields";
import { LOOK_AHEAD_RECORDS, touchRecords } from "../collection/look-ahead";
import { seekRecord } from "../collection/table";
import { isCacheOverfull, layoutVersion, transfers, trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { BYTES_PER_WORK, WORK_PER_LOOKUP, WORK_PER_TRANSFER } from "../scan/work";
import { hasLongValue, inlineValue } from "../tree/cell";
import { CURSOR_BYTES, Cursor } from "../tree/cursor";
import { cellAt } from "../tree/node";
import { touchCells } from "../tree/touch";
import { RECORD_ID_BYTES, readRecordId, writeRecordId } from "../tree/tree";
import { Selection } from "./selection";
import { BLOCK_ROWS } from "./vector";

/** Rows that are this close on average are found by stepping through the leaves, and others by seeking. */
const NEAR_ROWS = 6;
/** By row: the address of a document that was read in this block, or zero. */
const ADDRESSES = memory.data(BLOCK_ROWS * 4, 16);
const KEYS = memory.data(LOOK_AHEAD_RECORDS * 8 + 16, 8);
const KEY_ADDRESSES = memory.data(LOOK_AHEAD_RECORDS * 4, 4);

@unmanaged
export class RecordReader {
  work: i32;
  private view: View;
  private treeId: u32;
  private finder: FieldFinder;
  private cursor: Cursor;
  /** The id of the block's first row. */
  private base: u64;
  /** The id of the record that the cursor is on, or zero. */
  private recordId: u64;
  /** The cursor, and the addresses if there are any, are good while the layout has these versions. */
  private cursorVersion: u64;
  private addressVersion: u64;
  private touchedLeaf: usize;
  private touchedUpTo: i32;

  static of(program: Program, treeId: u32, finder: FieldFinder): RecordReader {
    const reader = changetype<RecordReader>(program.allocate(offsetof<RecordReader>()));
    reader.cursor = changetype<Cursor>(program.allocate(CURSOR_BYTES));
    reader.treeId = treeId;
    reader.finder = finder;
    return reader;
  }

  /** The tree must not be empty. */
  firstRecordId(view: View): u64 {
    this.view = view;
    this.seek(0);
    return this.recordId;
  }

  enter(view: View, base: u64): void {
    this.view = view;
    this.base = base;
    this.addressVersion = 0;
    this.rewind();
  }

  /** Returns the work that it has done since it was last asked. */
  @inline
  takeWork(): i32 {
    const work = this.work;
    this.work = 0;
    return work;
  }

  /** Makes it ready for another selection of the same block. */
  rewind(): void {
    this.cursorVersion = 0;
    this.touchedUpTo = 0;
  }

  /** Returns the document at that position of the selection, or zero if there is no such record. */
  @inline
  read(rows: Selection, position: i32): usize {
    const place = ADDRESSES + (rows.at(position) as usize) * 4;
    this.work++;
    if (isCacheOverfull()) trimCache();
    if (this.addressVersion == layoutVersion && load<usize>(place) != 0) return load<usize>(place);
    const recordId = this.base + (rows.at(position) as u64);
    if (this.cursorVersion != layoutVersion || recordId > this.recordId + NEAR_ROWS) this.jump(rows, position);
    while (this.recordId < recordId) this.step();
    if (this.recordId != recordId) return 0;
    const cell = cellAt(this.cursor.leaf, this.cursor.slot);
    if (hasLongValue(cell, RECORD_ID_BYTES)) return this.readLong();
    if (this.addressVersion != layoutVersion) this.forgetAddresses();
    store<usize>(place, inlineValue(cell, RECORD_ID_BYTES));
    return inlineValue(cell, RECORD_ID_BYTES);
  }

  private forgetAddresses(): void {
    memory.fill(ADDRESSES, 0, BLOCK_ROWS * 4);
    this.addressVersion = layoutVersion;
  }

  private readLong(): usize {
    const transfersBefore = transfers;
    const value = this.cursor.value();
    this.work += (spanLength(value) / BYTES_PER_WORK) as i32;
    this.charge(transfersBefore);
    return spanStart(value);
  }

  private jump(rows: Selection, position: i32): void {
    const count = min(rows.count - position, LOOK_AHEAD_RECORDS);
    const isDense = rows.at(position + count - 1) - rows.at(position) < count * NEAR_ROWS;
    if (!isDense && position >= this.touchedUpTo) this.lookAhead(rows, position, count);
    this.seek(this.base + (rows.at(position) as u64));
    this.touchedLeaf = isDense ? 0 : NO_TOUCHING;
  }

  private seek(recordId: u64): void {
    const transfersBefore = transfers;
    seekRecord(this.cursor, this.view, this.treeId, recordId);
    this.arrive(this.cursor.settle());
    this.cursorVersion = layoutVersion;
    this.work += WORK_PER_LOOKUP;
    this.charge(transfersBefore);
  }

  @inline
  private step(): void {
    const transfersBefore = transfers;
    const cursor = this.cursor;
    const hasEntry = cursor.step(1);
    if (cursor.leaf != this.touchedLeaf) {
      if (this.touchedLeaf != NO_TOUCHING) {
        this.touchedLeaf = cursor.leaf;
        touchCells(cursor.leaf, this.finder.reach);
      }
      this.charge(transfersBefore);
    }
    this.arrive(hasEntry);
  }

  /** Past the last record, the id is above all others. */
  @inline
  private arrive(hasEntry: bool): void {
    this.recordId = hasEntry ? readRecordId(cellAt(this.cursor.leaf, this.cursor.slot)) : (i64.MAX_VALUE as u64);
  }

  private lookAhead(rows: Selection, position: i32, count: i32): void {
    for (let i = 0; i < count; i++) {
      writeRecordId(KEYS + i * 8, this.base + (rows.at(position + i) as u64));
      store<usize>(KEY_ADDRESSES + i * 4, KEYS + i * 8);
    }
    touchRecords(this.view, this.treeId, KEY_ADDRESSES, count);
    this.touchedUpTo = position + count;
  }

  private charge(transfersBefore: u32): void {
    this.work += ((transfers - transfersBefore) as i32) * WORK_PER_TRANSFER;
  }
}

/** In place of the leaf that was touched last, this says that too few rows are wanted to touch whole leaves. */
const NO_TOUCHING: usize = 1;
