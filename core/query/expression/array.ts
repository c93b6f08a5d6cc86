// The operators that build, search and cut arrays.
import { valuesEqual } from "../../base/compare.ts";
import { FieldCursor } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import { isRaw } from "../../base/raw.ts";
import { BsonType, isNullish, type Value } from "../../base/values.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import { abandon } from "../slicing.ts";
import type { Coder, Source } from "./generated/coder.ts";
import { buildArray, checkBuiltSize, ELEMENT_BYTES, ValueSize } from "./limits.ts";
import { expectArray, expectIndex, expectInt32, type Result, readNamed, wrongOperand } from "./operands.ts";
import {
  binary,
  type Collating,
  type Compiler,
  compileAll,
  type Evaluator,
  inEngine,
  itemsOf,
  moving,
  namedShape,
  type Operator,
  type OperatorTable,
  type Parse,
  positional,
  unary,
  unaryOrNull,
  untilNull,
  variadic,
} from "./operator.ts";
import { argumentOf, type OperatorCall } from "./tree.ts";

const FEW_ITEMS = 16;

function elementAt(array: Result, index: Result, name: string): Result {
  if (isNullish(array) || isNullish(index)) return null;
  return expectArray(array, 28689, `${name}'s input`).at(expectInt32(index, 28691, "$arrayElemAt's index"));
}

export function concatenated(arrays: readonly Value[][]): Value[] {
  // The built-in is slow to start, but quicker than a loop over many items.
  if (arrays.some((array) => array.length > FEW_ITEMS)) return ([] as Value[]).concat(...arrays);
  const items: Value[] = [];
  for (const array of arrays) for (const item of array) items.push(item);
  return items;
}

function concatArrays(values: Result[], name: string): Result {
  const size = new ValueSize(name);
  for (const value of values) {
    if (isNullish(value)) return null;
    size.addElements(expectArray(value, 28664, "Each operand of $concatArrays"));
  }
  return size.finish(concatenated(values as Value[][]));
}

function indexOfArray(values: Result[], _name: string, { collator }: Collating): Result {
  if (isNullish(values[0])) return null;
  const array = expectArray(values[0], 40090, "$indexOfArray's first argument");
  const start = values.length > 2 ? expectIndex(values[2], 40096, "$indexOfArray's starting index") : 0;
  const end = values.length > 3 ? expectIndex(values[3], 40096, "$indexOfArray's ending index") : Infinity;
  for (let i = start; i < end && i < array.length; i++) {
    if (valuesEqual(array[i], values[1], collator)) return i;
  }
  return -1;
}

function endElement(index: number): Operator {
  return {
    ...moving(unary((array, name) => elementAt(array, index, name))),
    lower: ([array], lowerConstant) => ({ operator: "elementAt", operands: [array, lowerConstant(index)] }),
  };
}

function compileIn([input, list]: Evaluator[], _name: string, { collator }: Compiler): Evaluator {
  const fixed = list.constant?.value;
  if (Array.isArray(fixed) && fixed.length > FEW_ITEMS) {
    const members = lazy(() => ValueIndex.of(fixed, collator));
    return (doc) => members().find(input(doc)) >= 0;
  }
  return (doc) => {
    const value = input(doc);
    return expectArray(list(doc), 40081, "$in's second argument").some((item) => valuesEqual(value, item, collator));
  };
}

function range(values: Result[], name: string): Result {
  const start = expectInt32(values[0], 34443, "$range's starting value");
  const end = expectInt32(values[1], 34445, "$range's ending value");
  const step = values.length > 2 ? expectInt32(values[2], 34447, "$range's step") : 1;
  if (step === 0) fail(34449, "$range requires a non-zero step value");
  const length = Math.max(0, Math.ceil((end - start) / step));
  checkBuiltSize(length * ELEMENT_BYTES, name);
  const numbers = new Array<number>(length);
  for (let i = 0; i < length; i++) numbers[i] = start + i * step;
  return numbers;
}

function countElements(lazy: Result): number {
  if (Array.isArray(lazy)) return lazy.length;
  if (!isRaw(lazy, BsonType.array)) abandon();
  let count = 0;
  for (const element = new FieldCursor(lazy.bytes, lazy.at); element.next(); ) count++;
  return count;
}

