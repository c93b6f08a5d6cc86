// Remembers a number for each of the short values that were seen lately, by their exact bytes. It needs no key to be
// made and no chain to be followed: a value that collides with another simply replaces it.
import { allocateZeroed, release } from "../base/memory";
import { Field, fieldType, fieldValue, fixedSize, STRING, startsWithLength } from "../bson/walk";

// A slot:
//
//    0  v128  the value's bytes, or a string's text, padded with zeros
//   16  u32   its type, and its length × 256
//   20  i32   the number
const SLOT_BYTES: usize = 32;
const SLOT_BITS: u64 = 10;
const TABLE_BYTES: usize = SLOT_BYTES << (SLOT_BITS as usize);

@unmanaged
export class RecentValues {
  private slots: usize = allocateZeroed(TABLE_BYTES);
  /** Where the value that was not found belongs, if it is short enough, and what to put there. */
  private missedSlot: usize = 0;
  private missedTag: u32 = 0;

  /** -1 if it is not there. `remember` may then follow. */
  @inline
  find(field: Field): i32 {
    const type = fieldType(field);
    const isString = type == STRING;
    const length = isString ? load<u32>(fieldValue(field)) - 1 : (fixedSize(type) as u32);
    this.missedSlot = 0;
    if (isString ? length > 16 : length == 0 || startsWithLength(type)) return -1;
    const lanes = i8x16(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    const mask = i8x16.lt_s(lanes, i8x16.splat(length as i8));
    const bytes = v128.and(v128.load(fieldValue(field) + (isString ? 4 : 0)), mask);
    const tag = type | (length << 8);
    const mixed = i64x2.extract_lane(bytes, 0) + i64x2.extract_lane(bytes, 1) * 0x2545f4914f6cdd1d;
    const hash = ((mixed ^ (mixed >>> 32)) * 0x1e3779b97f4a7c15) as u64;
    const slot = this.slots + ((hash >> (64 - SLOT_BITS)) as usize) * SLOT_BYTES;
    if (load<u32>(slot, 16) == tag && !v128.any_true(v128.xor(v128.load(slot), bytes))) return load<i32>(slot, 20);
    v128.store(slot, bytes);
    store<u32>(slot, 0, 16);
    this.missedSlot = slot;
    this.missedTag = tag;
    return -1;
  }

  remember(number: i32): void {
    if (this.missedSlot == 0) return;
    store<u32>(this.missedSlot, this.missedTag, 16);
    store<i32>(this.missedSlot, number, 20);
  }

  clear(): void {
    memory.fill(this.slots, 0, TABLE_BYTES);
  }

  free(): void {
    heap.free(this.slots);
    release(this);
  }
}
