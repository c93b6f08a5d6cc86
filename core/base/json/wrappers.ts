// Extended JSON's wrappers, such as { "$oid": "…" }, which stand for the values that JSON cannot spell.
import { bytesOfText, computedBinary, contentOf } from "../binary.ts";
import { asBuffer } from "../decode.ts";
import {
  Binary,
  BSONSymbol,
  DateTime,
  DbPointer,
  Decimal128,
  type Doc,
  isDoc,
  isNumeric,
  JavaScript,
  MAX_KEY,
  MIN_KEY,
  type Numeric,
  ObjectId,
  Regex,
  Timestamp,
  toNumber,
  typeName,
  UNDEFINED,
  type Value,
} from "../values.ts";

/** A `Doc` within a wrapper is a script's scope, whose values are not wrapped yet. */
export type Wrapper = { readonly [name: string]: string | number | bigint | boolean | Doc | Wrapper };

/** How text becomes a number or a date. A parser may throw, or return undefined, for text that it cannot read. */
export interface TextParsers {
  number(text: string, type: "int" | "long" | "double" | "decimal"): Numeric;
  date(text: string): number | undefined;
}

/** Returns the value that a wrapper's content stands for, or undefined if the content is malformed. */
export type Unwrapper = (content: Value, parsers: TextParsers) => Value | undefined;

const YEAR_10000_MS = 253_402_300_800_000;

/** Returns text that reads back as a double, so a whole number ends with ".0". */
export function doubleText(value: number): string {
  const text = Object.is(value, -0) ? "-0" : String(value);
  return /^-?\d+$/.test(text) ? `${text}.0` : text;
}

export function isoText({ ms }: DateTime, earliestMs: number): string | undefined {
  return ms >= earliestMs && ms < YEAR_10000_MS ? new Date(ms).toISOString() : undefined;
}

/** Returns the wrapper of any value but a string, a boolean, null or a container. Only dates have a relaxed one. */
export function wrap(value: Value, isRelaxed: boolean): Wrapper {
  if (value instanceof ObjectId) return { $oid: value.toHexString() };
  if (value instanceof DateTime) return { $date: (isRelaxed && isoText(value, 0)) || wrap(value.exactMs, false) };
  if (value instanceof Decimal128) return { $numberDecimal: String(value) };
  if (value instanceof Binary) {
    const base64 = contentOf(asBuffer(value.value()), value.sub_type).toString("base64");
    return { $binary: { base64, subType: value.sub_type.toString(16).padStart(2, "0") } };
  }
  if (value instanceof Timestamp) return { $timestamp: { t: BigInt(value.t), i: BigInt(value.i) } };
  if (value instanceof Regex) return { $regularExpression: { pattern: value.pattern, options: value.flags } };
  if (value instanceof BSONSymbol) return { $symbol: value.value };
  if (value instanceof DbPointer) return { $dbPointer: { $ref: value.namespace, $id: wrap(value.id, false) } };
  if (value instanceof JavaScript) return { $code: value.code, ...(value.scope && { $scope: value.scope }) };
  const type = typeName(value);
  if (type === "double") return { $numberDouble: doubleText(toNumber(value as Numeric)) };
  if (type === "int" || type === "long") return { [type === "int" ? "$numberInt" : "$numberLong"]: String(value) };
  return { [`$${type}`]: type === "undefined" ? true : 1 };
}

/** Returns a wrapper as JSON. `write` spells its strings and its scope. */
export function wrapperJson(wrapper: Wrapper, write: (value: string | Doc) => string): string {
  let fields = "";
  for (const name in wrapper) {
    const part = wrapper[name];
    const isValue = typeof part === "string" || part instanceof Map;
    const text = isValue ? write(part) : typeof part === "object" ? wrapperJson(part, write) : String(part);
    fields += `${fields && ","}"${name}":${text}`;
  }
  return `{${fields}}`;
}

