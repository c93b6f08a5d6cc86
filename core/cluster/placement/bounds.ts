// Shard key patterns and chunk bounds as users give them, checked.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import {
  type Doc,
  isDoc,
  isNumeric,
  MAX_KEY,
  MaxKey,
  MIN_KEY,
  MinKey,
  Regex,
  toNumber,
  Undefined,
  type Value,
} from "../../base/values.ts";
import { ShardKey } from "../../shard/shard-key.ts";
import { extremeBound } from "../config/routing-table.ts";

/** A range holds the keys from `min`, inclusive, to `max`, exclusive. */
export interface ChunkBounds {
  readonly min: Doc;
  readonly max: Doc;
}

const MAX_KEY_FIELDS = 32;

export function parseShardKey(pattern: Doc): ShardKey {
  if (pattern.size === 0) fail("BadValue", "Shard key is empty");
  if (pattern.size > MAX_KEY_FIELDS) fail("BadValue", `A shard key may have at most ${MAX_KEY_FIELDS} fields`);
  for (const [path, kind] of pattern) {
    const parts = path.split(".");
    if (parts.includes("")) fail("BadValue", `Field ${path} contains empty parts`);
    if (parts.some((part) => part.startsWith("$")))
      fail("BadValue", `Field ${path} contains parts that start with '$'`);
    if (kind === "hashed" || (isNumeric(kind) && toNumber(kind) === 1)) continue;
    fail("BadValue", `Each field of the shard key ${formatValue(pattern)} must be 1 or 'hashed', but ${path} is not`);
  }
  if ([...pattern.values()].filter((kind) => kind === "hashed").length > 1) {
    fail("BadValue", `The shard key ${formatValue(pattern)} can contain at most one 'hashed' field`);
  }
  return new ShardKey(pattern);
}

/** Returns whether the key's first fields are those of `prefix`, each hashed or not as there. */
export function extendsKey(key: ShardKey, prefix: ShardKey): boolean {
  return prefix.fields.every(
    ({ path, hashed }, at) => key.fields[at]?.path === path && key.fields[at].hashed === hashed,
  );
}

export function isSameKey(left: ShardKey, right: ShardKey): boolean {
  return left.fields.length === right.fields.length && extendsKey(left, right);
}

export function isExtreme(value: Value | undefined): boolean {
  return value instanceof MinKey || value instanceof MaxKey;
}

export function isKeyValue(value: Value | undefined): value is Value {
  if (value === undefined || Array.isArray(value) || value instanceof Regex || value instanceof Undefined) return false;
  return !isDoc(value) || ![...value.keys()].some((name) => name.startsWith("$") && !/^\$(ref|id|db)$/.test(name));
}

/** Returns the bound with its fields in the key's order, or undefined if its fields or values do not fit the key. */
export function readBound(key: ShardKey, given: Doc): Doc | undefined {
  if (given.size !== key.fields.length || !key.fields.every(({ path }) => isKeyValue(given.get(path))))
    return undefined;
  return new Map(key.fields.map(({ path }) => [path, given.get(path) as Value]));
}

/** Returns the hashed field of the bound, if it holds something other than a hash. */
export function unhashedField(key: ShardKey, bound: Doc): string | undefined {
  const path = key.fields.find(({ hashed }) => hashed)?.path;
  const value = path === undefined ? undefined : bound.get(path);
  return value === undefined || typeof value === "bigint" || isExtreme(value) ? undefined : path;
}

/** Returns the bound, and fails unless a chunk may be split there. */
export function requireBound(key: ShardKey, given: Doc, role: string): Doc {
  const bound =
    readBound(key, given) ??
    fail(
      "InvalidOptions",
      `${role} ${formatValue(given)} is not valid for shard key pattern ${formatValue(key.pattern)}`,
    );
  const path = unhashedField(key, bound);
  if (path === undefined) return bound;
  return fail(
    "CannotSplit",
    `${role} ${formatValue(given)} is not allowed for hashed fields: ${path} must be a hash, of type NumberLong`,
  );
}

/** Fills in the fields that a bound on the key's first fields lacks. */
export function extendBound(key: ShardKey, bound: Doc, filler: MinKey | MaxKey = MIN_KEY): Doc {
  return new Map(key.fields.map(({ path }) => [path, bound.has(path) ? (bound.get(path) as Value) : filler]));
}

/** Extends a range that was given under a prefix of the key. A range that reached the highest key still does. */
export function extendRange(key: ShardKey, { min, max }: ChunkBounds): ChunkBounds {
  return { min: extendBound(key, min), max: extendBound(key, max, isHighest(max) ? MAX_KEY : MIN_KEY) };
}

export function isHighest(bound: Doc): boolean {
  return [...bound.values()].every((value) => value instanceof MaxKey);
}

export function wholeRange(key: ShardKey): ChunkBounds {
  return { min: extremeBound(key, MIN_KEY), max: extremeBound(key, MAX_KEY) };
}

/** Returns a sort key for bounds with the same fields. It needs no shard key, as a bound holds hashes already. */
export function orderOf(bound: Doc): Key {
  return Array.from(bound.values(), (value) => encodeKey(value)).join("");
}

export function compareBounds(left: Doc, right: Doc): number {
  const [first, second] = [orderOf(left), orderOf(right)];
  return first < second ? -1 : Number(first > second);
}

export function isSameRange(left: ChunkBounds, right: ChunkBounds): boolean {
  return compareBounds(left.min, right.min) === 0 && compareBounds(left.max, right.max) === 0;
}

export function requireAscending({ min, max }: ChunkBounds): void {
  if (compareBounds(min, max) < 0) return;
  fail("BadValue", `min: ${formatValue(min)} should be less than max: ${formatValue(max)}`);
}

export function formatBounds({ min, max }: ChunkBounds): string {
  return `[${formatValue(min)}, ${formatValue(max)})`;
}

/** Splits the range at ascending points inside it. */
export function cutAt({ min, max }: ChunkBounds, points: readonly Doc[]): ChunkBounds[] {
  return [min, ...points].map((each, at) => ({ min: each, max: points[at] ?? max }));
}
