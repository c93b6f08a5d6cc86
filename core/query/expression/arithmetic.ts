// The arithmetic, rounding and bitwise operators.

import { fail } from "../../base/errors.ts";
import {
  DateTime,
  Decimal128,
  double,
  integer,
  isInt32,
  isNullish,
  isNumeric,
  type Numeric,
  toNumber,
  typeName,
} from "../../base/values.ts";
import {
  add,
  type BitOperation,
  bitAnd,
  bitOr,
  bitXor,
  divide,
  fitsLong,
  isIntegerType,
  modulo,
  multiply,
  subtract,
} from "../numbers/arithmetic.ts";
import { doubleToDecimal, partsOf } from "../numbers/decimal.ts";
import { type Rounding, roundNumber, wholePart } from "../numbers/rounding.ts";
import { areNumbers, type Coder, type Source } from "./generated/coder.ts";
import { type Code, expectInteger, type Result, wrongOperand } from "./operands.ts";
import {
  binary,
  inEngine,
  inTurn,
  type Operator,
  type OperatorTable,
  positional,
  unaryOrNull,
  untilNull,
} from "./operator.ts";

export function expectNumber(value: Result, code: Code, name: string): Numeric {
  return isNumeric(value) ? value : fail(code, `${name} only supports numeric types, not ${typeName(value)}`);
}

/** Returns an operator on one number, whose result is null for null. */
export function numeric(apply: (value: Numeric, name: string) => Numeric): Operator {
  return unaryOrNull((value, name) => apply(expectNumber(value, 28765, name), name));
}

function isInt(value: Result): boolean {
  return typeof value === "number" && isInt32(value);
}

/** A running total of ints may pass through the longs and come back. */
function narrowed(total: Numeric, operands: Result[]): Numeric {
  return typeof total === "bigint" && isInt32(Number(total)) && operands.every(isInt) ? Number(total) : total;
}

/** Doubles round half away from zero, and decimals half to even. */
function wholeMilliseconds(amount: Numeric): bigint | undefined {
  if (typeof amount === "bigint" || amount instanceof Decimal128) return wholePart(amount, "even");
  const ms = toNumber(amount);
  return Number.isFinite(ms) ? BigInt(Math.sign(ms) * Math.round(Math.abs(ms))) : undefined;
}

function shiftDate(date: DateTime, amount: Numeric, sign: 1 | -1, name: string): DateTime {
  if (typeof amount === "number" && isInt32(amount) && Math.abs(date.ms) < 2 ** 52) {
    return new DateTime(date.ms + sign * amount);
  }
  const ms = wholeMilliseconds(amount);
  const shifted = ms !== undefined && fitsLong(ms) ? date.exactMs + BigInt(sign) * ms : undefined;
  return shifted !== undefined && fitsLong(shifted)
    ? new DateTime(shifted)
    : fail("Overflow", `date overflow in ${name}`);
}

function addAll(values: Result[]): Result {
  let total: Numeric = 0;
  let date: DateTime | undefined;
  for (const value of values) {
    if (isNullish(value)) return null;
    if (value instanceof DateTime) {
      if (date) fail(16612, "only one date allowed in an $add expression");
      date = shiftDate(value, total, 1, "$add");
    } else if (!isNumeric(value)) {
      fail("TypeMismatch", `$add only supports numeric or date types, not ${typeName(value)}`);
    } else if (date) {
      date = shiftDate(date, value, 1, "$add");
    } else {
      total = add(total, value);
    }
  }
  return date ?? narrowed(total, values);
}

function multiplyAll(values: Result[]): Result {
  let product: Numeric = 1;
  for (const value of values) {
    if (isNullish(value)) return null;
    product = multiply(product, expectNumber(value, "TypeMismatch", "$multiply"));
  }
  // MongoDB's double product runs beside the whole one, so a zero has the sign of all the factors.
  if (values.length > 2 && !isIntegerType(product) && !(product instanceof Decimal128) && toNumber(product) === 0) {
    return double(values.reduce<number>((zero, value) => zero * toNumber(value as Numeric), 0));
  }
  return narrowed(product, values);
}

type Sign = "+" | "-" | "*";

/** Spells out the two cases in which the result's type is plain: a fraction, and an int that comes of ints other than 0. */
function generatePair(
  coder: Coder,
  sign: Sign,
  [left, right]: Source[],
  general: (left: Result, right: Result) => Result,
): Source {
  const result = coder.variable(`${areNumbers(left, right)} ? ${left} ${sign} ${right} : 0`);
  const areInts = [result, left, right].map((value) => `${value} !== 0 && (${value} | 0) === ${value}`).join(" && ");
  return `Math.floor(${result}) < ${result} || ${areInts} ? ${result} : ${coder.call(general, left, right)}`;
}

