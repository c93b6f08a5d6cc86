// The columns of one tree of records: copies of the paths that scans have read, by record id. They mirror the main view,
// and are never stored. A write updates its own row, so a scan after it costs no more than one before.
import { Bytes } from "../base/bytes";
import { equalBytes, release, SLACK_BYTES } from "../base/memory";
import { chargeColumns, columnRoom } from "../pages/cache";
import { Column } from "./column";
import { BLOCK_BITS, BLOCK_ROWS, Vector } from "./vector";

export const MOST_COLUMNS: i32 = 64;
/** A block that takes this many writes with no scan between them is dropped, so that writers stop paying for it. */
const MOST_UNREAD_WRITES: i32 = BLOCK_ROWS / 4;
export const LIVE: u8 = 0xff;
const VECTORS_OFFSET: usize = 8;
const LIVE_OFFSET = VECTORS_OFFSET + (MOST_COLUMNS as usize) * 4;
export const BLOCK_BYTES = LIVE_OFFSET + (BLOCK_ROWS as usize);

/** Takes BLOCK_BYTES: a vector or null for each column, and then `live`, follow the fields. */
@unmanaged
export class Block {
  /** The records have been the same since this epoch of their store, so a snapshot that is no older can use it too. */
  epoch: u32;
  unreadWrites: i32;

  /** A byte for each row: zero if there is known to be no such record, and else LIVE. */
  get live(): usize {
    return changetype<usize>(this) + LIVE_OFFSET;
  }

  @inline
  vectorAt(index: i32): Vector | null {
    return load<Vector | null>(changetype<usize>(this) + (index as usize) * 4, VECTORS_OFFSET);
  }

  setVector(index: i32, vector: Vector | null): void {
    const old = this.vectorAt(index);
    if (old) old.free();
    store<Vector | null>(changetype<usize>(this) + (index as usize) * 4, vector, VECTORS_OFFSET);
  }
}

export function blockNumberOf(recordId: u64): u64 {
  return recordId >> BLOCK_BITS;
}

export function rowOf(recordId: u64): i32 {
  return (recordId as i32) & (BLOCK_ROWS - 1);
}

@unmanaged
export class ColumnSet {
  writes: u64 = 0;
  /** A column or null at each index. */
  private columns: Bytes = new Bytes();
  /** A block or null for each number from `firstBlock` on. */
  private blocks: Bytes = new Bytes();

  /** It keeps nothing of the records before `firstBlock`. */
  constructor(public firstBlock: u64) {}

  get columnLimit(): i32 {
    return (this.columns.length / 4) as i32;
  }

  columnAt(index: i32): Column | null {
    return load<Column | null>(this.columns.start + (index as usize) * 4);
  }

  findColumn(name: Bytes): Column | null {
    for (let i = 0; i < this.columnLimit; i++) {
      const column = this.columnAt(i);
      if (column && column.name.length == name.length && equalBytes(column.name.start, name.start, name.length)) {
        return column;
      }
    }
    return null;
  }

  /** If there is no free place, the column that has gone unused the longest gives up its own. */
  addColumn(name: Bytes): Column {
    let index = 0;
    while (index < this.columnLimit && this.columnAt(index)) index++;
    if (index == MOST_COLUMNS) {
      index = this.stalestIndex();
      this.dropColumn(index);
    }
    const column = new Column(changetype<usize>(this), index, this.writes);
    column.name.assign(name.start, name.length);
    this.columns.padTo((index + 1) * 4);
    store<Column>(this.columns.start + (index as usize) * 4, column);
    return column;
  }

  /** Frees the column's memory, but remembers it, so that scans do not build it again. */
  decline(column: Column): void {
    this.dropVectors(column.index);
    column.decline();
    this.dropUnusedBlocks();
  }

  dropColumn(index: i32): void {
    this.dropVectors(index);
    (this.columnAt(index) as Column).free();
    store<usize>(this.columns.start + (index as usize) * 4, 0);
    this.dropUnusedBlocks();
  }

