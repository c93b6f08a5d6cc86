// The accumulators that also work as expressions: on several operands, or on the elements of a single array.
import { type Collator, compareValues } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { isNullish, isNumeric, type Numeric, type Value } from "../../base/values.ts";
import { divide } from "../numbers/arithmetic.ts";
import { percentilesOf, rankedNumber, StandardDeviation, Sum } from "../numbers/statistics.ts";
import { expectString, type Result, wrongOperand } from "./operands.ts";
import {
  compileNamed,
  type Evaluator,
  evaluateAll,
  namedShape,
  type OperandShape,
  type Operator,
  type OperatorTable,
  positional,
} from "./operator.ts";

type Accumulate = (values: Result[], collator: Collator | undefined) => Value;

function elementsOf(value: Result): Result[] {
  return Array.isArray(value) ? value : [value];
}

function accumulating(accumulate: Accumulate): Operator {
  return positional(0, Infinity, (operands, _name, { collator }) => {
    if (operands.length === 1) return (doc) => accumulate(elementsOf(operands[0](doc)), collator);
    return (doc) => accumulate(evaluateAll(operands, doc), collator);
  });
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
  $sum: accumulating(sum),
  $avg: accumulating(average),
  $min: accumulating(extreme(-1)),
  $max: accumulating(extreme(1)),
  $stdDevPop: accumulating(standardDeviation(false)),
  $stdDevSamp: accumulating(standardDeviation(true)),
  $median: percentile,
  $percentile: percentile,
};
