import { copyBytes, release, SLACK_BYTES } from "./memory";

const FIRST_CAPACITY: usize = 64;
const KEPT_CAPACITY: usize = 4 << 20;

/** A growing buffer. `start` moves when it grows, so hold offsets across appends, not addresses. */
@unmanaged
export class Bytes {
  start: usize = 0;
  length: usize = 0;
  capacity: usize = 0;

  get end(): usize {
    return this.start + this.length;
  }

  /** Makes room for `count` more bytes, and answers with their address. They do not count as written yet. */
  @inline
  reserve(count: usize): usize {
    if (this.length + count > this.capacity) this.grow(this.length + count);
    return this.start + this.length;
  }

  /** Adds `count` bytes for the caller to fill, and answers with their address. */
  @inline
  extend(count: usize): usize {
    const at = this.reserve(count);
    this.length += count;
    return at;
  }

  @inline
  push<T>(value: T): void {
    store<T>(this.extend(sizeof<T>()), value);
  }

  append(from: usize, count: usize): void {
    copyBytes(this.extend(count), from, count);
  }

  assign(from: usize, count: usize): void {
    this.length = 0;
    this.append(from, count);
  }

  /** Grows to at least `length`, with zeros. */
  padTo(length: usize): void {
    if (length <= this.length) return;
    const added = length - this.length;
    memory.fill(this.extend(added), 0, added);
  }

  /** Empties it, and gives back memory that one large value made it take. */
  clear(): void {
    this.length = 0;
    if (this.capacity <= KEPT_CAPACITY) return;
    heap.free(this.start);
    this.start = 0;
    this.capacity = 0;
  }

  free(): void {
    heap.free(this.start);
    release(this);
  }

  private grow(needed: usize): void {
    const capacity = max(max(needed, this.capacity * 2), FIRST_CAPACITY);
    const start = heap.alloc(capacity + SLACK_BYTES);
    memory.copy(start, this.start, this.length);
    heap.free(this.start);
    this.start = start;
    this.capacity = capacity;
  }
}