/** Returns `$add` or `$multiply`, with a fast path for two plain numbers that builds no list. */
function chain(
  sign: Sign,
  pair: (left: number, right: number) => Numeric,
  all: (values: Result[]) => Result,
): Operator {
  const both = (left: Result, right: Result): Result =>
    typeof left === "number" && typeof right === "number" && left !== 0 ? pair(left, right) : all([left, right]);
  const operator = positional(0, Infinity, (operands) => {
    if (operands.length !== 2) return inTurn(operands, all);
    const [first, second] = operands;
    return (doc) => {
      const left = first(doc);
      if (left === null || left === undefined) return null;
      // It throws if the first is of the wrong type, before the second can.
      if (typeof left !== "number") all([left]);
      return both(left, second(doc));
    };
  });
  return {
    ...operator,
    generate(call, coder) {
      const operands = coder.operands(call);
      if (operands.length === 2) return generatePair(coder, sign, operands, both);
      return coder.call(all, `[${operands.join(", ")}]`);
    },
  };
}

function subtractValues(left: Result, right: Result): Result {
  if (isNumeric(left) && isNumeric(right)) return subtract(left, right);
  if (isNullish(left) || isNullish(right)) return null;
  if (left instanceof DateTime && right instanceof DateTime) {
    const isExact = Math.abs(left.ms) + Math.abs(right.ms) <= Number.MAX_SAFE_INTEGER;
    return isExact ? BigInt(left.ms - right.ms) : BigInt.asIntN(64, left.exactMs - right.exactMs);
  }
  if (left instanceof DateTime && isNumeric(right)) return shiftDate(left, right, -1, "$subtract");
  return fail("TypeMismatch", `can't $subtract ${typeName(right)} from ${typeName(left)}`);
}

/** Returns an operator on two numbers, whose result is null if either is null. */
export function numericPair(code: Code, apply: (left: Numeric, right: Numeric) => Numeric): Operator {
  return binary((left, right, name) => {
    if (isNumeric(left) && isNumeric(right)) return apply(left, right);
    if (isNullish(left) || isNullish(right)) return null;
    return fail(code, `${name} only supports numeric types, not ${typeName(left)} and ${typeName(right)}`);
  });
}

function absolute(value: Numeric): Numeric {
  if (value instanceof Decimal128) {
    const bytes = Buffer.from(value.bytes);
    bytes[15] &= 0x7f;
    return new Decimal128(bytes);
  }
  if (typeof value !== "bigint") return (isIntegerType(value) ? integer : double)(Math.abs(toNumber(value)));
  if (value >= 0n) return value;
  return fitsLong(-value) ? -value : fail(28680, "can't take $abs of the smallest long");
}

/** MongoDB gives NaN for a decimal that cannot be written out as 34 whole digits. */
function toWhole(rounding: Rounding): Operator {
  return numeric((value) => {
    const whole = roundNumber(value, 0, rounding);
    return whole instanceof Decimal128 && partsOf(whole)?.exponent !== 0 ? doubleToDecimal(Number.NaN) : whole;
  });
}

/** The engine rounds only to zero places. */
function toWholeInEngine(operator: "nearest" | "trunc"): Operator["lower"] {
  return ([number], _, { args: [, places] }) =>
    !places || (places.kind === "constant" && places.value === 0) ? { operator, operands: [number] } : undefined;
}

function toPlaces(rounding: Rounding): Operator {
  return untilNull(1, 2, (values, name) => {
    const [value, place] = values;
    if (isNullish(value)) return null;
    const number = expectNumber(value, 51081, name);
    if (values.length === 1) return roundNumber(number, 0, rounding);
    if (isNullish(place)) return null;
    const subject = `${name}'s place`;
    const places = expectInteger(place, 51082, subject);
    if (places < -20 || places > 100) wrongOperand(51083, subject, "from -20 to 100", place);
    return roundNumber(number, places, rounding);
  });
}

function expectBits(value: Result, name: string): number | bigint {
  if (isIntegerType(value)) return value;
  const code = name === "$bitNot" && !isNumeric(value) ? 28765 : "TypeMismatch";
  return fail(code, `${name} only supports int and long operands, not ${typeName(value)}`);
}

function combining(identity: number, combine: BitOperation): Operator {
  return untilNull(0, Infinity, (values, name) => {
    let result: number | bigint = identity;
    for (const value of values) {
      if (isNullish(value)) return null;
      result = combine(result, expectBits(value, name));
    }
    return result;
  });
}

export const ARITHMETIC_OPERATORS: OperatorTable = {
  $add: { ...chain("+", add, addAll), lower: inEngine("add", 2) },
  $multiply: { ...chain("*", multiply, multiplyAll), lower: inEngine("multiply", 2) },
  $subtract: {
    ...binary(subtractValues),
    generate: (call, coder) => generatePair(coder, "-", coder.operands(call), subtractValues),
    lower: inEngine("subtract"),
  },
  $divide: { ...numericPair("TypeMismatch", divide), lower: inEngine("divide") },
  $mod: { ...numericPair(16611, modulo), lower: inEngine("mod") },
  $abs: { ...numeric(absolute), lower: inEngine("abs") },
  $ceil: { ...toWhole("ceiling"), lower: inEngine("ceil") },
  $floor: { ...toWhole("floor"), lower: inEngine("floor") },
  $round: { ...toPlaces("even"), lower: toWholeInEngine("nearest") },
  $trunc: { ...toPlaces("down"), lower: toWholeInEngine("trunc") },
  $bitAnd: combining(-1, bitAnd),
  $bitOr: combining(0, bitOr),
  $bitXor: combining(0, bitXor),
  $bitNot: unaryOrNull((value, name) => ~expectBits(value, name)),
};
