// Turns an expression into the engine's operand, if the engine has its operators or can call the host for them.
import type { Operand } from "../../../bindings/engine/programs.ts";
import { BsonWriter } from "../../base/encode.ts";
import { sum } from "../../base/sum.ts";
import { typeOf, type Value } from "../../base/values.ts";
import { heapSize } from "../spill/budget.ts";
import { lowerToHost } from "./host-call.ts";
import { findOperator, suitsHostCall } from "./operators.ts";
import { TRANSCENDENTAL_OPERATORS } from "./transcendental.ts";
import { type Expression, type OperatorCall, subexpressionsOf } from "./tree.ts";

/** Returns the operand for a dotted path, where the empty one is the whole document, if the engine can give it. */
export type PathResolver = (path: string) => Operand | undefined;

/** The engine may compare or keep a constant for each row of a block, and cannot pause within one. */
const MAX_CONSTANT_BYTES = 8 * 1024;
/** The inputs of a longer formula, such as a distance, seldom repeat, so generated code is quicker than calls of the host. */
const MAX_MATH_CALLS = 2;

/** Like an expression's, such a path gives an array of what it finds in the objects of an array on its way. */
export const storedPath: PathResolver = (path) => (path === "" ? undefined : { operator: "path", variant: 1, path });

/** The engine compares without a collation, so the caller must have none. */
export function lowerExpression(expression: Expression, resolve = storedPath): Operand | undefined {
  return mathCallsIn(expression) > MAX_MATH_CALLS ? undefined : lowerPart(expression, resolve, []);
}

/** Counts the transcendental functions for which the engine would call the host. */
function mathCallsIn(expression: Expression): number {
  const operator = expression.kind === "call" ? TRANSCENDENTAL_OPERATORS[expression.operator] : undefined;
  return (operator && !operator.lower ? 1 : 0) + sum(subexpressionsOf(expression).map(mathCallsIn));
}

/** `variables` are those in scope, oldest first. */
function lowerPart(expression: Expression, resolve: PathResolver, variables: readonly string[]): Operand | undefined {
  switch (expression.kind) {
    case "path":
      return resolve(expression.path);
    case "constant": {
      const { value } = expression;
      return value === undefined || heapSize(value) > MAX_CONSTANT_BYTES ? undefined : lowerConstant(value);
    }
    case "variable":
      return lowerVariable(expression.name, expression.path, variables);
    case "array": {
      const operands = lowerAll(expression.args, resolve, variables);
      return operands && { operator: "array", operands };
    }
    case "call":
      return lowerCall(expression, resolve, variables);
    default:
      return undefined;
  }
}

function lowerCall(call: OperatorCall, resolve: PathResolver, variables: readonly string[]): Operand | undefined {
  const { lower } = findOperator(call.operator);
  const mayCallHost = suitsHostCall(call.operator);
  const operands = lower || mayCallHost ? lowerAll(call.args, resolve, variables, call.variables) : undefined;
  if (!operands) return undefined;
  return lower?.(operands, lowerConstant, call) ?? (mayCallHost ? lowerToHost(call, operands) : undefined);
}

export function callsHost({ compute, operands = [] }: Operand): boolean {
  return compute !== undefined || operands.some(callsHost);
}

/** Returns the operand for a path below the value of another. */
export function lowerPathBelow(operand: Operand, path: string): Operand {
  return { operator: "bind", operands: [operand, { operator: "variable", variant: 0, names: path.split(".") }] };
}

/** Only the last of the arguments sees the `defined` variables. */
function lowerAll(
  args: readonly Expression[],
  resolve: PathResolver,
  variables: readonly string[],
  defined: readonly string[] = [],
): Operand[] | undefined {
  const operands = args.map((argument, at) =>
    lowerPart(argument, resolve, at === args.length - 1 ? [...variables, ...defined] : variables),
  );
  return operands.every((operand) => operand !== undefined) ? operands : undefined;
}

function lowerVariable(name: string, path: string, variables: readonly string[]): Operand | undefined {
  const at = variables.lastIndexOf(name);
  const names = path === "" ? [] : path.split(".");
  return at < 0 ? undefined : { operator: "variable", variant: variables.length - 1 - at, names };
}

export function lowerConstant(value: Value): Operand {
  const writer = new BsonWriter(32);
  writer.value(typeOf(value), value);
  return { operator: "constant", variant: typeOf(value), bytes: writer.view().toString("latin1") };
}
