// The part of an `$expr` that an index can serve.
import { isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/expression.ts";
import type { ComparisonOperator, ExpressionComparison } from "../filter/condition.ts";

/** Each operator, and the one that says the same with its operands swapped. */
const MIRRORS = new Map<string, ComparisonOperator>([
  ["$eq", "$eq"],
  ["$lt", "$gt"],
  ["$lte", "$gte"],
  ["$gt", "$lt"],
  ["$gte", "$lte"],
]);

/** The comparisons of a field with a constant that must hold for a valid expression to be true. */
export function comparisonsIn(spec: Value, context: QueryContext): ExpressionComparison[] {
  if (!isDoc(spec) || spec.size !== 1) return [];
  const [[name, operands]] = spec;
  if (!Array.isArray(operands)) return [];
  if (name === "$and") return operands.flatMap((operand) => comparisonsIn(operand, context));
  const mirror = MIRRORS.get(name);
  if (!mirror) return [];
  const [left, right] = operands.map((operand) => compileExpression(operand, context));
  const [field, other, operator] = left.path ? [left, right, name as ComparisonOperator] : [right, left, mirror];
  const value = other.constant?.value;
  return field.path && value !== undefined ? [{ path: field.path, operator, value }] : [];
}
