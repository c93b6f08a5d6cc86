// Window functions that depend on a document's place in its partition, and take no window.

import { compareValues, valuesEqual } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import {
  DateTime,
  Decimal128,
  double,
  integer,
  isNullish,
  isNumeric,
  type Numeric,
  toNumber,
  type Value,
} from "../../../base/values.ts";
import { compileArguments, namedInput, requireEmptyOperand } from "../../accumulator/accumulator.ts";
import { namedShape, type OperandShape, singleShape } from "../../expression/operator.ts";
import { inputOf, mapInput } from "../../expression/row-inputs.ts";
import { callOf, type OperatorCall } from "../../expression/tree.ts";
import { add, divide, multiply, subtract } from "../../numbers/arithmetic.ts";
import { toDecimal128 } from "../../numbers/decimal.ts";
import { finish, type Sliced, shouldPause } from "../../slicing.ts";
import { wholeNumber } from "../options.ts";
import { sortFieldReader } from "./bounds.ts";
import type { OverPartition, WindowFunction, WindowTable } from "./function.ts";
import type { WindowContext } from "./partition.ts";

/** `nextRank` gives the rank of a document that does not tie with the one before it. */
function ranking(allowsTies: boolean, nextRank: (rank: number, position: number) => number): WindowFunction {
  const parse: OperandShape = (operand, name) => {
    requireEmptyOperand(operand, name, 5371603);
    return callOf(name, []);
  };
  const compile = ({ operator }: OperatorCall, { sort, collator, readers }: WindowContext): OverPartition => {
    if (sort?.fields.length !== 1) fail(5371602, `${operator} requires a sortBy of exactly one field`);
    const read = readers.ahead(mapInput(sort.input, (values) => (values as Value[])[0]));
    return (partition) => {
      let rank = 0;
      let previous: Value | undefined;
      return (position) => {
        const value = read(partition, position);
        if (position === 0 || !allowsTies || !valuesEqual(value, previous, collator)) rank = nextRank(rank, position);
        previous = value;
        return rank;
      };
    };
  };
  return { parse, compile, refusesWindow: 5371601 };
}

function compileShift(call: OperatorCall, context: WindowContext): OverPartition {
  const by = call.options?.get("by");
  const offset = wholeNumber(by) ?? fail(9, `$shift's 'by' must be an integer, but is ${formatValue(by)}`);
  const { default: fallback } = compileArguments(call, context);
  const { value: outside } = fallback
    ? (fallback.constant ?? fail(9, "$shift's 'default' must be a constant"))
    : { value: null };
  if (!context.sort) fail("FailedToParse", "$shift requires a sortBy");
  const input = namedInput(call, "output");
  // An expression must not fail for a row at the end of its partition, which no row is shifted from.
  const output = input.operands[0].kind === "path" ? context.readers.ahead(input) : context.readers.onDemand(input);
  return (partition) => (position) => {
    const other = position + offset;
    const value = other >= 0 && other < partition.count ? output(partition, other) : undefined;
    return value === undefined ? outside : value;
  };
}

function compileLocf(call: OperatorCall, context: WindowContext): OverPartition {
  const read = context.readers.ahead(inputOf(call.args[0]));
  return (partition) => {
    let last: Value = null;
    return (position) => {
      const value = read(partition, position);
      if (!isNullish(value)) last = value;
      return last;
    };
  };
}

export type Coordinate = Numeric | DateTime;

export function coordinateOf(value: Value | undefined): Coordinate | undefined {
  return value instanceof DateTime || isNumeric(value) ? value : undefined;
}

/** Returns `to` less `from`, where a date counts as its milliseconds. Most dates need no bigint for that. */
export function distance(from: Coordinate, to: Coordinate): Numeric {
  if (from instanceof DateTime && to instanceof DateTime && Math.abs(from.ms) + Math.abs(to.ms) < 2 ** 53) {
    return integer(to.ms - from.ms);
  }
  return subtract(to instanceof DateTime ? to.exactMs : to, from instanceof DateTime ? from.exactMs : from);
}

