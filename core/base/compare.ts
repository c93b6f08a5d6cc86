// MongoDB's total order of values, and the stricter test for identical BSON. Index keys (keys.ts) sort the same way.

import { encodeText, hasRawBytes } from "../../bindings/engine/text.ts";
import type { BsonWriter } from "./encode.ts";
import { ExactNaN, KeyedArray, storedName } from "./irregular.ts";
import {
  type Binary,
  type BSONSymbol,
  BsonType,
  type DateTime,
  type DbPointer,
  Decimal128,
  type Doc,
  Double,
  isDoc,
  JavaScript,
  type Numeric,
  type ObjectId,
  type Regex,
  type Timestamp,
  toNumber,
  typeOf,
  type Value,
} from "./values.ts";

/** A collation. Two strings compare as their sort keys do by code point. */
export interface Collator {
  /** The collation with every default filled in, as `listIndexes` shows it. */
  readonly spec: Doc;
  /** True if texts of printable ASCII are equal only where they differ in nothing but case. */
  readonly tellsAsciiApart?: boolean;
  sortKey(text: string): string;
  /** Appends the same key for UTF-8 text, as UTF-8. Returns false if only `sortKey` can make it. */
  writeSortKey?(text: Uint8Array, start: number, end: number, key: BsonWriter): boolean;
}

const TYPES_IN_ORDER: readonly (readonly number[])[] = [
  [BsonType.minKey],
  [BsonType.missing, BsonType.undefined],
  [BsonType.null],
  [BsonType.int, BsonType.long, BsonType.double, BsonType.decimal],
  [BsonType.string, BsonType.symbol],
  [BsonType.object],
  [BsonType.array],
  [BsonType.binData],
  [BsonType.objectId],
  [BsonType.bool],
  [BsonType.date],
  [BsonType.timestamp],
  [BsonType.regex],
  [BsonType.dbPointer],
  [BsonType.javascript],
  [BsonType.javascriptWithScope],
  [BsonType.maxKey],
];

const RANKS = new Uint8Array(256);
for (const [rank, types] of TYPES_IN_ORDER.entries()) {
  for (const type of types) RANKS[type] = rank;
}

/** Values of one rank compare by content; a query's `$gt` and `$lt` match within a rank only. */
export function typeRank(value: Value | undefined): number {
  return RANKS[typeOf(value)];
}

export function rankOfType(type: number): number {
  return RANKS[type];
}

function order<T extends number | bigint>(left: T, right: T): number {
  return left < right ? -1 : left > right ? 1 : 0;
}

/** Returns a negative number, zero or a positive one. A missing value ranks with `undefined`, below null. */
export function compareValues(left: Value | undefined, right: Value | undefined, collator?: Collator): number {
  if (typeof left === "number" && typeof right === "number") return compareNumbers(left, right);
  if (typeof left === "string" && typeof right === "string") return compareStrings(left, right, collator);
  const type = typeOf(left);
  const byRank = RANKS[type] - typeRank(right);
  if (byRank !== 0) return byRank;
  switch (type) {
    case BsonType.int:
    case BsonType.long:
    case BsonType.double:
    case BsonType.decimal:
      return compareNumbers(left as Numeric, right as Numeric);
    case BsonType.string:
    case BsonType.symbol:
      return compareStrings(textOf(left as string), textOf(right as string), collator);
    case BsonType.object:
      return compareDocs(left as Doc, right as Doc, collator);
    case BsonType.array:
      return compareArrays(left as Value[], right as Value[], collator);
    case BsonType.date:
      return compareDates(left as DateTime, right as DateTime);
    case BsonType.objectId:
      return Buffer.compare((left as ObjectId).id, (right as ObjectId).id);
    case BsonType.bool:
      return Number(left) - Number(right);
    case BsonType.binData:
      return compareBinaries(left as Binary, right as Binary);
    case BsonType.timestamp:
      return compareTimestamps(left as Timestamp, right as Timestamp);
    case BsonType.regex:
      return compareRegexes(left as Regex, right as Regex);
    case BsonType.dbPointer:
      return comparePointers(left as DbPointer, right as DbPointer);
    case BsonType.javascript:
    case BsonType.javascriptWithScope:
      return compareScripts(left as JavaScript, right as JavaScript);
    default:
      return 0;
  }
}

