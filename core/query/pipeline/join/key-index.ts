// Numbers the distinct keys of a join, and keeps only a bounded size of them on the heap.
import { createHash } from "node:crypto";
import { type Collator, collate } from "../../../base/compare.ts";
import { encodeKey } from "../../../base/keys.ts";
import { UNDEFINED } from "../../../base/values.ts";
import { ValueIndex } from "../../accumulator/value-index.ts";
import { heapSize } from "../../spill/budget.ts";
import type { JoinKey } from "./keys.ts";

export const NONE = -1;
/** Keys are held as values up to this size. The rest are known by their digests, which are small but slow to make. */
const MAX_VALUE_BYTES = 128 * 1024 * 1024;
/** What a key takes besides its value. */
const KEY_OVERHEAD_BYTES = 64;

const DIGEST_WORDS = 4;
const SLOT_WORDS = DIGEST_WORDS + 1;
const FIRST_SLOTS = 8;

/** A hash table with linear probing, outside the heap. A slot has a digest and then its number plus one, or zeros. */
class DigestTable {
  private words = new Int32Array(FIRST_SLOTS * SLOT_WORDS);
  private size = 0;

  find(digest: Int32Array): number {
    return this.words[this.slotOf(digest) + DIGEST_WORDS] - 1;
  }

  /** The digest must be new. */
  add(digest: Int32Array, number: number): void {
    if (++this.size * SLOT_WORDS > 0.75 * this.words.length) this.grow();
    const at = this.slotOf(digest);
    this.words.set(digest, at);
    this.words[at + DIGEST_WORDS] = number + 1;
  }

  /** Returns where the digest is, or else where it belongs. */
  private slotOf(digest: Int32Array): number {
    const { words } = this;
    let at = (digest[0] & (words.length / SLOT_WORDS - 1)) * SLOT_WORDS;
    const isTakenByOther = (): boolean =>
      words[at + DIGEST_WORDS] !== 0 && digest.some((word, i) => word !== words[at + i]);
    while (isTakenByOther()) at = (at + SLOT_WORDS) % words.length;
    return at;
  }

  private grow(): void {
    const old = this.words;
    this.words = new Int32Array(2 * old.length);
    for (let at = 0; at < old.length; at += SLOT_WORDS) {
      if (old[at + DIGEST_WORDS] === 0) continue;
      this.words.set(old.subarray(at, at + SLOT_WORDS), this.slotOf(old.subarray(at, at + DIGEST_WORDS)));
    }
  }
}

/** Gives the keys the numbers 0, 1, 2... in the order in which they come, by MongoDB's equality. */
export class KeyIndex {
  size = 0;
  /** What all of the keys would take as values. */
  bytes = 0;
  private readonly values: ValueIndex;
  /** There are many tables, so that none takes long to grow. */
  private tables: DigestTable[] | undefined;

  constructor(
    private readonly collator: Collator | undefined,
    private readonly budgetBytes = MAX_VALUE_BYTES,
  ) {
    this.values = new ValueIndex(collator);
  }

  /** Returns the key's number, which is the former `size` if the key is new. */
  add(key: JoinKey): number {
    const number = this.tables ? this.locate(key, this.tables, true) : this.values.add(key);
    if (number < this.size) return number;
    this.bytes += KEY_OVERHEAD_BYTES + heapSize(key);
    if (this.bytes > this.budgetBytes) this.tables ??= [];
    return this.size++;
  }

  find(key: JoinKey): number {
    return this.tables ? this.locate(key, this.tables, false) : this.values.find(key);
  }

  private locate(key: JoinKey, tables: DigestTable[], isAdding: boolean): number {
    const held = this.values.find(key);
    if (held !== NONE) return held;
    const hash = this.hashOf(key);
    const digest = Int32Array.from({ length: DIGEST_WORDS }, (_, i) => hash.readInt32LE(4 * i));
    const part = hash[hash.length - 1];
    tables[part] ??= new DigestTable();
    const known = tables[part].find(digest);
    if (known !== NONE || !isAdding) return known;
    tables[part].add(digest, this.size);
    return this.size;
  }

  /** The hash is a cryptographic one, so that unequal keys do not share a digest, by chance or by design. */
  private hashOf(key: JoinKey): Buffer {
    // To an expression, a missing value equals `undefined`.
    const present = (part: JoinKey): Exclude<JoinKey, undefined> => (part === undefined ? UNDEFINED : part);
    const value = collate(Array.isArray(key) ? key.map(present) : present(key), this.collator);
    return createHash("sha256").update(encodeKey(value), "latin1").digest();
  }
}
