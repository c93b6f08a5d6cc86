import {
  BsonType,
  Decimal128,
  double,
  integer,
  isInt32,
  type Numeric,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { fitsLong } from "./arithmetic.ts";
import { doubleToDecimal, toDecimal128 } from "./decimal.ts";
import { addDecimals } from "./decimal-arithmetic.ts";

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
  private decimal: Decimal128 | undefined;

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
      this.decimal = addDecimals(this.decimal ?? toDecimal128(0), value);
    } else {
      this.widen(DOUBLE);
      this.addDouble(value.value);
    }
  }

  /** Of the widest type added, or of a wider one if the total needs it. */
  result(): Numeric {
    const [high, low] = this.pair();
    if (this.decimal) return addDecimals(this.decimal, addDecimals(doubleToDecimal(high), doubleToDecimal(low)));
    if (this.width === DOUBLE) return double(high);
    if (this.width === INT && low === 0 && Number.isSafeInteger(high)) return integer(high);
    const exact = BigInt(high) + BigInt(low);
    return fitsLong(exact) ? exact : high;
  }

  /** `[widest BSON type, high, low, decimal?]`, which `merge` takes. */
  state(): Value {
    const [high, low] = this.pair();
    const state: Value[] = [TYPES_BY_WIDTH[this.width], double(high), double(low)];
    if (this.decimal) state.push(this.decimal);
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

  /** Two error-free additions (Dekker's, then Knuth's): the carried error into the value, the value into the total. */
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
