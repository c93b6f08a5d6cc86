// Decimal128 values and their IEEE 754 arithmetic: correctly rounded, with the exponent that the standard prefers.
// A decimal remembers its trailing zeros (2.50 is not stored as 2.5), which decimal.js does not, so exact work is done
// on the parts and decimal.js serves powers, logarithms and the like.
import type { Decimal } from "decimal.js";
import { readInt32 } from "../../base/decode.ts";
import { lazy } from "../../base/lazy.ts";
import { Decimal128, isInt32, type Numeric, toNumber } from "../../base/values.ts";

/** A finite decimal: `coefficient` × 10^`exponent`. */
export interface DecimalParts {
  readonly negative: boolean;
  readonly coefficient: bigint;
  readonly exponent: number;
}

export const DECIMAL_DIGITS = 34;
const DOUBLE_DIGITS = 15;
const MIN_EXPONENT = -6176;
const MAX_EXPONENT = 6111;
const COEFFICIENT_LIMIT = 10n ** 34n;
/** Past its end there is no number, so a product with one fails every comparison. */
const SMALL_POWERS = Array.from({ length: 16 }, (_, power) => Number(`1e${power}`));

/** Loads decimal.js, set to Decimal128's precision and rounding. */
export const decimalLibrary = lazy((): Decimal.Constructor => {
  const library: Decimal.Constructor = require("decimal.js");
  return library.clone({ precision: DECIMAL_DIGITS, rounding: library.ROUND_HALF_EVEN });
});

export function powerOfTen(exponent: number): bigint {
  return 10n ** BigInt(exponent);
}

export function digitCount(coefficient: bigint): number {
  return coefficient.toString().length;
}

/** Returns undefined for NaN and the infinities. */
export function partsOf(value: Decimal128): DecimalParts | undefined {
  const view = new DataView(value.bytes.buffer, value.bytes.byteOffset, 16);
  const top = view.getUint16(14, true);
  const negative = top >= 0x8000;
  if ((top & 0x7800) === 0x7800) return undefined;
  // A coefficient beyond 34 digits, in either layout, is defined to be zero.
  if ((top & 0x6000) === 0x6000) {
    return { negative, coefficient: 0n, exponent: ((view.getUint32(12, true) >>> 15) & 0x3fff) + MIN_EXPONENT };
  }
  const coefficient = (BigInt.asUintN(49, view.getBigUint64(8, true)) << 64n) | view.getBigUint64(0, true);
  const exponent = ((top & 0x7fff) >>> 1) + MIN_EXPONENT;
  return { negative, coefficient: coefficient < COEFFICIENT_LIMIT ? coefficient : 0n, exponent };
}

/** Returns the coefficient without its last `count` digits, rounded half to even. */
export function dropDigits(coefficient: bigint, count: number): bigint {
  if (count > digitCount(coefficient)) return 0n;
  const unit = powerOfTen(count);
  const kept = coefficient / unit;
  const twiceRest = (coefficient % unit) * 2n;
  return twiceRest > unit || (twiceRest === unit && kept % 2n === 1n) ? kept + 1n : kept;
}

function roundParts(parts: DecimalParts, digits: number): DecimalParts {
  const excess = Math.max(digitCount(parts.coefficient) - digits, MIN_EXPONENT - parts.exponent);
  if (excess <= 0) return parts;
  const coefficient = dropDigits(parts.coefficient, excess);
  // Rounding 99…9 up gains a digit, which a second pass drops.
  return roundParts({ negative: parts.negative, coefficient, exponent: parts.exponent + excess }, digits);
}

/** Returns the nearest Decimal128, keeping the exponent where it can. Too large a value is an infinity. */
export function fromParts(parts: DecimalParts): Decimal128 {
  const fits = parts.coefficient < COEFFICIENT_LIMIT && parts.exponent >= MIN_EXPONENT;
  let { negative, coefficient, exponent } = fits ? parts : roundParts(parts, DECIMAL_DIGITS);
  if (exponent > MAX_EXPONENT) {
    if (coefficient !== 0n) {
      const padding = exponent - MAX_EXPONENT;
      if (digitCount(coefficient) + padding > DECIMAL_DIGITS) return doubleToDecimal(negative ? -Infinity : Infinity);
      coefficient *= powerOfTen(padding);
    }
    exponent = MAX_EXPONENT;
  }
  const bytes = Buffer.allocUnsafe(16);
  const signAndExponent = (negative ? 0x4000 : 0) | (exponent - MIN_EXPONENT);
  bytes.writeBigUInt64LE(BigInt.asUintN(64, coefficient), 0);
  bytes.writeBigUInt64LE((BigInt(signAndExponent) << 49n) | (coefficient >> 64n), 8);
  return new Decimal128(bytes);
}