/** Returns the values of an object that has exactly these fields, and none for any other content. */
export function exactFields(content: Value | undefined, ...names: string[]): (Value | undefined)[] {
  return isDoc(content) && content.size === names.length ? names.map((name) => content.get(name)) : [];
}

function ofText(
  unwrap: (text: string, parsers: TextParsers) => Value | undefined,
): (content: Value | undefined, parsers: TextParsers) => Value | undefined {
  return (content, parsers) => (typeof content === "string" ? unwrap(content, parsers) : undefined);
}

const unwrapLong = ofText((text, parsers) => parsers.number(text, "long"));
const unwrapObjectId = ofText((hex) => (/^[\da-f]{24}$/i.test(hex) ? ObjectId.createFromHexString(hex) : undefined));

/** `make` decides whether the bytes of the old subtype 2 include their prefix. */
export function unwrapBinary(content: Value, make: (bytes: Buffer, subtype: number) => Binary): Binary | undefined {
  const [base64, subType] = exactFields(content, "base64", "subType");
  if (typeof base64 !== "string" || typeof subType !== "string" || !/^[\da-f]{1,2}$/i.test(subType)) return undefined;
  const bytes = bytesOfText(base64, "base64");
  return bytes && make(bytes, Number.parseInt(subType, 16));
}

function unwrapTimestamp(content: Value): Timestamp | undefined {
  const [t, i] = exactFields(content, "t", "i").map((part) => (isNumeric(part) ? toNumber(part) : -1));
  return t >>> 0 === t && i >>> 0 === i ? new Timestamp({ t, i }) : undefined;
}

function unwrapRegex(content: Value): Regex | undefined {
  const [pattern, options] = exactFields(content, "pattern", "options");
  if (typeof pattern !== "string" || typeof options !== "string") return undefined;
  return (pattern + options).includes("\0") ? undefined : new Regex(pattern, options);
}

function unwrapDate(content: Value, parsers: TextParsers): DateTime | undefined {
  const ms =
    typeof content === "string" ? parsers.date(content) : unwrapLong(exactFields(content, "$numberLong")[0], parsers);
  return ms === undefined ? undefined : new DateTime(ms as number | bigint);
}

function unwrapPointer(content: Value, parsers: TextParsers): DbPointer | undefined {
  const [namespace, wrappedId] = exactFields(content, "$ref", "$id");
  const id = unwrapObjectId(exactFields(wrappedId, "$oid")[0], parsers);
  return typeof namespace === "string" && id instanceof ObjectId ? new DbPointer(namespace, id) : undefined;
}

/** The wrappers of one field, by its name. Those within a wrapper must still be wrapped. */
export const UNWRAPPERS: Readonly<Record<string, Unwrapper>> = {
  $numberInt: ofText((text, parsers) => parsers.number(text, "int")),
  $numberLong: unwrapLong,
  $numberDouble: ofText((text, parsers) => parsers.number(text, "double")),
  $numberDecimal: ofText((text, parsers) => parsers.number(text, "decimal")),
  $oid: unwrapObjectId,
  $symbol: ofText((text) => new BSONSymbol(text)),
  $code: ofText((code) => new JavaScript(code)),
  $uuid: ofText((text) => {
    const bytes = bytesOfText(text, "uuid");
    return bytes && computedBinary(bytes, Binary.SUBTYPE_UUID);
  }),
  $binary: (content) => unwrapBinary(content, computedBinary),
  $timestamp: unwrapTimestamp,
  $regularExpression: unwrapRegex,
  $date: unwrapDate,
  $dbPointer: unwrapPointer,
  $minKey: (content) => (isNumeric(content) && toNumber(content) === 1 ? MIN_KEY : undefined),
  $maxKey: (content) => (isNumeric(content) && toNumber(content) === 1 ? MAX_KEY : undefined),
  $undefined: (content) => (content === true ? UNDEFINED : undefined),
};
