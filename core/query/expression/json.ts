// $convert's ways between values and text, which is plain JSON for an object or an array.
import { BsonWriter } from "../../base/encode.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { JsonParser } from "../../base/json/parser.ts";
import { JsonError } from "../../base/json/scanner.ts";
import {
  Binary,
  DateTime,
  DbPointer,
  Decimal128,
  isDoc,
  isNullish,
  isNumeric,
  JavaScript,
  MAX_BSON_DEPTH,
  ObjectId,
  Regex,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { isIntegerType } from "../numbers/arithmetic.ts";
import { partsOf } from "../numbers/decimal.ts";
import { binaryToText } from "./binary-conversion.ts";
import { isoDate } from "./date-format.ts";
import { checkBuiltSize, ELEMENT_BYTES } from "./limits.ts";
import { textOf } from "./operands.ts";
import { formatDouble } from "./text.ts";

/** What `$toString` makes of a value that is not null. */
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
