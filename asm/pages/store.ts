// One data file's pages: which are taken, when each was born, and which are in the cache.
//
// Time is counted in epochs. A snapshot or a checkpoint pins the current epoch and starts the next. A page born after
// the newest pin is seen by no one else, and is changed in place. Any other is copied, and the original is kept until
// the last pin that saw it is released.
import { Bytes } from "../base/bytes";
import { release } from "../base/memory";
import { clearBit, firstClearBit, setBit } from "./bitmap";

/** Set in the birth of a page that belongs to a branch. The other bits name the branch. */
export const BRANCH_BIT: u32 = 0x80000000;

@unmanaged
export class Pin {
  epoch: u32 = 0;
  older: Pin | null = null;
  newer: Pin | null = null;
  /** The numbers of the dead pages that this is the newest pin to see. */
  retired: Bytes = new Bytes();
}

@unmanaged
export class Store {
  id: u32 = 0;
  epoch: u32 = 1;
  newestPin: Pin | null = null;
  /** The pins that read pages, which a checkpoint's does not. */
  readers: u32 = 0;
  stamp: u32 = 0;
  /** After a failed write no page is written again, since a retry that seemed to work could not be trusted. */
  hasFailed: bool = false;
  /** The pages that the main view reaches, which are all that survive a restart. */
  live: Bytes = new Bytes();
  /** Those, and the pages of pins and branches. */
  taken: Bytes = new Bytes();
  /** The address of its main view. */
  mainView: usize = 0;
  /** By tree id: the address of the tree's columns, or zero. columns/registry.ts keeps it. */
  columnSets: Bytes = new Bytes();
  /** By page number: the address of the cached page, and the epoch of its birth. */
  private table: Bytes = new Bytes();
  private lowestFree: u32 = 0;

  get pageLimit(): u32 {
    return (this.table.length / 8) as u32;
  }

  @inline
  cached(number: u32): usize {
    return number < this.pageLimit ? load<usize>(this.table.start + number * 8) : 0;
  }

  setCached(number: u32, page: usize): void {
    this.table.padTo((number + 1) * 8);
    store<usize>(this.table.start + number * 8, page);
  }

  @inline
  birthOf(number: u32): u32 {
    return number < this.pageLimit ? load<u32>(this.table.start + number * 8, 4) : 0;
  }

  setBirth(number: u32, birth: u32): void {
    store<u32>(this.table.start + number * 8, birth, 4);
  }

  /** Takes the lowest free number, so that the file stays short. */
  takeNumber(birth: u32): u32 {
    const number = firstClearBit(this.taken, this.lowestFree);
    this.lowestFree = number + 1;
    setBit(this.taken, number);
    this.table.padTo((number + 1) * 8);
    this.setBirth(number, birth);
    return number;
  }

  returnNumber(number: u32): void {
    clearBit(this.taken, number);
    if (number < this.pageLimit) this.setBirth(number, 0);
    this.lowestFree = min(this.lowestFree, number);
  }

  pin(): Pin {
    assert(this.epoch < BRANCH_BIT - 1, "out of epochs; reopen the database");
    const pin = new Pin();
    const newest = this.newestPin;
    pin.epoch = this.epoch++;
    pin.older = newest;
    if (newest) newest.newer = pin;
    this.newestPin = pin;
    return pin;
  }

  free(): void {
    this.live.free();
    this.taken.free();
    this.columnSets.free();
    this.table.free();
    release(this);
  }
}
