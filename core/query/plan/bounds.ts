// The keys of one indexed field that a condition on its path can match.
import { type Collator, collate, valuesEqual } from "../../base/compare.ts";
import {
  BSONSymbol,
  BsonType,
  isDoc,
  isNotANumber,
  isNullish,
  MaxKey,
  MinKey,
  type Regex,
  UNDEFINED,
  type Value,
} from "../../base/values.ts";
import type { ComparisonOperator, Condition, ExpressionComparison } from "../filter/condition.ts";
import { literalOf } from "../pattern/pattern.ts";
import {
  after,
  before,
  between,
  comparableWith,
  complement,
  everything,
  type Interval,
  type Intervals,
  includesNull,
  intersectAll,
  intervalsOfType,
  nullPoint,
  point,
  unite,
} from "./intervals.ts";

export interface Bounds {
  /** Every document that matches has a key in these intervals. */
  readonly intervals: Intervals;
  /** True if every document with a key in the intervals matches. */
  readonly exact: boolean;
  /** True if a match has the field although the intervals include null. */
  readonly present?: boolean;
}

/** What the keys of a field are like. */
export interface FieldTraits {
  readonly collator: Collator | undefined;
  /** True if the query compares strings as the keys do. */
  readonly sameCollation: boolean;
  /** True if there may be arrays anywhere along the path. */
  readonly multikey: boolean;
  /** True if there may be arrays before the path's last part. A null key then also stands for elements without it. */
  readonly underArray: boolean;
}

/** Seeking past more values than this takes longer than testing each key. */
const MAX_EXCLUDED_VALUES = 10_000;

export function isSameCollation(left: Collator | undefined, right: Collator | undefined): boolean {
  return left === right || (left !== undefined && right !== undefined && valuesEqual(left.spec, right.spec));
}

/** Returns whether strings may be in the value. */
export function isCollatable(value: Value): boolean {
  return typeof value === "string" || isDoc(value) || Array.isArray(value) || value instanceof BSONSymbol;
}

/** Returns whether a match has a key that a sparse index holds. */
export function needsField({ present, intervals }: Bounds): boolean {
  return present === true || !includesNull(intervals);
}

function unbounded(present: boolean): Bounds {
  return { intervals: everything(), exact: false, present };
}

/** Every path in the condition must be the field's. */
export function boundsOf(condition: Condition, traits: FieldTraits): Bounds {
  switch (condition.kind) {
    case "compare":
      if (condition.operator === "$eq") return equalityBounds(condition.value, traits);
      return inequalityBounds(condition.operator, condition.value, traits);
    case "in":
      // A long list is mostly of plain values, which need no bounds of their own.
      if (condition.patterns.length === 0 && condition.values.every((value) => isPlainPoint(value, traits))) {
        return { intervals: unite(condition.values.map(point)), exact: true, present: true };
      }
      return anyOf([
        ...condition.values.map((value) => equalityBounds(value, traits)),
        ...condition.patterns.map((regex) => patternBounds(regex, traits)),
      ]);
    case "regex":
      return patternBounds(condition.regex, traits);
    case "type":
      if (condition.types.includes(BsonType.array)) return unbounded(true);
      return { intervals: unite(condition.types.flatMap(intervalsOfType)), exact: false, present: true };
    case "mod":
      return { intervals: intervalsOfType(BsonType.double), exact: false };
    case "not":
      return negatedBounds(condition.child, traits);
    case "or":
      return anyOf(condition.children.map((child) => boundsOf(child, traits)));
    case "and":
      return allOfBounds(condition.children, traits);
    default:
      return unbounded("path" in condition);
  }
}

function isPlainPoint(value: Value, { collator, sameCollation }: FieldTraits): boolean {
  return value !== null && !Array.isArray(value) && (!isCollatable(value) || (sameCollation && !collator));
}

function anyOf(choices: readonly Bounds[]): Bounds {
  return {
    intervals: unite(choices.flatMap(({ intervals }) => intervals)),
    exact: choices.every(({ exact }) => exact),
    present: choices.every(needsField),
  };
}

