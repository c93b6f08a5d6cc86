// Some rows of a block, in order, and the masks of one byte for each row that they are made from.
import { BLOCK_ROWS } from "./vector";

/** For each byte, the positions of its bits, as eight u16. It is made on first use. */
let positions: usize = 0;

function makePositions(): void {
  positions = heap.alloc(256 * 16);
  for (let byte: u32 = 0; byte < 256; byte++) {
    let at = positions + byte * 16;
    for (let bits = byte; bits != 0; bits &= bits - 1, at += 2) store<u16>(at, ctz(bits) as u16);
  }
}

/** Takes SELECTION_BYTES: the rows follow the count, as u16. */
@unmanaged
export class Selection {
  count: i32;

  @inline
  at(position: i32): i32 {
    return load<u16>(changetype<usize>(this) + (position as usize) * 2, 4) as i32;
  }

  /** Selects the rows from `from` up to `to` whose byte in the mask is not zero. */
  select(mask: usize, from: i32, to: i32): void {
    if (positions == 0) makePositions();
    const start = changetype<usize>(this) + 4;
    let out = start;
    for (let row = from & ~15; row < to; row += 16) {
      const bits = bitsWithin(mask, row, from, to);
      v128.store(out, i16x8.add(v128.load(positions + (bits & 255) * 16), i16x8.splat(row as i16)));
      out += popcnt(bits & 255) * 2;
      v128.store(out, i16x8.add(v128.load(positions + (bits >> 8) * 16), i16x8.splat((row + 8) as i16)));
      out += popcnt(bits >> 8) * 2;
    }
    this.count = ((out - start) / 2) as i32;
  }

  /** Selects those of the other rows whose byte in the mask is not that one. */
  selectUnlike(rows: Selection, mask: usize, byte: u8): void {
    let count = 0;
    for (let i = 0, end = rows.count; i < end; i++) {
      store<u16>(changetype<usize>(this) + (count as usize) * 2, rows.at(i) as u16, 4);
      count += (load<u8>(mask + (rows.at(i) as usize)) != byte) as i32;
    }
    this.count = count;
  }
}

export const SELECTION_BYTES = 4 + BLOCK_ROWS * 2 + 16;

/** Returns a bit for each of the sixteen rows from `row` on that is within the range, and whose byte is not zero. */
function bitsWithin(mask: usize, row: i32, from: i32, to: i32): u32 {
  const bits = (i8x16.bitmask(i8x16.eq(v128.load(mask + (row as usize)), i8x16.splat(0))) ^ 0xffff) as u32;
  if (row >= from && row + 16 <= to) return bits;
  return bits & (0xffff << (max(from - row, 0) as u32)) & (0xffff >> (max(row + 16 - to, 0) as u32));
}

/** Returns how many bytes of the mask within the range are not zero. */
export function countSet(mask: usize, from: i32, to: i32): i32 {
  let count = 0;
  for (let row = from & ~15; row < to; row += 16) count += popcnt(bitsWithin(mask, row, from, to)) as i32;
  return count;
}

/** Returns the place of the first byte within the range that is not zero, or `to`. */
export function firstSet(mask: usize, from: i32, to: i32): i32 {
  for (let row = from & ~15; row < to; row += 16) {
    const bits = bitsWithin(mask, row, from, to);
    if (bits != 0) return row + (ctz(bits) as i32);
  }
  return to;
}
