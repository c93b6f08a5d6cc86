import { allocateZeroed, release } from "./memory";

const FIRST_CAPACITY: usize = 64;

/** A set of numbers other than zero, by open addressing. */
@unmanaged
export class NumberSet {
  private slots: usize = 0;
  private capacity: usize = 0;
  private count: usize = 0;

  /** Whether the number is new. */
  add(number: u64): bool {
    if (this.count * 2 >= this.capacity) this.grow();
    const slot = this.slotOf(number);
    if (load<u64>(slot) != 0) return false;
    store<u64>(slot, number);
    this.count++;
    return true;
  }

  has(number: u64): bool {
    return this.count > 0 && load<u64>(this.slotOf(number)) != 0;
  }

  clear(): void {
    heap.free(this.slots);
    this.slots = 0;
    this.capacity = 0;
    this.count = 0;
  }

  free(): void {
    heap.free(this.slots);
    release(this);
  }

  /** Returns the address of the slot that has the number, or else of the empty one where it belongs. */
  @inline
  private slotOf(number: u64): usize {
    const mask = this.capacity - 1;
    let index = (((number * 0x9e3779b97f4a7c15) >> 32) as usize) & mask;
    for (let held = load<u64>(this.slots + index * 8); held != 0 && held != number; ) {
      index = (index + 1) & mask;
      held = load<u64>(this.slots + index * 8);
    }
    return this.slots + index * 8;
  }

  private grow(): void {
    const old = this.slots;
    const oldEnd = old + this.capacity * 8;
    this.capacity = max(FIRST_CAPACITY, this.capacity * 4);
    this.slots = allocateZeroed(this.capacity * 8);
    this.count = 0;
    for (let at = old; at < oldEnd; at += 8) {
      if (load<u64>(at) != 0) this.add(load<u64>(at));
    }
    heap.free(old);
  }
}
