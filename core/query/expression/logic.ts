// Boolean, comparison and conditional operators.

import type { Operand } from "../../../bindings/engine/programs.ts";
import { type Collator, compareValues, valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { isDoc, isNullish, isTruthy, doc as makeDoc } from "../../base/values.ts";
import { areNumbers, type Coder, type Source } from "./generated/coder.ts";
import { expectArray, type Result, readNamed } from "./operands.ts";
import {
  binary,
  constant,
  type Evaluator,
  inEngine,
  listShape,
  type Operator,
  type OperatorTable,
  positional,
  unary,
} from "./operator.ts";
import { callOf, type OperatorCall } from "./tree.ts";

/** Each branch of a `$switch` nests one deeper in the engine. */
const MAX_LOWERED_BRANCHES = 64;

/** Writes code that ends where it first calls `choose`, which it must come to. Returns the chosen value. */
function generateChoice(coder: Coder, write: (choose: (value: Source) => void) => void): Source {
  const result = coder.variable("undefined");
  coder.block("for (;;)", () => write((value) => coder.line(`${result} = ${value}; break;`)));
  return result;
}

/** `$and` stops at the first false operand, and `$or` at the first true one. */
function junction(decisive: boolean): Operator {
  const operator = positional(0, Infinity, (operands) => {
    if (operands.some((input) => input.constant && isTruthy(input.constant.value) === decisive)) {
      return constant(decisive);
    }
    return (doc) => {
      for (const input of operands) if (isTruthy(input(doc)) === decisive) return decisive;
      return !decisive;
    };
  });
  const generate: Operator["generate"] = ({ args }, coder) =>
    generateChoice(coder, (choose) => {
      for (const input of args) coder.block(`if (${coder.test(input)} === ${decisive})`, () => choose(`${decisive}`));
      choose(`${!decisive}`);
    });
  return { ...operator, generate, lower: inEngine(decisive ? "or" : "and") };
}

/** The engine's variant has a bit for each order that passes: 1 for less, 2 for equal and 4 for greater. */
function comparison(below: boolean, equal: boolean, above: boolean): Operator {
  const holds = (left: Result, right: Result, collator: Collator | undefined): boolean => {
    if (below === above) return valuesEqual(left, right, collator) === equal;
    const order = compareValues(left, right, collator);
    return order < 0 ? below : order > 0 ? above : equal;
  };
  const operator = positional(2, 2, ([left, right], _name, { collator }) => {
    return (doc) => holds(left(doc), right(doc), collator);
  });
  const generate: Operator["generate"] = (call, coder) => {
    const [left, right] = coder.operands(call);
    const general = coder.callSlow(holds, left, right, coder.datum(coder.collator));
    // No order holds for NaN, which the general case takes.
    const isOrdered = `${areNumbers(left, right)} && ${left} === ${left} && ${right} === ${right}`;
    return `${isOrdered} ? (${left} < ${right} ? ${below} : ${left} > ${right} ? ${above} : ${equal}) : ${general}`;
  };
  return {
    ...operator,
    generate,
    lower: inEngine("compare", 2, Number(below) + 2 * Number(equal) + 4 * Number(above)),
  };
}

function compileCond([test, whenTrue, whenFalse]: Evaluator[]): Evaluator {
  return (doc) => (isTruthy(test(doc)) ? whenTrue(doc) : whenFalse(doc));
}

const cond: Operator = {
  ...positional(3, 3, compileCond),
  parse(operand, name, parse) {
    const parts = isDoc(operand) && readNamed(operand, name, { required: ["if", "then", "else"], code: 17080 });
    return listShape(3, 3)(parts ? [parts.if, parts.then, parts.else] : operand, name, parse);
  },
  generate: generateBranches,
  lower: inEngine("cond"),
};

function compileIfNull(inputs: Evaluator[]): Evaluator {
  const replacement = inputs.pop() as Evaluator;
  return (doc) => {
    for (const input of inputs) {
      const value = input(doc);
      if (!isNullish(value)) return value;
    }
    return replacement(doc);
  };
}

function generateIfNull({ args }: OperatorCall, coder: Coder, isLazy: boolean): Source {
  return generateChoice(coder, (choose) => {
    for (const input of args.slice(0, -1)) {
      const value = coder.value(input, isLazy);
      coder.block(`if (!${coder.call(isNullish, value)})`, () => choose(value));
    }
    choose(coder.value(args[args.length - 1], isLazy));
  });
}

/** The arguments of a `$switch` are each branch's test and result in turn, and then the default if it has one. */
function branchesOf<T>(args: readonly T[]): { branches: [T, T][]; fallback: T | undefined } {
  const branches = Array.from({ length: args.length >> 1 }, (_, i): [T, T] => [args[2 * i], args[2 * i + 1]]);
  return { branches, fallback: args[2 * branches.length] };
}

/** A `$cond` has the arguments of a `$switch` with one branch. */
function generateBranches({ args }: OperatorCall, coder: Coder, isLazy: boolean): Source {
  const { branches, fallback } = branchesOf(args);
  return generateChoice(coder, (choose) => {
    for (const [test, result] of branches) {
      coder.block(`if (${coder.test(test)})`, () => choose(coder.value(result, isLazy)));
    }
    choose(fallback ? coder.value(fallback, isLazy) : coder.call(noBranchMatches));
  });
}

const switchOperator: Operator = {
  parse(operand, name, parse) {
    const text = readNamed(operand, name, { required: ["branches"], optional: ["default"], code: 40060 });
    const args = expectArray(text.branches, 40061, "$switch's 'branches'").flatMap((branch) => {
      const parts = readNamed(branch, "A branch of $switch", { required: ["case", "then"], code: 40062 });
      return [parse(parts.case), parse(parts.then)];
    });
    if (args.length === 0) fail(40068, "$switch requires at least one branch");
    return callOf(name, text.default === undefined ? args : [...args, parse(text.default)]);
  },
  format(args) {
    const { branches, fallback } = branchesOf(args);
    return makeDoc({ branches: branches.map(([test, then]) => ({ case: test, then })), default: fallback });
  },
  compile({ args }, compiler) {
    const given = branchesOf(args);
    let isDecided = false;
    const branches = given.branches.map(([condition, value]) => {
      const test = (isDecided ? compiler.deferring() : compiler).compile(condition);
      const verdict = test.constant && isTruthy(test.constant.value);
      const result = (isDecided || verdict === false ? compiler.deferring() : compiler).compile(value);
      isDecided ||= verdict === true;
      return { test, result };
    });
    const fallback = given.fallback ? compiler.compile(given.fallback) : noBranchMatches;
    return (doc) => {
      for (const { test, result } of branches) if (isTruthy(test(doc))) return result(doc);
      return fallback(doc);
    };
  },
  generate: generateBranches,
  lower(operands, lowerConstant) {
    const { branches, fallback } = branchesOf(operands);
    if (branches.length > MAX_LOWERED_BRANCHES) return undefined;
    // Without a default, the last `cond` gives what the engine cannot judge, so that the host raises the error.
    return branches.reduceRight<Operand>(
      (otherwise, branch) => ({ operator: "cond", operands: [...branch, otherwise] }),
      fallback ?? { operator: "size", operands: [lowerConstant(null)] },
    );
  },
};

function noBranchMatches(): never {
  return fail(40066, "$switch could not find a matching branch for an input, and no default was specified.");
}

export const LOGIC_OPERATORS: OperatorTable = {
  $and: junction(false),
  $or: junction(true),
  $not: { ...unary((value) => !isTruthy(value)), lower: inEngine("not") },
  $eq: comparison(false, true, false),
  $ne: comparison(true, false, true),
  $lt: comparison(true, false, false),
  $lte: comparison(true, true, false),
  $gt: comparison(false, false, true),
  $gte: comparison(false, true, true),
  $cmp: binary((left, right, _name, { collator }) => Math.sign(compareValues(left, right, collator)) + 0),
  $cond: cond,
  $ifNull: { ...positional(2, Infinity, compileIfNull), generate: generateIfNull, lower: inEngine("ifNull") },
  $switch: switchOperator,
};
