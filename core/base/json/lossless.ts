// Values as Extended JSON. Unlike the usual relaxed form, this one keeps every type: 1.0 stays a double, and a long
// keeps its wrapper. What Extended JSON cannot spell at all is written as its bytes, in a wrapper of our own.

import { hasRawBytes } from "../../../bindings/engine/text.ts";
import { asBuffer } from "../decode.ts";
import { encode } from "../encode.ts";
import { ExactNaN, KeyedArray } from "../irregular.ts";
import { DateTime, Decimal128, Double, isDoc, isInt32, ObjectId, Regex, type Value } from "../values.ts";
import { isReservedName, sortedFlags } from "./lenient.ts";
import { doubleText, isoText, wrap, wrapperJson } from "./wrappers.ts";

export const RAW_VALUE_START = '{"$bson":';
const DECIMAL_COEFFICIENT_LIMIT = 10n ** 34n;
/** The upper halves of a decimal's NaN and infinities. */
const DECIMAL_SPECIALS = new Set([0x7cn << 56n, 0x78n << 56n, 0xf8n << 56n]);
const quote = JSON.stringify;

/** Returns true if the text of a double or a decimal reads back as the same bytes. A NaN with a payload does not. */
export function isSpeltNumber(value: Value): boolean {
  if (!(value instanceof Decimal128)) return !(value instanceof ExactNaN);
  const bytes = asBuffer(value.bytes);
  const [low, high] = [bytes.readBigUInt64LE(0), bytes.readBigUInt64LE(8)];
  if (((high >> 61n) & 3n) === 3n) return low === 0n && DECIMAL_SPECIALS.has(high);
  return (BigInt.asUintN(49, high) << 64n) + low < DECIMAL_COEFFICIENT_LIMIT;
}

function rawJson(value: Value): string {
  return `${RAW_VALUE_START}"${encode(new Map([["", value]])).toString("base64")}"}`;
}

/** A field with a wrapper's name has its "$" escaped. That is the same JSON, but tells an import that it is data. */
function nameJson(name: string): string {
  return name[0] === "$" && isReservedName(name) ? `"\\u0024${quote(name).slice(2)}` : quote(name);
}

function doubleJson(value: number, canonical: boolean): string {
  return canonical || !Number.isFinite(value) ? `{"$numberDouble":"${doubleText(value)}"}` : doubleText(value);
}

export function toJson(value: Value, canonical: boolean): string {
  if (typeof value === "string") return hasRawBytes(value) ? rawJson(value) : quote(value);
  if (typeof value === "number") {
    if (!isInt32(value)) return doubleJson(value, canonical);
    return canonical ? `{"$numberInt":"${value}"}` : String(value);
  }
  if (typeof value === "bigint") return `{"$numberLong":"${value}"}`;
  if (typeof value === "boolean" || value === null) return String(value);
  if (value instanceof KeyedArray) return rawJson(value);
  if (Array.isArray(value)) return `[${value.map((item) => toJson(item, canonical)).join(",")}]`;
  if (!isDoc(value)) return wrapped(value, canonical);
  let fields = "";
  for (const [name, field] of value) {
    // The key of a repeated name holds a raw byte too.
    if (hasRawBytes(name)) return rawJson(value);
    fields += `${fields ? "," : ""}${nameJson(name)}:${toJson(field, canonical)}`;
  }
  return `{${fields}}`;
}

/** The commonest wrappers are spelt out here, which spares an export an object for each. */
function wrapped(value: Value, canonical: boolean): string {
  if (value instanceof ObjectId) return `{"$oid":"${value.toHexString()}"}`;
  if (!isSpeltNumber(value) || (value instanceof Regex && value.flags !== sortedFlags(value.flags)))
    return rawJson(value);
  if (value instanceof Double) return doubleJson(value.value, canonical);
  if (value instanceof DateTime) {
    return `{"$date":${toJson((!canonical && isoText(value, 0)) || value.exactMs, canonical)}}`;
  }
  return wrapperJson(wrap(value, !canonical), (part) => toJson(part, canonical));
}