/** Returns every digit of a finite double. */
function exactParts(value: number): DecimalParts {
  let scaled = Math.abs(value);
  let halvings = 0;
  for (; !Number.isInteger(scaled); scaled *= 2) halvings++;
  const negative = value < 0 || Object.is(value, -0);
  return { negative, coefficient: BigInt(scaled) * 5n ** BigInt(halvings), exponent: 0 - halvings };
}

/** Returns the double to 34 digits: 0.1 is 0.1000000000000000055511151231257827. */
export function doubleToDecimal(value: number): Decimal128 {
  return Number.isFinite(value) ? fromParts(exactParts(value)) : Decimal128.fromString(String(value));
}

/** Returns the same value with exactly `digits` digits, rounded or padded with zeros. Zero stays as it is. */
function withDigits(parts: DecimalParts, digits: number): DecimalParts {
  const padding = digits - digitCount(parts.coefficient);
  if (padding <= 0 || parts.coefficient === 0n) return roundParts(parts, digits);
  const coefficient = parts.coefficient * powerOfTen(padding);
  return { negative: parts.negative, coefficient, exponent: parts.exponent - padding };
}

/** Converts as MongoDB does: integers are exact, and a double has 15 digits, so 2.5 is 2.50000000000000. */
export function toDecimal128(value: Numeric): Decimal128 {
  if (value instanceof Decimal128) return value;
  if (typeof value === "bigint" || (typeof value === "number" && isInt32(value))) {
    return fromParts({ negative: value < 0, coefficient: BigInt(value < 0 ? -value : value), exponent: 0 });
  }
  const number = toNumber(value);
  return Number.isFinite(number) ? fromParts(withDigits(exactParts(number), DOUBLE_DIGITS)) : doubleToDecimal(number);
}

/** Takes the exponent closest to `preferredExponent` that loses no digit. `-Infinity` asks for all 34 digits. */
export function fromDecimalJs(value: Decimal, preferredExponent = 0): Decimal128 {
  if (!value.isFinite()) return doubleToDecimal(value.toNumber());
  const negative = value.isNegative();
  if (value.isZero()) {
    return fromParts({ negative, coefficient: 0n, exponent: Math.max(preferredExponent, MIN_EXPONENT) });
  }
  const [mantissa, power] = value.abs().toExponential().split("e");
  const digits = mantissa.replace(".", "");
  const exponent = Number(power) - digits.length + 1;
  const wanted = Math.min(digits.length + Math.max(exponent - preferredExponent, 0), DECIMAL_DIGITS);
  return fromParts(withDigits({ negative, coefficient: BigInt(digits), exponent }, wanted));
}

/** Returns a double of the same sign that is zero, infinite or NaN when the decimal is, to settle special cases. */
function standIn(value: Decimal128): number {
  const parts = partsOf(value);
  if (!parts) return Number(value.toString());
  return (parts.negative ? -1 : 1) * (parts.coefficient === 0n ? 0 : 1);
}

function scaledTo(parts: DecimalParts, exponent: number): bigint {
  return parts.exponent === exponent ? parts.coefficient : parts.coefficient * powerOfTen(parts.exponent - exponent);
}

function addParts(a: DecimalParts, b: DecimalParts): Decimal128 {
  const exponent = Math.min(a.exponent, b.exponent);
  const total = (a.negative ? -1n : 1n) * scaledTo(a, exponent) + (b.negative ? -1n : 1n) * scaledTo(b, exponent);
  const negative = total < 0n || (a.negative && b.negative);
  return fromParts({ negative, coefficient: negative ? -total : total, exponent });
}

export function addDecimals(left: Decimal128, right: Decimal128): Decimal128 {
  const a = partsOf(left);
  const b = partsOf(right);
  return a && b ? addParts(a, b) : doubleToDecimal(standIn(left) + standIn(right));
}

