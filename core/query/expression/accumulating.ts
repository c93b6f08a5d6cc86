// The accumulators that also work as expressions: on several operands, or on the elements of a single array.
import { type Collator, compareValues } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { double, isNullish, isNumeric, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { divide } from "../numbers/arithmetic.ts";
import { Sum } from "../numbers/sum.ts";
import {
  compileList,
  expectString,
  type Operator,
  type OperatorTable,
  type Result,
  readNamed,
  wrongOperand,
} from "./operands.ts";

type Accumulate = (values: Result[], collator: Collator | undefined) => Value;

function elementsOf(value: Result): Result[] {
  return Array.isArray(value) ? value : [value];
}

function accumulating(accumulate: Accumulate): Operator {
  return (operand, scope, name) => {
    const operands = compileList(operand, scope, name);
    const { collator } = scope;
    if (operands.length === 1) return (doc) => accumulate(elementsOf(operands[0](doc)), collator);
    return (doc) =>
      accumulate(
        operands.map((input) => input(doc)),
        collator,
      );
  };
}

function sum(values: Result[]): Numeric {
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

/** Welford's method. A sample has one degree of freedom fewer than a population. */
function standardDeviation(lostDegrees: number): Accumulate {
  return (values) => {
    let count = 0;
    let mean = 0;
    let squares = 0;
    for (const number of values.filter(isNumeric).map(toNumber)) {
      const delta = number - mean;
      mean += delta / ++count;
      squares += delta * (number - mean);
    }
    return count > lostDegrees ? double(Math.sqrt(squares / (count - lostDegrees))) : null;
  };
}

function readFractions(value: Result): number[] {
  const fractions = Array.isArray(value) ? value.map((item) => (isNumeric(item) ? toNumber(item) : Number.NaN)) : [];
  if (fractions.length > 0 && fractions.every((fraction) => fraction >= 0 && fraction <= 1)) return fractions;
  return wrongOperand(7750301, "$percentile's 'p'", "a constant array of numbers from 0 to 1", value);
}

const percentile: Operator = (operand, scope, name) => {
  const isMedian = name === "$median";
  const required = isMedian ? (["input", "method"] as const) : (["input", "method", "p"] as const);
  const spec = readNamed(operand, name, { required, code: 40414 });
  if (expectString(spec.method, "TypeMismatch", `${name}'s 'method'`) !== "approximate")
    fail("BadValue", `Only 'approximate' can be used as the 'method' of ${name}`);
  const fractions = isMedian ? [0.5] : readFractions(scope.compile(spec.p).constant?.value);
  const input = scope.compile(spec.input);
  return (doc) => {
    const numbers = elementsOf(input(doc)).filter(isNumeric).map(toNumber);
    const sorted = Float64Array.from(numbers.filter((number) => !Number.isNaN(number))).sort();
    const picks = fractions.map((fraction) =>
      sorted.length === 0 ? null : double(sorted[Math.max(0, Math.ceil(fraction * sorted.length) - 1)]),
    );
    return isMedian ? picks[0] : picks;
  };
};

export const ACCUMULATING_OPERATORS: OperatorTable = {
  $sum: accumulating(sum),
  $avg: accumulating(average),
  $min: accumulating(extreme(-1)),
  $max: accumulating(extreme(1)),
  $stdDevPop: accumulating(standardDeviation(0)),
  $stdDevSamp: accumulating(standardDeviation(1)),
  $median: percentile,
  $percentile: percentile,
};
