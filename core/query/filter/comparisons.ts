// The tests of one value that `$eq`, `$lt` and their kin, `$in` and `$regex` make.

import { type Collator, compareValues, typeRank } from "../../base/compare.ts";
import { lazy } from "../../base/lazy.ts";
import { BSONSymbol, isNotANumber, MaxKey, MinKey, Regex, type Value } from "../../base/values.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import { compilePattern } from "../pattern/pattern.ts";
import { allPassing } from "../slicing.ts";
import type { ComparisonOperator } from "./condition.ts";

type ValueTest = (value: Value | undefined) => boolean;

const ACCEPTS_ORDER: Record<ComparisonOperator, (order: number) => boolean> = {
  $eq: (order) => order === 0,
  $lt: (order) => order < 0,
  $lte: (order) => order <= 0,
  $gt: (order) => order > 0,
  $gte: (order) => order >= 0,
};

const NUMBER_TESTS: Record<ComparisonOperator, (operand: number, otherwise: ValueTest) => ValueTest> = {
  $eq: (operand, otherwise) => (value) => (typeof value === "number" ? value === operand : otherwise(value)),
  $lt: (operand, otherwise) => (value) => (typeof value === "number" ? value < operand : otherwise(value)),
  $lte: (operand, otherwise) => (value) => (typeof value === "number" ? value <= operand : otherwise(value)),
  $gt: (operand, otherwise) => (value) => (typeof value === "number" ? value > operand : otherwise(value)),
  $gte: (operand, otherwise) => (value) => (typeof value === "number" ? value >= operand : otherwise(value)),
};

export function comparisonTest(
  operator: ComparisonOperator,
  operand: Value,
  collator: Collator | undefined,
): ValueTest {
  const accepts = ACCEPTS_ORDER[operator];
  // Null and NaN are neither above nor below anything.
  if (operand === null) return accepts(0) ? (value) => value === null || value === undefined : () => false;
  if (isNotANumber(operand)) return accepts(0) ? isNotANumber : () => false;
  if (operand instanceof MinKey || operand instanceof MaxKey) return (value) => accepts(compareValues(value, operand));
  const rank = typeRank(operand);
  const general: ValueTest = (value) =>
    typeRank(value) === rank && accepts(compareValues(value, operand, collator)) && !isNotANumber(value);
  if (typeof operand === "number") return NUMBER_TESTS[operator](operand, general);
  if (typeof operand === "string" && operator === "$eq" && !collator) {
    return (value) => (typeof value === "string" ? value === operand : general(value));
  }
  return general;
}

export function membershipTest(
  values: readonly Value[],
  patterns: readonly Regex[],
  collator: Collator | undefined,
): ValueTest {
  const isListed = listTest(values, collator);
  if (patterns.length === 0) return isListed;
  const tests = patterns.map(regexTest);
  return (value) => isListed(value) || !allPassing(tests, (test) => !test(value));
}

function listTest(values: readonly Value[], collator: Collator | undefined): ValueTest {
  const members = lazy(() => ValueIndex.of(values, collator));
  return (value) => members().find(value ?? null) >= 0;
}

/** A pattern matches text, and a stored regular expression that is the same as itself. */
export function regexTest(regex: Regex): ValueTest {
  const pattern = compilePattern(regex.pattern, regex.flags);
  return (value) => {
    if (typeof value === "string") return pattern.test(value);
    if (value instanceof BSONSymbol) return pattern.test(value.value);
    return value instanceof Regex && value.pattern === regex.pattern && value.flags === regex.flags;
  };
}
