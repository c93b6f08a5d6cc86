// One path's values in one block of records. Each row has a code: a `Kind`, or from `Kind.Boxed` up, an entry of the
// column's dictionary. A row whose kind is a number or a date has its value in a second array. So a path may hold any mix
// of types, and one that holds only a few strings takes a byte for each row.
import { allocateZeroed, release, SLACK_BYTES } from "../base/memory";
import { isNumberOrDate, Kind } from "../bson/scalar";
import { chargeColumns } from "../pages/cache";

export const BLOCK_BITS: u64 = 11;
/** A block has a row for each of this many record ids. */
export const BLOCK_ROWS: i32 = 1 << (BLOCK_BITS as i32);
const NUMBERS_BYTES = (BLOCK_ROWS as usize) * 8;

export const MOST_VECTOR_BYTES: i32 = BLOCK_ROWS * 12;

@unmanaged
export class Vector {
  /** A u8 for each row or, once `isWide`, a u32. */
  codes: usize = heap.alloc((BLOCK_ROWS as usize) + SLACK_BYTES);
  isWide: bool = false;
  /** Whether every live row has been read. */
  isComplete: bool = false;
  /** An f64 for each row, or zero if there has been no number or date. */
  numbers: usize = 0;
  // These cover every value that has been stored, also those that were replaced since.
  kinds: u32 = 0;
  highestCode: u32 = Kind.Unread;
  lowest: f64 = Infinity;
  highest: f64 = -Infinity;

  constructor() {
    memory.fill(this.codes, Kind.Unread as u8, BLOCK_ROWS);
    chargeColumns(this.size);
  }

  get size(): usize {
    return (BLOCK_ROWS as usize) * (this.isWide ? 4 : 1) + (this.numbers == 0 ? 0 : NUMBERS_BYTES);
  }

  @inline
  codeAt(row: i32): u32 {
    return this.isWide ? load<u32>(this.codes + (row as usize) * 4) : load<u8>(this.codes + (row as usize));
  }

  @inline
  numberAt(row: i32): f64 {
    return load<f64>(this.numbers + (row as usize) * 8);
  }

  @inline
  set(row: i32, code: u32, number: f64): void {
    if (code > this.highestCode) this.raiseCode(code);
    if (this.isWide) store<u32>(this.codes + (row as usize) * 4, code);
    else store<u8>(this.codes + (row as usize), code as u8);
    this.kinds |= 1 << min<u32>(code, Kind.Boxed);
    if (!isNumberOrDate(code as Kind)) return;
    if (this.numbers == 0) this.addNumbers();
    store<f64>(this.numbers + (row as usize) * 8, number);
    if (number < this.lowest) this.lowest = number;
    if (number > this.highest) this.highest = number;
  }

  /** Sets the bytes of the mask for the live rows that have not been read, and notes if there are none. */
  markUnread(mask: usize, live: usize): void {
    let any = i8x16.splat(0);
    for (let row: usize = 0; row < (BLOCK_ROWS as usize); row += 16) {
      const unread = v128.and(i8x16.eq(this.narrowCodesAt(row), i8x16.splat(Kind.Unread as i8)), v128.load(live + row));
      v128.store(mask + row, v128.or(v128.load(mask + row), unread));
      any = v128.or(any, unread);
    }
    this.isComplete = !v128.any_true(any);
  }

  free(): void {
    chargeColumns(-(this.size as isize));
    heap.free(this.codes);
    heap.free(this.numbers);
    release(this);
  }

  /** Returns sixteen codes as bytes. A code that needs more becomes 255. */
  @inline
  private narrowCodesAt(row: usize): v128 {
    if (!this.isWide) return v128.load(this.codes + row);
    const at = this.codes + row * 4;
    const first = i16x8.narrow_i32x4_s(v128.load(at), v128.load(at, 16));
    return i8x16.narrow_i16x8_u(first, i16x8.narrow_i32x4_s(v128.load(at, 32), v128.load(at, 48)));
  }

  private addNumbers(): void {
    this.numbers = allocateZeroed(NUMBERS_BYTES);
    chargeColumns(NUMBERS_BYTES);
  }

  private raiseCode(code: u32): void {
    this.highestCode = code;
    if (this.isWide || code <= u8.MAX_VALUE) return;
    const wide = heap.alloc((BLOCK_ROWS as usize) * 4 + SLACK_BYTES);
    for (let row = 0; row < BLOCK_ROWS; row++) store<u32>(wide + (row as usize) * 4, this.codeAt(row));
    heap.free(this.codes);
    this.codes = wide;
    this.isWide = true;
    chargeColumns(BLOCK_ROWS * 3);
  }
}
