// `$function`, and the expression that runs the map function of `mapReduce`.
import { fail } from "../../base/errors.ts";
import { isDoc, JavaScript, typeName, type Value } from "../../base/values.ts";
import { type Code, expectArray } from "../expression/operands.ts";
import { named, type Operator } from "../expression/operator.ts";
import { requireScriptSession } from "./session.ts";

/** Returns the text of a script, which comes as a string or as code. */
export function scriptSource(value: Value | undefined, subject: string, code: Code): string {
  if (value instanceof JavaScript && value.scope) fail(code, `${subject} cannot be code with a scope`);
  const source = value instanceof JavaScript ? value.code : value;
  return typeof source === "string"
    ? source
    : fail(code, `${subject} must be a string or code, not ${typeName(value)}`);
}

export function checkLanguage(lang: Value | undefined, name: string, code: Code): void {
  if (lang !== "js") fail(code, `The 'lang' of ${name} must be "js"`);
}

/** Returns a script's result with the `_id` of a document moved to its front, as MongoDB does. */
export function asResult(value: Value): Value {
  return isDoc(value) && value.has("_id") ? new Map([["_id", null], ...value]) : value;
}

/** The traits of an operator that runs a script. */
const SCRIPTED = { isVolatile: true, runsJavaScript: true };

export const functionOperator: Operator = {
  ...named(
    { required: ["body", "args", "lang"], options: ["lang"], code: 31261 },
    ({ body, args }, name, { context }, options) => {
      const text = body.constant ?? fail(31432, "The body of $function must be a constant");
      const source = scriptSource(text.value, "The body of $function", 31262);
      checkLanguage(options?.get("lang"), name, 31419);
      const session = requireScriptSession(context, name);
      return (document) =>
        asResult(session.run("call", source, expectArray(args(document), 31266, "The args of $function")));
    },
  ),
  ...SCRIPTED,
};

/** Evaluates to an array of `{ k, v }`, one for each call of `emit`. */
export const emitOperator: Operator = {
  ...named(
    { required: ["eval", "this"], options: ["eval"], code: 31221 },
    ({ this: input }, _name, { context }, options) => {
      const source = scriptSource(options?.get("eval"), "The map function", 31224);
      const session = requireScriptSession(context, "mapReduce");
      return (document) => session.run("map", source, [input(document) ?? null]);
    },
  ),
  ...SCRIPTED,
};
