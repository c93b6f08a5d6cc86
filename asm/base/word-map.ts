import { allocateZeroed, release } from "./memory";

// A slot is a u64 key, and then a u32 that is one more than the value, or zero while the slot is empty.
const SLOT_BYTES: u32 = 12;
const FIRST_BITS: u32 = 6;

/** A hash table from 64-bit words to numbers, by open addressing. It takes no memory until it has an entry. */
@unmanaged
export class WordMap {
  count: u32 = 0;
  private slots: usize = 0;
  private bits: u32 = 0;

  /** Returns the key's value, or -1. */
  @inline
  get(key: u64): i32 {
    return this.count == 0 ? -1 : load<i32>(this.slotOf(key), 8) - 1;
  }

  /** The key must be new. */
  add(key: u64, value: u32): void {
    if (this.count * 2 >= this.capacity) this.grow();
    const slot = this.slotOf(key);
    store<u64>(slot, key);
    store<u32>(slot, value + 1, 8);
    this.count++;
  }

  clear(): void {
    heap.free(this.slots);
    this.slots = 0;
    this.bits = 0;
    this.count = 0;
  }

  free(): void {
    heap.free(this.slots);
    release(this);
  }

  private get capacity(): u32 {
    return this.bits == 0 ? 0 : 1 << this.bits;
  }

  /** Returns the slot that has the key, or the empty one where it belongs. */
  @inline
  private slotOf(key: u64): usize {
    const mask = ((1 as u32) << this.bits) - 1;
    let index = ((((key ^ (key >> 32)) * 0x9e3779b97f4a7c15) >> 32) as u32) >> (32 - this.bits);
    let slot = this.slots + index * SLOT_BYTES;
    while (load<u64>(slot) != key && load<u32>(slot, 8) != 0) {
      index = (index + 1) & mask;
      slot = this.slots + index * SLOT_BYTES;
    }
    return slot;
  }

  private grow(): void {
    const old = this.slots;
    const oldEnd = old + this.capacity * SLOT_BYTES;
    this.bits = max(FIRST_BITS, this.bits + 1);
    this.slots = allocateZeroed(this.capacity * SLOT_BYTES);
    for (let at = old; at < oldEnd; at += SLOT_BYTES) {
      if (load<u32>(at, 8) == 0) continue;
      const slot = this.slotOf(load<u64>(at));
      store<u64>(slot, load<u64>(at));
      store<u32>(slot, load<u32>(at, 8), 8);
    }
    heap.free(old);
  }
}

/** Returns one word that stands for two numbers. */
export function pairOf(first: u32, second: u32): u64 {
  return ((first as u64) << 32) | (second as u64);
}
