// Numbers the values that it is given, from zero. Two values are the same if their types and their bytes are.
import { Bytes } from "../base/bytes";
import { allocateZeroed, copyBytes, equalBytes, hashBytes, release, SLACK_BYTES } from "../base/memory";
import { Field, fieldOf } from "./walk";

// An entry is its u32 index, its u8 type, and its bytes. A slot of the hash table is the u32 hash of an entry and the
// address of its bytes, which is zero while the slot is empty.
const HEAD_BYTES: usize = 5;
const SLOT_BYTES: usize = 8;
const FIRST_SLOTS: usize = 32;
/** Entries lie in chunks, so that they never move. The chunks grow between these sizes. */
const LEAST_CHUNK_BYTES: usize = 256;
const MOST_CHUNK_BYTES: usize = 256 << 10;

@unmanaged
export class Dictionary {
  count: u32 = 0;
  /** By index: the address of the entry's bytes. */
  private addresses: Bytes = new Bytes();
  private chunks: Bytes = new Bytes();
  private chunkBytes: usize = 0;
  /** What is free of the last chunk. */
  private next: usize = 0;
  private end: usize = 0;
  private slots: usize = 0;
  private slotBytes: usize = 0;
  private usedSlots: usize = 0;

  /** The memory that it has taken. */
  get size(): usize {
    return this.chunkBytes + this.addresses.capacity + this.slotBytes;
  }

  @inline
  fieldAt(index: u32): Field {
    const value = load<usize>(this.addresses.start + index * 4);
    return fieldOf(load<u8>(value - 1), value);
  }

  /** Returns whether the entry is that value. No value of a type may be a prefix of another, as in BSON and in keys. */
  @inline
  holds(index: u32, type: u32, value: usize, size: usize): bool {
    return isSame(load<usize>(this.addresses.start + index * 4), type, value, size);
  }

  /** Returns the value's index. A new value is added. */
  intern(type: u32, value: usize, size: usize): u32 {
    if (this.usedSlots * 2 * SLOT_BYTES >= this.slotBytes) this.grow();
    const hash = hashBytes(value, size) as u32;
    const slots = this.slots;
    const mask = this.slotBytes - 1;
    let at = ((hash as usize) * SLOT_BYTES) & mask;
    for (; load<u32>(slots + at, 4) != 0; at = (at + SLOT_BYTES) & mask) {
      const stored = load<usize>(slots + at, 4);
      if (load<u32>(slots + at) == hash && isSame(stored, type, value, size)) return load<u32>(stored - HEAD_BYTES);
    }
    const index = this.append(type, value, size);
    store<u32>(slots + at, hash);
    store<usize>(slots + at, load<usize>(this.addresses.end - 4), 4);
    this.usedSlots++;
    return index;
  }

  /** Adds the value without looking for it, and returns its index. `intern` will not find it. */
  append(type: u32, value: usize, size: usize): u32 {
    if (this.end - this.next < HEAD_BYTES + size) this.addChunk(HEAD_BYTES + size);
    const entry = this.next;
    this.next += HEAD_BYTES + size;
    store<u32>(entry, this.count);
    store<u8>(entry, type as u8, 4);
    copyBytes(entry + HEAD_BYTES, value, size);
    this.addresses.push<usize>(entry + HEAD_BYTES);
    return this.count++;
  }

  clear(): void {
    for (let at = this.chunks.start; at < this.chunks.end; at += 4) heap.free(load<usize>(at));
    heap.free(this.slots);
    this.addresses.clear();
    this.chunks.clear();
    this.count = 0;
    this.chunkBytes = this.next = this.end = 0;
    this.slots = this.slotBytes = this.usedSlots = 0;
  }

  free(): void {
    this.clear();
    this.addresses.free();
    this.chunks.free();
    release(this);
  }

  private addChunk(leastBytes: usize): void {
    const size = max(leastBytes, min(max(this.chunkBytes, LEAST_CHUNK_BYTES), MOST_CHUNK_BYTES));
    this.next = heap.alloc(size + SLACK_BYTES);
    this.end = this.next + size;
    this.chunkBytes += size;
    this.chunks.push<usize>(this.next);
  }

  private grow(): void {
    const slotBytes = max(this.slotBytes * 2, FIRST_SLOTS * SLOT_BYTES);
    const slots = allocateZeroed(slotBytes);
    for (let from = this.slots; from < this.slots + this.slotBytes; from += SLOT_BYTES) {
      if (load<u32>(from, 4) == 0) continue;
      let at = (load<usize>(from) * SLOT_BYTES) & (slotBytes - 1);
      while (load<u32>(slots + at, 4) != 0) at = (at + SLOT_BYTES) & (slotBytes - 1);
      store<u64>(slots + at, load<u64>(from));
    }
    heap.free(this.slots);
    this.slots = slots;
    this.slotBytes = slotBytes;
  }
}

function isSame(stored: usize, type: u32, value: usize, size: usize): bool {
  return load<u8>(stored - 1) == type && equalBytes(stored, value, size);
}
