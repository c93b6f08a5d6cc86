// Boolean, comparison and conditional operators.
import { compareValues, valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { isNullish, isTruthy, type Value } from "../../base/values.ts";
import {
  compileList,
  constant,
  type Evaluator,
  expectArray,
  type Operator,
  type OperatorTable,
  readNamed,
  unary,
} from "./operands.ts";
import type { Scope } from "./scope.ts";

/** `$and` stops at the first false operand, and `$or` at the first true one. */
function junction(decisive: boolean): Operator {
  return (operand, scope, name) => {
    const operands = compileList(operand, scope, name);
    if (operands.some((input) => input.constant && isTruthy(input.constant.value) === decisive)) {
      return constant(decisive);
    }
    return (doc) => {
      for (const input of operands) if (isTruthy(input(doc)) === decisive) return decisive;
      return !decisive;
    };
  };
}

function equality(wanted: boolean): Operator {
  return (operand, scope, name) => {
    const [left, right] = compileList(operand, scope, name, 2, 2);
    const { collator } = scope;
    return (doc) => valuesEqual(left(doc), right(doc), collator) === wanted;
  };
}

function comparison(below: Value, equal: Value, above: Value): Operator {
  return (operand, scope, name) => {
    const [left, right] = compileList(operand, scope, name, 2, 2);
    const { collator } = scope;
    return (doc) => {
      const order = compareValues(left(doc), right(doc), collator);
      return order < 0 ? below : order > 0 ? above : equal;
    };
  };
}

function compileCond(operand: Value, scope: Scope, name: string): Evaluator {
  const parts = operand instanceof Map && readNamed(operand, name, { required: ["if", "then", "else"], code: 17080 });
  const specs = parts ? [parts.if, parts.then, parts.else] : operand;
  const [test, whenTrue, whenFalse] = compileList(specs, scope, name, 3, 3);
  return (doc) => (isTruthy(test(doc)) ? whenTrue(doc) : whenFalse(doc));
}

function compileIfNull(operand: Value, scope: Scope, name: string): Evaluator {
  const inputs = compileList(operand, scope, name, 2);
  const replacement = inputs.pop() as Evaluator;
  return (doc) => {
    for (const input of inputs) {
      const value = input(doc);
      if (!isNullish(value)) return value;
    }
    return replacement(doc);
  };
}

function compileSwitch(operand: Value, scope: Scope, name: string): Evaluator {
  const spec = readNamed(operand, name, { required: ["branches"], optional: ["default"], code: 40060 });
  let isDecided = false;
  const branches = expectArray(spec.branches, 40061, "$switch's 'branches'").map((branch) => {
    const parts = readNamed(branch, "A branch of $switch", { required: ["case", "then"], code: 40062 });
    const test = (isDecided ? scope.unfolded() : scope).compile(parts.case);
    const verdict = test.constant && isTruthy(test.constant.value);
    const result = (isDecided || verdict === false ? scope.unfolded() : scope).compile(parts.then);
    isDecided ||= verdict === true;
    return { test, result };
  });
  if (branches.length === 0) fail(40068, "$switch requires at least one branch");
  const fallback = spec.default === undefined ? noBranchMatches : scope.compile(spec.default);
  return (doc) => {
    for (const { test, result } of branches) if (isTruthy(test(doc))) return result(doc);
    return fallback(doc);
  };
}

function noBranchMatches(): never {
  return fail(40066, "$switch could not find a matching branch for an input, and no default was specified.");
}

export const LOGIC_OPERATORS: OperatorTable = {
  $and: junction(false),
  $or: junction(true),
  $not: unary((value) => !isTruthy(value)),
  $eq: equality(true),
  $ne: equality(false),
  $lt: comparison(true, false, false),
  $lte: comparison(true, true, false),
  $gt: comparison(false, false, true),
  $gte: comparison(false, true, true),
  $cmp: comparison(-1, 0, 1),
  $cond: compileCond,
  $ifNull: compileIfNull,
  $switch: compileSwitch,
};
