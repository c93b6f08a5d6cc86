// Sums, deviations and percentiles, for the accumulators and for the expressions of the same names.
import {
  BsonType,
  Decimal128,
  double,
  integer,
  isInt32,
  isNumeric,
  type Numeric,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { sorted } from "../merge-sort.ts";
import { finish, type Sliced } from "../slicing.ts";
import { fitsLong } from "./arithmetic.ts";
import { addDecimals, DecimalSum, doubleToDecimal } from "./decimal.ts";

const TYPES_BY_WIDTH: readonly number[] = [BsonType.int, BsonType.long, BsonType.double, BsonType.decimal];
const [INT, LONG, DOUBLE, DECIMAL] = TYPES_BY_WIDTH.keys();
const LONG_HALF = 2n ** 32n;

/**
 * The total of `$sum` and `$avg`. All but decimals go into a pair of doubles, the second holding what the first
 * rounded away, so that longs add exactly and doubles nearly so.
 */
export class Sum {
  private width = INT;
  private high = 0;
  private low = 0;
  /** The uncompensated total. An infinity turns the pair into NaN, and this then has the answer. */
  private plain = 0;
  private decimal: DecimalSum | undefined = undefined;

  add(value: Numeric): void {
    if (typeof value === "number") {
      if (this.width < DOUBLE && !isInt32(value)) this.width = DOUBLE;
      this.addDouble(value);
    } else if (typeof value === "bigint") {
      this.widen(LONG);
      const lowHalf = value % LONG_HALF;
      this.addDouble(Number(lowHalf));
      this.addDouble(Number(value - lowHalf));
    } else if (value instanceof Decimal128) {
      this.widen(DECIMAL);
      this.decimal ??= new DecimalSum();
      this.decimal.add(value);
    } else {
      this.widen(DOUBLE);
      this.addDouble(value.value);
    }
  }

  /** Returns the total in the widest type added, or in a wider one if the total needs it. */
  result(): Numeric {
    const [high, low] = this.pair();
    if (this.decimal) return addDecimals(this.decimal.total, addDecimals(doubleToDecimal(high), doubleToDecimal(low)));
    if (this.width === DOUBLE) return double(high);
    if (this.width === INT && low === 0 && Number.isSafeInteger(high)) return integer(high);
    const exact = BigInt(high) + BigInt(low);
    return fitsLong(exact) ? exact : high;
  }

  /** Returns `[widest BSON type, high, low, decimal?]`, which `merge` takes. */
  state(): Value {
    const [high, low] = this.pair();
    const state: Value[] = [TYPES_BY_WIDTH[this.width], double(high), double(low)];
    if (this.decimal) state.push(this.decimal.total);
    return state;
  }

  merge(state: Value): void {
    const [type, high, low, decimal] = state as Numeric[];
    this.widen(TYPES_BY_WIDTH.indexOf(toNumber(type)));
    this.addDouble(toNumber(high));
    this.addDouble(toNumber(low));
    if (decimal !== undefined) this.add(decimal);
  }

  private pair(): [high: number, low: number] {
    if (Number.isFinite(this.high)) return [this.high, this.low];
    return [Number.isNaN(this.high) ? this.plain : this.high, 0];
  }

  private widen(width: number): void {
    if (width > this.width) this.width = width;
  }

  /** Makes two error-free additions (Dekker's, then Knuth's): the carried error to the value, and that to the total. */
  private addDouble(value: number): void {
    this.plain += value;
    const addend = value + this.low;
    const carried = this.low - (addend - value);
    const total = this.high + addend;
    const fromHigh = total - addend;
    this.low = carried + (this.high - fromHigh + (addend - (total - fromHigh)));
    this.high = total;
  }
}

/** Welford's running mean and sum of squared deviations. */
export class StandardDeviation {
  private count = 0;
  private mean = 0;
  private squares = 0;

  constructor(private readonly isSample: boolean) {}

  add(value: Value | undefined): void {
    if (!isNumeric(value)) return;
    const number = toNumber(value);
    const delta = number - this.mean;
    this.count++;
    if (delta === 0) return;
    this.mean += delta / this.count;
    this.squares += delta * (number - this.mean);
  }

  state(): Value {
    return [this.count, this.mean, this.squares];
  }

  merge(state: Value): void {
    const [count, mean, squares] = (state as Numeric[]).map(toNumber);
    if (count === 0) return;
    const total = this.count + count;
    const delta = mean - this.mean;
    this.squares += squares + (this.count === 0 ? 0 : delta * delta * ((this.count * count) / total));
    this.mean += delta * (count / total);
    this.count = total;
  }

  result(): Value {
    const degrees = this.isSample ? this.count - 1 : this.count;
    return degrees > 0 ? double(Math.sqrt(this.squares / degrees)) : null;
  }

  slidingResult(): Value {
    if (this.count !== 1 || this.isSample) return this.result();
    return Number.isFinite(this.mean) ? 0 : null;
  }
}

/** Returns the number that a percentile ranks, or NaN for a value that it skips. */
export function rankedNumber(value: Value | undefined): number {
  return isNumeric(value) ? toNumber(value) : Number.NaN;
}

/** Returns one number for each fraction. Without fractions it returns the median, which is not in an array. */
export function percentilesOf(numbers: readonly number[], fractions: readonly number[] | undefined): Value {
  const ranks = (fractions ?? [0.5]).map((fraction) => Math.max(0, Math.ceil(fraction * numbers.length) - 1));
  // MongoDB leaves 0 and -0 in their order, which takes a stable sort.
  const hasNegativeZero = numbers.some((number) => number === 0 && 1 / number < 0);
  const ranked = hasNegativeZero ? sorted(numbers, (a, b) => a - b || 0) : withRanksInPlace(numbers, ranks);
  const found = ranks.map((rank) => (numbers.length === 0 ? null : double(ranked[rank])));
  return fractions ? found : found[0];
}

/** Up to this many numbers are simply sorted. */
const MAX_SORTED_NUMBERS = 256;

/** Within an evaluation, returns a copy in which the numbers at these ranks are those that a sort would put there. */
function withRanksInPlace(numbers: readonly number[], ranks: readonly number[]): Float64Array {
  if (numbers.length <= MAX_SORTED_NUMBERS) return new Float64Array(numbers).sort();
  return finish(function* () {
    const copy = new Float64Array(numbers);
    yield* select(copy, 0, copy.length, ranks);
    return copy;
  });
}

/** Quickselect. The pivot is random, so that no order of the input takes quadratic time. */
function* select(numbers: Float64Array, start: number, end: number, ranks: readonly number[]): Sliced<void> {
  const within = ranks.filter((rank) => rank >= start && rank < end);
  if (within.length === 0) return;
  if (end - start <= MAX_SORTED_NUMBERS) return void numbers.subarray(start, end).sort();
  const pivot = numbers[start + Math.floor(Math.random() * (end - start))];
  const equalAt = moveToFront(numbers, start, end, pivot, false);
  // Without the second pass, a range whose numbers all equal the pivot would never shrink.
  const aboveAt = equalAt === start ? moveToFront(numbers, start, end, pivot, true) : equalAt;
  yield;
  yield* select(numbers, start, equalAt, within);
  yield* select(numbers, aboveAt, end, within);
}

/** Moves the numbers below the pivot, or else those equal to it, to the front of the range. Returns where they end. */
function moveToFront(numbers: Float64Array, start: number, end: number, pivot: number, takesEqual: boolean): number {
  let front = start;
  for (let i = start; i < end; i++) {
    const number = numbers[i];
    numbers[i] = numbers[front];
    numbers[front] = number;
    front += +(takesEqual ? number === pivot : number < pivot);
  }
  return front;
}
