// Application objects to the values of the query language, with the types that `bson` would store.
// Classes of `bson` are told by their tag, so those of any copy or version of it will do.
import { isAnyArrayBuffer, isDate, isMap, isRegExp, isUint8Array } from "node:util/types";
import { BSONError, type BSONRegExp, type Code, type DBRef, type Int32, type Long } from "bson";
import { wellFormed } from "../../../../bindings/engine/text.ts";
import { binaryOfContent } from "../../../base/binary.ts";
import {
  Binary,
  BSONSymbol,
  DateTime,
  Decimal128,
  type Doc,
  type Double,
  double,
  JavaScript,
  MAX_BSON_DEPTH,
  MAX_KEY,
  MIN_KEY,
  ObjectId,
  Regex,
  Timestamp,
  type Value,
} from "../../../base/values.ts";
import { serverError } from "../errors.ts";
import type { BSONSerializeOptions } from "./bson-options.ts";

export interface Convertible {
  _bsontype?: unknown;
  toBSON?: () => unknown;
  [name: string]: unknown;
}

/** Returns undefined for what BSON leaves out: symbols, functions and, if asked, `undefined`. */
export function toValue(input: unknown, options: BSONSerializeOptions, depth = 0): Value | undefined {
  if (typeof input === "number" || typeof input === "boolean") return input;
  if (typeof input === "string") return wellFormed(input);
  const convertible = input as Convertible | null | undefined;
  return plainToValue(typeof convertible?.toBSON === "function" ? convertible.toBSON() : input, options, depth);
}

/** Does what `toValue` does, for a value whose `toBSON` has been called. */
export function plainToValue(input: unknown, options: BSONSerializeOptions, depth: number): Value | undefined {
  switch (typeof input) {
    case "object":
      return input === null ? null : objectToValue(input as Convertible, options, depth);
    case "number":
    case "boolean":
      return input;
    case "string":
      return wellFormed(input);
    case "bigint":
      return BigInt.asIntN(64, input);
    case "undefined":
      return options.ignoreUndefined ? undefined : null;
    case "function":
      return options.serializeFunctions ? new JavaScript(input.toString()) : undefined;
    default:
      return undefined;
  }
}

/** Converts a filter, an update or another argument that must be a document. */
export function toDoc(input: unknown, options: BSONSerializeOptions): Doc {
  requireDocument(input);
  return fieldsToDoc(input, options, 0);
}

export function requireDocument(input: unknown): asserts input is Convertible {
  if (typeof input === "object" && input !== null) {
    const isPlain = Object.getPrototypeOf(input) === Object.prototype;
    if (isPlain && typeof (input as Convertible)._bsontype !== "string") return;
    const isOther = Array.isArray(input) || isDate(input) || isRegExp(input) || isUint8Array(input);
    if (!isOther && !isAnyArrayBuffer(input) && typeof (input as Convertible)._bsontype !== "string") return;
  }
  const kind = typeof input === "object" ? (input?.constructor?.name ?? "null") : typeof input;
  throw new BSONError(`Expected a document, but got ${kind}`);
}

function objectToValue(input: Convertible, options: BSONSerializeOptions, depth: number): Value {
  if (input._bsontype != null) return taggedToValue(input, options, depth);
  if (Object.getPrototypeOf(input) === Object.prototype) return fieldsToDoc(input, options, depth + 1);
  if (Array.isArray(input)) return itemsToValues(input, options, depth + 1);
  if (input instanceof Date || isDate(input)) return new DateTime(input.getTime() || 0);
  if (isUint8Array(input)) return new Binary(Buffer.from(input));
  if (isRegExp(input)) {
    // `bson` stores the global flag as `s`, and drops the flags that it does not know.
    return new Regex(
      wellFormed(input.source),
      `${input.ignoreCase ? "i" : ""}${input.global ? "s" : ""}${input.multiline ? "m" : ""}`,
    );
  }
  return fieldsToDoc(input, options, depth + 1);
}

function itemsToValues(items: unknown[], options: BSONSerializeOptions, depth: number): Value[] {
  if (depth > MAX_BSON_DEPTH) failTooDeep(items);
  const values: Value[] = [];
  for (const item of items) {
    const value = item === undefined ? null : toValue(item, options, depth);
    if (value !== undefined) values.push(value);
  }
  return values;
}

