// `$where`, `$function`, and the expression that runs the map function of `mapReduce`.
import { fail } from "../../base/errors.ts";
import { type Doc, isDoc, JavaScript, typeName, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { type Code, expectArray, type Operator, readNamed } from "../expression/operands.ts";
import type { Condition } from "../filter/condition.ts";
import { sessionOf } from "./session.ts";

/** The text of a script, which comes as a string or as code. */
export function sourceOf(value: Value | undefined, subject: string, code: Code): string {
  if (value instanceof JavaScript && value.scope) fail(code, `${subject} cannot be code with a scope`);
  const source = value instanceof JavaScript ? value.code : value;
  return typeof source === "string"
    ? source
    : fail(code, `${subject} must be a string or code, not ${typeName(value)}`);
}

export function checkLanguage(lang: Value | undefined, name: string, code: Code): void {
  if (lang !== "js") fail(code, `The 'lang' of ${name} must be "js"`);
}

/** What a function gives back. MongoDB moves the `_id` of a returned document to its front. */
export function asResult(value: Value): Value {
  return isDoc(value) && value.has("_id") ? new Map([["_id", null], ...value]) : value;
}

export function parseWhere(operand: Value, context: QueryContext): Condition {
  const source = sourceOf(operand, "$where", "BadValue") || fail("BadValue", "The code of $where cannot be empty");
  const session = sessionOf(context, "$where");
  session.parse(source);
  const test = (document: Doc): boolean => session.run("test", source, [document]) === true;
  return { kind: "documentTest", operator: "$where", operand, test, fields: undefined };
}

export const functionOperator: Operator = (operand, scope, name) => {
  const { body, args, lang } = readNamed(operand, name, { required: ["body", "args", "lang"], code: 31261 });
  const text = scope.compile(body).constant ?? fail(31432, "The body of $function must be a constant");
  const source = sourceOf(text.value, "The body of $function", 31262);
  checkLanguage(lang, name, 31419);
  const values = scope.compile(args);
  const session = sessionOf(scope.context, name);
  scope.markVarying();
  return (document) => {
    return asResult(session.run("call", source, expectArray(values(document), 31266, "The args of $function")));
  };
};

/** Gives an array of `{ k, v }`, one for each call of `emit`. */
export const emitOperator: Operator = (operand, scope, name) => {
  const named = readNamed(operand, name, { required: ["eval", "this"], code: 31221 });
  const source = sourceOf(named.eval, "The map function", 31224);
  const input = scope.compile(named.this);
  const session = sessionOf(scope.context, "mapReduce");
  scope.markVarying();
  return (document) => session.run("map", source, [input(document) ?? null]);
};