export function valuesEqual(left: Value | undefined, right: Value | undefined, collator?: Collator): boolean {
  if (left === right) return true;
  if (typeof left === "string" && typeof right === "string" && !collator) return false;
  return compareValues(left, right, collator) === 0;
}

function textOf(value: string | BSONSymbol): string {
  return typeof value === "string" ? value : value.value;
}

/** Compares by code point, which is UTF-8's byte order. JavaScript's own order puts surrogates too low. */
export function compareStrings(left: string, right: string, collator?: Collator): number {
  if (left === right) return 0;
  if (collator) return compareStrings(collator.sortKey(left), collator.sortKey(right));
  const shared = Math.min(left.length, right.length);
  for (let i = 0; i < shared; i++) {
    const leftUnit = left.charCodeAt(i);
    const rightUnit = right.charCodeAt(i);
    if (leftUnit === rightUnit) continue;
    if (!isSurrogate(leftUnit) && !isSurrogate(rightUnit)) return leftUnit - rightUnit;
    if (hasRawBytes(left) || hasRawBytes(right)) return Buffer.compare(encodeText(left), encodeText(right));
    return liftSurrogate(leftUnit) - liftSurrogate(rightUnit);
  }
  return left.length - right.length;
}

function isSurrogate(unit: number): boolean {
  return unit >= 0xd800 && unit < 0xe000;
}

function liftSurrogate(unit: number): number {
  return isSurrogate(unit) ? unit + 0x10000 : unit;
}

/** Compares by exact value across the four types. NaN equals itself and precedes every number. */
export function compareNumbers(left: Numeric, right: Numeric): number {
  if (left instanceof Decimal128 || right instanceof Decimal128) return compareWithDecimal(left, right);
  const a = left instanceof Double ? left.value : left;
  const b = right instanceof Double ? right.value : right;
  if (a < b) return -1;
  if (a > b) return 1;
  return Number(Number.isNaN(b)) - Number(Number.isNaN(a));
}

function compareWithDecimal(left: Numeric, right: Numeric): number {
  // Rounding keeps order, so only a tie needs exact arithmetic.
  const rounded = compareNumbers(toNumber(left), toNumber(right));
  if (rounded !== 0) return rounded;
  const a = toFraction(left);
  const b = toFraction(right);
  if (a && b) return order(a.numerator * b.denominator, b.numerator * a.denominator);
  if (!a && !b) return 0;
  // An infinity against a finite decimal too large for a double.
  return Math.sign(toNumber(left)) * (a ? -1 : 1);
}

interface Fraction {
  numerator: bigint;
  denominator: bigint;
}

/** Returns undefined for NaN and the infinities. */
function toFraction(value: Numeric): Fraction | undefined {
  if (typeof value === "bigint") return { numerator: value, denominator: 1n };
  if (value instanceof Decimal128) return decimalToFraction(value);
  let scaled = toNumber(value);
  if (!Number.isFinite(scaled)) return undefined;
  let denominator = 1n;
  for (; !Number.isInteger(scaled); scaled *= 2) denominator *= 2n;
  return { numerator: BigInt(scaled), denominator };
}

function decimalToFraction(value: Decimal128): Fraction | undefined {
  const parts = /^(-?\d+)(?:\.(\d+))?(?:E([-+]?\d+))?$/.exec(value.toString());
  if (!parts) return undefined;
  const [, whole, fraction = "", exponent = "0"] = parts;
  const digits = BigInt(whole + fraction);
  const power = Number(exponent) - fraction.length;
  const scale = 10n ** BigInt(Math.abs(power));
  return power >= 0 ? { numerator: digits * scale, denominator: 1n } : { numerator: digits, denominator: scale };
}

