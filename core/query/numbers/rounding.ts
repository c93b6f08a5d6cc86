// Rounding to a decimal place, exactly, for each of the number types.

import { compareNumbers } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { Decimal128, double, integer, isNumeric, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { fitsLong, isIntegerType } from "./arithmetic.ts";
import {
  DECIMAL_DIGITS,
  type DecimalParts,
  digitCount,
  doubleToDecimal,
  dropDigits,
  fromParts,
  partsOf,
  powerOfTen,
  toDecimal128,
} from "./decimal.ts";

/** "down" is toward zero; "even" is to the nearest, with ties to even. */
export type Rounding = "down" | "even" | "floor" | "ceiling";

function rescale({ negative, coefficient, exponent }: DecimalParts, wanted: number, rounding: Rounding): DecimalParts {
  if (exponent >= wanted)
    return { negative, coefficient: coefficient * powerOfTen(exponent - wanted), exponent: wanted };
  if (rounding === "even")
    return { negative, coefficient: dropDigits(coefficient, wanted - exponent), exponent: wanted };
  const unit = powerOfTen(wanted - exponent);
  const goesOutward = rounding === (negative ? "floor" : "ceiling") && coefficient % unit !== 0n;
  return { negative, coefficient: coefficient / unit + (goesOutward ? 1n : 0n), exponent: wanted };
}

function exactParts(value: Numeric): DecimalParts | undefined {
  const isDouble = !(value instanceof Decimal128) && !isIntegerType(value);
  return partsOf(isDouble ? doubleToDecimal(toNumber(value)) : toDecimal128(value));
}

function toBigInt({ negative, coefficient, exponent }: DecimalParts): bigint {
  return (negative ? -coefficient : coefficient) * powerOfTen(exponent);
}

/** Returns undefined for NaN and the infinities. */
export function wholePart(value: Numeric, rounding: Rounding): bigint | undefined {
  if (typeof value === "bigint") return value;
  if (rounding === "down" && !(value instanceof Decimal128)) {
    return Number.isFinite(toNumber(value)) ? BigInt(Math.trunc(toNumber(value))) : undefined;
  }
  const parts = exactParts(value);
  return parts && toBigInt(rescale(parts, 0, rounding));
}

/** Returns a number without its fraction, if that fits 64 bits. */
export function truncatedLong(value: Value | undefined): bigint | undefined {
  const whole = isNumeric(value) && Math.abs(toNumber(value)) <= 2 ** 63 ? wholePart(value, "down") : undefined;
  return whole !== undefined && fitsLong(whole) ? whole : undefined;
}

/** Returns the value of a number of any type that is whole and fits 64 bits. */
export function exactInteger(value: Value | undefined): bigint | undefined {
  const whole = truncatedLong(value);
  return whole !== undefined && compareNumbers(whole, value as Numeric) === 0 ? whole : undefined;
}

const TO_WHOLE: Record<Rounding, (value: number) => number> = {
  down: Math.trunc,
  floor: Math.floor,
  ceiling: Math.ceil,
  even: (value) => (Math.abs(value % 1) === 0.5 ? 2 * Math.round(value / 2) : Math.round(value)),
};

/** Returns undefined when scaling's own error, or a tie, could change the answer. */
function roundDoubleQuickly(value: number, places: number, rounding: Rounding): number | undefined {
  if (places === 0) return TO_WHOLE[rounding](value);
  if (places < 0 || places > 15) return undefined;
  const scale = 10 ** places;
  const scaled = value * scale;
  const fraction = Math.abs(scaled % 1);
  const margin = rounding === "even" ? Math.abs(fraction - 0.5) : Math.min(fraction, 1 - fraction);
  return Math.abs(scaled) < 1e12 && margin > 1e-3 ? TO_WHOLE[rounding](scaled) / scale : undefined;
}

/** Keeps the type, but an int may become a long. Negative `places` round to tens, hundreds and so on. */
export function roundNumber(value: Numeric, places: number, rounding: Rounding): Numeric {
  if (isIntegerType(value)) {
    if (places >= 0) return value;
    const whole = toBigInt(rescale(exactParts(value) as DecimalParts, -places, rounding));
    if (!fitsLong(whole)) fail(51080, `Rounding ${value} to ${places} places overflows a long`);
    return typeof value === "bigint" ? whole : integer(Number(whole));
  }
  const isDecimal = value instanceof Decimal128;
  const quick = isDecimal ? undefined : roundDoubleQuickly(toNumber(value), places, rounding);
  if (quick !== undefined) return double(quick);
  const parts = exactParts(value as Numeric);
  if (!parts) return value;
  const rounded = rescale(parts, 0 - places, rounding);
  if (isDecimal) return fromParts(rounded);
  return digitCount(rounded.coefficient) > DECIMAL_DIGITS ? value : double(toNumber(fromParts(rounded)));
}
