// BSON values as the query language sees them. Every stored value has exactly one form here, so decoding and
// encoding a document changes no byte (irregular.ts has the rare forms):
//
//   int32    a number that `isInt32` accepts      int64      bigint
//   double   any other number, or a `Double` when the value would pass for an int32
//   object   a Map, which keeps integer-like names in order and has no prototype to pollute
//
// `undefined` stands for a missing field, and is never stored. Values are shared freely, so treat them as immutable.
import { Binary, BSONSymbol, Decimal128, Double, MaxKey, MinKey, ObjectId, Timestamp } from "bson";

export { Binary, BSONSymbol, Decimal128, Double, MaxKey, MinKey, ObjectId, Timestamp };

/** A BSON date. JavaScript's Date covers too little of the 64-bit range. */
export class DateTime {
  /** Milliseconds since 1970, rounded when beyond 2^53. */
  readonly ms: number;
  private readonly wideMs: bigint | undefined;

  constructor(ms: number | bigint) {
    this.ms = Number(ms);
    this.wideMs = typeof ms === "bigint" && !Number.isSafeInteger(this.ms) ? ms : undefined;
  }

  get exactMs(): bigint {
    return this.wideMs ?? BigInt(this.ms);
  }
}

export class Regex {
  constructor(
    readonly pattern: string,
    readonly flags: string,
  ) {}
}

export class JavaScript {
  constructor(
    readonly code: string,
    readonly scope?: Doc,
  ) {}
}

export class DbPointer {
  constructor(
    readonly namespace: string,
    readonly id: ObjectId,
  ) {}
}

/** The deprecated BSON type `undefined`, which is not the same as a missing field. */
export class Undefined {
  readonly isUndefined = true;
}

/** A placeholder in a prepared command for a constant that each request supplies. It is never stored or evaluated. */
export class Parameter {
  readonly isParameter = true;

  constructor(
    readonly index: number,
    /** True if a filter compares with it, and each request's value is a document. */
    readonly isDocument = false,
  ) {}
}

/**
 * A value that is still BSON: the one of this type that starts at `at`. It can be written out, and raw.ts reads it. No
 * other code understands it, so it is never in a document that a stage emits.
 */
export class RawValue {
  constructor(
    readonly bytes: Buffer,
    readonly type: number,
    readonly at: number,
  ) {}
}

export const UNDEFINED = new Undefined();
export const MIN_KEY = new MinKey();
export const MAX_KEY = new MaxKey();

export type Doc = Map<string, Value>;
export type Numeric = number | bigint | Double | Decimal128;
export type Value =
  | null
  | boolean
  | string
  | Numeric
  | Doc
  | Value[]
  | DateTime
  | ObjectId
  | Binary
  | Timestamp
  | Regex
  | JavaScript
  | BSONSymbol
  | DbPointer
  | Undefined
  | MinKey
  | MaxKey
  | Parameter
  | RawValue;

/** Type bytes by the names that `$type` gives them. */
export const BsonType = {
  missing: 0,
  double: 1,
  string: 2,
  object: 3,
  array: 4,
  binData: 5,
  undefined: 6,
  objectId: 7,
  bool: 8,
  date: 9,
  null: 10,
  regex: 11,
  dbPointer: 12,
  javascript: 13,
  symbol: 14,
  javascriptWithScope: 15,
  int: 16,
  timestamp: 17,
  long: 18,
  decimal: 19,
  maxKey: 127,
  minKey: 255,
} as const;

export type TypeName = keyof typeof BsonType;

/** The upper half of the NaN that drivers write. Its lower half is zero. */
export const PLAIN_NAN_HIGH_WORD = 0x7ff80000;

export const MAX_DOCUMENT_BYTES = 16 * 1024 * 1024;
/** How deep a stored document may nest. */
export const MAX_STORED_DEPTH = 180;
/** How deep any BSON may nest, commands included. */
export const MAX_BSON_DEPTH = 200;

const TYPE_NAMES = new Map(Object.entries(BsonType).map(([name, type]) => [type as number, name as TypeName]));

export function isInt32(value: number): boolean {
  return (value | 0) === value && (value !== 0 || 1 / value > 0);
}

/** Returns the value of type double that equals `value`. */
export function double(value: number): number | Double {
  return isInt32(value) ? new Double(value) : value;
}

