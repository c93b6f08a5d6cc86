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
    const mask = this.capacity - 1;
    let index = (((number * 0x9e3779b97f4a7c15) >> 32) as usize) & mask;
    for (; load<u64>(this.slots + index * 8) != 0; index = (index + 1) & mask) {
      if (load<u64>(this.slots + index * 8) == number) return false;
    }
    store<u64>(this.slots + index * 8, number);
    this.count++;
    return true;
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
