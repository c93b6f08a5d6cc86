// $convert and its shorthands, and the operators that tell a value's type or size.

import { textByteLength } from "../../../bindings/engine/text.ts";
import { encodedSize } from "../../base/encode.ts";
import { fail, hasCode } from "../../base/errors.ts";
import { decoded, hasFields } from "../../base/raw.ts";
import {
  Binary,
  BsonType,
  DateTime,
  Decimal128,
  isDoc,
  isInt32,
  isNullish,
  isNumeric,
  isTruthy,
  ObjectId,
  Timestamp,
  type TypeName,
  typeName,
  typeOf,
  type Value,
} from "../../base/values.ts";
import {
  BINARY_FORMATS,
  type BinaryFormat,
  binaryToNumber,
  binaryToText,
  numberToBinary,
  textToBinary,
} from "./binary-conversion.ts";
import { instantOf } from "./date.ts";
import { parseDate } from "./date-text.ts";
import { checkBuiltSize } from "./limits.ts";
import { convertNumber, formatInBase, isBase, type NumberType, parseNumber } from "./number-conversion.ts";
import { expectInteger, expectString, type Result, rememberLast, wrongOperand } from "./operands.ts";
import { inEngine, named, type Operator, type OperatorTable, unary, unaryOrNull } from "./operator.ts";
import { parseJson, toText } from "./text.ts";
import { arrayToVector, vectorToArray } from "./vector.ts";

interface Options {
  readonly subtype: number;
  readonly littleEndian: boolean;
  readonly format?: BinaryFormat;
  readonly base?: number;
}

/** A converter returns undefined when values of the given type do not convert. */
type Converter = (value: Value, options: Options) => Result;

const FIRST_USER_SUBTYPE = 128;

function needFormat({ format }: Options): BinaryFormat {
  return format ?? fail(4341115, "$convert needs a 'format' to convert between 'string' and 'binData'");
}

function toNumberType(type: NumberType): Converter {
  return (value, { base, littleEndian }) => {
    if (isNumeric(value)) return convertNumber(value, type);
    if (typeof value === "string") return parseNumber(value, type, base);
    if (typeof value === "boolean") return convertNumber(Number(value), type);
    if (value instanceof DateTime && type !== "int") return convertNumber(value.exactMs, type);
    return value instanceof Binary && type !== "decimal" ? binaryToNumber(value, type, littleEndian) : undefined;
  };
}

function toDate(value: Value): Result {
  if (value instanceof DateTime) return value;
  if (typeof value === "string") return new DateTime(parseDate(value));
  if (typeof value === "number" && isInt32(value)) return undefined;
  const ms = isNumeric(value) ? (convertNumber(value, "long") as bigint) : instantOf(value);
  return ms === undefined ? undefined : new DateTime(ms);
}

function toObjectId(value: Value): Result {
  if (typeof value !== "string") return value instanceof ObjectId ? value : undefined;
  if (/^[\da-f]{24}$/i.test(value)) return ObjectId.createFromHexString(value);
  return wrongOperand("ConversionFailure", "A string that $convert makes an objectId of", "24 hex digits", value);
}

function toBinary(value: Value, options: Options): Result {
  if (typeof value === "string") return textToBinary(value, needFormat(options), options.subtype);
  if (Array.isArray(value)) return arrayToVector(value, options.littleEndian);
  if (value instanceof Binary) return value.sub_type === options.subtype ? value : undefined;
  if (!isNumeric(value) || value instanceof Decimal128) return undefined;
  return numberToBinary(value, options.subtype, options.littleEndian);
}

function toContainer(type: "array" | "object"): Converter {
  return (value, { littleEndian }) => {
    if (value instanceof Binary && type === "array") return vectorToArray(value, littleEndian);
    if (typeof value !== "string") return undefined;
    const parsed = parseJson(value);
    return typeName(parsed) === type
      ? parsed
      : wrongOperand("ConversionFailure", "The JSON in $convert", `an ${type}`, parsed);
  };
}

const CONVERTERS: Partial<Record<TypeName, Converter>> = {
  int: toNumberType("int"),
  long: toNumberType("long"),
  double: toNumberType("double"),
  decimal: toNumberType("decimal"),
  bool: isTruthy,
  date: toDate,
  objectId: toObjectId,
  binData: toBinary,
  array: toContainer("array"),
  object: toContainer("object"),
  string: (value, options) => {
    if (value instanceof Binary) return binaryToText(value, needFormat(options));
    return options.base !== undefined && isNumeric(value) ? formatInBase(value, options.base) : toText(value);
  },
};

function convert(value: Value, type: TypeName, options: Options, name: string): Value {
  const result = CONVERTERS[type]?.(value, options);
  if (typeof result === "string") checkBuiltSize(result.length, name);
  if (result !== undefined) return result;
  return fail(
    "ConversionFailure",
    `Unsupported conversion from ${typeName(value)} to ${type} in ${name} with no onError value`,
  );
}

function readType(value: Result): TypeName | undefined {
  if (isNullish(value)) return undefined;
  if (typeof value === "string") {
    return Object.hasOwn(BsonType, value)
      ? (value as TypeName)
      : fail("BadValue", `Unknown type name in $convert: ${value}`);
  }
  const code = expectInteger(value, "FailedToParse", "$convert's 'to', unless it is a string,");
  const found = Object.entries(BsonType).find(([name, type]) => (name === "minKey" ? -1 : type) === code);
  return found ? (found[0] as TypeName) : fail("FailedToParse", `In $convert, 'to' is not a BSON type: ${code}`);
}

