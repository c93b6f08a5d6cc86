// A hash table of packed keys. Equal values have equal key bytes, so it needs no value decoded, and no object for a key.
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { afterKey, type PackedKeys } from "../../base/keys.ts";

const FIRST_SLOTS = 8;
/** It differs between processes, so that no one can choose keys that collide. The numbers do not depend on it. */
const SEED = (Math.random() * 2 ** 32) | 0;

function hashOf(bytes: Buffer, start: number, end: number): number {
  let hash = SEED;
  // A packed key has at least five bytes, and its last word may overlap the one before.
  for (let at = start + 4; at < end; at += 4) {
    hash = Math.imul(hash ^ readInt32(bytes, Math.min(at, end - 4)), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return hash;
}

/** Numbers distinct keys 0, 1, 2... in the order they come. */
export class KeyIndex {
  private readonly keys = new BsonWriter(256);
  /** Where each key starts, and where the last one ends. */
  private readonly starts = [0];
  /** Each slot is a hash, and a key's number plus one, which is zero if the slot is free. At most half are taken. */
  private slots = new Int32Array(2 * FIRST_SLOTS);

  get size(): number {
    return this.starts.length - 1;
  }

  get bytes(): number {
    return this.keys.length + 8 * this.starts.length + this.slots.byteLength;
  }

  /** Returns the number of the key that starts at `start`, which is the former `size` if the key is new. */
  add(packed: PackedKeys, start: number): number {
    const { slots } = this;
    const end = afterKey(packed, start);
    const hash = hashOf(packed, start, end);
    const mask = slots.length - 2;
    let slot = (hash << 1) & mask;
    for (; slots[slot + 1] !== 0; slot = (slot + 2) & mask) {
      if (slots[slot] === hash && this.isKey(slots[slot + 1] - 1, packed, start, end)) return slots[slot + 1] - 1;
    }
    this.keys.copy(packed, start, end);
    this.starts.push(this.keys.length);
    slots[slot] = hash;
    slots[slot + 1] = this.size;
    if (4 * this.size > slots.length) this.slots = doubled(slots);
    return this.size - 1;
  }

  /** Returns `count` keys, from the one with that number on. */
  keysFrom(first: number, count: number): PackedKeys {
    return this.keys.bytes.subarray(this.starts[first], this.starts[first + count]);
  }

  private isKey(number: number, packed: PackedKeys, start: number, end: number): boolean {
    const { bytes } = this.keys;
    const shift = this.starts[number] - start;
    for (let at = start; at < end; at++) if (packed[at] !== bytes[at + shift]) return false;
    return true;
  }
}

function doubled(slots: Int32Array): Int32Array<ArrayBuffer> {
  const larger = new Int32Array(2 * slots.length);
  const mask = larger.length - 2;
  for (let from = 0; from < slots.length; from += 2) {
    if (slots[from + 1] === 0) continue;
    let slot = (slots[from] << 1) & mask;
    while (larger[slot + 1] !== 0) slot = (slot + 2) & mask;
    larger[slot] = slots[from];
    larger[slot + 1] = slots[from + 1];
  }
  return larger;
}
