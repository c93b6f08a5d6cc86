// The shard keys that a filter's matches can have.
import type { Collator } from "../../base/compare.ts";
import { compareKeys, type KeyRange } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import { fieldsOf, type IndexField } from "../indexes/definition.ts";
import { boundFields, type KeyLayout, rangesOf } from "./index-bounds.ts";
import { branchesOf, type Conjunction, conjunctionOf, costOfBranches, widthOf } from "./predicates.ts";

const NO_ARRAYS: ReadonlySet<string> = new Set();
const fieldsByPattern = new WeakMap<Doc, IndexField[]>();

/** A filter with more values or branches than this reaches most shards anyway, and is not worth narrowing down. */
const MAX_TARGETING_WORK = 10_000;

/** Returns ascending, disjoint ranges: all keys if the filter says nothing of them, and none if nothing can match. */
export function shardKeyRanges(condition: Condition, keyPattern: Doc, collator?: Collator): KeyRange[] {
  let fields = fieldsByPattern.get(keyPattern);
  if (!fields) {
    fields = fieldsOf(keyPattern);
    fieldsByPattern.set(keyPattern, fields);
  }
  // A shard key holds no arrays, and compares strings by code point whatever the collection's collation.
  const layout: KeyLayout = {
    fields,
    arrayPaths: NO_ARRAYS,
    collator: undefined,
    sameCollation: !collator,
    sparse: false,
  };
  return rangesFor(conjunctionOf(condition), layout, { conditions: MAX_TARGETING_WORK });
}

function rangesFor(conjunction: Conjunction, layout: KeyLayout, budget: { conditions: number }): KeyRange[] {
  const predicates = conjunction.predicates.filter(({ condition }) => widthOf(condition) <= MAX_TARGETING_WORK);
  let { ranges } = rangesOf(boundFields(layout, predicates));
  for (const condition of conjunction.conditions) {
    if (condition.kind !== "or") continue;
    budget.conditions -= condition.children.length + costOfBranches(conjunction, condition.children.length);
    if (budget.conditions < 0) break;
    const branches = branchesOf(conjunction, condition).flatMap((branch) => rangesFor(branch, layout, budget));
    ranges = intersectRanges(ranges, uniteRanges(branches));
  }
  return ranges;
}

function uniteRanges(ranges: KeyRange[]): KeyRange[] {
  const united: KeyRange[] = [];
  for (const next of ranges.sort((a, b) => compareKeys(a.low, b.low))) {
    const last = united.at(-1);
    if (!last || last.high < next.low) united.push(next);
    else if (last.high < next.high) united[united.length - 1] = { low: last.low, high: next.high };
  }
  return united;
}

function intersectRanges(left: readonly KeyRange[], right: readonly KeyRange[]): KeyRange[] {
  const shared: KeyRange[] = [];
  for (let i = 0, j = 0; i < left.length && j < right.length; ) {
    const low = compareKeys(left[i].low, right[j].low) > 0 ? left[i].low : right[j].low;
    const high = left[i].high < right[j].high ? left[i++].high : right[j++].high;
    if (low < high) shared.push({ low, high });
  }
  return shared;
}
