// The hash operators. XXH64 (with the seed 0) is written here, since the packages that offer it start asynchronously,
// which an expression cannot wait for.
import { createHash } from "node:crypto";
import { encodeText } from "../../../bindings/engine/text.ts";
import { asBuffer } from "../../base/decode.ts";
import { hashValue } from "../../base/keys.ts";
import { Binary, isNullish } from "../../base/values.ts";
import { expectString, wrongOperand } from "./operands.ts";
import { named, type Operator, type OperatorTable, single } from "./operator.ts";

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

/** Returns the hash, most significant byte first. */
function xxHash64(input: Uint8Array): Buffer {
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

function digest(bytes: Uint8Array, algorithm: string, name: string): Buffer {
  if (algorithm === "md5" || algorithm === "sha256") return createHash(algorithm).update(bytes).digest();
  if (algorithm === "xxh64") return xxHash64(bytes);
  return wrongOperand(10754002, `${name}'s algorithm`, "'md5', 'sha256' or 'xxh64'", algorithm);
}

function hashing(present: (hash: Buffer) => Binary | string): Operator {
  return named({ required: ["input", "algorithm"], code: "FailedToParse" }, ({ input, algorithm }, name) => (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    if (typeof value !== "string" && !(value instanceof Binary)) {
      wrongOperand(10754000, `${name}'s input`, "a string or binData", value);
    }
    const bytes = typeof value === "string" ? encodeText(value) : value.value();
    return present(digest(bytes, expectString(algorithm(doc), 10754001, `${name}'s algorithm`), name));
  });
}

export const HASH_OPERATORS: OperatorTable = {
  $hash: hashing((hash) => new Binary(hash)),
  $hexHash: hashing((hash) => hash.toString("hex").toUpperCase()),
  $toHashedIndexKey: single((value) => hashValue(value ?? null)),
};
