// Order-preserving keys and hashes of values. The engine defines both (asm/keys); this is the way to it.

import { kernel } from "../../bindings/engine/kernel.ts";
import { type Collator, collate } from "./compare.ts";
import { readInt32 } from "./decode.ts";
import { BsonWriter } from "./encode.ts";
import { decoded, isRaw } from "./raw.ts";
import { BsonType, type RawValue, typeOf, type Value } from "./values.ts";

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

/** Keys back to back, each after its length as an int32. A batch's keys need no string each in this form. */
export type PackedKeys = Buffer;

/** Makes the compound keys of many rows in one call of the engine. Add each row's values in turn. */
export class KeyWriter {
  private readonly values = new BsonWriter(1024);

  /** Each key has `width` values. */
  constructor(
    private readonly width: number,
    private readonly collator?: Collator,
  ) {}

  /** The value may be lazy. */
  add(value: Value, descending: boolean): void {
    const { values, collator } = this;
    values.byte(descending ? 1 : 0);
    if (collator && isRaw(value, BsonType.string) && this.addCollatedText(value, collator)) return;
    const plain = collator ? collate(decoded(value), collator) : value;
    const type = typeOf(plain);
    values.byte(type);
    values.value(type, plain);
  }

  /** Returns the keys so far, and starts again. */
  take(): PackedKeys {
    const keys = kernel().encodeKeys(this.values.bytes, this.values.length, this.width);
    this.values.reset();
    return keys;
  }

  private addCollatedText({ bytes, at }: RawValue, collator: Collator): boolean {
    const { values } = this;
    const start = values.length;
    values.byte(BsonType.string);
    values.int32(0);
    if (!collator.writeSortKey?.(bytes, at + 4, at + 3 + readInt32(bytes, at), values)) {
      values.rewind(start);
      return false;
    }
    values.byte(0);
    values.setInt32(start + 1, values.length - start - 5);
    return true;
  }
}

const spellLength = (length: number): string =>
  String.fromCharCode(length & 0xff, (length >> 8) & 0xff, (length >> 16) & 0xff, length >> 24);
const SHORT_LENGTHS: string[] = [];

/** The runtime joins and copies strings several times as fast as a loop over their characters. */
export function packKeys(keys: readonly Key[]): PackedKeys {
  const parts = new Array<string>(2 * keys.length);
  for (let i = 0; i < keys.length; i++) {
    const { length } = keys[i];
    if (length < 256) SHORT_LENGTHS[length] ??= spellLength(length);
    parts[2 * i] = SHORT_LENGTHS[length] ?? spellLength(length);
    parts[2 * i + 1] = keys[i];
  }
  return Buffer.from(parts.join(""), "latin1");
}

export function unpackKeys(packed: PackedKeys): Key[] {
  const text = packed.toString("latin1");
  const keys: Key[] = [];
  for (let at = 0; at < packed.length; at = afterKey(packed, at)) keys.push(text.slice(at + 4, afterKey(packed, at)));
  return keys;
}

/** Returns the end of the packed key whose length is at `at`. */
export function afterKey(packed: PackedKeys, at: number): number {
  return at + 4 + readInt32(packed, at);
}

export function comparePackedKeys(left: PackedKeys, leftAt: number, right: PackedKeys, rightAt: number): number {
  const leftLength = readInt32(left, leftAt);
  const rightLength = readInt32(right, rightAt);
  for (let i = 4, end = 4 + Math.min(leftLength, rightLength); i < end; i++) {
    const order = left[leftAt + i] - right[rightAt + i];
    if (order !== 0) return order;
  }
  return leftLength - rightLength;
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
