// $serializeEJSON and $deserializeEJSON: between BSON values and the objects that wrap them in Extended JSON.
import { isUuid } from "../../base/binary.ts";
import { fail, hasCode } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { exactFields, type TextParsers, UNWRAPPERS, wrap } from "../../base/json/wrappers.ts";
import {
  Binary,
  type Doc,
  isDoc,
  isNullish,
  isNumeric,
  JavaScript,
  doc as makeDoc,
  type TypeName,
  toNumber,
  typeName,
  type Value,
} from "../../base/values.ts";
import { binaryToText } from "./binary-conversion.ts";
import { parseDate } from "./date-text.ts";
import { withinLimits } from "./limits.ts";
import { parseNumber } from "./number-conversion.ts";
import { wrongOperand } from "./operands.ts";
import { type Evaluator, named, type OperatorTable } from "./operator.ts";
import { toText } from "./text.ts";

const FAILURE = "ConversionFailure";
const JSON_TYPES = new Set<TypeName>(["null", "bool", "string", "int", "long", "double"]);
const PARSERS: TextParsers = { number: parseNumber, date: parseDate };

function mapContainer(value: Doc | Value[], change: (item: Value) => Value): Doc | Value[] {
  return Array.isArray(value)
    ? value.map(change)
    : new Map(Array.from(value, ([name, field]) => [name, change(field)]));
}

/** MongoDB's operator spells doubles and binaries otherwise than its drivers do. */
function serializeScalar(value: Value, relaxed: boolean): Doc {
  if (typeName(value) === "double") return makeDoc({ $numberDouble: toText(value) });
  if (value instanceof Binary) {
    if (isUuid(value)) return makeDoc({ $uuid: toText(value) });
    return makeDoc({ $binary: { base64: binaryToText(value, "base64"), subType: value.sub_type.toString(16) } });
  }
  const wrapper = makeDoc(wrap(value, relaxed));
  return value instanceof JavaScript && value.scope ? wrapper.set("$scope", serialize(value.scope, relaxed)) : wrapper;
}

function serialize(value: Value, relaxed: boolean): Value {
  if (value === null || typeof value === "string" || typeof value === "boolean") return value;
  if (isDoc(value) || Array.isArray(value)) {
    return withinLimits(
      mapContainer(value, (item) => serialize(item, relaxed)),
      "$serializeEJSON",
    );
  }
  const isPlain = relaxed && isNumeric(value) && typeName(value) !== "decimal" && Number.isFinite(toNumber(value));
  return isPlain ? value : serializeScalar(value, relaxed);
}

function malformed(wrapper: Doc): never {
  return fail(FAILURE, `In $deserializeEJSON, ${formatValue(wrapper)} is not a valid wrapper`);
}

function deserialize(value: Value): Value {
  if (Array.isArray(value)) return value.map(deserialize);
  if (!isDoc(value)) {
    return JSON_TYPES.has(typeName(value))
      ? value
      : wrongOperand(FAILURE, "The input of $deserializeEJSON", "plain JSON", value);
  }
  if (value.has("$code") && value.has("$scope")) {
    const [code, wrappedScope = null] = exactFields(value, "$code", "$scope");
    const scope = deserialize(wrappedScope);
    return typeof code === "string" && isDoc(scope) ? new JavaScript(code, scope) : malformed(value);
  }
  const wrapper = [...value.keys()].find((name) => Object.hasOwn(UNWRAPPERS, name));
  if (wrapper === undefined) return mapContainer(value, deserialize);
  if (value.size > 1) fail(FAILURE, `In $deserializeEJSON, a ${wrapper} object contains additional fields`);
  return UNWRAPPERS[wrapper](value.get(wrapper) as Value, PARSERS) ?? malformed(value);
}

function converting(
  input: Evaluator,
  onError: Evaluator | undefined,
  apply: (value: Value, doc: Doc) => Value,
): Evaluator {
  return (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    try {
      return apply(value, doc);
    } catch (error) {
      if (onError && hasCode(error, FAILURE)) return onError(doc);
      throw error;
    }
  };
}

export const EXTENDED_JSON_OPERATORS: OperatorTable = {
  $serializeEJSON: named({ required: ["input"], optional: ["relaxed", "onError"], code: "FailedToParse" }, (operands) =>
    converting(operands.input, operands.onError, (value, doc) => {
      const relaxed = operands.relaxed ? operands.relaxed(doc) : true;
      if (typeof relaxed !== "boolean") wrongOperand("BadValue", "$serializeEJSON's relaxed", "a bool", relaxed);
      return serialize(value, relaxed);
    }),
  ),
  $deserializeEJSON: named(
    { required: ["input"], optional: ["onError"], code: "FailedToParse" },
    ({ input, onError }) => converting(input, onError, deserialize),
  ),
};
