// Order-preserving keys and hashes of values. The engine defines both (asm/keys); this is the way to it.

import { kernel } from "../../bindings/engine/kernel.ts";
import { BsonWriter } from "./encode.ts";
import { typeOf, type Value } from "./values.ts";

/**
 * Key bytes, one to a character, so that `<`, `===` and Map work on them. Keys sort as `compareValues` does, and values
 * that compare equal share a key. No value's key is a prefix of another's, so a compound key is a concatenation. No
 * value's key starts with the byte 0 or 255, in either direction.
 */
export type Key = string;

/** The keys from `low` up to, but without, `high`. */
export interface KeyRange {
  readonly low: Key;
  readonly high: Key;
}

/** Appending this byte to a key makes a bound just above every compound key that starts with that key. */
export const AFTER: Key = "\xff";
export const ALL_KEYS: KeyRange = { low: "", high: AFTER };

const writer = new BsonWriter();

function write(value: Value): number {
  const type = typeOf(value);
  writer.reset().value(type, value);
  return type;
}

/** For a collated key, pass the value through `collate` first. A descending key has every byte inverted. */
export function encodeKey(value: Value, descending = false): Key {
  const type = write(value);
  return kernel().encodeKey(type, writer.bytes, writer.length, descending);
}

/** Returns MongoDB's hash of the value, bit for bit. A hashed index or shard key stores the key of this long. */
export function hashValue(value: Value): bigint {
  const type = write(value);
  return kernel().hashValue(type, writer.bytes, writer.length);
}

export function compareKeys(left: Key, right: Key): number {
  return left < right ? -1 : left === right ? 0 : 1;
}

export function invertKey(key: Key): Key {
  const bytes = Buffer.from(key, "latin1");
  for (let i = 0; i < bytes.length; i++) bytes[i] ^= 0xff;
  return bytes.toString("latin1");
}
