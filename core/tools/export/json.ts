// Values as Extended JSON. Unlike the usual relaxed form, this one keeps every type: 1.0 stays a double, and a long
// keeps its wrapper.
import {
  Binary,
  BSONSymbol,
  DateTime,
  DbPointer,
  Decimal128,
  Double,
  isDoc,
  isInt32,
  JavaScript,
  ObjectId,
  Regex,
  Timestamp,
  typeName,
  type Value,
} from "../../base/values.ts";

const YEAR_10000_MS = 253_402_300_800_000;
const quote = JSON.stringify;

export function doubleText(value: number): string {
  const text = Object.is(value, -0) ? "-0" : String(value);
  return /^-?\d+$/.test(text) ? `${text}.0` : text;
}

export function isoText({ ms }: DateTime, earliestMs: number): string | undefined {
  return ms >= earliestMs && ms < YEAR_10000_MS ? new Date(ms).toISOString() : undefined;
}

function doubleJson(value: number, canonical: boolean): string {
  return canonical || !Number.isFinite(value) ? `{"$numberDouble":"${doubleText(value)}"}` : doubleText(value);
}

export function toJson(value: Value, canonical: boolean): string {
  if (typeof value === "string") return quote(value);
  if (typeof value === "number") {
    if (!isInt32(value)) return doubleJson(value, canonical);
    return canonical ? `{"$numberInt":"${value}"}` : String(value);
  }
  if (typeof value === "bigint") return `{"$numberLong":"${value}"}`;
  if (typeof value === "boolean" || value === null) return String(value);
  if (Array.isArray(value)) return `[${value.map((item) => toJson(item, canonical)).join(",")}]`;
  if (!isDoc(value)) return wrapped(value, canonical);
  let fields = "";
  for (const [name, field] of value) fields += `${fields ? "," : ""}${quote(name)}:${toJson(field, canonical)}`;
  return `{${fields}}`;
}

function wrapped(value: Value, canonical: boolean): string {
  if (value instanceof ObjectId) return `{"$oid":"${value.toHexString()}"}`;
  if (value instanceof Double) return doubleJson(value.value, canonical);
  if (value instanceof DateTime) {
    return `{"$date":${toJson((!canonical && isoText(value, 0)) || value.exactMs, canonical)}}`;
  }
  if (value instanceof Decimal128) return `{"$numberDecimal":"${value}"}`;
  if (value instanceof Binary) {
    return quote({
      $binary: { base64: value.toString("base64"), subType: value.sub_type.toString(16).padStart(2, "0") },
    });
  }
  if (value instanceof Timestamp) return quote({ $timestamp: { t: value.t, i: value.i } });
  if (value instanceof Regex) return quote({ $regularExpression: { pattern: value.pattern, options: value.flags } });
  if (value instanceof BSONSymbol) return quote({ $symbol: value.value });
  if (value instanceof DbPointer) return quote({ $dbPointer: { $ref: value.namespace, $id: { $oid: value.id } } });
  if (value instanceof JavaScript) {
    return `{"$code":${quote(value.code)}${value.scope ? `,"$scope":${toJson(value.scope, canonical)}` : ""}}`;
  }
  const type = typeName(value);
  return `{"$${type}":${type === "undefined" ? "true" : 1}}`;
}