function compareDocs(left: Doc, right: Doc, collator?: Collator): number {
  const rightFields = right.entries();
  for (const [name, value] of left) {
    const other = rightFields.next().value;
    if (!other) return 1;
    const result =
      typeRank(value) - typeRank(other[1]) ||
      (name === other[0] ? 0 : compareStrings(storedName(name), storedName(other[0]))) ||
      compareValues(value, other[1], collator);
    if (result !== 0) return result;
  }
  return left.size - right.size;
}

function compareArrays(left: Value[], right: Value[], collator?: Collator): number {
  const shared = Math.min(left.length, right.length);
  for (let i = 0; i < shared; i++) {
    const result = compareValues(left[i], right[i], collator);
    if (result !== 0) return result;
  }
  return left.length - right.length;
}

function compareDates(left: DateTime, right: DateTime): number {
  return left.ms - right.ms || (Number.isSafeInteger(left.ms) ? 0 : order(left.exactMs, right.exactMs));
}

function compareBinaries(left: Binary, right: Binary): number {
  return (
    left.length() - right.length() || left.sub_type - right.sub_type || Buffer.compare(left.value(), right.value())
  );
}

export function compareTimestamps(left: Timestamp, right: Timestamp): number {
  return left.t - right.t || left.i - right.i;
}

function compareRegexes(left: Regex, right: Regex): number {
  return compareStrings(left.pattern, right.pattern) || compareStrings(left.flags, right.flags);
}

function comparePointers(left: DbPointer, right: DbPointer): number {
  return (
    Buffer.byteLength(left.namespace) - Buffer.byteLength(right.namespace) ||
    compareStrings(left.namespace, right.namespace) ||
    Buffer.compare(left.id.id, right.id.id)
  );
}

function compareScripts(left: JavaScript, right: JavaScript): number {
  return compareStrings(left.code, right.code) || compareValues(left.scope, right.scope);
}

/** Returns the value with each string replaced by its sort key, so that plain order on the result is collated order. */
export function collate(value: Value, collator: Collator | undefined): Value {
  if (!collator) return value;
  switch (typeOf(value)) {
    case BsonType.string:
    case BsonType.symbol:
      return collator.sortKey(textOf(value as string));
    case BsonType.array:
      return (value as Value[]).map((item) => collate(item, collator));
    case BsonType.object:
      return new Map(Array.from(value as Doc, ([name, field]) => [name, collate(field, collator)]));
    default:
      return value;
  }
}

/** Returns true if two values have the same BSON. Unlike equality, it tells 1 from 1.0, and 0.0 from -0.0. */
export function identical(left: Value | undefined, right: Value | undefined): boolean {
  if (Object.is(left, right)) return true;
  if (typeof left !== "object" || typeof right !== "object" || typeOf(left) !== typeOf(right)) return false;
  if (isDoc(left)) return identicalDocs(left, right as Doc);
  if (Array.isArray(left)) {
    const others = right as Value[];
    if (!identical(storedKeysOf(left), storedKeysOf(others))) return false;
    return left.length === others.length && left.every((item, i) => identical(item, others[i]));
  }
  if (left instanceof Decimal128 || left instanceof ExactNaN) {
    return right instanceof left.constructor && Buffer.compare(left.bytes, (right as typeof left).bytes) === 0;
  }
  if (left instanceof JavaScript && !identical(left.scope, (right as JavaScript).scope)) return false;
  return compareValues(left, right) === 0;
}

function storedKeysOf(array: Value[]): Value {
  return array instanceof KeyedArray ? [...array.storedKeys] : null;
}

function identicalDocs(left: Doc, right: Doc): boolean {
  if (left.size !== right.size) return false;
  const rightNames = right.keys();
  for (const [name, value] of left) {
    if (name !== rightNames.next().value || !identical(value, right.get(name))) return false;
  }
  return true;
}