function* interpolate(xs: Coordinate[], values: (Value | undefined)[]): Sliced<Value[]> {
  const filled: Value[] = values.map(() => null);
  let known = -1;
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    if (shouldPause()) yield;
    if (at > 0 && compareValues(xs[at], xs[at - 1]) === 0) fail(6050106, "$linearFill's sortBy values must not repeat");
    if (isNullish(value)) continue;
    if (!isNumeric(value)) fail("TypeMismatch", `$linearFill fills numbers, but found ${formatValue(value)}`);
    filled[at] = value;
    for (let gap = known + 1; known >= 0 && gap < at; gap++) {
      const start = filled[known] as Numeric;
      const slope = divide(subtract(value, start), distance(xs[known], xs[at]));
      filled[gap] = add(multiply(slope, distance(xs[known], xs[gap])), start);
      if (shouldPause()) yield;
    }
    known = at;
  }
  return filled;
}

function compileLinearFill(call: OperatorCall, context: WindowContext): OverPartition {
  const readX = sortFieldReader(context, "$linearFill", 605001);
  const read = context.readers.ahead(inputOf(call.args[0]));
  return (partition) => {
    const isDate = readX(partition, 0) instanceof DateTime;
    const xs = partition.map((_, position) => {
      const point = readX(partition, position);
      const x = point instanceof DateTime === isDate ? coordinateOf(point) : undefined;
      return x ?? fail("TypeMismatch", `$linearFill sorts by numbers or by dates, but found ${formatValue(point)}`);
    });
    const values = partition.map(read);
    const filled = finish(() => interpolate(xs, values));
    return (position) => filled[position];
  };
}

function readAlpha(count: Value | undefined, alpha: Value | undefined): Decimal128 {
  if ((count === undefined) === (alpha === undefined)) fail(9, "$expMovingAvg needs exactly one of 'N' and 'alpha'");
  if (alpha !== undefined) {
    if (isNumeric(alpha) && toNumber(alpha) > 0 && toNumber(alpha) < 1) return toDecimal128(alpha);
    fail("FailedToParse", `$expMovingAvg's 'alpha' must lie between 0 and 1, but is ${formatValue(alpha)}`);
  }
  const whole = wholeNumber(count) ?? 0;
  if (whole < 1) fail("FailedToParse", `$expMovingAvg's 'N' must be a positive integer, but is ${formatValue(count)}`);
  return divide(toDecimal128(2), BigInt(whole) + 1n) as Decimal128;
}

function compileExpMovingAvg(call: OperatorCall, context: WindowContext): OverPartition {
  const exactAlpha = readAlpha(call.options?.get("N"), call.options?.get("alpha"));
  if (!context.sort) fail("FailedToParse", "$expMovingAvg requires a sortBy");
  const read = context.readers.ahead(namedInput(call, "input"));
  const roughAlpha = toNumber(exactAlpha);
  return (partition) => {
    let average: Numeric | null = null;
    return (position) => {
      const value = read(partition, position);
      if (!isNumeric(value)) return average;
      const isDecimal = value instanceof Decimal128 || average instanceof Decimal128;
      const alpha = isDecimal ? exactAlpha : roughAlpha;
      if (average === null) average = isDecimal ? value : double(toNumber(value));
      else average = add(multiply(value, alpha), multiply(average, subtract(1, alpha)));
      return average;
    };
  };
}

const shiftShape = namedShape({ required: ["output", "by"], optional: ["default"], options: ["by"], code: 9 });
const averageShape = namedShape({ required: ["input"], optional: ["N", "alpha"], options: ["N", "alpha"], code: 9 });

export const POSITIONAL_FUNCTIONS: WindowTable = {
  $rank: ranking(true, (_, position) => position + 1),
  $denseRank: ranking(true, (rank) => rank + 1),
  $documentNumber: ranking(false, (rank) => rank + 1),
  $shift: { parse: shiftShape, compile: compileShift, refusesWindow: 9 },
  $locf: { parse: singleShape, compile: compileLocf, refusesWindow: 9 },
  $linearFill: { parse: singleShape, compile: compileLinearFill, refusesWindow: 9 },
  $expMovingAvg: { parse: averageShape, compile: compileExpMovingAvg, refusesWindow: 9 },
};
