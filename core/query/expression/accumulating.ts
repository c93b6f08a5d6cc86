// The accumulators that also work as expressions: on several operands, or on the elements of a single array.
import { AccumulatorKind } from "../../../asm/shared.ts";
import { type Collator, compareValues } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { isInt32, isNullish, isNumeric, type Numeric, type Value } from "../../base/values.ts";
import { divide } from "../numbers/arithmetic.ts";
import { percentilesOf, rankedNumber, StandardDeviation, Sum } from "../numbers/statistics.ts";
import { expectString, type Result, wrongOperand } from "./operands.ts";
import {
  compileNamed,
  type Evaluator,
  namedShape,
  type OperandShape,
  type Operator,
  type OperatorTable,
  variadic,
} from "./operator.ts";

type Accumulate = (values: Result[], collator: Collator | undefined) => Value;

function elementsOf(value: Result): Result[] {
  return Array.isArray(value) ? value : [value];
}

function accumulating(accumulate: Accumulate): Operator {
  return variadic(0, Infinity, (values, _name, { collator }) =>
    accumulate(values.length === 1 ? elementsOf(values[0]) : values, collator),
  );
}

function onElements(variant: AccumulatorKind): Operator["lower"] {
  return (operands) => ({
    operator: "accumulate",
    variant,
    operands: operands.length === 1 ? operands : [{ operator: "array", operands }],
  });
}

/** Returns undefined unless the values and their total are all ints. */
function sumOfInts(values: Result[]): number | undefined {
  let total = 0;
  for (const value of values) {
    if (typeof value !== "number" || !isInt32(value) || !isInt32(total + value)) return undefined;
    total += value;
  }
  return total;
}

function sum(values: Result[]): Numeric {
  const ofInts = sumOfInts(values);
  if (ofInts !== undefined) return ofInts;
  const total = new Sum();
  for (const value of values) if (isNumeric(value)) total.add(value);
  return total.result();
}

function average(values: Result[]): Value {
  const numbers = values.filter(isNumeric);
  return numbers.length === 0 ? null : divide(sum(numbers), numbers.length);
}

function extreme(direction: number): Accumulate {
  return (values, collator) => {
    let best: Value = null;
    for (const value of values) {
      if (!isNullish(value) && (best === null || direction * compareValues(value, best, collator) > 0)) best = value;
    }
    return best;
  };
}

function standardDeviation(isSample: boolean): Accumulate {
  return (values) => {
    const deviation = new StandardDeviation(isSample);
    for (const value of values) deviation.add(value);
    return deviation.result();
  };
}

/** Parses the operand of `$percentile`, or of `$median`, which has no fractions. */
export const percentileShape: OperandShape = (operand, name, parse) => {
  const required = name === "$median" ? ["input", "method"] : ["input", "method", "p"];
  const call = namedShape({ required, options: ["method"], code: 40414 })(operand, name, parse);
  const method = expectString(call.options?.get("method"), "TypeMismatch", `${name}'s 'method'`);
  return method === "approximate"
    ? call
    : fail("BadValue", `Only 'approximate' can be used as the 'method' of ${name}`);
};

export function readFractions(p: Evaluator | undefined): number[] | undefined {
  if (!p) return undefined;
  const { value } = p.constant ?? fail(7750300, "$percentile's 'p' must be a constant");
  const fractions = Array.isArray(value) ? value.map(rankedNumber) : [];
  if (fractions.length > 0 && fractions.every((each) => each >= 0 && each <= 1)) return fractions;
  return wrongOperand(7750301, "$percentile's 'p'", "an array of numbers from 0 to 1", value);
}

const percentile: Operator = {
  parse: percentileShape,
  compile(call, compiler) {
    const { input, p } = compileNamed(call, compiler);
    const fractions = readFractions(p);
    return (doc) => {
      const numbers = elementsOf(input(doc))
        .map(rankedNumber)
        .filter((number) => !Number.isNaN(number));
      return percentilesOf(numbers, fractions);
    };
  },
  defersErrors: true,
};

export const ACCUMULATING_OPERATORS: OperatorTable = {
  $sum: { ...accumulating(sum), lower: onElements(AccumulatorKind.sum) },
  $avg: { ...accumulating(average), lower: onElements(AccumulatorKind.average) },
  $min: { ...accumulating(extreme(-1)), lower: onElements(AccumulatorKind.min) },
  $max: { ...accumulating(extreme(1)), lower: onElements(AccumulatorKind.max) },
  $stdDevPop: accumulating(standardDeviation(false)),
  $stdDevSamp: accumulating(standardDeviation(true)),
  $median: percentile,
  $percentile: percentile,
};
