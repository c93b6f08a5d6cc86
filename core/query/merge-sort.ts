// A stable sort in slices. The built-in sort cannot pause, so it sorts only short runs, which are then merged.
// The order of an array's elements is here too, as both an expression and an update operator sort by it.

import { type Collator, compareValues } from "../base/compare.ts";
import { decodedIfRaw, FieldName, hasFields, opened } from "../base/raw.ts";
import type { Value } from "../base/values.ts";
import { positionOf } from "./paths.ts";
import { finish, type Sliced } from "./slicing.ts";

type Order<T> = (left: T, right: T) => number;

const RUN_LENGTH = 2048;
/** The built-in sort takes longer to start than this many items take to insert. */
const MAX_INSERTED_ITEMS = 8;

export function* sortSliced<T>(items: readonly T[], order: Order<T>): Sliced<T[]> {
  let runs: T[][] = [];
  for (let at = 0; at < items.length; at += RUN_LENGTH) {
    if (at > 0) yield;
    runs.push(items.slice(at, at + RUN_LENGTH).sort(order));
  }
  while (runs.length > 1) {
    const merged: T[][] = [];
    for (let at = 0; at < runs.length; at += 2) merged.push(yield* merge(runs[at], runs[at + 1] ?? [], order));
    runs = merged;
  }
  return runs[0] ?? [];
}

/** Within an evaluation, returns a sorted copy. */
export function sorted<T>(items: readonly T[], order: Order<T>): T[] {
  if (items.length <= MAX_INSERTED_ITEMS) return sortedByInsertion(items, order);
  return items.length <= RUN_LENGTH ? items.toSorted(order) : finish(() => sortSliced(items, order));
}

function sortedByInsertion<T>(items: readonly T[], order: Order<T>): T[] {
  const result: T[] = [];
  for (const item of items) {
    let at = result.length;
    for (; at > 0 && order(result[at - 1], item) > 0; at--) result[at] = result[at - 1];
    result[at] = item;
  }
  return result;
}

function* merge<T>(left: T[], right: T[], order: Order<T>): Sliced<T[]> {
  if (right.length === 0 || order(left[left.length - 1], right[0]) <= 0) return left.concat(right);
  const merged = new Array<T>(left.length + right.length);
  const taken = { left: 0, right: 0 };
  const mergeRun = (start: number): void => {
    for (let at = start, end = Math.min(start + RUN_LENGTH, merged.length); at < end; at++) {
      const takesLeft =
        taken.right === right.length || (taken.left < left.length && order(left[taken.left], right[taken.right]) <= 0);
      merged[at] = takesLeft ? left[taken.left++] : right[taken.right++];
    }
  };
  for (let start = 0; start < merged.length; start += RUN_LENGTH) {
    mergeRun(start);
    yield;
  }
  return merged;
}

/** Returns the order in which `$sortArray` and `$push` put elements. A key without parts is the whole element. */
export function elementOrder(
  keys: readonly { parts: readonly string[]; direction: number }[],
  collator: Collator | undefined,
): (left: Value, right: Value) => number {
  const paths = keys.map(({ parts, direction }) => ({ names: parts.map((part) => new FieldName(part)), direction }));
  return (left, right) => {
    for (const { names, direction } of paths) {
      const order = compareValues(sortValue(left, names), sortValue(right, names), collator);
      if (order !== 0) return direction * order;
    }
    return 0;
  };
}

/** Unlike a query's sort, this compares arrays whole, and enters them only by position. The element may be raw. */
function sortValue(element: Value, names: readonly FieldName[]): Value {
  let value: Value | undefined = names.length === 0 || hasFields(element) ? element : undefined;
  for (const name of names) {
    const inner: Value | undefined = opened(value);
    if (Array.isArray(inner)) value = inner[positionOf(name.text)];
    else value = hasFields(inner) ? name.in(inner) : undefined;
  }
  return decodedIfRaw(value) ?? null;
}
