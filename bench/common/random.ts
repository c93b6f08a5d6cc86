/** A seeded source of values, so that every engine and every run is given the same data. */
export class Random {
  private state: number;

  constructor(seed: number) {
    this.state = seed;
  }

  /** Returns a number from 0 up to 1. It scrambles a counter, so neighbouring seeds give unrelated values. */
  next(): number {
    this.state = (this.state + 0x9e3779b9) | 0;
    let bits = Math.imul(this.state ^ (this.state >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  }

  below(limit: number): number {
    return Math.floor(this.next() * limit);
  }

  /** Returns a whole number under the limit, a small one far more often than a large one. */
  skewed(limit: number): number {
    return Math.floor(this.next() ** 3 * limit);
  }

  /** Returns an amount of money under the limit, in whole cents. */
  price(limit: number): number {
    return this.below(limit * 100) / 100;
  }

  chance(probability: number): boolean {
    return this.next() < probability;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }

  list<T>(length: number, make: (index: number) => T): T[] {
    return Array.from({ length }, (_, index) => make(index));
  }

  token(length: number): string {
    const bytes = Buffer.allocUnsafe(length);
    for (let at = 0; at < length; at++) bytes[at] = TOKEN_LETTERS[this.below(TOKEN_LETTERS.length)];
    return bytes.toString("latin1");
  }

  sentence(words: number): string {
    return this.list(words, () => WORDS[this.skewed(WORDS.length)]).join(" ");
  }
}

const TOKEN_LETTERS = Buffer.from("abcdefghijklmnopqrstuvwxyz234567");
const SYLLABLES = ["ba", "cor", "di", "fen", "gal", "ho", "jun", "ka", "lum", "mar", "no", "pil", "ro", "tan", "vor"];

/** Made-up words, the most frequent first. */
export const WORDS: readonly string[] = SYLLABLES.flatMap((first) =>
  SYLLABLES.flatMap((second) => ["", "k", "n", "x"].map((end) => first + second + end)),
);

/** Yields `count` made values in lists of a thousand, so that a data set is never in memory as a whole. */
export function* inBatches<T>(count: number, make: (index: number) => T): Generator<T[]> {
  for (let start = 0; start < count; start += 1000)
    yield Array.from({ length: Math.min(1000, count - start) }, (_, offset) => make(start + offset));
}
