// The interval that each type's values fill.
import { rankOfType, typeRank } from "../../base/compare.ts";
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
import { after, before, type Interval } from "./intervals.ts";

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
