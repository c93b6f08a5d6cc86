// Numbers the distinct values that it is given, from zero. Values are the same if their types and their bytes are.
import { Bytes } from "../base/bytes";
import { copyBytes, equalBytes, hashBytes, release } from "../base/memory";
import { Field, fieldOf } from "./walk";

// An entry is its u32 index, its u8 type, and its bytes. A slot of the hash table is the u32 hash of an entry and the
// u32 offset of its bytes, which is zero while the slot is empty.
const HEAD_BYTES: usize = 5;
const SLOT_BYTES: usize = 8;
const FIRST_SLOTS: usize = 32;

@unmanaged
export class Dictionary {
  count: u32 = 0;
  private entries: Bytes = new Bytes();
  /** By index: the offset of the entry's bytes. */
  private offsets: Bytes = new Bytes();
  private slots: Bytes = new Bytes();

  /** The memory that it has taken. */
  get size(): usize {
    return this.entries.capacity + this.offsets.capacity + this.slots.capacity;
  }

  /** The result is good until a value is added. */
  @inline
  fieldAt(index: u32): Field {
    const value = this.entries.start + load<usize>(this.offsets.start + index * 4);
    return fieldOf(load<u8>(value - 1), value);
  }

  /**
   * Returns the value's index. A new value is added if `mayAdd`, and else gives -1. No value of a type may be a prefix of
   * another, which holds for BSON and for keys.
   */
  indexOf(type: u32, value: usize, size: usize, mayAdd: bool): i32 {
    if ((this.count as usize) * 2 * SLOT_BYTES >= this.slots.length) this.grow();
    const hash = hashBytes(value, size) as u32;
    const slots = this.slots.start;
    const mask = this.slots.length - 1;
    let at = ((hash as usize) * SLOT_BYTES) & mask;
    for (; load<u32>(slots + at, 4) != 0; at = (at + SLOT_BYTES) & mask) {
      if (load<u32>(slots + at) != hash) continue;
      const stored = this.entries.start + load<usize>(slots + at, 4);
      if (load<u8>(stored - 1) == type && equalBytes(stored, value, size)) return load<i32>(stored - HEAD_BYTES);
    }
    return mayAdd ? this.add(slots + at, hash, type, value, size) : -1;
  }

  clear(): void {
    this.count = 0;
    this.entries.clear();
    this.offsets.clear();
    this.slots.clear();
  }

  free(): void {
    this.entries.free();
    this.offsets.free();
    this.slots.free();
    release(this);
  }

  private add(slot: usize, hash: u32, type: u32, value: usize, size: usize): i32 {
    const offset = this.entries.length + HEAD_BYTES;
    const entry = this.entries.extend(HEAD_BYTES + size);
    store<u32>(entry, this.count);
    store<u8>(entry, type as u8, 4);
    copyBytes(entry + HEAD_BYTES, value, size);
    this.offsets.push<usize>(offset);
    store<u32>(slot, hash);
    store<usize>(slot, offset, 4);
    return this.count++;
  }

  private grow(): void {
    const old = this.slots;
    const slots = new Bytes();
    slots.padTo(max(old.length * 2, FIRST_SLOTS * SLOT_BYTES));
    const mask = slots.length - 1;
    for (let from = old.start; from < old.end; from += SLOT_BYTES) {
      if (load<u32>(from, 4) == 0) continue;
      let at = (load<usize>(from) * SLOT_BYTES) & mask;
      while (load<u32>(slots.start + at, 4) != 0) at = (at + SLOT_BYTES) & mask;
      store<u64>(slots.start + at, load<u64>(from));
    }
    this.slots = slots;
    old.free();
  }
}