/** Returns a count or a size in the narrowest integer type that holds it. */
export function integer(value: number): number | bigint {
  return isInt32(value) ? value : BigInt(value);
}

export function typeOf(value: Value | undefined): number {
  switch (typeof value) {
    case "number":
      return isInt32(value) ? BsonType.int : BsonType.double;
    case "string":
      return BsonType.string;
    case "boolean":
      return BsonType.bool;
    case "bigint":
      return BsonType.long;
    case "undefined":
      return BsonType.missing;
    default:
      return value === null ? BsonType.null : typeOfObject(value);
  }
}

function typeOfObject(value: object): number {
  if (value instanceof Map) return BsonType.object;
  if (Array.isArray(value)) return BsonType.array;
  if (value instanceof RawValue) return value.type;
  if (value instanceof DateTime) return BsonType.date;
  if (value instanceof ObjectId) return BsonType.objectId;
  if (value instanceof Double) return BsonType.double;
  if (value instanceof Decimal128) return BsonType.decimal;
  if (value instanceof Binary) return BsonType.binData;
  if (value instanceof Timestamp) return BsonType.timestamp;
  if (value instanceof Regex) return BsonType.regex;
  if (value instanceof MinKey) return BsonType.minKey;
  if (value instanceof MaxKey) return BsonType.maxKey;
  if (value instanceof JavaScript) return value.scope ? BsonType.javascriptWithScope : BsonType.javascript;
  if (value instanceof BSONSymbol) return BsonType.symbol;
  if (value instanceof DbPointer) return BsonType.dbPointer;
  if (value instanceof Undefined) return BsonType.undefined;
  throw new TypeError(`Not a BSON value: ${value.constructor?.name ?? "an object without a prototype"}`);
}

export function typeName(value: Value | undefined): TypeName {
  return TYPE_NAMES.get(typeOf(value)) as TypeName;
}

export function isDoc(value: Value | undefined): value is Doc {
  return value instanceof Map;
}

export function isNumeric(value: Value | undefined): value is Numeric {
  return (
    typeof value === "number" || typeof value === "bigint" || value instanceof Double || value instanceof Decimal128
  );
}

/** Returns true for null, a missing value and the deprecated `undefined`. */
export function isNullish(value: Value | undefined): value is null | undefined | Undefined {
  return value === null || value === undefined || value instanceof Undefined;
}

/** Returns the nearest JavaScript number. */
export function toNumber(value: Numeric): number {
  if (typeof value === "number") return value;
  if (typeof value === "bigint") return Number(value);
  return value instanceof Double ? value.value : Number(value.toString());
}

/** Returns false for false, zero, null, undefined and a missing field, and true for all else, as MongoDB does. */
export function isTruthy(value: Value | undefined): boolean {
  if (typeof value === "boolean") return value;
  if (value instanceof Decimal128) return !/^-?0(\.0*)?(E.*)?$/.test(value.toString());
  return isNumeric(value) ? toNumber(value) !== 0 : !isNullish(value);
}

/** What `doc` takes: values, and plain objects and arrays of them. */
export type Literal = Value | undefined | readonly Literal[] | { readonly [name: string]: Literal };

/**
 * Builds a document from an object literal, leaving out fields that are `undefined`. It is for names that the source
 * spells out: an object reorders integer-like names, so users' names go into a Map directly.
 */
export function doc(fields: { readonly [name: string]: Literal } = {}): Doc {
  const result: Doc = new Map();
  for (const name in fields) {
    const field = fields[name];
    if (field !== undefined) result.set(name, fromLiteral(field));
  }
  return result;
}

function fromLiteral(literal: Literal): Value {
  if (typeof literal !== "object" || literal === null) return literal ?? null;
  if (Array.isArray(literal)) return literal.map(fromLiteral);
  const isPlain = Object.getPrototypeOf(literal) === Object.prototype;
  return isPlain ? doc(literal as { [name: string]: Literal }) : (literal as Value);
}

/** A loop is quicker than Map's constructor, which makes an array of each entry. */
export function shallowCopy(document: ReadonlyMap<string, Value>): Doc {
  const copy: Doc = new Map();
  for (const [name, value] of document) copy.set(name, value);
  return copy;
}

export function firstName(document: Doc): string | undefined {
  return document.keys().next().value;
}

export function isNotANumber(value: Value | undefined): boolean {
  return isNumeric(value) && Number.isNaN(toNumber(value));
}
