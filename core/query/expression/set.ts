// Arrays as sets. Sorting finds the duplicates, and gives unions and intersections the order that MongoDB gives them.
import { type Collator, compareValues, valuesEqual } from "../../base/compare.ts";
import { isNullish, isTruthy, type Value } from "../../base/values.ts";
import { sorted } from "../merge-sort.ts";
import { fold, select } from "../slicing.ts";
import { concatenated } from "./array.ts";
import { withinLimits } from "./limits.ts";
import { expectArray, type Result } from "./operands.ts";
import {
  binary,
  type Collating,
  evaluateAll,
  type Operator,
  type OperatorTable,
  positional,
  unary,
  untilNull,
} from "./operator.ts";

const FEW_ITEMS = 8;
/** A longer array is sorted in slices, which a replay must repeat. */
const MAX_REMEMBERED_ITEMS = 1024;

const knownSets = new WeakMap<Value[], { set: Value[]; collator: Collator | undefined }>();

/** Returns the distinct items in order. Of equal items, the first stays. */
function sortedSet(items: Value[], collator: Collator | undefined): Value[] {
  if (items.length <= FEW_ITEMS) return setByInsertion(items, collator);
  const ordered = sorted(items, (left, right) => compareValues(left, right, collator));
  return select(ordered, (item, index) => index === 0 || !valuesEqual(ordered[index - 1], item, collator));
}

function setByInsertion(items: Value[], collator: Collator | undefined): Value[] {
  const set: Value[] = [];
  for (const item of items) {
    const position = positionIn(set, item, collator);
    if (position >= 0) continue;
    for (let at = set.length; at > ~position; at--) set[at] = set[at - 1];
    set[~position] = item;
  }
  return set;
}

/** Works like `sortedSet`, and remembers the result for an array that is likely to be a constant. */
function knownSet(items: Value[], collator: Collator | undefined): Value[] {
  if (items.length <= FEW_ITEMS || items.length > MAX_REMEMBERED_ITEMS) return sortedSet(items, collator);
  const known = knownSets.get(items);
  if (known && known.collator === collator) return known.set;
  const set = sortedSet(items, collator);
  knownSets.set(items, { set, collator });
  return set;
}

/** Returns the item's position in a sorted set or, if it is not there, the complement of where it belongs. */
function positionIn(set: Value[], item: Value, collator: Collator | undefined): number {
  let low = 0;
  let high = set.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    const order = compareValues(set[middle], item, collator);
    if (order === 0) return middle;
    if (order < 0) low = middle + 1;
    else high = middle;
  }
  return ~low;
}

/** Returns undefined when a null comes before any operand of the wrong type. */
function readArrays(values: Result[], code: number, name: string): Value[][] | undefined {
  for (const value of values) {
    if (isNullish(value)) return undefined;
    if (!Array.isArray(value)) expectArray(value, code, `Each operand of ${name}`);
  }
  return values as Value[][];
}

function union(values: Result[], name: string, { collator }: Collating): Result {
  const arrays = readArrays(values, 17043, name);
  return arrays ? withinLimits(sortedSet(concatenated(arrays), collator), name) : null;
}

function intersection(values: Result[], name: string, { collator }: Collating): Result {
  const sets = readArrays(values, 17047, name)?.map((array) => knownSet(array, collator));
  if (!sets) return null;
  const smallest = sets.reduce((least, set) => (set.length < least.length ? set : least), sets[0] ?? []);
  return select(smallest, (item) => sets.every((set) => set === smallest || positionIn(set, item, collator) >= 0));
}

function difference(left: Result, right: Result, _name: string, { collator }: Collating): Result {
  if (isNullish(left) || isNullish(right)) return null;
  const items = expectArray(left, 17048, "$setDifference's first operand");
  const excluded = knownSet(expectArray(right, 17049, "$setDifference's second operand"), collator);
  const remaining = select(items, (item) => positionIn(excluded, item, collator) < 0);
  const firsts = sortedSet(remaining, collator);
  const { kept } = fold(
    () => ({ seen: new Uint8Array(firsts.length), kept: [] as Value[] }),
    ({ seen, kept }, at) => {
      if (at === remaining.length) return false;
      const position = positionIn(firsts, remaining[at], collator);
      if (seen[position] === 0) kept.push(remaining[at]);
      seen[position] = 1;
      return true;
    },
  );
  return kept;
}

function equals(values: Result[], _name: string, { collator }: Collating): Result {
  const setOf = (value: Result): Value[] => knownSet(expectArray(value, 17044, "Each operand of $setEquals"), collator);
  const first = setOf(values[0]);
  return values.slice(1).every((value) => valuesEqual(first, setOf(value), collator));
}

function isSubset([left, right]: Result[], _name: string, { collator }: Collating): Result {
  const items = expectArray(left, 17046, "$setIsSubset's first operand");
  const set = knownSet(expectArray(right, 17042, "$setIsSubset's second operand"), collator);
  return select(items, (item) => positionIn(set, item, collator) < 0).length === 0;
}

/** From the operand `firstChecked` on, MongoDB refuses a constant that is no array before it sees a document. */
function ofArrays(most: number, firstChecked: number, apply: typeof equals): Operator {
  return positional(2, most, (operands, name, compiler) => {
    for (const { constant } of compiler.context.defersErrors ? [] : operands.slice(firstChecked)) {
      if (constant) expectArray(constant.value, 5887502, `Each operand of ${name}`);
    }
    return (doc) => apply(evaluateAll(operands, doc), name, compiler);
  });
}

export const SET_OPERATORS: OperatorTable = {
  $setUnion: untilNull(0, Infinity, union),
  $setIntersection: untilNull(0, Infinity, intersection),
  $setDifference: binary(difference),
  $setEquals: ofArrays(Infinity, 0, equals),
  $setIsSubset: ofArrays(2, 1, isSubset),
  $allElementsTrue: unary((array) => expectArray(array, 17040, "$allElementsTrue's argument").every(isTruthy)),
  $anyElementTrue: unary((array) => expectArray(array, 17041, "$anyElementTrue's argument").some(isTruthy)),
};
