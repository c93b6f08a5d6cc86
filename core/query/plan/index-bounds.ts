// Combines a filter's predicates into bounds on each field of an index, and those into ranges of keys.

import type { Collator } from "../../base/compare.ts";
import { AFTER, ALL_KEYS, hashValue, invertKey, type Key, type KeyRange } from "../../base/keys.ts";
import type { Condition } from "../filter/condition.ts";
import type { IndexField } from "../indexes/definition.ts";
import { isPathWithin, isPosition } from "../paths.ts";
import { type Bounds, boundsOf, expressionBounds, type FieldTraits, needsField } from "./bounds.ts";
import {
  everything,
  type Intervals,
  includesNull,
  intersectAll,
  isEverything,
  isPoint,
  point,
  rangeOf,
  unite,
} from "./intervals.ts";
import type { FieldRanges } from "./plan.ts";
import { type Predicate, shareElement } from "./predicates.ts";

/** How far `$in` lists on several fields may multiply. */
const MAX_RANGES = 4096;
/** How much of the values those ranges may repeat. */
export const MAX_REPEATED_BYTES = 16 * 1024 * 1024;
/** Further predicates on a field would hardly narrow it, and are left to the filter. */
const MAX_FIELD_PREDICATES = 1000;

/** What the keys of an index, or of a shard key, are like. */
export interface KeyLayout {
  readonly fields: readonly IndexField[];
  readonly arrayPaths: ReadonlySet<string>;
  readonly collator: Collator | undefined;
  readonly sameCollation: boolean;
  /** True if keys for missing fields are left out. */
  readonly sparse: boolean;
}

export interface FieldBounds {
  readonly field: IndexField;
  /** The intervals are undefined when any key may match. */
  intervals: Intervals | undefined;
  /** The filter's conditions that hold for every key in the intervals. */
  readonly settled: Condition[];
  /** The conditions that the intervals were made of. */
  readonly sources: Condition[];
  /** True if every match has the field. */
  present: boolean;
}

export interface Ranges {
  readonly ranges: KeyRange[];
  /** How many leading fields the ranges narrow. */
  readonly depth: number;
  /** How many of those fields they narrow to single values. */
  readonly pointDepth: number;
}

export function boundFields(layout: KeyLayout, predicates: readonly Predicate[]): FieldBounds[] {
  const used: Predicate[] = [];
  return layout.fields.map((field) => {
    const result: FieldBounds = { field, intervals: undefined, settled: [], sources: [], present: false };
    const sets: Intervals[] = [];
    for (const [predicate, bounds] of boundPredicates(layout, field, predicates)) {
      result.present ||= needsField(bounds);
      if (isEverything(bounds.intervals) || !canCombine(layout, field, predicate, used)) continue;
      used.push(predicate);
      result.sources.push(predicate.condition);
      sets.push(bounds.intervals);
      if (bounds.exact && !field.hashed && predicate.scopes.length === 0) result.settled.push(predicate.condition);
    }
    if (sets.length > 0) result.intervals = intersectAll(sets);
    if (field.hashed) result.intervals = hashPoints(result.intervals);
    return result;
  });
}

export function hasArrays(field: IndexField, arrayPaths: ReadonlySet<string>): boolean {
  return arrayPaths.size > 0 && field.prefixes.some((prefix) => arrayPaths.has(prefix));
}

/** Returns true if a part of the path may name an element of an array. */
export function isPositional({ parts, prefixes }: IndexField, arrayPaths: ReadonlySet<string>): boolean {
  return parts.some((part, i) => i > 0 && isPosition(part) && arrayPaths.has(prefixes[i - 1]));
}

/** Returns the predicates on the field, with their bounds. Where only some may be usable, the narrowest come first. */
function boundPredicates(
  layout: KeyLayout,
  field: IndexField,
  predicates: readonly Predicate[],
): [Predicate, Bounds][] {
  const { arrayPaths, collator, sameCollation } = layout;
  const multikey = hasArrays(field, arrayPaths);
  const underArray = multikey && field.prefixes.some((prefix) => prefix !== field.path && arrayPaths.has(prefix));
  const traits: FieldTraits = { collator, sameCollation, multikey, underArray };
  const bound: [Predicate, Bounds][] = [];
  for (const predicate of predicates) {
    if (bound.length === MAX_FIELD_PREDICATES) break;
    if (predicate.path !== field.path) continue;
    const { condition, onElement, comparison } = predicate;
    if (comparison) {
      // A sparse index may have left out a document whose only value along the path is an empty array.
      const mayHideArrays = layout.sparse && field.parts.length > 1;
      if (!multikey && !mayHideArrays) bound.push([predicate, expressionBounds(comparison, traits)]);
      continue;
    }
    const bounds = boundsOf(condition, onElement ? { ...traits, multikey: false, underArray: false } : traits);
    // The element that lacks the field has no key, even if another has the field.
    if (underArray && layout.sparse && !needsField(bounds)) continue;
    if (!underArray || !isPositional(field, arrayPaths)) bound.push([predicate, bounds]);
    // Keys follow a position alone, while a filter also tries it as a name in each element, and finds it missing.
    else if (!onElement && !includesNull(bounds.intervals)) bound.push([predicate, { ...bounds, exact: false }]);
  }
  return multikey ? bound.sort(([, a], [, b]) => widthOf(a) - widthOf(b)) : bound;
}