/** A running total. Sums of prices are common, so it is a plain number of the smallest unit while that is exact. */
export class DecimalSum {
  private coefficient = 0;
  private exponent = 0;
  private large: Decimal128 | undefined = undefined;

  get total(): Decimal128 {
    const { coefficient, exponent } = this;
    return this.large ?? fromParts({ negative: coefficient < 0, coefficient: BigInt(Math.abs(coefficient)), exponent });
  }

  add(value: Decimal128): void {
    if (this.large || !this.addSmall(value.bytes)) this.large = addDecimals(this.total, value);
  }

  private addSmall(bytes: Uint8Array): boolean {
    const top = readInt32(bytes, 12);
    const isSpecial = (top & 0x60000000) === 0x60000000;
    if (isSpecial || (top & 0x1ffff) !== 0 || readInt32(bytes, 8) !== 0) return false;
    const given = ((top >>> 17) & 0x3fff) + MIN_EXPONENT;
    const exponent = Math.min(given, this.exponent);
    const magnitude = (readInt32(bytes, 4) >>> 0) * 2 ** 32 + (readInt32(bytes, 0) >>> 0);
    const addend = (top < 0 ? -magnitude : magnitude) * SMALL_POWERS[given - exponent];
    const before = this.coefficient * SMALL_POWERS[this.exponent - exponent];
    if (!(Math.abs(addend) + Math.abs(before) <= Number.MAX_SAFE_INTEGER)) return false;
    this.coefficient = before + addend;
    this.exponent = exponent;
    return true;
  }
}

export function subtractDecimals(left: Decimal128, right: Decimal128): Decimal128 {
  const a = partsOf(left);
  const b = partsOf(right);
  return a && b ? addParts(a, { ...b, negative: !b.negative }) : doubleToDecimal(standIn(left) - standIn(right));
}

export function multiplyDecimals(left: Decimal128, right: Decimal128): Decimal128 {
  const a = partsOf(left);
  const b = partsOf(right);
  if (!a || !b) return doubleToDecimal(standIn(left) * standIn(right));
  const coefficient = a.coefficient * b.coefficient;
  return fromParts({ negative: a.negative !== b.negative, coefficient, exponent: a.exponent + b.exponent });
}

export function divideDecimals(left: Decimal128, right: Decimal128): Decimal128 {
  const a = partsOf(left);
  const b = partsOf(right);
  if (a && b && b.coefficient !== 0n) return divideParts(a, b);
  const special = standIn(left) / standIn(right);
  if (special !== 0) return doubleToDecimal(special);
  // Dividing by an infinity gives a zero with the least exponent.
  return fromParts({ negative: Object.is(special, -0), coefficient: 0n, exponent: -Number.MAX_SAFE_INTEGER });
}

function divideParts(a: DecimalParts, b: DecimalParts): Decimal128 {
  const negative = a.negative !== b.negative;
  const preferred = a.exponent - b.exponent;
  const shift = DECIMAL_DIGITS + 1 + digitCount(b.coefficient) - digitCount(a.coefficient);
  const dividend = a.coefficient * powerOfTen(shift);
  let coefficient = dividend / b.coefficient;
  let exponent = preferred - shift;
  if (dividend % b.coefficient !== 0n) {
    // A last digit of 1 stands for the remainder, so that rounding does not see a tie.
    return fromParts({ negative, coefficient: coefficient * 10n + 1n, exponent: exponent - 1 });
  }
  for (; exponent < preferred && coefficient % 10n === 0n; exponent++) coefficient /= 10n;
  return fromParts({ negative, coefficient, exponent });
}

/** The remainder has the dividend's sign. */
export function moduloDecimals(left: Decimal128, right: Decimal128): Decimal128 {
  const a = partsOf(left);
  const b = partsOf(right);
  if (!a || !b || b.coefficient === 0n) {
    return Number.isNaN(standIn(left) % standIn(right)) ? doubleToDecimal(Number.NaN) : left;
  }
  const exponent = Math.min(a.exponent, b.exponent);
  return fromParts({ negative: a.negative, coefficient: scaledTo(a, exponent) % scaledTo(b, exponent), exponent });
}
