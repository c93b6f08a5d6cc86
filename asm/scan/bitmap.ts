// A bit for each record of a collection. A long index scan marks the records that are left, and then reads those in their
// own order, on columns if it can. That spares a descent of the tree for each, and a wait for memory.
import { Bytes } from "../base/bytes";
import { allocateZeroed } from "../base/memory";
import { Program } from "../base/program";
import { BLOCK_ROWS } from "../columns/vector";

/** All the scans of a thread share this. One that finds no room goes on without a bitmap. */
const MOST_BYTES: u64 = 16 << 20;
const BLOCK_BYTES = (BLOCK_ROWS / 8) as usize;
let takenBytes: u64 = 0;

@unmanaged
export class Bitmap {
  /** Where the marking began: a segment, the bound beyond which it goes on, and the count of keys up to there. */
  segmentIndex: i32;
  resumption: Bytes;
  keysExamined: f64;
  /** The view's count of writes at that time. The marks are good only until it changes. */
  writeCount: f64;
  /** Whether the records must be read in the order of the index. The bitmap then serves only if that is their own too. */
  keepsOrder: bool;
  hasLostOrder: bool;
  /** The marked records up to this one have been read. */
  lastReadId: u64;
  private lastMarkedId: u64;
  /** The id of the first bit, which is the first of a block. */
  private base: u64;
  private bits: usize;
  private size: usize;

  static of(program: Program, keepsOrder: bool): Bitmap {
    const bitmap = changetype<Bitmap>(program.allocate(offsetof<Bitmap>()));
    bitmap.resumption = program.newBuffer();
    bitmap.keepsOrder = keepsOrder;
    return bitmap;
  }

  @inline
  get isOpen(): bool {
    return this.bits != 0;
  }

  /** Makes room for these ids and those between them, if there is any. */
  open(firstId: u64, lastId: u64): void {
    const base = firstId & ~((BLOCK_ROWS - 1) as u64);
    const size = ((lastId - base) / (BLOCK_ROWS as u64) + 1) * (BLOCK_BYTES as u64);
    if (takenBytes + size > MOST_BYTES) return;
    takenBytes += size;
    this.base = base;
    this.size = size as usize;
    this.bits = allocateZeroed(this.size);
    this.hasLostOrder = false;
    this.lastMarkedId = 0;
  }

  close(): void {
    heap.free(this.bits);
    takenBytes -= this.size as u64;
    this.bits = 0;
    this.size = 0;
  }

  @inline
  mark(recordId: u64): void {
    const bit = recordId - this.base;
    assert(bit >> 3 < (this.size as u64), "an index names a missing record");
    const at = this.bits + ((bit >> 3) as usize);
    store<u8>(at, load<u8>(at) | (1 << ((bit as u8) & 7)));
    if (recordId < this.lastMarkedId && this.keepsOrder) this.hasLostOrder = true;
    this.lastMarkedId = recordId;
  }

  /** Returns the first marked id that has not been read, or zero. */
  next(): u64 {
    const from = max(this.lastReadId + 1, this.base) - this.base;
    let unread = u64.MAX_VALUE << (from & 63);
    for (let at = ((from >> 6) as usize) * 8; at < this.size; at += 8, unread = u64.MAX_VALUE) {
      const word = load<u64>(this.bits + at) & unread;
      if (word != 0) return this.base + (at as u64) * 8 + ctz(word);
    }
    return 0;
  }

  /** Sets a byte for each row of the block that starts at this id: all ones if it is marked. Returns how many are. */
  expand(blockBase: u64, mask: usize): i32 {
    const start = this.bits + (((blockBase - this.base) >> 3) as usize);
    const spread = i8x16(0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1);
    const ownBits = i64x2.splat(0x8040201008040201);
    let count = 0;
    for (let at: usize = 0; at < BLOCK_BYTES; at += 2) {
      const pair = load<u16>(start + at) as i32;
      v128.store(mask + at * 8, i8x16.eq(v128.and(i8x16.swizzle(i32x4.splat(pair), spread), ownBits), ownBits));
      count += popcnt(pair);
    }
    return count;
  }
}
