// The operators that build objects, and read or set their fields.
import { fail } from "../../base/errors.ts";
import { storedName } from "../../base/irregular.ts";
import { type Doc, firstName, isDoc, isNullish, type Value } from "../../base/values.ts";
import { editable, leavePlaceholder, putField } from "../annotations.ts";
import { withinLimits } from "./limits.ts";
import { expectArray, expectString, type Result, wrongOperand } from "./operands.ts";
import {
  type Compiler,
  compileNamed,
  constant,
  type Evaluator,
  namedShape,
  type Operator,
  type OperatorTable,
  type Parse,
  unaryOrNull,
  variadic,
} from "./operator.ts";
import { argumentOf, type Expression, type OperatorCall } from "./tree.ts";

function mergeObjects(values: Result[], name: string): Result {
  const merged: Doc = new Map();
  for (const value of values.length === 1 && Array.isArray(values[0]) ? values[0] : values) {
    if (isNullish(value)) continue;
    if (!isDoc(value)) wrongOperand(40400, "Each input of $mergeObjects", "an object", value);
    for (const [field, content] of value) merged.set(field, content);
  }
  return withinLimits(merged, name);
}

function objectToArray(value: Value, name: string): Result {
  if (!isDoc(value)) wrongOperand(40390, "$objectToArray's input", "an object", value);
  const pairs = Array.from(value, ([k, v]): Doc => new Map<string, Value>().set("k", storedName(k)).set("v", v));
  return withinLimits(pairs, name);
}

function readPair(item: Value, asArray: boolean): Result[] {
  const subject = "Each element of $arrayToObject's input, like the first,";
  if (asArray) return Array.isArray(item) && item.length === 2 ? item : wrongOperand(40397, subject, "[k, v]", item);
  const isPair = isDoc(item) && item.size === 2 && item.has("k") && item.has("v");
  return isPair ? [item.get("k"), item.get("v")] : wrongOperand(40392, subject, "{ k, v }", item);
}

function checkKey(value: Result, code: number, subject: string): string {
  const key = expectString(value, code, subject);
  return key.includes("\0") ? fail(4940400, `${subject} cannot contain a null byte`) : key;
}

function arrayToObject(value: Value): Result {
  const items = expectArray(value, 40386, "$arrayToObject's input");
  const result: Doc = new Map();
  for (const item of items) {
    const [key, content] = readPair(item, Array.isArray(items[0]));
    result.set(checkKey(key, 40394, "A key of $arrayToObject"), content as Value);
  }
  return result;
}

function parseGetField(operand: Value, operator: string, parse: Parse): Expression {
  if (isDoc(operand) && !firstName(operand)?.startsWith("$")) {
    return namedShape({ required: ["field", "input"], code: 3041701 })(operand, operator, parse);
  }
  const field = parse(operand);
  const name = field.kind === "constant" ? field.value : undefined;
  // As a path, it does not need the whole document.
  if (typeof name === "string" && /^[^$.\0][^.\0]*$/.test(name)) return parse(`$${name}`);
  return { kind: "call", operator, args: [field, parse("$$CURRENT")], names: ["field", "input"] };
}

function compileGetField(call: OperatorCall, compiler: Compiler): Evaluator {
  const { field, input } = compileNamed(call, compiler.deferring());
  return (doc) => {
    const key = expectString(field(doc), 3041704, "$getField's 'field'");
    const object = input(doc);
    if (isDoc(object)) return object.get(key);
    return object !== undefined && isNullish(object) ? null : undefined;
  };
}

function setField(required: readonly string[]): Operator {
  return { parse: namedShape({ required, code: 4161101 }), compile: compileSetField, defersErrors: true };
}

function compileSetField(call: OperatorCall, compiler: Compiler): Evaluator {
  const name = call.operator;
  const field =
    compiler.compile(argumentOf(call, "field") as Expression).constant ??
    fail(4161106, `${name} requires 'field' to be a constant`);
  const key = checkKey(field.value, 4161107, `${name}'s 'field'`);
  const { input, value: content = constant(undefined) } = compileNamed(call, compiler.deferring());
  return (doc) => {
    const object = input(doc);
    if (isNullish(object)) return null;
    if (!isDoc(object)) wrongOperand(4161105, `${name}'s 'input'`, "an object", object);
    const result = editable(object);
    const value = content(doc);
    if (value === undefined) leavePlaceholder(result, key);
    else putField(result, key, value);
    return withinLimits(result, name);
  };
}

export const OBJECT_OPERATORS: OperatorTable = {
  $mergeObjects: variadic(0, Infinity, mergeObjects),
  $objectToArray: unaryOrNull(objectToArray),
  $arrayToObject: unaryOrNull(arrayToObject),
  $getField: { parse: parseGetField, compile: compileGetField, defersErrors: true },
  $setField: setField(["field", "input", "value"]),
  $unsetField: setField(["field", "input"]),
};
