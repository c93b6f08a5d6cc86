// Sets of page numbers, in whole 64-bit words.
import { Bytes } from "../base/bytes";

export function setBit(bitmap: Bytes, number: u32): void {
  bitmap.padTo(((number >> 6) + 1) * 8);
  const at = bitmap.start + (number >> 3);
  store<u8>(at, load<u8>(at) | (1 << ((number & 7) as u8)));
}

export function clearBit(bitmap: Bytes, number: u32): void {
  const at = bitmap.start + (number >> 3);
  store<u8>(at, load<u8>(at) & ~(1 << ((number & 7) as u8)));
}

/** The lowest number that is not in the set, given that all below `from` are. */
export function firstClearBit(bitmap: Bytes, from: u32): u32 {
  for (let at: usize = (from >> 6) * 8; at < bitmap.length; at += 8) {
    const clear = ~load<u64>(bitmap.start + at);
    if (clear != 0) return (at as u32) * 8 + (ctz(clear) as u32);
  }
  return (bitmap.length as u32) * 8;
}

/** One more than the highest number in the set. */
export function bitLimit(bitmap: Bytes): u32 {
  for (let end = bitmap.length; end > 0; end -= 8) {
    const word = load<u64>(bitmap.start + end - 8);
    if (word != 0) return (end as u32) * 8 - (clz(word) as u32);
  }
  return 0;
}