function fieldsToDoc(input: Convertible, options: BSONSerializeOptions, depth: number): Doc {
  if (depth > MAX_BSON_DEPTH) failTooDeep(input);
  const result: Doc = new Map();
  if (Object.getPrototypeOf(input) !== Object.prototype && isMap(input)) {
    for (const [name, field] of input) setField(result, String(name), toValue(field, options, depth));
    return result;
  }
  const source = bsonForm(input);
  for (const name of Object.keys(source)) setField(result, name, toValue(source[name], options, depth));
  return result;
}

/** Returns what a document's `toBSON` says is to be stored, or else the document. */
export function bsonForm(input: Convertible): Convertible {
  if (typeof input.toBSON !== "function") return input;
  const stored = input.toBSON();
  if (typeof stored !== "object" || stored === null) throw new BSONError("toBSON function did not return an object");
  return stored as Convertible;
}

function setField(document: Doc, name: string, value: Value | undefined): void {
  if (name.includes("\0")) failNulInName(name);
  if (value !== undefined) document.set(wellFormed(name), value);
}

export function failNulInName(name: string): never {
  throw new BSONError(`key ${JSON.stringify(name)} must not contain null bytes`);
}

/** Cycles are looked for only once the depth limit is hit, so that other documents do not pay for the search. */
export function failTooDeep(input: object): never {
  const reached = new Set<object>([input]);
  for (const parent of reached) {
    for (const child of isMap(parent) ? parent.values() : Object.values(parent)) {
      if (child === input) throw new BSONError("Cannot convert circular structure to BSON");
      if (typeof child === "object" && child !== null && !ArrayBuffer.isView(child)) reached.add(child);
    }
  }
  throw serverError("Overflow", `The document nests deeper than ${MAX_BSON_DEPTH} levels, or contains itself`);
}

function taggedToValue(input: object, options: BSONSerializeOptions, depth: number): Value {
  const tag = (input as Convertible)._bsontype;
  // Data can have a field of this name, and must not pass for an instance.
  if (Object.getPrototypeOf(input) === Object.prototype) failUnknownTag(tag);
  switch (tag) {
    case "ObjectId":
    case "ObjectID":
      return input instanceof ObjectId ? input : new ObjectId((input as ObjectId).id);
    case "Long":
      return (BigInt((input as Long).high | 0) << 32n) | BigInt((input as Long).low >>> 0);
    case "Int32":
      return (input as Int32).value | 0;
    case "Double":
      return double((input as Double).value);
    case "Decimal128":
      return new Decimal128(Buffer.from((input as Decimal128).bytes));
    case "Timestamp":
      return new Timestamp({ t: (input as Long).high >>> 0, i: (input as Long).low >>> 0 });
    case "Binary":
      return copyBinary(input as Binary);
    case "BSONRegExp":
      return new Regex(wellFormed((input as BSONRegExp).pattern), [...(input as BSONRegExp).options].sort().join(""));
    case "BSONSymbol":
    case "Symbol":
      return new BSONSymbol(wellFormed((input as BSONSymbol).value));
    case "Code": {
      const { code, scope } = input as Code;
      return new JavaScript(wellFormed(String(code)), scope ? fieldsToDoc(scope, options, depth + 1) : undefined);
    }
    case "DBRef": {
      const { collection, oid, db, fields } = input as DBRef;
      const reference = { $ref: collection, $id: oid, ...(db == null ? {} : { $db: db }), ...fields };
      return fieldsToDoc(reference, { ...options, ignoreUndefined: true }, depth + 1);
    }
    case "MinKey":
      return MIN_KEY;
    case "MaxKey":
      return MAX_KEY;
    default:
      return failUnknownTag(tag);
  }
}

function failUnknownTag(tag: unknown): never {
  throw new BSONError(`Unrecognized or invalid _bsontype: ${String(tag)}`);
}

function copyBinary({ buffer, position, sub_type }: Binary): Binary {
  return binaryOfContent(buffer.subarray(0, position), sub_type);
}
