// A stable sort of keys as bytes, in slices.
//
// A range of keys that agree up to some depth is sorted by a word of their next three bytes, and each run of equal words
// then becomes a range three bytes deeper. So the keys themselves are read once for each level, and are never moved.
//
// Each loop over a range has a function of its own. V8 compiles a long loop while it runs, and would throw that code away
// on reaching a second loop that it has not seen run.
import { readInt32 } from "../base/decode.ts";
import type { PackedKeys } from "../base/keys.ts";
import type { Sliced } from "./slicing.ts";

/** A word has this many bytes of a key, and below them two bits that say how many of those the key really has. */
const WORD_BYTES = 3;
const LENGTH_MASK = 3;
const MAX_INSERTED_KEYS = 40;
/** A range takes wide digits only if it has enough keys to pay for clearing and summing their counts. */
const [NARROW_DIGIT_BITS, WIDE_DIGIT_BITS, MIN_WIDE_KEYS] = [8, 12, 2048];
const KEYS_PER_STEP = 65_536;

const counts = new Int32Array(1 << WIDE_DIGIT_BITS);

/** Returns the keys' numbers in the order of the keys. Key `i` starts at `starts[i]`. */
export function* radixSort(keys: PackedKeys, starts: readonly number[]): Sliced<Int32Array> {
  const sort = new RadixSort(keys, starts);
  while (sort.advance()) yield;
  return sort.order;
}

class RadixSort {
  readonly order: Int32Array;
  private readonly words: Int32Array;
  private readonly spareOrder: Int32Array;
  private readonly spareWords: Int32Array;
  /** A stack with four numbers for each unsorted range: its start, its end, its depth and the bits left to sort by. */
  private readonly ranges: number[] = [];

  constructor(
    private readonly keys: PackedKeys,
    private readonly starts: readonly number[],
  ) {
    const count = starts.length;
    const spareCount = count > MAX_INSERTED_KEYS ? count : 0;
    this.order = new Int32Array(count);
    this.words = new Int32Array(count);
    this.spareOrder = new Int32Array(spareCount);
    this.spareWords = new Int32Array(spareCount);
    fillAscending(this.order);
    if (count > 1) this.ranges.push(0, count, 0, 0);
  }

  /** Does a step of the work, and returns true if more is left. */
  advance(): boolean {
    const { ranges } = this;
    for (let work = 0; ranges.length > 0 && work < KEYS_PER_STEP; ) {
      const bits = ranges.pop() as number;
      const depth = ranges.pop() as number;
      const end = ranges.pop() as number;
      const start = ranges.pop() as number;
      const left = bits === 0 ? this.begin(start, end, depth) : this.distribute(start, end, bits);
      if (left === 0) this.pushTies(start, end, depth + WORD_BYTES);
      else ranges.push(start, end, depth, left);
      work += end - start;
    }
    return ranges.length > 0;
  }

  /** Reads a range's words, and sorts them if they are few. Returns the bits that they must still be sorted by. */
  private begin(start: number, end: number, depth: number): number {
    const varying = this.readWords(start, end, depth);
    if (varying === 0 || end - start > MAX_INSERTED_KEYS) return varying;
    this.insertEach(start, end);
    return 0;
  }

  /** Returns the bits in which the words differ. */
  private readWords(start: number, end: number, depth: number): number {
    const { keys, starts, order, words } = this;
    let varying = 0;
    for (let i = start; i < end; i++) {
      const keyAt = starts[order[i]];
      words[i] = wordAt(keys, keyAt + 4 + depth, readInt32(keys, keyAt) - depth);
      varying |= words[i] ^ words[start];
    }
    return varying;
  }

  private insertEach(start: number, end: number): void {
    const { order, words } = this;
    for (let next = start + 1; next < end; next++) {
      const word = words[next];
      const key = order[next];
      let at = next;
      for (; at > start && words[at - 1] > word; at--) {
        words[at] = words[at - 1];
        order[at] = order[at - 1];
      }
      words[at] = word;
      order[at] = key;
    }
  }

  /** Sorts a range by the digit that starts at the lowest of the bits, and returns the bits above that digit. */
  private distribute(start: number, end: number, bits: number): number {
    const shift = 31 - Math.clz32(bits & -bits);
    const mostBits = end - start < MIN_WIDE_KEYS ? NARROW_DIGIT_BITS : WIDE_DIGIT_BITS;
    const mask = (1 << Math.min(mostBits, 32 - Math.clz32(bits) - shift)) - 1;
    counts.fill(0, 0, mask + 1);
    this.countDigits(start, end, shift, mask);
    countsToPlaces(start, mask);
    this.moveToSpare(start, end, shift, mask);
    this.moveBack(start, end);
    return bits & ~(mask << shift);
  }

  private countDigits(start: number, end: number, shift: number, mask: number): void {
    const { words } = this;
    for (let i = start; i < end; i++) counts[(words[i] >> shift) & mask]++;
  }

  private moveToSpare(start: number, end: number, shift: number, mask: number): void {
    const { order, words, spareOrder, spareWords } = this;
    for (let i = start; i < end; i++) {
      const place = counts[(words[i] >> shift) & mask]++;
      spareWords[place] = words[i];
      spareOrder[place] = order[i];
    }
  }

  private moveBack(start: number, end: number): void {
    const { order, words, spareOrder, spareWords } = this;
    for (let i = start; i < end; i++) {
      words[i] = spareWords[i];
      order[i] = spareOrder[i];
    }
  }

  private pushTies(start: number, end: number, depth: number): void {
    const { words, ranges } = this;
    for (let first = start, next = start + 1; first < end; first = next++) {
      const word = words[first];
      while (next < end && words[next] === word) next++;
      if (next - first > 1 && (word & LENGTH_MASK) === WORD_BYTES) ranges.push(first, next, depth, 0);
    }
  }
}

function fillAscending(numbers: Int32Array): void {
  for (let i = 0; i < numbers.length; i++) numbers[i] = i;
}

function countsToPlaces(start: number, lastDigit: number): void {
  for (let digit = 0, place = start; digit <= lastDigit; digit++) {
    const count = counts[digit];
    counts[digit] = place;
    place += count;
  }
}

function wordAt(keys: PackedKeys, at: number, bytesLeft: number): number {
  if (bytesLeft >= WORD_BYTES) return (keys[at] << 18) | (keys[at + 1] << 10) | (keys[at + 2] << 2) | WORD_BYTES;
  return (bytesLeft > 0 ? keys[at] << 18 : 0) | (bytesLeft > 1 ? keys[at + 1] << 10 : 0) | bytesLeft;
}
