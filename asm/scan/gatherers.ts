// Top-k heaps and tables of groups live in the engine's memory, which ends at 4 GB. They therefore share one pool, and one
// that finds it empty hands what it has to the host.
import { release } from "../base/memory";

const POOL_BYTES: usize = 96 << 20;
/** Each may hold this much, whatever the others do. */
const LEAST_BYTES: usize = 128 << 10;

let pooledBytes: usize = 0;

/** One gatherer's part of the pool. */
@unmanaged
export class Share {
  bytes: usize = 0;

  constructor(public mostBytes: usize) {}

  @inline
  get isFull(): bool {
    return this.bytes >= LEAST_BYTES && (this.bytes >= this.mostBytes || pooledBytes >= POOL_BYTES);
  }

  @inline
  add(bytes: isize): void {
    this.bytes += bytes;
    pooledBytes += bytes;
  }

  clear(): void {
    this.add(-(this.bytes as isize));
  }

  free(): void {
    this.clear();
    release(this);
  }
}