function widthOf({ intervals }: Bounds): number {
  return intervals.every(isPoint) ? 0 : 1;
}

/** Predicates can narrow one key unless different elements of an array may satisfy them. */
function canCombine(
  { arrayPaths }: KeyLayout,
  field: IndexField,
  predicate: Predicate,
  others: readonly Predicate[],
): boolean {
  if (!hasArrays(field, arrayPaths)) return true;
  return others.every((other) => {
    const shared = field.prefixes.findLast((prefix) => arrayPaths.has(prefix) && isPathWithin(other.path, prefix));
    return shared === undefined || shareElement(predicate, other, shared);
  });
}

function hashPoints(intervals: Intervals | undefined): Intervals | undefined {
  return intervals?.every(isPoint) ? unite(intervals.map(({ low }) => point(hashValue(low.value)))) : undefined;
}

/** Returns a range for each combination of the leading fields' single values and the next field's intervals. */
export function rangesOf(bounds: readonly FieldBounds[]): Ranges {
  if (bounds.some(({ intervals }) => intervals?.length === 0)) {
    return { ranges: [], depth: bounds.length, pointDepth: bounds.length };
  }
  let prefixes: Key[] = [""];
  let depth = 0;
  for (const { field, intervals } of bounds) {
    if (!intervals || multiplyTooFar(prefixes, intervals)) break;
    const ordered = field.descending ? intervals.toReversed() : intervals;
    if (!intervals.every(isPoint)) {
      const ranges: KeyRange[] = [];
      for (const prefix of prefixes) {
        for (const interval of ordered) ranges.push(rangeOf(prefix, interval, field.descending));
      }
      return { ranges, depth: depth + 1, pointDepth: depth };
    }
    prefixes = extend(prefixes, ordered, field.descending);
    depth++;
  }
  return { ranges: prefixes.map((prefix) => ({ low: prefix, high: prefix + AFTER })), depth, pointDepth: depth };
}

/** Returns the ranges of each of the first `width` fields. */
export function fieldRangesOf(bounds: readonly FieldBounds[], width: number): FieldRanges[] {
  return bounds.slice(0, width).map(({ field: { descending }, intervals }) => {
    const ranges = intervals?.map((interval) => rangeOf("", interval, descending)) ?? [ALL_KEYS];
    return { descending, ranges: descending ? ranges.reverse() : ranges };
  });
}

/** Returns how many leading fields it takes to include all that are bounded. */
export function boundedWidth(bounds: readonly FieldBounds[]): number {
  return bounds.findLastIndex(({ intervals }) => intervals !== undefined) + 1;
}

export function isConstant({ intervals }: FieldBounds): boolean {
  return intervals?.length === 1 && isPoint(intervals[0]);
}

function multiplyTooFar(prefixes: readonly Key[], intervals: Intervals): boolean {
  const count = prefixes.length * intervals.length;
  if (count === 1) return false;
  if (prefixes.length > 1 && intervals.length > 1 && count > MAX_RANGES) return true;
  let repeatedBytes = 0;
  for (const prefix of prefixes) repeatedBytes += prefix.length * (intervals.length - 1);
  return repeatedBytes + keyBytesOf(intervals) * (prefixes.length - 1) > MAX_REPEATED_BYTES;
}

export function keyBytesOf(intervals: Intervals = []): number {
  return intervals.reduce((bytes, { low, high }) => bytes + Math.max(low.key.length, high.key.length), 0);
}

function extend(prefixes: readonly Key[], points: Intervals, descending: boolean): Key[] {
  const extended: Key[] = [];
  for (const prefix of prefixes) {
    for (const { low } of points) extended.push(prefix + (descending ? invertKey(low.key) : low.key));
  }
  return extended;
}

export function intervalsOf({ intervals }: FieldBounds): Intervals {
  return intervals ?? everything();
}
