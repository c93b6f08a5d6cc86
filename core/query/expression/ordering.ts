// The operators that sort an array, or take some elements from one of its ends.
import { type Collator, compareValues } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { isDoc, isNullish, isNumeric, toNumber, type Value } from "../../base/values.ts";
import { elementOrder, sorted } from "../merge-sort.ts";
import { parseFieldPath } from "../paths.ts";
import { expectArray, expectInteger, wrongOperand } from "./operands.ts";
import { constant, deferred, moving, named, type Operator, type OperatorTable } from "./operator.ts";
import type { OperatorCall } from "./tree.ts";

type Comparator = (left: Value, right: Value) => number;
type Take = (items: Value[], count: number, collator: Collator | undefined) => Value[];

const takeFirst: Take = (items, count) => items.slice(0, count);
const takeLast: Take = (items, count) => items.slice(Math.max(0, items.length - count));

function takeExtremes(direction: number): Take {
  return (items, count, collator) => {
    const present = items.filter((item) => !isNullish(item));
    return sorted(present, (left, right) => direction * compareValues(left, right, collator)).slice(0, count);
  };
}

function taking(take: Take): Operator {
  return named({ required: ["input", "n"], code: 5787900 }, ({ input, n }, name, { collator }) => (doc) => {
    const count = expectInteger(n(doc), 5787902, `${name}'s 'n'`);
    if (count <= 0) wrongOperand(5787908, `${name}'s 'n'`, "greater than 0", count);
    return take(expectArray(input(doc), 5788200, `${name}'s input`), count, collator);
  });
}

function readDirection(value: Value, name: string): number {
  const direction = isNumeric(value) ? toNumber(value) : 0;
  return Math.abs(direction) === 1 ? direction : wrongOperand(2942507, `${name}'s sort order`, "1 or -1", value);
}

function compileOrder(sortBy: Value, name: string, collator: Collator | undefined): Comparator {
  if (!isDoc(sortBy)) return elementOrder([{ parts: [], direction: readDirection(sortBy, name) }], collator);
  if (sortBy.size === 0) fail(2942505, `${name}'s sortBy must name at least one field`);
  const keys = Array.from(sortBy, ([path, order]) => ({
    parts: parseFieldPath(path),
    direction: readDirection(order, name),
  }));
  return elementOrder(keys, collator);
}

function sorting(takesCount: boolean, pick: (ordered: Value[], count: number, order: Comparator) => Value): Operator {
  const required = takesCount ? (["input", "sortBy", "n"] as const) : (["input", "sortBy"] as const);
  return named(
    { required, options: ["sortBy"], code: 2942500 },
    ({ input, n = constant(1) }, name, { collator }, options) => {
      const comparator = compileOrder(options?.get("sortBy") ?? null, name, collator);
      return (doc) => {
        const wanted = n(doc);
        const items = input(doc);
        if (isNullish(wanted) || isNullish(items)) return null;
        const count = expectInteger(wanted, 721210, `${name}'s 'n'`);
        if (count < 0) wrongOperand(721210, `${name}'s 'n'`, "non-negative", wanted);
        return pick(sorted(expectArray(items, 2942504, `${name}'s input`), comparator), count, comparator);
      };
    },
  );
}

/** Whole elements would be decoded at each comparison, but a field of them is cheap to read. */
function isInputSortedByFields(argument: number | string, { options }: OperatorCall): boolean {
  return argument === "input" && isDoc(options?.get("sortBy"));
}

export const ORDERING_OPERATORS: OperatorTable = {
  $firstN: deferred(moving(taking(takeFirst), "input")),
  $lastN: deferred(moving(taking(takeLast), "input")),
  $minN: deferred(taking(takeExtremes(1))),
  $maxN: deferred(taking(takeExtremes(-1))),
  $sortArray: deferred({ ...sorting(false, (ordered) => ordered), movesElementsOf: isInputSortedByFields }),
  $top: sorting(false, (ordered) => ordered[0] ?? null),
  $bottom: sorting(
    false,
    (ordered, _count, order) => ordered.find((item) => order(item, ordered[ordered.length - 1]) === 0) ?? null,
  ),
  $topN: sorting(true, (ordered, count) => takeFirst(ordered, count, undefined)),
  $bottomN: sorting(true, (ordered, count) => takeLast(ordered, count, undefined)),
};