function allOfBounds(conditions: readonly Condition[], traits: FieldTraits): Bounds {
  const parts = conditions.map((condition) => boundsOf(condition, traits));
  // Each part may be met by another element.
  if (traits.multikey && parts.length > 1) return { ...parts[0], exact: false };
  return {
    intervals: intersectAll(parts.map(({ intervals }) => intervals)),
    exact: parts.every(({ exact }) => exact),
    present: parts.some(needsField),
  };
}

function equalityBounds(value: Value, { collator, sameCollation, underArray }: FieldTraits): Bounds {
  if (value === null) return { intervals: [nullPoint()], exact: !underArray };
  if (!sameCollation && isCollatable(value)) return unbounded(true);
  const collated = collate(value, collator);
  if (!Array.isArray(collated)) return { intervals: [point(collated)], exact: true };
  // The array is either an element, or the field's whole value, which has a key for each of its elements.
  const first = collated.length > 0 ? collated[0] : UNDEFINED;
  return { intervals: unite([point(collated), point(first)]), exact: false, present: true };
}

function inequalityBounds(operator: ComparisonOperator, value: Value, traits: FieldTraits): Bounds {
  const inclusive = operator === "$lte" || operator === "$gte";
  // These compare with every type, and so with whole arrays and missing fields.
  if (value instanceof MinKey || value instanceof MaxKey) return unbounded(false);
  if (Array.isArray(value) || (!traits.sameCollation && isCollatable(value))) return unbounded(true);
  if (value === null || isNotANumber(value)) {
    return inclusive ? equalityBounds(value, traits) : { intervals: [], exact: true };
  }
  const { low, high } = comparableWith(value);
  const operand = collate(value, traits.collator);
  const edge = operator === "$gt" || operator === "$lte" ? after(operand) : before(operand);
  return {
    intervals: operator === "$gt" || operator === "$gte" ? between(edge, high) : between(low, edge),
    exact: true,
  };
}

/** Returns the bounds of a comparison in `$expr`. They hold only for a field without arrays. */
export function expressionBounds({ operator, value }: ExpressionComparison, traits: FieldTraits): Bounds {
  if (isNullish(value) || (!traits.sameCollation && isCollatable(value))) return unbounded(false);
  const same = point(collate(value, traits.collator));
  const [whole] = everything();
  const low = operator === "$gt" ? same.high : operator === "$gte" || operator === "$eq" ? same.low : whole.low;
  const high = operator === "$lt" ? same.low : operator === "$lte" || operator === "$eq" ? same.high : whole.high;
  return { intervals: between(low, high), exact: false };
}

function patternBounds(regex: Regex, { collator }: FieldTraits): Bounds {
  const literal = collator ? undefined : literalOf(regex);
  const strings = literal?.anchored ? startingWith(literal.text) : comparableWith("");
  // A pattern also matches a stored copy of itself.
  return { intervals: [strings, point(regex)], exact: literal?.anchored === true && literal.whole };
}

export function startingWith(prefix: string): Interval {
  const characters = [...prefix];
  while (characters.at(-1) === "\u{10ffff}") characters.pop();
  const last = characters.pop()?.codePointAt(0);
  if (last === undefined) return { low: before(prefix), high: comparableWith("").high };
  const next = String.fromCodePoint(last === 0xd7ff ? 0xe000 : last + 1);
  return { low: before(prefix), high: before(characters.join("") + next) };
}

function negatedBounds(child: Condition, traits: FieldTraits): Bounds {
  if (child.kind === "exists") return { intervals: [nullPoint()], exact: false };
  if (child.kind === "in" && child.values.length > MAX_EXCLUDED_VALUES) return unbounded(false);
  const { intervals, exact } = boundsOf(child, traits);
  if (!exact) return unbounded(false);
  // Among arrays, one key outside the child's bounds does not rule out another inside them.
  return { intervals: complement(intervals), exact: !traits.multikey };
}
