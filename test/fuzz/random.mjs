/** A seeded source of choices. */
export class Random {
  #state;

  constructor(seed) {
    this.#state = Math.imul(seed + 1, 0x9e3779b1);
  }

  /** From 0 up to, but without, 1. */
  fraction() {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    let mixed = Math.imul(this.#state ^ (this.#state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return ((mixed ^ (mixed >>> 16)) >>> 0) / 2 ** 32;
  }

  /** From `least` to `most`, both included. */
  integer(least, most) {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  pick(items) {
    return items[this.integer(0, items.length - 1)];
  }

  /** Calls one of the makers. */
  oneOf(...makers) {
    return this.pick(makers)();
  }

  list(least, most, make) {
    return Array.from({ length: this.integer(least, most) }, (_, i) => make(i));
  }

  /** Distinct items, in any order. */
  some(least, most, items) {
    const left = [...items];
    return this.list(least, Math.min(most, left.length), () => left.splice(this.integer(0, left.length - 1), 1)[0]);
  }

  /** An object with some of the names. */
  fields(least, most, names, make) {
    return Object.fromEntries(this.some(least, most, names).map((name) => [name, make(name)]));
  }

  /** For spreading: the fields, or none. */
  maybe(probability, make) {
    return this.chance(probability) ? make() : {};
  }
}

/** Draws whole numbers below its argument. */
export function seededRandom(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) | 1;
  return (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
}
