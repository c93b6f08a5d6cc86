// From an expression's text to its tree, and back.
import { fail } from "../../base/errors.ts";
import { type Doc, firstName, isDoc, MAX_BSON_DEPTH, type Value } from "../../base/values.ts";
import { checkFieldName, checkVariableName, parseFieldPath } from "../paths.ts";
import type { Parse } from "./operator.ts";
import { findOperator } from "./operators.ts";
import { constantOf, type Expression, type OperatorCall, pathOf } from "./tree.ts";

/** `locals` matter only if they have `CURRENT`, which field paths then read. Variables are looked up by the compiler. */
export function parseExpression(text: Value, locals?: readonly string[]): Expression {
  return parseNode(text, 0, definesCurrent(locals));
}

function definesCurrent(variables: readonly string[] | undefined): boolean {
  return variables?.includes("CURRENT") === true;
}

function isScalar(text: Value): boolean {
  return typeof text === "string" ? text[0] !== "$" : !isDoc(text) && !Array.isArray(text);
}

function parseNode(text: Value, depth: number, hasCurrent: boolean): Expression {
  if (typeof text === "string" && text[0] === "$") return parseReference(text, hasCurrent);
  if (!isDoc(text) && !Array.isArray(text)) return constantOf(text);
  if (depth >= MAX_BSON_DEPTH) fail("Overflow", `An expression may nest ${MAX_BSON_DEPTH} levels at most`);
  const parse: Parse = (inner, locals) => parseNode(inner, depth + 1, hasCurrent || definesCurrent(locals));
  if (isDoc(text)) return parseObject(text, parse);
  return text.every(isScalar) ? constantOf(text) : { kind: "array", args: text.map((item) => parse(item)) };
}

function parseObject(text: Doc, parse: Parse): Expression {
  const first = firstName(text);
  if (first?.[0] === "$") {
    if (text.size > 1) fail(15983, `An object representing an expression must have exactly one field: ${first}`);
    return findOperator(first).parse(text.get(first) as Value, first, parse);
  }
  const names = [...text.keys()];
  names.forEach(checkFieldName);
  return { kind: "object", names, args: Array.from(text.values(), (field) => parse(field)) };
}

function parseReference(text: string, hasCurrent: boolean): Expression {
  if (text === "$") fail(16872, "'$' by itself is not a valid FieldPath");
  const isVariable = text[1] === "$";
  const dot = isVariable ? text.indexOf(".") : 0;
  const name = isVariable ? text.slice(2, dot < 0 ? undefined : dot) : "CURRENT";
  checkVariableName(name, "read");
  const path = dot < 0 ? "" : text.slice(dot + 1);
  if (dot >= 0) parseFieldPath(path);
  if (name === "ROOT" || (name === "CURRENT" && !hasCurrent)) return pathOf(path);
  return name === "REMOVE" ? constantOf(undefined) : { kind: "variable", name, path };
}

/** Returns a text that parses to the same tree, when it is given the same `locals`. */
export function formatExpression(expression: Expression, locals?: readonly string[]): Value {
  switch (expression.kind) {
    case "constant": {
      const { value } = expression;
      if (value === undefined) return "$$REMOVE";
      return (Array.isArray(value) ? value : [value]).every(isScalar) ? value : new Map([["$literal", value]]);
    }
    case "path":
      return expression.path && !definesCurrent(locals) ? `$${expression.path}` : reference("ROOT", expression.path);
    case "variable":
      return reference(expression.name, expression.path);
    case "meta":
      return new Map([["$meta", expression.name]]);
    case "array":
      return expression.args.map((item) => formatExpression(item, locals));
    case "object":
      return new Map(expression.names.map((name, i) => [name, formatExpression(expression.args[i], locals)]));
    case "call":
      return new Map([[expression.operator, formatOperand(expression, locals)]]);
  }
}

function reference(variable: string, path: string): string {
  return path ? `$$${variable}.${path}` : `$$${variable}`;
}

function formatOperand(call: OperatorCall, locals: readonly string[] = []): Value {
  const { names, options = [], variables = [] } = call;
  const args = call.args.map((each, i) =>
    formatExpression(each, i === call.args.length - 1 ? [...locals, ...variables] : locals),
  );
  const { format } = findOperator(call.operator);
  if (format) return format(args, call);
  return names ? new Map([...names.map((name, i) => [name, args[i]] as const), ...options]) : args;
}
