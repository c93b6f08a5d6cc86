// IEEE 754 decimal arithmetic: correctly rounded, with the exponent that the standard prefers.
import type { Decimal128 } from "../../base/values.ts";
import {
  DECIMAL_DIGITS,
  type DecimalParts,
  digitCount,
  doubleToDecimal,
  fromParts,
  partsOf,
  powerOfTen,
} from "./decimal.ts";

/** A double with the same sign that is zero, infinite or NaN when the decimal is, which settles the special cases. */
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
