// The checksum of pages, headers and journal records: two multiply-and-add vector lanes whose keys change with the
// position, so that moved blocks show, and a scalar finish. It finds damage; it is no defence against forgery.

const ODD: u64 = 0x9e3779b97f4a7c15;

function mix(state: u64, word: u64): u64 {
  const product = (state ^ word) * ODD;
  return product ^ (product >> 29);
}

function accumulate(sum: v128, data: v128, key: v128): v128 {
  const keyed = v128.xor(data, key);
  const product = i64x2.extmul_low_i32x4_u(keyed, v128.shuffle<i32>(keyed, keyed, 2, 3, 0, 1));
  return i64x2.add(i64x2.add(sum, data), product);
}

export function checksum(start: usize, length: usize, seed: u32): u32 {
  const step = i32x4(0x2545f491, 0x4f6cdd1d, 0x1b873593, 0x7feb352d);
  let key = i32x4.add(i32x4(0x243f6a88, 0x13198a2e, 0x299f31d0, 0x452821e6), i32x4.splat(seed));
  let even = i32x4.splat(0);
  let odd = i32x4.splat(0);
  let at: usize = 0;
  for (; at + 32 <= length; at += 32) {
    even = accumulate(even, v128.load(start + at), key);
    odd = accumulate(odd, v128.load(start + at, 16), key);
    key = i32x4.add(key, step);
  }
  let state = mix(seed as u64, (length as u64) << 32);
  state = mix(mix(state, i64x2.extract_lane(even, 0)), i64x2.extract_lane(even, 1));
  state = mix(mix(state, i64x2.extract_lane(odd, 0)), i64x2.extract_lane(odd, 1));
  for (; at + 8 <= length; at += 8) state = mix(state, load<u64>(start + at));
  state = mix(state, load<u64>(start + at) & (((1 as u64) << (((length - at) * 8) as u64)) - 1));
  return (mix(state, state >> 32) >> 32) as u32;
}
