// MD5 (RFC 1321), for one message or for four one-block messages at once. Only the digest's first eight bytes are made.
import { Bytes } from "../base/bytes";

export const BLOCK_BYTES: usize = 64;

const SINES = memory.data<u32>([
  0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501, 0x698098d8,
  0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821, 0xf61e2562, 0xc040b340,
  0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8, 0x21e1cde6, 0xc33707d6, 0xf4d50d87,
  0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a, 0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c,
  0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70, 0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039,
  0xe6db99e5, 0x1fa27cf8, 0xc4ac5665, 0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92,
  0xffeff47d, 0x85845dd1, 0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb,
  0xeb86d391,
]);
/** Which word of the block each step takes. */
const WORDS = memory.data<u8>([
  0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 1, 6, 11, 0, 5, 10, 15, 4, 9, 14, 3, 8, 13, 2, 7, 12, 5, 8, 11,
  14, 1, 4, 7, 10, 13, 0, 3, 6, 9, 12, 15, 2, 0, 7, 14, 5, 12, 3, 10, 1, 8, 15, 6, 13, 4, 11, 2, 9,
]);
const START_A: u32 = 0x67452301;
const START_B: u32 = 0xefcdab89;
const START_C: u32 = 0x98badcfe;
const START_D: u32 = 0x10325476;
/** Four blocks, with the same word of each side by side. */
const LANE_WORDS = memory.data(256, 16);

/** Pads the message that starts at `offset` to whole blocks. */
export function padMessage(message: Bytes, offset: usize): void {
  const length = message.length - offset;
  const padding = ((length + 8) | (BLOCK_BYTES - 1)) + 1 - length;
  const at = message.reserve(BLOCK_BYTES + 16);
  for (let i: usize = 0; i < padding; i += 16) v128.store(at + i, i8x16.splat(0));
  store<u8>(at, 0x80);
  store<u64>(at + padding - 8, (length as u64) * 8);
  message.length += padding;
}

// biome-ignore lint/complexity/noStaticOnlyClass: only a method can be marked for inlining
class Step {
  /** `mixed` comes last in the sum, because it alone waits for the step before. */
  @inline
  static one(block: usize, step: usize, a: u32, b: u32, mixed: u32, shift: u32): u32 {
    const word = load<u32>(block + (load<u8>(WORDS + step) as usize) * 4);
    return b + rotl<u32>(a + load<u32>(SINES + step * 4) + word + mixed, shift);
  }

  @inline
  static four(step: usize, a: v128, b: v128, mixed: v128, shift: i32): v128 {
    const word = v128.load(LANE_WORDS + (load<u8>(WORDS + step) as usize) * 16);
    const sum = i32x4.add(i32x4.add(i32x4.add(a, v128.load32_splat(SINES + step * 4)), word), mixed);
    return i32x4.add(b, v128.or(i32x4.shl(sum, shift), i32x4.shr_u(sum, 32 - shift)));
  }
}

export function digestPadded(message: usize, length: usize): i64 {
  let a = START_A;
  let b = START_B;
  let c = START_C;
  let d = START_D;
  for (let block = message; block < message + length; block += BLOCK_BYTES) {
    const before = i32x4(a, b, c, d);
    let step: usize = 0;
    for (; step < 16; step += 4) {
      a = Step.one(block, step, a, b, d ^ (b & (c ^ d)), 7);
      d = Step.one(block, step + 1, d, a, c ^ (a & (b ^ c)), 12);
      c = Step.one(block, step + 2, c, d, b ^ (d & (a ^ b)), 17);
      b = Step.one(block, step + 3, b, c, a ^ (c & (d ^ a)), 22);
    }
    for (; step < 32; step += 4) {
      a = Step.one(block, step, a + (c & ~d), b, b & d, 5);
      d = Step.one(block, step + 1, d + (b & ~c), a, a & c, 9);
      c = Step.one(block, step + 2, c + (a & ~b), d, d & b, 14);
      b = Step.one(block, step + 3, b + (d & ~a), c, c & a, 20);
    }
    for (; step < 48; step += 4) {
      a = Step.one(block, step, a, b, b ^ (c ^ d), 4);
      d = Step.one(block, step + 1, d, a, a ^ (b ^ c), 11);
      c = Step.one(block, step + 2, c, d, d ^ (a ^ b), 16);
      b = Step.one(block, step + 3, b, c, c ^ (d ^ a), 23);
    }
    for (; step < 64; step += 4) {
      a = Step.one(block, step, a, b, c ^ (b | ~d), 6);
      d = Step.one(block, step + 1, d, a, b ^ (a | ~c), 10);
      c = Step.one(block, step + 2, c, d, a ^ (d | ~b), 15);
      b = Step.one(block, step + 3, b, c, d ^ (c | ~a), 21);
    }
    a += i32x4.extract_lane(before, 0);
    b += i32x4.extract_lane(before, 1);
    c += i32x4.extract_lane(before, 2);
    d += i32x4.extract_lane(before, 3);
  }
  return (((b as u64) << 32) | (a as u64)) as i64;
}

/** Digests four padded blocks that lie back to back, into four i64 at `digests`. */
export function digestFourBlocks(blocks: usize, digests: usize): void {
  for (let word: usize = 0; word < 16; word++) {
    const at = blocks + word * 4;
    v128.store(LANE_WORDS + word * 16, i32x4(load<i32>(at), load<i32>(at, 64), load<i32>(at, 128), load<i32>(at, 192)));
  }
  let a = i32x4.splat(START_A);
  let b = i32x4.splat(START_B);
  let c = i32x4.splat(START_C);
  let d = i32x4.splat(START_D);
  let step: usize = 0;
  for (; step < 16; step += 4) {
    a = Step.four(step, a, b, v128.bitselect(c, d, b), 7);
    d = Step.four(step + 1, d, a, v128.bitselect(b, c, a), 12);
    c = Step.four(step + 2, c, d, v128.bitselect(a, b, d), 17);
    b = Step.four(step + 3, b, c, v128.bitselect(d, a, c), 22);
  }
  for (; step < 32; step += 4) {
    a = Step.four(step, a, b, v128.bitselect(b, c, d), 5);
    d = Step.four(step + 1, d, a, v128.bitselect(a, b, c), 9);
    c = Step.four(step + 2, c, d, v128.bitselect(d, a, b), 14);
    b = Step.four(step + 3, b, c, v128.bitselect(c, d, a), 20);
  }
  for (; step < 48; step += 4) {
    a = Step.four(step, a, b, v128.xor(b, v128.xor(c, d)), 4);
    d = Step.four(step + 1, d, a, v128.xor(a, v128.xor(b, c)), 11);
    c = Step.four(step + 2, c, d, v128.xor(d, v128.xor(a, b)), 16);
    b = Step.four(step + 3, b, c, v128.xor(c, v128.xor(d, a)), 23);
  }
  for (; step < 64; step += 4) {
    a = Step.four(step, a, b, v128.xor(c, v128.or(b, v128.not(d))), 6);
    d = Step.four(step + 1, d, a, v128.xor(b, v128.or(a, v128.not(c))), 10);
    c = Step.four(step + 2, c, d, v128.xor(a, v128.or(d, v128.not(b))), 15);
    b = Step.four(step + 3, b, c, v128.xor(d, v128.or(c, v128.not(a))), 21);
  }
  a = i32x4.add(a, i32x4.splat(START_A));
  b = i32x4.add(b, i32x4.splat(START_B));
  v128.store(digests, v128.shuffle<i32>(a, b, 0, 4, 1, 5));
  v128.store(digests, v128.shuffle<i32>(a, b, 2, 6, 3, 7), 16);
}
