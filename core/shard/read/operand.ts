// Turns an aggregation expression into the engine's operand, if the engine has all of its operators.
import type { Operand } from "../../../bindings/programs.ts";
import { BsonWriter } from "../../base/encode.ts";
import { firstName, isDoc, typeOf, type Value } from "../../base/values.ts";

const FIELD_PATH = /^\$[^$]/;
const ARITHMETIC = new Map<string, Operand["operator"]>([
  ["$add", "add"],
  ["$subtract", "subtract"],
  ["$multiply", "multiply"],
  ["$divide", "divide"],
]);
/** With how many operands they are pushed. */
const OTHERS = new Map<string, readonly [Operand["operator"], count?: number]>([
  ["$and", ["and"]],
  ["$or", ["or"]],
  ["$not", ["not", 1]],
  ["$cond", ["cond", 3]],
  ["$ifNull", ["ifNull", 2]],
  ["$size", ["size", 1]],
]);
/** A comparison's place here is its bits: 1 holds for less, 2 for equal, 4 for greater. */
const COMPARISONS = ["", "$lt", "$eq", "$lte", "$gt", "$ne", "$gte"];
const DATE_PARTS = ["$year", "$month", "$dayOfMonth", "$dayOfWeek", "$hour", "$minute"];

export function fieldPathOf(spec: Value | undefined): string | undefined {
  return typeof spec === "string" && FIELD_PATH.test(spec) ? spec.slice(1) : undefined;
}

/** The expression must be valid, and compare without a collation. */
export function compileOperand(spec: Value | undefined): Operand | undefined {
  if (spec === undefined || Array.isArray(spec)) return undefined;
  if (typeof spec === "string" && spec.startsWith("$")) {
    const path = fieldPathOf(spec);
    return path === undefined ? undefined : { operator: "path", path };
  }
  if (!isDoc(spec)) return constant(spec);
  const name = firstName(spec) ?? "";
  const given = spec.get(name) ?? null;
  if (name === "$literal" || name === "$const") return constant(given);
  const listed = name === "$cond" && isDoc(given) ? ["if", "then", "else"].map((part) => given.get(part)) : given;
  const operands = (Array.isArray(listed) ? listed : [listed]).map(compileOperand);
  return name !== "" && operands.every((operand) => operand !== undefined) ? apply(name, operands) : undefined;
}

function apply(name: string, operands: Operand[]): Operand | undefined {
  const arithmetic = ARITHMETIC.get(name);
  if (arithmetic) return operands.length === 2 ? { operator: arithmetic, operands } : undefined;
  if (COMPARISONS.includes(name)) return { operator: "compare", variant: COMPARISONS.indexOf(name), operands };
  if (DATE_PARTS.includes(name)) return { operator: "datePart", variant: DATE_PARTS.indexOf(name), operands };
  const [operator, count = operands.length] = OTHERS.get(name) ?? [];
  return operator && operands.length === count ? { operator, operands } : undefined;
}

function constant(value: Value): Operand {
  const writer = new BsonWriter(32);
  writer.value(typeOf(value), value);
  return { operator: "constant", variant: typeOf(value), bytes: writer.view().toString("latin1") };
}
