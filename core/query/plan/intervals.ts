// Sets of values as intervals in the order of ascending keys, and the interval that each type fills.
import { rankOfType, typeRank } from "../../base/compare.ts";
import { formatValue } from "../../base/format.ts";
import { AFTER, compareKeys, encodeKey, invertKey, type Key, type KeyRange } from "../../base/keys.ts";
import { lazy } from "../../base/lazy.ts";
import {
  Binary,
  DateTime,
  DbPointer,
  JavaScript,
  MAX_KEY,
  MIN_KEY,
  ObjectId,
  Regex,
  Timestamp,
  UNDEFINED,
  type Value,
} from "../../base/values.ts";

/** The place just before or just after a value. */
export interface Edge {
  readonly value: Value;
  readonly key: Key;
  readonly after: boolean;
  /** The key of the edge itself, by which edges are ordered. */
  readonly edgeKey: Key;
}

export interface Interval {
  readonly low: Edge;
  readonly high: Edge;
}

/** A set of values, as intervals that are ascending, disjoint and not empty. */
export type Intervals = readonly Interval[];

export function before(value: Value, key = encodeKey(value)): Edge {
  return { value, key, after: false, edgeKey: key };
}

export function after(value: Value, key = encodeKey(value)): Edge {
  return { value, key, after: true, edgeKey: key + AFTER };
}

export function point(value: Value): Interval {
  const key = encodeKey(value);
  return { low: before(value, key), high: after(value, key) };
}

export function between(low: Edge, high: Edge): Intervals {
  return low.edgeKey < high.edgeKey ? [{ low, high }] : [];
}

export const everything = lazy((): Intervals => between(before(MIN_KEY), after(MAX_KEY)));
export const nullPoint = lazy((): Interval => point(null));

export function isPoint({ low, high }: Interval): boolean {
  return low.key === high.key;
}

export function isEverything(intervals: Intervals): boolean {
  return intervals.length === 1 && covers(intervals[0], everything()[0]);
}

function covers(outer: Interval, inner: Interval): boolean {
  return outer.low.edgeKey <= inner.low.edgeKey && inner.high.edgeKey <= outer.high.edgeKey;
}

export function includesNull(intervals: Intervals): boolean {
  return intervals.some((interval) => covers(interval, nullPoint()));
}

export function isSubset(inner: Intervals, outer: Intervals): boolean {
  return intersect(inner, complement(outer)).length === 0;
}

/** Returns the union of intervals in any order. */
export function unite(intervals: readonly Interval[]): Intervals {
  if (intervals.length < 2) return intervals;
  const united: Interval[] = [];
  for (const next of intervals.toSorted((a, b) => compareKeys(a.low.edgeKey, b.low.edgeKey))) {
    const last = united.at(-1);
    if (!last || last.high.edgeKey < next.low.edgeKey) united.push(next);
    else if (last.high.edgeKey < next.high.edgeKey) united[united.length - 1] = { low: last.low, high: next.high };
  }
  return united;
}

export function intersect(left: Intervals, right: Intervals): Intervals {
  const shared: Interval[] = [];
  for (let i = 0, j = 0; i < left.length && j < right.length; ) {
    const low = left[i].low.edgeKey > right[j].low.edgeKey ? left[i].low : right[j].low;
    const high = left[i].high.edgeKey < right[j].high.edgeKey ? left[i++].high : right[j++].high;
    if (low.edgeKey < high.edgeKey) shared.push({ low, high });
  }
  return shared;
}

/** Halves the list, since taking many sets in turn would go over a growing result each time. */
export function intersectAll(sets: readonly Intervals[]): Intervals {
  if (sets.length < 2) return sets[0] ?? everything();
  const half = sets.length >> 1;
  return intersect(intersectAll(sets.slice(0, half)), intersectAll(sets.slice(half)));
}

export function complement(intervals: Intervals): Intervals {
  const [whole] = everything();
  const gaps: Interval[] = [];
  let from = whole.low;
  for (const { low, high } of intervals) {
    gaps.push(...between(from, low));
    from = high;
  }
  gaps.push(...between(from, whole.high));
  return gaps;
}

/** Returns the interval's keys in a field of this direction, behind the keys of the fields before it. */
export function rangeOf(prefix: Key, { low, high }: Interval, descending: boolean): KeyRange {
  if (!descending) return { low: prefix + low.edgeKey, high: prefix + high.edgeKey };
  return { low: prefix + invertedEdgeKey(high), high: prefix + invertedEdgeKey(low) };
}

function invertedEdgeKey(edge: Edge): Key {
  return edge.after ? invertKey(edge.key) : invertKey(edge.key) + AFTER;
}

/** Returns the intervals as `explain` shows them, in the order of the scan: `[1, 5)`. */
export function describeIntervals(intervals: Intervals, backward: boolean): string[] {
  if (!backward) return intervals.map(({ low, high }) => describe(low, !low.after, high, high.after));
  return intervals.map(({ low, high }) => describe(high, high.after, low, !low.after)).reverse();
}

function describe(start: Edge, hasStart: boolean, end: Edge, hasEnd: boolean): string {
  return `${hasStart ? "[" : "("}${describeValue(start.value)}, ${describeValue(end.value)}${hasEnd ? "]" : ")"}`;
}

function describeValue(value: Value): string {
  if (value === Number.POSITIVE_INFINITY) return "inf";
  return value === Number.NEGATIVE_INFINITY ? "-inf" : formatValue(value);
}

/** Returns the least value of each rank, in order, and the greatest if it has one. */
function extremes(): [least: Value, greatest?: Value][] {
  const leastId = new ObjectId("00".repeat(12));
  return [
    [MIN_KEY, MIN_KEY],
    [UNDEFINED, UNDEFINED],
    [null, null],
    [Number.NaN, Number.POSITIVE_INFINITY],
    [""],
    [new Map()],
    [[]],
    [new Binary(new Uint8Array(0))],
    [leastId, new ObjectId("ff".repeat(12))],
    [false, true],
    [new DateTime(-(2n ** 63n)), new DateTime(2n ** 63n - 1n)],
    [new Timestamp({ t: 0, i: 0 }), new Timestamp({ t: 2 ** 32 - 1, i: 2 ** 32 - 1 })],
    [new Regex("", "")],
    [new DbPointer("", leastId)],
    [new JavaScript("")],
    [new JavaScript("", new Map())],
    [MAX_KEY, MAX_KEY],
  ];
}

const byRank = lazy((): Interval[] =>
  extremes().map(([least, greatest], rank, all) => ({
    low: before(least),
    high: greatest === undefined ? before(all[rank + 1][0]) : after(greatest),
  })),
);

/** No inequality with another number matches NaN. */
const orderedNumbers = lazy(
  (): Interval => ({
    low: before(Number.NEGATIVE_INFINITY),
    high: after(Number.POSITIVE_INFINITY),
  }),
);

/** Returns the values that an inequality with this one can match. */
export function comparableWith(value: Value): Interval {
  const rank = typeRank(value);
  return rank === typeRank(0) ? orderedNumbers() : byRank()[rank];
}

/** Returns the values of the type, and of the others of its rank. */
export function intervalsOfType(type: number): Interval[] {
  return byRank().filter(({ low }) => typeRank(low.value) === rankOfType(type));
}
