// The states of the accumulators that work on plain numbers and dates.
import { Bytes } from "../base/bytes";
import { Kind, Scalar, typeOfKind } from "../bson/scalar";
import { ARRAY, DECIMAL, DOUBLE, INT32 } from "../bson/walk";
import { beginArrayElement, beginDocument, endDocument } from "../bson/write";
import { DecimalSum } from "./decimal-sum";

const LONG_LIMIT: f64 = 9223372036854775808.0;

/** A sum, as two doubles of which the second holds what the first rounded away. */
@unmanaged
export class Sum {
  high: f64;
  low: f64;
  count: f64;
  /** The widest kind that was added, or zero. */
  kind: Kind;
  /** Decimals are added apart. Whoever owns the sum owns this too. */
  decimals: DecimalSum | null;

  /** The steps are MongoDB's, so that the last bit is too: the carried error goes to the number, and that to the total. */
  @inline
  add(kind: Kind, number: f64): void {
    const addend = number + this.low;
    const carried = this.low - (addend - number);
    const total = this.high + addend;
    const fromHigh = total - addend;
    this.low = carried + (this.high - fromHigh + (addend - (total - fromHigh)));
    this.high = total;
    this.count += 1;
    this.kind = max(this.kind, kind);
  }

  /** It must have no decimals. */
  clear(): void {
    this.high = this.low = this.count = 0;
    this.kind = Kind.Missing;
  }

  /** It must have a count. */
  get average(): f64 {
    return (this.kind == Kind.Double ? this.high : this.high + this.low) / this.count;
  }

  /** Writes the total, in the widest type that was added or a wider one if it needs that. Returns the type. */
  appendTotal(out: Bytes): u32 {
    if (this.kind == Kind.Double || abs(this.high) >= LONG_LIMIT) return appendDouble(out, this.high);
    return appendInteger(out, this.kind, (this.high as i64) + (this.low as i64));
  }

  /** Writes the array that the host merges: the widest type, the two doubles, and the decimals' sum if there is one. */
  appendState(out: Bytes): void {
    const decimals = this.decimals;
    const offset = beginDocument(out);
    beginArrayElement(out, INT32, 0);
    out.push<u32>(decimals ? DECIMAL : typeOfKind(max(this.kind, Kind.Int32)));
    appendDoubleAt(out, 1, this.high);
    appendDoubleAt(out, 2, this.low);
    if (decimals) {
      beginArrayElement(out, DECIMAL, 3);
      decimals.append(out);
    }
    endDocument(out, offset);
  }

  /** Writes the array that the host merges for an average: the sum's state, and the count. */
  appendAverageState(out: Bytes): void {
    const offset = beginDocument(out);
    beginArrayElement(out, ARRAY, 0);
    this.appendState(out);
    appendDoubleAt(out, 1, this.count);
    endDocument(out, offset);
  }
}

/** Welford's running mean and sum of squared deviations. */
@unmanaged
export class Deviation {
  count: f64;
  mean: f64;
  squares: f64;

  @inline
  add(number: f64): void {
    const delta = number - this.mean;
    this.count += 1;
    if (delta == 0) return;
    this.mean += delta / this.count;
    this.squares += delta * (number - this.mean);
  }

  /** Writes the array that the host merges. */
  appendState(out: Bytes): void {
    const offset = beginDocument(out);
    appendDoubleAt(out, 0, this.count);
    appendDoubleAt(out, 1, this.mean);
    appendDoubleAt(out, 2, this.squares);
    endDocument(out, offset);
  }
}

/** Keeps the number or date if it is further in the direction, which is 1 or -1. `best` starts out missing. */
export function keepExtreme(best: Scalar, direction: f64, kind: Kind, number: f64): void {
  // Every date is above every number.
  const excess = (kind == Kind.Date) == (best.kind == Kind.Date) ? number - best.number : kind == Kind.Date ? 1 : -1;
  if (excess * direction > 0 || best.kind == Kind.Missing) best.set(kind, number);
}

/** Returns the BSON type that it wrote, which is an int32 only if the kind allows that. */
export function appendInteger(out: Bytes, kind: Kind, integer: i64): u32 {
  const isNarrow = kind <= Kind.Int32 && integer == (integer as i32 as i64);
  if (isNarrow) out.push<i32>(integer as i32);
  else out.push<i64>(integer);
  return typeOfKind(isNarrow ? Kind.Int32 : Kind.Int64);
}

export function appendDouble(out: Bytes, number: f64): u32 {
  out.push<f64>(number);
  return DOUBLE;
}

function appendDoubleAt(out: Bytes, position: u32, number: f64): void {
  beginArrayElement(out, DOUBLE, position);
  out.push<f64>(number);
}
