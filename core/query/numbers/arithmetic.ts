// Arithmetic across the four number types. A result has the wider of its operands' types (int, long, double,
// decimal). An int that overflows becomes a long, and a long that overflows becomes a double.
import { fail } from "../../base/errors.ts";
import { Decimal128, double, integer, isInt32, isTruthy, type Numeric, toNumber } from "../../base/values.ts";
import {
  addDecimals,
  divideDecimals,
  moduloDecimals,
  multiplyDecimals,
  subtractDecimals,
  toDecimal128,
} from "./decimal.ts";

interface Operation {
  longs(left: bigint, right: bigint): bigint;
  doubles(left: number, right: number): number;
  decimals(left: Decimal128, right: Decimal128): Decimal128;
}

const ADD: Operation = { longs: (a, b) => a + b, doubles: (a, b) => a + b, decimals: addDecimals };
const SUBTRACT: Operation = { longs: (a, b) => a - b, doubles: (a, b) => a - b, decimals: subtractDecimals };
const MULTIPLY: Operation = { longs: (a, b) => a * b, doubles: (a, b) => a * b, decimals: multiplyDecimals };
const MODULO: Operation = { longs: (a, b) => a % b, doubles: (a, b) => a % b, decimals: moduloDecimals };

/** Returns true if the type is int or long. */
export function isIntegerType(value: unknown): value is number | bigint {
  return typeof value === "bigint" || (typeof value === "number" && isInt32(value));
}

export function fitsLong(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

function calculate(operation: Operation, left: Numeric, right: Numeric): Numeric {
  if (left instanceof Decimal128 || right instanceof Decimal128) {
    return operation.decimals(toDecimal128(left), toDecimal128(right));
  }
  if (isIntegerType(left) && isIntegerType(right)) {
    const result = operation.longs(BigInt(left), BigInt(right));
    const staysInt = typeof left === "number" && typeof right === "number" && isInt32(Number(result));
    if (fitsLong(result)) return staysInt ? Number(result) : result;
  }
  return double(operation.doubles(toNumber(left), toNumber(right)));
}

export function add(left: Numeric, right: Numeric): Numeric {
  if (typeof left !== "number" || typeof right !== "number") return calculate(ADD, left, right);
  return isInt32(left) && isInt32(right) ? integer(left + right) : double(left + right);
}

export function subtract(left: Numeric, right: Numeric): Numeric {
  if (typeof left !== "number" || typeof right !== "number") return calculate(SUBTRACT, left, right);
  return isInt32(left) && isInt32(right) ? integer(left - right) : double(left - right);
}

export function multiply(left: Numeric, right: Numeric): Numeric {
  if (typeof left !== "number" || typeof right !== "number") return calculate(MULTIPLY, left, right);
  const product = left * right;
  if (!isInt32(left) || !isInt32(right)) return double(product);
  return isInt32(product) ? product : calculate(MULTIPLY, left, right);
}

/** Returns a double or a decimal, never an integer type. A zero divisor is an error. */
export function divide(left: Numeric, right: Numeric): Numeric {
  if (!isTruthy(right)) fail("BadValue", "can't $divide by zero");
  if (left instanceof Decimal128 || right instanceof Decimal128) {
    return divideDecimals(toDecimal128(left), toDecimal128(right));
  }
  return double(toNumber(left) / toNumber(right));
}

/** The remainder has the dividend's sign. A zero divisor is an error. */
export function modulo(left: Numeric, right: Numeric): Numeric {
  if (!isTruthy(right)) {
    fail(left instanceof Decimal128 || right instanceof Decimal128 ? 5733415 : 16610, "can't $mod by zero");
  }
  if (typeof left !== "number" || typeof right !== "number") return calculate(MODULO, left, right);
  return isInt32(left) && isInt32(right) ? (left % right) | 0 : double(left % right);
}

export type Integer = number | bigint;
export type BitOperation = (left: Integer, right: Integer) => Integer;

/** JavaScript's bit operators take two numbers or two bigints, so an int beside a long is widened. */
function bitwise(combine: <T extends Integer>(left: T, right: T) => Integer): BitOperation {
  return (left, right) => (typeof left === typeof right ? combine(left, right) : combine(BigInt(left), BigInt(right)));
}

export const bitAnd = bitwise((a, b) => a & b);
export const bitOr = bitwise((a, b) => a | b);
export const bitXor = bitwise((a, b) => a ^ b);
