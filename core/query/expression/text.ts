// Code points, and the ways in which MongoDB writes values as text, which is plain JSON for an object or an array.
import { BsonWriter } from "../../base/encode.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { JsonParser } from "../../base/json/parser.ts";
import { JsonError } from "../../base/json/scanner.ts";
import {
  Binary,
  BsonType,
  DateTime,
  DbPointer,
  Decimal128,
  isDoc,
  isNullish,
  isNumeric,
  JavaScript,
  MAX_BSON_DEPTH,
  type Numeric,
  ObjectId,
  Regex,
  type Timestamp,
  toNumber,
  typeName,
  typeOf,
  type Value,
} from "../../base/values.ts";
import { isIntegerType } from "../numbers/arithmetic.ts";
import { partsOf } from "../numbers/decimal.ts";
import { UTC } from "../time-zone.ts";
import { binaryToText } from "./binary-conversion.ts";
import { compileDateFormat, isoDate } from "./date-text.ts";
import { checkBuiltSize, ELEMENT_BYTES } from "./limits.ts";
import { type Result, textOf } from "./operands.ts";

const LOW_SURROGATE = /[\udc00-\udfff]/;

export function countCodePoints(text: string, start = 0, end = text.length): number {
  if (end - start === text.length && !LOW_SURROGATE.test(text)) return text.length;
  let count = 0;
  for (let i = start; i < end; i++) if ((text.charCodeAt(i) & 0xfc00) !== 0xdc00) count++;
  return count;
}

/** Returns the position `count` code points after `start`, or the end of the text. */
export function skipCodePoints(text: string, start: number, count: number): number {
  let at = start;
  for (let i = 0; i < count && at < text.length; i++) at += (text.charCodeAt(at) & 0xfc00) === 0xd800 ? 2 : 1;
  return at;
}

/** Formats like C's `%g`, with an exponent when that is below -4 or at least `digits`. The number comes rounded. */
function generalNotation(rounded: number, digits: number): string {
  const size = Math.abs(rounded);
  if (size >= 1e-4 && size < 1e6) return String(rounded);
  if (rounded === 0) return Object.is(rounded, -0) ? "-0" : "0";
  const [mantissa, power] = rounded.toExponential().split("e");
  const exponent = Number(power);
  if (exponent >= -4 && exponent < digits) return String(rounded);
  return `${mantissa}e${power[0]}${power.slice(1).padStart(2, "0")}`;
}

/** Returns the shortest text that reads back as the same double. */
function formatDouble(value: number): string {
  return Number.isFinite(value) ? generalNotation(value, 16) : String(value);
}

function formatRoughly(value: number): string {
  if (Number.isFinite(value)) return generalNotation(value === 0 ? value : Number(value.toPrecision(6)), 6);
  return Number.isNaN(value) ? "nan" : value > 0 ? "inf" : "-inf";
}

function formatTimestamp({ t, i }: Timestamp): string {
  const text = compileDateFormat("%b %d %H:%M:%S")(t * 1000, UTC);
  return `${text.replace(/ 0(\d) /, "  $1 ")}:${i}`;
}

/** The older string operators take numbers, dates and null for text. They are rougher than `$toString`. */
export function coerceToString(value: Result, name: string): string {
  switch (typeOf(value)) {
    case BsonType.string:
    case BsonType.symbol:
      return textOf(value) as string;
    case BsonType.missing:
    case BsonType.null:
    case BsonType.undefined:
      return "";
    case BsonType.int:
    case BsonType.long:
    case BsonType.decimal:
      return String(value);
    case BsonType.double:
      return formatRoughly(toNumber(value as Numeric));
    case BsonType.date:
      return isoDate((value as DateTime).ms);
    case BsonType.timestamp:
      return formatTimestamp(value as Timestamp);
    case BsonType.javascript:
      return (value as JavaScript).code;
    default:
      return fail(16007, `${name} can't convert from BSON type ${typeName(value)} to String`);
  }
}

/** Returns what `$toString` makes of a value that is not null. */
export function toText(value: Value): string {
  if (typeof value === "string") return value;
  if (typeof value === "boolean" || value instanceof Decimal128 || isIntegerType(value)) return String(value);
  if (isNumeric(value)) return formatDouble(toNumber(value));
  if (isDoc(value) || Array.isArray(value)) return toJson(value);
  if (value instanceof DateTime) return isoDate(value.ms);
  if (value instanceof ObjectId) return value.toHexString();
  if (value instanceof Binary) return binaryToText(value, "auto");
  if (value instanceof DbPointer) return `DBRef("${value.namespace}", ${value.id.toHexString()})`;
  if (value instanceof JavaScript)
    return value.scope ? `CodeWScope("${value.code}", ${formatValue(value.scope)})` : value.code;
  if (value instanceof Regex) return `/${value.pattern}/${value.flags}`;
  return textOf(value) ?? formatValue(value);
}

function toJson(value: Value): string {
  if (isNullish(value)) return "null";
  if (Array.isArray(value)) return `[${joinJson(value.map(toJson))}]`;
  if (isDoc(value))
    return `{${joinJson(Array.from(value, ([name, field]) => `${JSON.stringify(name)}:${toJson(field)}`))}}`;
  const isPlain = value instanceof Decimal128 ? partsOf(value) : isNumeric(value) && Number.isFinite(toNumber(value));
  return isPlain || typeof value === "boolean" ? toText(value) : JSON.stringify(toText(value));
}

function joinJson(items: string[]): string {
  checkBuiltSize(
    items.reduce((total, item) => total + item.length, 0),
    "$convert",
  );
  return items.join(",");
}

/** Holds the text to the limits of what expressions build, before any of it is decoded. */
class BoundedParser extends JsonParser {
  private values = 0;

  override value(depth: number): number {
    checkBuiltSize(++this.values * ELEMENT_BYTES, "$convert");
    if (depth > MAX_BSON_DEPTH) throw new JsonError(`it nests deeper than ${MAX_BSON_DEPTH} levels`);
    return super.value(depth);
  }
}

export function parseJson(text: string): Value {
  try {
    return new BoundedParser(new BsonWriter(2 * text.length)).parse(text);
  } catch (error) {
    if (!(error instanceof JsonError)) throw error;
    return fail("ConversionFailure", `The input of $convert is not valid JSON: ${error.message}`);
  }
}
