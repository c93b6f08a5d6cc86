// Turns an expression into the engine's operand, if the engine has all of its operators.
import type { Operand } from "../../../bindings/engine/programs.ts";
import { BsonWriter } from "../../base/encode.ts";
import { typeOf, type Value } from "../../base/values.ts";
import { heapSize } from "../spill/budget.ts";
import { findOperator } from "./operators.ts";
import type { Expression } from "./tree.ts";

/** Returns the operand for a dotted path, where the empty one is the whole document, if the engine can give it. */
export type PathResolver = (path: string) => Operand | undefined;

/** The engine may compare or keep a constant for each row of a block, and cannot pause within one. */
const MAX_CONSTANT_BYTES = 8 * 1024;

export const storedPath: PathResolver = (path) => (path === "" ? undefined : { operator: "path", path });

/** The engine compares without a collation, so the caller must have none. */
export function lowerExpression(expression: Expression, resolve = storedPath): Operand | undefined {
  if (expression.kind === "path") return resolve(expression.path);
  if (expression.kind === "constant") {
    const { value } = expression;
    return value === undefined || heapSize(value) > MAX_CONSTANT_BYTES ? undefined : lowerConstant(value);
  }
  if (expression.kind !== "call") return undefined;
  const { lower } = findOperator(expression.operator);
  if (!lower) return undefined;
  const operands = expression.args.map((argument) => lowerExpression(argument, resolve));
  return operands.every((operand) => operand !== undefined) ? lower(operands, lowerConstant, expression) : undefined;
}

export function lowerConstant(value: Value): Operand {
  const writer = new BsonWriter(32);
  writer.value(typeOf(value), value);
  return { operator: "constant", variant: typeOf(value), bytes: writer.view().toString("latin1") };
}