/** The elements that a `$filter` or a `$map` gives are counted as they come, and never gathered. */
function generateSize({ args }: OperatorCall, coder: Coder): Source {
  if (args[0].kind !== "call") return coder.callSlow(countElements, coder.value(args[0], true));
  const count = coder.variable("0");
  return `Array.isArray(${coder.each(args[0], () => coder.line(`${count}++;`))}) ? ${count} : abandon()`;
}

function slice(values: Result[]): Result {
  if (isNullish(values[0]) || isNullish(values[1])) return null;
  const array = expectArray(values[0], 28724, "$slice's first argument");
  const position = expectInt32(values[1], 28725, "$slice's second argument");
  if (values.length === 2) return position < 0 ? array.slice(position) : array.slice(0, position);
  if (isNullish(values[2])) return null;
  const count = expectInt32(values[2], 28727, "$slice's third argument");
  if (count <= 0) wrongOperand(28729, "$slice's third argument", "positive", values[2]);
  const start = position < 0 ? Math.max(0, array.length + position) : position;
  return array.slice(start, start + count);
}

function parseZip(operand: Value, name: string, parse: Parse): OperatorCall {
  const optional = ["useLongestLength", "defaults"] as const;
  const parameters = { required: ["inputs"] as const, optional, options: ["useLongestLength"], code: 34460 };
  const { inputs, useLongestLength = false, defaults = [] } = readNamed(operand, name, parameters);
  if (typeof useLongestLength !== "boolean") wrongOperand(34463, "$zip's useLongestLength", "a bool", useLongestLength);
  const inputCount = expectArray(inputs, 34461, "$zip's inputs").length;
  const defaultCount = expectArray(defaults, 34462, "$zip's defaults").length;
  if (inputCount === 0) fail(34465, "$zip requires at least one input array");
  if (defaultCount > 0 && !useLongestLength) fail(34466, "$zip cannot have defaults unless useLongestLength is true");
  if (defaultCount > 0 && defaultCount !== inputCount) fail(34467, "$zip needs as many defaults as inputs");
  return namedShape(parameters)(operand, name, parse);
}

function compileZip(call: OperatorCall, compiler: Compiler): Evaluator {
  const name = call.operator;
  const useLongestLength = call.options?.get("useLongestLength");
  const inputs = compileAll(itemsOf(argumentOf(call, "inputs")), compiler);
  const defaults = compileAll(itemsOf(argumentOf(call, "defaults")), compiler);
  return (doc) => {
    const arrays: Value[][] = [];
    for (const input of inputs) {
      const value = input(doc);
      if (isNullish(value)) return null;
      arrays.push(expectArray(value, 34468, "Each of $zip's inputs"));
    }
    const length = arrays
      .map((array) => array.length)
      .reduce((a, b) => (useLongestLength ? Math.max(a, b) : Math.min(a, b)));
    checkBuiltSize(length * arrays.length * ELEMENT_BYTES, name);
    const fillers = defaults.map((filler) => filler(doc));
    // A default that is missing leaves its row shorter.
    const filler = (column: number): Value | undefined => (fillers.length > 0 ? fillers[column] : null);
    const row = (at: number): Value[] =>
      arrays
        .map((array, column) => (at < array.length ? array[at] : filler(column)))
        .filter((item) => item !== undefined);
    return buildArray(length, name, row);
  };
}

/** The engine tries each element of a list in turn, so a long constant one is quicker in the host. */
const MAX_ENGINE_LIST_BYTES = 512;

export const ARRAY_OPERATORS: OperatorTable = {
  $arrayElemAt: { ...moving(binary(elementAt), 0), lower: inEngine("elementAt") },
  $first: endElement(0),
  $last: endElement(-1),
  $concatArrays: moving(untilNull(0, Infinity, concatArrays)),
  $in: {
    ...positional(2, 2, compileIn),
    lower: (operands) =>
      (operands[1].bytes?.length ?? 0) <= MAX_ENGINE_LIST_BYTES ? { operator: "isIn", operands } : undefined,
  },
  $indexOfArray: untilNull(2, 4, indexOfArray, 1),
  $range: variadic(2, 3, range),
  $reverseArray: moving(unaryOrNull((array) => expectArray(array, 34435, "$reverseArray's argument").toReversed())),
  $size: {
    ...unary((array) => expectArray(array, 17124, "The argument to $size").length),
    generate: generateSize,
    lower: inEngine("size"),
  },
  $slice: moving(untilNull(2, 3, slice, 2), 0),
  $zip: moving({ parse: parseZip, compile: compileZip, defersErrors: true }),
};