  @inline
  blockAt(number: u64): Block | null {
    const offset = (number - this.firstBlock) * 4;
    return offset < (this.blocks.length as u64) ? load<Block | null>(this.blocks.start + (offset as usize)) : null;
  }

  /** No record has a higher id than `lastRecordId`. */
  addBlock(number: u64, lastRecordId: u64, epoch: u32): Block {
    const block = changetype<Block>(heap.alloc(BLOCK_BYTES + SLACK_BYTES));
    const offset = ((number - this.firstBlock) as usize) * 4;
    memory.fill(changetype<usize>(block), 0, BLOCK_BYTES);
    memory.fill(block.live, LIVE, number < blockNumberOf(lastRecordId) ? BLOCK_ROWS : rowOf(lastRecordId) + 1);
    block.epoch = epoch;
    this.blocks.padTo(offset + 4);
    store<Block>(this.blocks.start + offset, block);
    chargeColumns(BLOCK_BYTES);
    return block;
  }

  /** Forgets the blocks before that one, which a collection that loses its oldest records has left empty. */
  advanceTo(number: u64): void {
    if (number <= this.firstBlock) return;
    const end = min(number, this.blockLimit);
    for (let empty = this.firstBlock; empty < end; empty++) this.dropBlock(empty);
    const bytes = ((end - this.firstBlock) as usize) * 4;
    this.blocks.length -= bytes;
    memory.copy(this.blocks.start, this.blocks.start + bytes, this.blocks.length);
    this.firstBlock = number;
  }

  /** Takes in a write to the main view. The document is zero for a record that was removed. */
  noteWrite(recordId: u64, document: usize, epoch: u32): void {
    const block = this.blockAt(blockNumberOf(recordId));
    const row = rowOf(recordId);
    this.writes++;
    if (!block) return;
    if (++block.unreadWrites > MOST_UNREAD_WRITES || columnRoom() < 0) {
      this.dropBlock(blockNumberOf(recordId));
      return;
    }
    block.epoch = epoch;
    store<u8>(block.live + (row as usize), document == 0 ? 0 : LIVE);
    for (let i = 0; document != 0 && i < this.columnLimit; i++) {
      const vector = block.vectorAt(i);
      const column = this.columnAt(i);
      if (vector && column) column.store(vector, row, column.find(document));
    }
  }

  free(): void {
    for (let i = 0; i < this.columnLimit; i++) if (this.columnAt(i)) this.dropColumn(i);
    this.dropUnusedBlocks();
    this.columns.free();
    this.blocks.free();
    release(this);
  }

  private get blockLimit(): u64 {
    return this.firstBlock + ((this.blocks.length / 4) as u64);
  }

  /** Every place must have a column. */
  private stalestIndex(): i32 {
    let stalest = 0;
    for (let i = 1; i < this.columnLimit; i++) {
      if ((this.columnAt(i) as Column).lastUse < (this.columnAt(stalest) as Column).lastUse) stalest = i;
    }
    return stalest;
  }

  private dropVectors(index: i32): void {
    for (let number = this.firstBlock; number < this.blockLimit; number++) {
      const block = this.blockAt(number);
      if (block) block.setVector(index, null);
    }
  }

  private dropUnusedBlocks(): void {
    for (let i = 0; i < this.columnLimit; i++) {
      const column = this.columnAt(i);
      if (column && !column.isDeclined) return;
    }
    for (let number = this.firstBlock; number < this.blockLimit; number++) this.dropBlock(number);
  }

  private dropBlock(number: u64): void {
    const block = this.blockAt(number);
    if (!block) return;
    for (let i = 0; i < this.columnLimit; i++) block.setVector(i, null);
    store<usize>(this.blocks.start + ((number - this.firstBlock) as usize) * 4, 0);
    chargeColumns(-(BLOCK_BYTES as isize));
    release(block);
  }
}