function readTarget(to: Result): { type: TypeName | undefined; subtype: number } {
  if (isDoc(to) && !to.has("type")) fail("FailedToParse", "In $convert, an object given as 'to' needs a 'type'");
  const type = readType(isDoc(to) ? to.get("type") : to);
  const given = isDoc(to) && type === "binData" ? to.get("subtype") : undefined;
  const subtype = given === undefined ? 0 : expectInteger(given, 4341108, "$convert's subtype");
  const isDefined = subtype >= 0 && subtype <= Binary.SUBTYPE_VECTOR;
  if (isDefined || (subtype >= FIRST_USER_SUBTYPE && subtype <= 255)) return { type, subtype };
  return wrongOperand(4341107, "$convert's subtype", "a binData subtype", given);
}

function readChoice<T extends string>(
  value: Result,
  choices: readonly T[],
  code: number,
  field: string,
): T | undefined {
  if (isNullish(value)) return undefined;
  const subject = `$convert's '${field}'`;
  const choice = expectString(value, code, subject) as T;
  return choices.includes(choice) ? choice : wrongOperand(code, subject, `one of ${choices.join(", ")}`, value);
}

function readBase(value: Result): number | undefined {
  if (isNullish(value)) return undefined;
  const base = expectInteger(value, 3501300, "$convert's 'base'");
  return isBase(base) ? base : wrongOperand(3501301, "$convert's 'base'", "2, 8, 10 or 16", value);
}

const compileConvert = named(
  { required: ["input", "to"], optional: ["format", "byteOrder", "base", "onError", "onNull"], code: "FailedToParse" },
  ({ input, to, format, byteOrder, base, onError, onNull }, name) => {
    const targetOf = rememberLast(readTarget);
    return (doc) => {
      const { type, subtype } = targetOf(to(doc));
      const value = input(doc);
      if (isNullish(value)) return onNull ? onNull(doc) : null;
      if (!type) return null;
      const options: Options = {
        subtype,
        base: readBase(base?.(doc)),
        format: readChoice(format?.(doc), BINARY_FORMATS, 4341125, "format"),
        littleEndian: readChoice(byteOrder?.(doc), ["little", "big"], 9130002, "byteOrder") !== "big",
      };
      try {
        return convert(value, type, options, name);
      } catch (error) {
        if (onError && hasCode(error, "ConversionFailure")) return onError(doc);
        throw error;
      }
    };
  },
);

function shorthand(type: TypeName, format?: BinaryFormat, subtype = 0): Operator {
  const options: Options = { subtype, format, littleEndian: true };
  return unaryOrNull((value, name) => convert(value, type, options, name));
}

/** Returns a unary operator that needs no more of a value than a lazy one tells. */
function inspecting(apply: (value: Result) => Result): Operator {
  return { ...unary(apply), generate: ({ args }, coder) => coder.callSlow(apply, coder.value(args[0], true)) };
}

function timestampPart(part: "t" | "i"): Operator {
  return unaryOrNull((value, name) => {
    if (value instanceof Timestamp) return BigInt(value[part]);
    return wrongOperand(5687301, `${name}'s argument`, "a timestamp", value);
  });
}

/** The names of the types, by their numbers. MinKey and MaxKey are not among these. */
const NUMBERED_TYPES = Object.keys(BsonType).slice(0, BsonType.decimal + 1);

export const CONVERSION_OPERATORS: OperatorTable = {
  $convert: compileConvert,
  $toInt: { ...shorthand("int"), lower: inEngine("toNumber", 1, BsonType.int) },
  $toLong: { ...shorthand("long"), lower: inEngine("toNumber", 1, BsonType.long) },
  $toDouble: { ...shorthand("double"), lower: inEngine("toNumber", 1, BsonType.double) },
  $toDecimal: shorthand("decimal"),
  $toBool: shorthand("bool"),
  $toDate: { ...shorthand("date"), lower: inEngine("toDate") },
  $toObjectId: shorthand("objectId"),
  $toString: { ...shorthand("string", "auto"), lower: inEngine("toText") },
  $toUUID: shorthand("binData", "uuid", Binary.SUBTYPE_UUID),
  $toArray: shorthand("array"),
  $toObject: shorthand("object"),
  $type: {
    ...inspecting(typeName),
    lower: ([value], constant) => ({ operator: "typeName", operands: [value, constant(NUMBERED_TYPES)] }),
  },
  $isArray: { ...inspecting((value) => typeOf(value) === BsonType.array), lower: inEngine("isArray", 1) },
  $isNumber: unary(isNumeric),
  $subtype: unaryOrNull((value) =>
    value instanceof Binary ? value.sub_type : wrongOperand(10389300, "$subtype's argument", "binData", value),
  ),
  $binarySize: unaryOrNull((value) => {
    if (typeof value === "string") return textByteLength(value);
    if (value instanceof Binary) return value.length();
    return wrongOperand(51276, "$binarySize's argument", "a string or binData", value);
  }),
  $bsonSize: {
    ...inspecting((value) => {
      if (hasFields(value)) return encodedSize(value);
      return isNullish(value) ? null : wrongOperand(31393, "$bsonSize's argument", "an object", decoded(value));
    }),
    lower: inEngine("objectSize", 1),
  },
  $tsSecond: timestampPart("t"),
  $tsIncrement: timestampPart("i"),
};
