// $serializeEJSON and $deserializeEJSON: between BSON values and the objects that wrap them in Extended JSON.
import { computedBinary } from "../../base/binary.ts";
import { asBuffer } from "../../base/decode.ts";
import { fail, hasCode } from "../../base/errors.ts";
import {
  Binary,
  BSONSymbol,
  DateTime,
  DbPointer,
  type Doc,
  isDoc,
  isNullish,
  isNumeric,
  JavaScript,
  type Literal,
  MAX_KEY,
  MIN_KEY,
  doc as makeDoc,
  type Numeric,
  ObjectId,
  Regex,
  Timestamp,
  type TypeName,
  toNumber,
  typeName,
  UNDEFINED,
  type Value,
} from "../../base/values.ts";
import { binaryToText, isUuid, textToBinary } from "./binary-conversion.ts";
import { parseDate } from "./date-parse.ts";
import { toText } from "./json.ts";
import { withinLimits } from "./limits.ts";
import { parseNumber } from "./number-conversion.ts";
import {
  type Evaluator,
  expectInteger,
  expectString,
  named,
  type OperatorTable,
  type Result,
  readNamed,
  wrongOperand,
} from "./operands.ts";

const FAILURE = "ConversionFailure";
const YEAR_10000_MS = 253_402_300_800_000;
const JSON_TYPES = new Set<TypeName>(["null", "bool", "string", "int", "long", "double"]);
const TEXT_WRAPPERS: Partial<Record<TypeName, string>> = {
  int: "$numberInt",
  long: "$numberLong",
  double: "$numberDouble",
  decimal: "$numberDecimal",
  objectId: "$oid",
  symbol: "$symbol",
  javascript: "$code",
};

function mapContainer(value: Doc | Value[], change: (item: Value) => Value): Doc | Value[] {
  return Array.isArray(value)
    ? value.map(change)
    : new Map(Array.from(value, ([name, field]) => [name, change(field)]));
}

function wrap(value: Value, relaxed: boolean): Record<string, Literal> {
  const type = typeName(value);
  const wrapper = TEXT_WRAPPERS[type];
  if (wrapper) return { [wrapper]: toText(value) };
  if (value instanceof DateTime) {
    const isReadable = relaxed && value.ms >= 0 && value.ms < YEAR_10000_MS;
    return { $date: isReadable ? toText(value) : { $numberLong: String(value.exactMs) } };
  }
  if (value instanceof Binary) {
    if (isUuid(value)) return { $uuid: toText(value) };
    return { $binary: { base64: binaryToText(value, "base64"), subType: value.sub_type.toString(16) } };
  }
  if (value instanceof Timestamp) return { $timestamp: { t: BigInt(value.t), i: BigInt(value.i) } };
  if (value instanceof Regex) return { $regularExpression: { pattern: value.pattern, options: value.flags } };
  if (value instanceof JavaScript) return { $code: value.code, $scope: serialize(value.scope as Doc, relaxed) };
  if (value instanceof DbPointer) return { $dbPointer: { $ref: value.namespace, $id: wrap(value.id, relaxed) } };
  return { [`$${type}`]: type === "undefined" ? true : 1 };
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
  return isPlain ? value : makeDoc(wrap(value, relaxed));
}

function text(value: Result): string {
  return expectString(value, FAILURE, "The value in this wrapper of $deserializeEJSON");
}

function fieldsOf<Name extends string>(value: Value, ...required: Name[]): Record<Name, Value> {
  return readNamed(value, "A wrapper in $deserializeEJSON", { required, code: FAILURE });
}

function malformed(value: Result, expected: string): never {
  return wrongOperand(FAILURE, "The value in this wrapper of $deserializeEJSON", expected, value);
}

function unwrapObjectId(value: Value): ObjectId {
  return /^[\da-f]{24}$/i.test(text(value))
    ? ObjectId.createFromHexString(text(value))
    : malformed(value, "24 hex digits");
}

export function readBinaryWrapper(value: Value): [bytes: Buffer, subtype: number] {
  const { base64, subType } = fieldsOf(value, "base64", "subType");
  if (!/^[\da-f]{1,2}$/i.test(text(subType))) malformed(subType, "a subtype in hex");
  return [asBuffer(textToBinary(text(base64), "base64", 0).value()), Number.parseInt(text(subType), 16)];
}

function unwrapTimestamp(value: Value): Timestamp {
  const { t, i } = fieldsOf(value, "t", "i");
  const read = (part: Value): number => {
    const whole = expectInteger(part, FAILURE, "A part of a $timestamp");
    return whole >>> 0 === whole ? whole : malformed(part, "an unsigned 32-bit integer");
  };
  return new Timestamp({ t: read(t), i: read(i) });
}

function unwrapRegex(value: Value): Regex {
  const { pattern, options } = fieldsOf(value, "pattern", "options");
  if ((text(pattern) + text(options)).includes("\0")) malformed(value, "free of null bytes");
  return new Regex(text(pattern), text(options));
}

function unwrapLong(value: Value): Numeric {
  return parseNumber(text(value), "long");
}

export const UNWRAPPERS: Readonly<Record<string, (value: Value) => Value>> = {
  $numberInt: (value) => parseNumber(text(value), "int"),
  $numberLong: unwrapLong,
  $numberDouble: (value) => parseNumber(text(value), "double"),
  $numberDecimal: (value) => parseNumber(text(value), "decimal"),
  $oid: unwrapObjectId,
  $symbol: (value) => new BSONSymbol(text(value)),
  $code: (value) => new JavaScript(text(value)),
  $uuid: (value) => textToBinary(text(value), "uuid", Binary.SUBTYPE_UUID),
  $binary: (value) => computedBinary(...readBinaryWrapper(value)),
  $timestamp: unwrapTimestamp,
  $regularExpression: unwrapRegex,
  $date: (value) =>
    new DateTime(
      isDoc(value) ? (unwrapLong(fieldsOf(value, "$numberLong").$numberLong) as bigint) : parseDate(text(value)),
    ),
  $dbPointer: (value) => {
    const { $ref, $id } = fieldsOf(value, "$ref", "$id");
    return new DbPointer(text($ref), unwrapObjectId(fieldsOf($id, "$oid").$oid));
  },
  $minKey: (value) => (isNumeric(value) && toNumber(value) === 1 ? MIN_KEY : malformed(value, "1")),
  $maxKey: (value) => (isNumeric(value) && toNumber(value) === 1 ? MAX_KEY : malformed(value, "1")),
  $undefined: (value) => (value === true ? UNDEFINED : malformed(value, "true")),
};

function deserialize(value: Value): Value {
  if (Array.isArray(value)) return value.map(deserialize);
  if (!isDoc(value)) {
    return JSON_TYPES.has(typeName(value))
      ? value
      : wrongOperand(FAILURE, "The input of $deserializeEJSON", "plain JSON", value);
  }
  if (value.has("$code") && value.has("$scope")) {
    const { $code, $scope } = fieldsOf(value, "$code", "$scope");
    const scope = deserialize($scope);
    return new JavaScript(text($code), isDoc(scope) ? scope : malformed(scope, "an object"));
  }
  const wrapper = [...value.keys()].find((name) => Object.hasOwn(UNWRAPPERS, name));
  if (wrapper === undefined) return mapContainer(value, deserialize);
  if (value.size > 1) fail(FAILURE, `In $deserializeEJSON, a ${wrapper} object contains additional fields`);
  return UNWRAPPERS[wrapper](value.get(wrapper) as Value);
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
