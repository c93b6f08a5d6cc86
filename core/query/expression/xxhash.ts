// XXH64 with the seed 0. The packages that offer it start asynchronously, which an expression cannot wait for.
import { asBuffer } from "../../base/decode.ts";

const PRIME_1 = 0x9e3779b185ebca87n;
const PRIME_2 = 0xc2b2ae3d27d4eb4fn;
const PRIME_3 = 0x165667b19e3779f9n;
const PRIME_4 = 0x85ebca77c2b2ae63n;
const PRIME_5 = 0x27d4eb2f165667c5n;
const STRIPE_BYTES = 32;

function low64(value: bigint): bigint {
  return BigInt.asUintN(64, value);
}

function rotate(value: bigint, bits: bigint): bigint {
  const word = low64(value);
  return low64(word << bits) | (word >> (64n - bits));
}

function round(lane: bigint, word: bigint): bigint {
  return low64(rotate(lane + word * PRIME_2, 31n) * PRIME_1);
}

function hashStripes(bytes: Buffer, end: number): bigint {
  const lanes = [PRIME_1 + PRIME_2, PRIME_2, 0n, -PRIME_1];
  for (let word = 0; word < end / 8; word++) lanes[word % 4] = round(lanes[word % 4], bytes.readBigUInt64LE(word * 8));
  const joined = rotate(lanes[0], 1n) + rotate(lanes[1], 7n) + rotate(lanes[2], 12n) + rotate(lanes[3], 18n);
  return lanes.reduce((hash, lane) => low64((hash ^ round(0n, lane)) * PRIME_1 + PRIME_4), joined);
}

/** The hash, most significant byte first. */
export function xxHash64(input: Uint8Array): Buffer {
  const bytes = asBuffer(input);
  const { length } = bytes;
  let at = length - (length % STRIPE_BYTES);
  let hash = (at > 0 ? hashStripes(bytes, at) : PRIME_5) + BigInt(length);
  for (; at + 8 <= length; at += 8) hash = rotate(hash ^ round(0n, bytes.readBigUInt64LE(at)), 27n) * PRIME_1 + PRIME_4;
  for (; at + 4 <= length; at += 4)
    hash = rotate(hash ^ (BigInt(bytes.readUInt32LE(at)) * PRIME_1), 23n) * PRIME_2 + PRIME_3;
  for (; at < length; at++) hash = rotate(hash ^ (BigInt(bytes[at]) * PRIME_5), 11n) * PRIME_1;
  hash = low64(hash);
  hash = low64((hash ^ (hash >> 33n)) * PRIME_2);
  hash = low64((hash ^ (hash >> 29n)) * PRIME_3);
  const result = Buffer.alloc(8);
  result.writeBigUInt64BE(hash ^ (hash >> 32n));
  return result;
}
