// Raw memory. Every buffer ends in SLACK_BYTES that belong to no one, so a loop may read a whole vector past its data.

export const SLACK_BYTES: usize = 16;
/** `memory.copy` leaves WebAssembly, which only pays from about this size. */
const LONG_COPY_BYTES: usize = 512;

export function allocateZeroed(size: usize): usize {
  const block = heap.alloc(size + SLACK_BYTES);
  memory.fill(block, 0, size);
  return block;
}

export function release<T>(object: T): void {
  heap.free(changetype<usize>(object));
}

/** The two ranges must not overlap. */
export function copyBytes(to: usize, from: usize, length: usize): void {
  if (length >= 16) {
    if (length > LONG_COPY_BYTES) {
      memory.copy(to, from, length);
      return;
    }
    const last = length - 16;
    for (let at: usize = 0; at < last; at += 16) v128.store(to + at, v128.load(from + at));
    v128.store(to + last, v128.load(from + last));
  } else if (length >= 8) {
    store<u64>(to, load<u64>(from));
    store<u64>(to + length - 8, load<u64>(from + length - 8));
  } else if (length >= 4) {
    store<u32>(to, load<u32>(from));
    store<u32>(to + length - 4, load<u32>(from + length - 4));
  } else {
    for (let at: usize = 0; at < length; at++) store<u8>(to + at, load<u8>(from + at));
  }
}

/** Moves whole words up by one word. */
export function shiftWordsUp(start: usize, length: usize): void {
  if (length > LONG_COPY_BYTES) memory.copy(start + 8, start, length);
  else for (let at = start + length; at > start; at -= 8) store<u64>(at, load<u64>(at - 8));
}

/** Moves whole words down by one word. */
export function shiftWordsDown(start: usize, length: usize): void {
  if (length > LONG_COPY_BYTES) memory.copy(start - 8, start, length);
  else for (let at = start; at < start + length; at += 8) store<u64>(at - 8, load<u64>(at));
}

/** How many leading bytes agree, up to `length`. */
export function sharedLength(left: usize, right: usize, length: usize): usize {
  for (let at: usize = 0; at < length; at += 16) {
    const differing = i8x16.bitmask(i8x16.ne(v128.load(left + at), v128.load(right + at)));
    if (differing != 0) return min<usize>(at + (ctz(differing) as usize), length);
  }
  return length;
}

export function equalBytes(left: usize, right: usize, length: usize): bool {
  return sharedLength(left, right, length) == length;
}

/** Negative, zero or positive, as `memcmp` with the shorter one first. */
export function compareBytes(left: usize, leftLength: usize, right: usize, rightLength: usize): i32 {
  const length = min(leftLength, rightLength);
  const shared = sharedLength(left, right, length);
  if (shared == length) return (leftLength as i32) - (rightLength as i32);
  return (load<u8>(left + shared) as i32) - (load<u8>(right + shared) as i32);
}

export function invertBytes(start: usize, end: usize): void {
  let at = start;
  for (; at + 8 <= end; at += 8) store<u64>(at, ~load<u64>(at));
  for (; at < end; at++) store<u8>(at, ~load<u8>(at));
}

/** A quick hash for tables in memory. It is never stored. */
export function hashBytes(start: usize, length: usize): u64 {
  const multiplier: u64 = 0x9e3779b97f4a7c15;
  let hash = length as u64;
  let at: usize = 0;
  for (; at + 8 <= length; at += 8) hash = rotl<u64>((hash ^ load<u64>(start + at)) * multiplier, 29);
  const tailMask = ((1 as u64) << (((length - at) * 8) as u64)) - 1;
  hash = (hash ^ (load<u64>(start + at) & tailMask)) * multiplier;
  hash = (hash ^ (hash >> 32)) * multiplier;
  return hash ^ (hash >> 32);
}
