// $convert's ways between numbers, and between numbers and text.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { Decimal128, double, isInt32, isTruthy, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { fitsLong } from "../numbers/arithmetic.ts";
import { fromParts, partsOf, toDecimal128 } from "../numbers/decimal.ts";
import { exactInteger, wholePart } from "../numbers/rounding.ts";

export type NumberType = "int" | "long" | "double" | "decimal";

const PLAIN_INT = /^-?\d{1,9}$/;
const FRACTIONAL = /^([-+]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([-+]?\d+))?$/i;
const NOT_FINITE = /^([-+]?)(?:(inf|infinity)|nan)$/i;
const BASES = new Map([
  [2, { prefix: "0b", digits: /^[01]+$/ }],
  [8, { prefix: "0o", digits: /^[0-7]+$/ }],
  [10, { prefix: "", digits: /^\d+$/ }],
  [16, { prefix: "0x", digits: /^[\da-f]+$/i }],
]);
const SMALLEST_NORMAL = 2 ** -1022;
/** This is more digits than a long has in any base, and more than can affect a decimal's rounding. */
const MAX_DIGITS = 100;

function cannot(value: Value, type: string, reason: string): never {
  return fail("ConversionFailure", `Failed to convert ${formatValue(value)} to ${type} in $convert: ${reason}`);
}

export function isBase(base: number): boolean {
  return BASES.has(base);
}

function toDouble(value: Numeric): Numeric {
  const number = toNumber(value);
  if (value instanceof Decimal128 && partsOf(value)) {
    const isLost = !Number.isFinite(number) || (Math.abs(number) < SMALLEST_NORMAL && isTruthy(value));
    if (isLost) cannot(value, "double", "it is out of range");
  }
  return double(number);
}

export function convertNumber(value: Numeric, type: NumberType): Numeric {
  if (type === "decimal") return toDecimal128(value);
  if (type === "double") return toDouble(value);
  if (type === "int" && typeof value === "number" && Math.abs(value) < 2 ** 31 - 1) return value | 0;
  const whole = wholePart(value, "down") ?? cannot(value, type, "it is not finite");
  if (type === "long" ? !fitsLong(whole) : !isInt32(Number(whole))) cannot(value, type, "it is out of range");
  return type === "long" ? whole : Number(whole);
}

function parseInteger(text: string, type: NumberType, base: number): Numeric {
  if (base === 10 && PLAIN_INT.test(text)) return convertNumber(Number(text) | 0, type);
  const { prefix, digits } = BASES.get(base) ?? cannot(text, type, "the base is unknown");
  const unsigned = text.replace(/^[-+]/, "").replace(/^0+(?=.)/, "");
  if (unsigned.length > MAX_DIGITS || !digits.test(unsigned)) cannot(text, type, "it is not a whole number in range");
  const whole = BigInt(prefix + unsigned) * (text[0] === "-" ? -1n : 1n);
  return fitsLong(whole) ? convertNumber(whole, type) : cannot(text, type, "it is out of range");
}

function parseDecimal([text, sign, whole, fraction = "", power = "0"]: string[]): Decimal128 {
  const digits = (whole + fraction).replace(/^0+/, "");
  const dropped = digits.slice(MAX_DIGITS);
  const kept = digits.slice(0, MAX_DIGITS) + (dropped && (/[1-9]/.test(dropped) ? "1" : "0"));
  const exponent = Math.max(-1e5, Math.min(1e5, Number(power) - fraction.length + digits.length - kept.length));
  const result = fromParts({ negative: sign === "-", coefficient: BigInt(kept), exponent });
  return partsOf(result) && isTruthy(result) === (digits !== "")
    ? result
    : cannot(text, "decimal", "it is out of range");
}

export function parseNumber(text: string, type: NumberType, base?: number): Numeric {
  if (base !== undefined || type === "int" || type === "long") return parseInteger(text, type, base ?? 10);
  const special = NOT_FINITE.exec(text);
  if (special) return convertNumber(special[2] ? Number(`${special[1]}Infinity`) : Number.NaN, type);
  const parts = FRACTIONAL.exec(text) ?? cannot(text, type, "it is not a number");
  if (type === "decimal") return parseDecimal(parts);
  const number = Number(text);
  const isLost = number === 0 && /[1-9]/.test(`${parts[2]}${parts[3]}`);
  return Number.isFinite(number) && !isLost ? double(number) : cannot(text, type, "it is out of range");
}

export function formatInBase(value: Numeric, base: number): string {
  const whole = exactInteger(value) ?? cannot(value, "string", "only whole numbers can be written in a base");
  return whole.toString(base).toUpperCase();
}
