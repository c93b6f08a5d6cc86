// The operators that define variables: $let, and those that run an expression for each element of an array.

import { fail } from "../../base/errors.ts";
import { isDoc, isNullish, isTruthy, type Value } from "../../base/values.ts";
import { fold } from "../slicing.ts";
import { buildArray } from "./limits.ts";
import { checkVariableName } from "./names.ts";
import {
  type Evaluator,
  expectArray,
  expectInt32,
  expectString,
  type OperatorTable,
  type Result,
  readNamed,
  wrongOperand,
} from "./operands.ts";
import type { Cell, Scope } from "./scope.ts";

interface Loop {
  readonly item: Cell;
  readonly index: Cell;
  readonly body: Evaluator;
}

function define(spec: Result, fallback: string, operator: string): [string, Cell] {
  const name = spec === undefined ? fallback : expectString(spec, "FailedToParse", `A variable's name in ${operator}`);
  if (spec !== undefined) checkVariableName(name);
  return [name, { value: undefined }];
}

function compileLoop(
  spec: { as?: Value; arrayIndexAs?: Value },
  body: Value,
  scope: Scope,
  name: string,
  ...others: [string, Cell][]
): Loop {
  const item = define(spec.as, "this", name);
  const index = define(spec.arrayIndexAs, "IDX", name);
  const cells = new Map([item, index, ...others]);
  if (cells.size < others.length + 2) fail(9375802, `${name} cannot define two variables with the same name`);
  return { item: item[1], index: index[1], body: scope.bind(cells).compile(body) };
}

function compileLet(operand: Value, scope: Scope, name: string): Evaluator {
  const spec = readNamed(operand, name, { required: ["vars", "in"], code: 16874 });
  if (!isDoc(spec.vars)) wrongOperand(10065, "$let's 'vars'", "an object", spec.vars);
  const cells = Array.from(spec.vars.keys(), (variable) => define(variable, variable, name));
  const inputs = Array.from(spec.vars.values(), (input) => scope.compile(input));
  const body = scope.bind(cells).compile(spec.in);
  return (doc) => {
    for (let i = 0; i < inputs.length; i++) cells[i][1].value = inputs[i](doc);
    return body(doc);
  };
}

function compileMap(operand: Value, scope: Scope, name: string): Evaluator {
  const spec = readNamed(operand, name, { required: ["input", "in"], optional: ["as", "arrayIndexAs"], code: 16878 });
  const input = scope.compile(spec.input);
  const { item, index, body } = compileLoop(spec, spec.in, scope, name);
  return (doc) => {
    const items = input(doc);
    if (isNullish(items)) return null;
    const values = expectArray(items, 16883, "$map's input");
    return buildArray(values.length, name, (at) => {
      item.value = values[at];
      index.value = at;
      return body(doc) ?? null;
    });
  };
}

function readLimit(value: Result): number {
  if (isNullish(value)) return Infinity;
  const limit = expectInt32(value, 327391, "$filter's limit");
  return limit > 0 ? limit : wrongOperand(327392, "$filter's limit", "greater than 0", value);
}

function compileFilter(operand: Value, scope: Scope, name: string): Evaluator {
  const optional = ["as", "arrayIndexAs", "limit"] as const;
  const spec = readNamed(operand, name, { required: ["input", "cond"], optional, code: 28646 });
  const input = scope.compile(spec.input);
  const limit = scope.compile(spec.limit ?? null);
  const { item, index, body } = compileLoop(spec, spec.cond, scope, name);
  return (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    const items = expectArray(value, 28651, "$filter's input");
    if (items.length === 0) return items;
    const most = readLimit(limit(doc));
    return fold<Value[]>(Array, (kept, at) => {
      item.value = items[at];
      index.value = at;
      if (isTruthy(body(doc))) kept.push(items[at]);
      return at + 1 < items.length && kept.length < most;
    });
  };
}

function compileReduce(operand: Value, scope: Scope, name: string): Evaluator {
  const optional = ["as", "valueAs", "arrayIndexAs"] as const;
  const spec = readNamed(operand, name, { required: ["input", "initialValue", "in"], optional, code: 40075 });
  const input = scope.compile(spec.input);
  const initial = scope.compile(spec.initialValue);
  const [totalName, total] = define(spec.valueAs, "value", name);
  const { item, index, body } = compileLoop(spec, spec.in, scope, name, [totalName, total]);
  return (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    const items = expectArray(value, 40080, "$reduce's input");
    return fold(
      () => ({ value: initial(doc) }),
      (sum, at) => {
        if (at === items.length) return false;
        total.value = sum.value;
        item.value = items[at];
        index.value = at;
        sum.value = body(doc);
        return true;
      },
    ).value;
  };
}

export const VARIABLE_OPERATORS: OperatorTable = {
  $let: compileLet,
  $map: compileMap,
  $filter: compileFilter,
  $reduce: compileReduce,
};
