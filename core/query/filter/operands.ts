// Operands that are numbers or type names, and the operators that work on a number's integer value.
import type { CodeName } from "../../base/error-codes.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  Binary,
  BsonType,
  Decimal128,
  isNumeric,
  type Numeric,
  type TypeName,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { exactInteger, truncatedLong } from "../numbers/rounding.ts";
import type { BitOperator } from "./condition.ts";

const NUMBER_TYPES = [BsonType.double, BsonType.int, BsonType.long, BsonType.decimal];

/** Returns an integer as MongoDB reads one that need not be whole: a double is cut, and a decimal rounded to even. */
export function looseInteger(value: Numeric): number {
  const number = toNumber(value) || 0;
  if (!(value instanceof Decimal128)) return Math.trunc(number);
  return Math.abs(number % 1) === 0.5 ? 2 * Math.round(number / 2) : Math.round(number);
}

export function parseCount(name: string, operand: Value, code: CodeName, below = Number.POSITIVE_INFINITY): number {
  const count = exactInteger(operand);
  if (count !== undefined && count >= 0n && count < below) return Number(count);
  return fail(code, `Failed to parse ${name}. Expected a non-negative integer in range, not ${formatValue(operand)}`);
}

/** Returns the type bytes that a name, a number or an array of them stands for. */
export function parseTypes(operand: Value): number[] {
  return [...new Set((Array.isArray(operand) ? operand : [operand]).flatMap(parseOneType))];
}

function parseOneType(operand: Value): number[] {
  if (operand === "number") return NUMBER_TYPES;
  if (operand === "missing") fail("BadValue", "'missing' is not a legal type name. Use {$exists: false} instead.");
  if (typeof operand === "string") {
    if (!Object.hasOwn(BsonType, operand)) fail("BadValue", `Unknown type name alias: ${operand}`);
    return [BsonType[operand as TypeName]];
  }
  if (!isNumeric(operand)) fail("TypeMismatch", "type must be represented as a number or a string");
  const code = Number(exactInteger(operand));
  if (code === -1) return [BsonType.minKey];
  if (code === BsonType.maxKey || (code >= BsonType.double && code <= BsonType.decimal)) return [code];
  return fail("BadValue", `Invalid numerical type code: ${formatValue(operand)}`);
}

export function parseModulo(operand: Value): { divisor: bigint; remainder: bigint } {
  const malformed = (reason: string): never => fail("BadValue", `malformed mod, ${reason}`);
  if (!Array.isArray(operand)) return malformed("needs to be an array");
  if (operand.length !== 2) malformed(operand.length < 2 ? "not enough elements" : "too many elements");
  const divisor = truncatedLong(operand[0]) ?? malformed("divisor is not a number that fits in 64 bits");
  const remainder = truncatedLong(operand[1]) ?? malformed("remainder is not a number that fits in 64 bits");
  if (divisor === 0n) fail("BadValue", "divisor cannot be 0");
  return { divisor, remainder };
}

export function moduloTest(divisor: bigint, remainder: bigint): (value: Value | undefined) => boolean {
  const [roughDivisor, roughRemainder] = [Number(divisor), Number(remainder)];
  return (value) => {
    if (Number.isSafeInteger(value)) return (value as number) % roughDivisor === roughRemainder;
    const whole = truncatedLong(value);
    return whole !== undefined && whole % divisor === remainder;
  };
}

export function bitTest(operator: BitOperator, positions: readonly number[]): (value: Value | undefined) => boolean {
  const wanted = operator.endsWith("Set");
  const needsAll = operator.startsWith("$bitsAll");
  return (value) => {
    const isSet = bitReader(value);
    if (!isSet) return false;
    const fits = (position: number): boolean => isSet(position) === wanted;
    return needsAll ? positions.every(fits) : positions.some(fits);
  };
}

/** An integer goes on for ever with its sign bit, and binary data with zeros. */
function bitReader(value: Value | undefined): ((position: number) => boolean) | undefined {
  if (value instanceof Binary) {
    const bytes = value.value();
    return (position) => (((bytes[position >>> 3] ?? 0) >> (position & 7)) & 1) === 1;
  }
  const whole = exactInteger(value);
  return whole === undefined ? undefined : (position) => ((whole >> BigInt(Math.min(position, 63))) & 1n) === 1n;
}

export function parseBitPositions(operator: string, operand: Value): number[] {
  if (Array.isArray(operand))
    return operand.map((each) => parseCount(`${operator} position`, each, "BadValue", 2 ** 31));
  if (isNumeric(operand)) parseCount(`${operator} bitmask`, operand, "FailedToParse");
  const isSet = bitReader(operand) ?? fail("BadValue", `${operator} takes an Array, a number, or a BinData`);
  const width = operand instanceof Binary ? operand.length() * 8 : 64;
  const positions: number[] = [];
  for (let position = 0; position < width; position++) if (isSet(position)) positions.push(position);
  return positions;
}
