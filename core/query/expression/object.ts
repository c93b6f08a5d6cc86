// The operators that build objects, and read or set their fields.

import { fail } from "../../base/errors.ts";
import { isRepeatedName, storedName } from "../../base/irregular.ts";
import { decoded, FieldName, hasFields, opened } from "../../base/raw.ts";
import { type Doc, firstName, isDoc, isNullish, type Value } from "../../base/values.ts";
import { editable, leavePlaceholder, putField } from "../annotations.ts";
import { DocumentEditor } from "../projection/editor.ts";
import type { Coder, Source } from "./generated/coder.ts";
import { editObject, mergeRawObjects, objectOfPairs, pairsOfObject } from "./generated/objects.ts";
import { withinLimits } from "./limits.ts";
import { expectArray, expectString, type Result, rememberLast, wrongOperand } from "./operands.ts";
import {
  type Compiler,
  compileNamed,
  constant,
  type Evaluator,
  inEngine,
  namedShape,
  type Operator,
  type OperatorTable,
  type Parse,
  unaryOrNull,
  variadic,
} from "./operator.ts";
import { argumentOf, constantOf, type Expression, type OperatorCall } from "./tree.ts";

/** A single array is the list of objects. */
function mergedInputs(values: Result[]): Result[] {
  const only = values.length === 1 ? opened(values[0]) : undefined;
  return Array.isArray(only) ? only : values;
}

function mergeObjects(values: Result[], name: string): Result {
  const merged: Doc = new Map();
  for (const value of mergedInputs(values)) {
    if (isNullish(value)) continue;
    if (!isDoc(value)) wrongOperand(40400, "Each input of $mergeObjects", "an object", value);
    for (const [field, content] of value) if (!isRepeatedName(field)) merged.set(field, content);
  }
  return withinLimits(merged, name);
}

function generateMerge({ args }: OperatorCall, coder: Coder, isLazy: boolean): Source | undefined {
  if (!isLazy) return undefined;
  const inputs = args.map((input) => coder.value(input, true));
  return coder.callSlow(mergeRawObjects, coder.call(mergedInputs, `[${inputs.join(", ")}]`));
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
  const nameOf = rememberLast(readFieldName);
  return (doc) => getField(nameOf(field(doc)), input(doc));
}

function generateGetField(call: OperatorCall, coder: Coder, isLazy: boolean): Source {
  const name = coder.call(rememberLast(readFieldName), coder.value(argumentOf(call, "field") as Expression));
  const value = coder.callSlow(getField, name, coder.value(argumentOf(call, "input") as Expression, true));
  return isLazy ? value : coder.call(decoded, value);
}

function readFieldName(value: Result): FieldName {
  return new FieldName(expectString(value, 3041704, "$getField's 'field'"));
}

function getField(name: FieldName, object: Result): Result {
  if (hasFields(object)) return name.in(object);
  return object !== undefined && isNullish(object) ? null : undefined;
}

function setField(required: readonly string[]): Operator {
  return {
    parse: namedShape({ required, code: 4161101 }),
    compile: compileSetField,
    generate: generateSetField,
    defersErrors: true,
  };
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

function generateSetField(call: OperatorCall, coder: Coder, isLazy: boolean): Source | undefined {
  const field = argumentOf(call, "field");
  if (!isLazy || field?.kind !== "constant" || typeof field.value !== "string") return undefined;
  const object = coder.value(argumentOf(call, "input") as Expression, true);
  const value = coder.value(argumentOf(call, "value") ?? constantOf(undefined), true);
  if (coder.keepsPlace(field.value)) coder.line(`if (${value} === undefined) abandon();`);
  const editor = coder.datum(new DocumentEditor("put").set([field.value]));
  return `${coder.call(isNullish, object)} ? null : ${coder.callSlow(editObject, editor, object, value)}`;
}

/** Returns a unary operator with a form for lazy values, which returns undefined for those that it does not take. */
function withLazyForm(apply: (value: Value, name: string) => Result, lazyForm: (value: Result) => Result): Operator {
  const applyLazily = (value: Result, name: string): Result =>
    isNullish(value) ? null : (lazyForm(value) ?? apply(decoded(value), name));
  return {
    ...unaryOrNull(apply),
    generate: ({ args, operator }, coder, isLazy) =>
      isLazy ? coder.callSlow(applyLazily, coder.value(args[0], true), coder.datum(operator)) : undefined,
  };
}

export const OBJECT_OPERATORS: OperatorTable = {
  $mergeObjects: { ...variadic(0, Infinity, mergeObjects), generate: generateMerge },
  $objectToArray: { ...withLazyForm(objectToArray, pairsOfObject), lower: inEngine("pairs", 1) },
  $arrayToObject: withLazyForm(arrayToObject, objectOfPairs),
  $getField: { parse: parseGetField, compile: compileGetField, generate: generateGetField, defersErrors: true },
  $setField: setField(["field", "input", "value"]),
  $unsetField: setField(["field", "input"]),
};
