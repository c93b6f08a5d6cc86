// A hash table of values under MongoDB's equality, for groups, joins and sets.
import { type Collator, collate, compareNumbers, typeRank, valuesEqual } from "../../base/compare.ts";
import { storedName } from "../../base/irregular.ts";
import { encodeKey } from "../../base/keys.ts";
import {
  BSONSymbol,
  DateTime,
  isNumeric,
  type Numeric,
  ObjectId,
  toNumber,
  Undefined,
  type Value,
} from "../../base/values.ts";

type Primitive = string | number | boolean | null | undefined;

const ABSENT = -1;
const numberBits = new Float64Array(1);
const numberWords = new Int32Array(numberBits.buffer);

function mix(hash: number, word: number): number {
  const mixed = Math.imul(hash ^ word, 0x5bd1e995);
  return mixed ^ (mixed >>> 15);
}

function hashNumber(value: number): number {
  if ((value | 0) === value || Number.isNaN(value)) return value | 0;
  numberBits[0] = value;
  return mix(mix(1, numberWords[0]), numberWords[1]);
}

function hashText(text: string): number {
  let hash = text.length;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return hash;
}

/** Values that compare equal have the same hash. */
function hashOf(value: Value | undefined): number {
  if (typeof value === "string") return hashText(value);
  if (typeof value === "number") return hashNumber(value);
  if (typeof value === "boolean") return value ? 0x7a11 : 0x7a12;
  let hash = 7;
  if (Array.isArray(value)) for (const item of value) hash = mix(hash, hashOf(item));
  else if (value instanceof Map)
    for (const [name, field] of value) hash = mix(hash + hashText(storedName(name)), hashOf(field));
  else if (value instanceof ObjectId) for (const byte of value.id) hash = mix(hash, byte);
  else if (value instanceof DateTime) return hashNumber(value.ms);
  else if (isNumeric(value)) return hashNumeric(value);
  else if (value instanceof BSONSymbol) return hashText(value.value);
  else if (value !== undefined && value !== null) return hashRare(value);
  else return typeRank(value);
  return hash;
}

/** Many longs and decimals round to one double, so only those that equal it take its hash. */
function hashNumeric(value: Numeric): number {
  const simple = simplify(value);
  return typeof simple === "number" ? hashNumber(simple) : hashRare(value);
}

function hashRare(value: Value): number {
  return value instanceof Undefined ? typeRank(value) : hashText(encodeKey(value));
}

/** Returns the primitive that equals the value, if there is one; otherwise the value. */
function simplify(value: Value | undefined): Value | undefined {
  if (isNumeric(value)) {
    const number = toNumber(value);
    return compareNumbers(number, value) === 0 ? number : value;
  }
  if (value instanceof BSONSymbol) return value.value;
  return value instanceof Undefined ? undefined : value;
}

function isPrimitive(value: Value | undefined): value is Primitive {
  return typeof value === "object" ? value === null : typeof value !== "bigint";
}

/**
 * Numbers distinct values 0, 1, 2... in the order they come, by MongoDB's equality. Primitives are a Map's own keys;
 * the rest are chained by hash. Neither is encoded.
 */
export class ValueIndex {
  size = 0;
  private readonly primitives = new Map<Primitive, number>();
  private chains: Map<number, Link> | undefined;

  constructor(private readonly collator?: Collator) {}

  static of(values: readonly Value[], collator?: Collator): ValueIndex {
    const index = new ValueIndex(collator);
    for (const value of values) index.add(value);
    return index;
  }

  /** Returns the value's number, which is the former `size` if the value is new. An array may be reused afterwards. */
  add(value: Value | undefined): number {
    return this.locate(value, true);
  }

  /** Returns true if the value was new. */
  addNew(value: Value | undefined): boolean {
    const { size } = this;
    return this.add(value) === size;
  }

  /** Returns the value's number, or -1. */
  find(value: Value | undefined): number {
    return this.locate(value, false);
  }

  private locate(given: Value | undefined, adding: boolean): number {
    let value = this.collator && given !== undefined ? collate(given, this.collator) : given;
    if (!isPrimitive(value)) {
      if (!Array.isArray(value)) value = simplify(value);
      if (!isPrimitive(value)) return this.locateByHash(value, adding);
    }
    const known = this.primitives.get(value);
    if (known !== undefined || !adding) return known ?? ABSENT;
    this.primitives.set(value, this.size);
    return this.size++;
  }

  private locateByHash(value: Value, adding: boolean): number {
    this.chains ??= new Map();
    // Thirty bits are a small integer on every platform.
    const hash = hashOf(value) & 0x3fffffff;
    const first = this.chains.get(hash);
    for (let link = first; link; link = link.next) {
      if (sameKey(link.value, value)) return link.number;
    }
    if (!adding) return ABSENT;
    this.chains.set(hash, { value: Array.isArray(value) ? value.slice() : value, number: this.size, next: first });
    return this.size++;
  }
}

interface Link {
  readonly value: Value;
  readonly number: number;
  readonly next: Link | undefined;
}

function sameKey(left: Value, right: Value): boolean {
  if (!Array.isArray(left) || !Array.isArray(right)) return valuesEqual(left, right);
  if (left.length !== right.length) return false;
  for (let i = 0; i < left.length; i++) {
    if (!valuesEqual(left[i], right[i])) return false;
  }
  return true;
}
