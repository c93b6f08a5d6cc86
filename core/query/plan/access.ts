// The ways to read an index: for a conjunction, with a guess at how good each is, or as `hint`, `min` and `max` say.
import { type Collator, collate, valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { ALL_KEYS, encodeKey, type Key, type KeyRange } from "../../base/keys.ts";
import { type Doc, isDoc } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import type { IndexDefinition } from "../indexes/definition.ts";
import { isPosition } from "../paths.ts";
import type { Sort } from "../sort.ts";
import type { TextSearch } from "../text/search.ts";
import { isCollatable, isSameCollation } from "./bounds.ts";
import { type DistinctAccess, distinctAccess } from "./distinct-scan.ts";
import { implicationTraits, implies } from "./implication.ts";
import {
  boundedWidth,
  type FieldBounds,
  fieldRangesOf,
  hasArrays,
  intervalsOf,
  isConstant,
  type KeyLayout,
  keyBytesOf,
  MAX_REPEATED_BYTES,
  type Ranges,
  rangesOf,
} from "./index-bounds.ts";
import { describeIntervals, isPoint } from "./intervals.ts";
import type { GroupEnds } from "./needs.ts";
import type { FieldRanges, IndexScan, Plan, PlannedIndex, PlannerQuery } from "./plan.ts";
import { type Conjunction, conjunctsOf } from "./predicates.ts";

/** What an index is asked to find, and in which order. */
export interface AccessRequest {
  readonly conjunction: Conjunction;
  readonly sort: Sort | undefined;
  readonly collator: Collator | undefined;
  /** A hinted index is read even if that is slow, or if it lacks documents. */
  readonly hinted: boolean;
  /** What the filter's `$text` searches for, when that is a branch of an `$or`. */
  readonly textSearch?: TextSearch;
  readonly ends?: GroupEnds;
}

export interface Access {
  readonly scan: IndexScan;
  readonly exact: boolean;
  /** The conditions that the bounds leave open, where the keys may be able to decide them. */
  readonly unsettled?: readonly Condition[];
  readonly distinctScan?: DistinctAccess;
  readonly sorted: boolean;
  /** The parts of the scan, if each is in order and the whole is not. */
  readonly mergeInputs?: readonly IndexScan[];
  /** A guess at how few keys are read: higher is fewer. Zero is the whole of an index that holds every document. */
  readonly selectivity: number;
}

/** Returns undefined unless the query has the planner's operator. `rangePlans` gives the plans that only read ranges. */
export type SearchPlanner = (
  query: PlannerQuery,
  request: AccessRequest,
  indexes: readonly PlannedIndex[],
  rangePlans: (request: AccessRequest) => Plan[],
) => Plan | undefined;

/** The selectivity of a lookup that finds at most one document for each value. */
export const UNIQUE_LOOKUP = 1000;

/** How many scans a sort may merge. */
export const MAX_MERGE_INPUTS = 200;

export class BoundedScan implements IndexScan {
  constructor(
    readonly index: PlannedIndex,
    readonly ranges: readonly KeyRange[],
    readonly reverse: boolean,
    readonly bounds: readonly FieldBounds[],
    readonly fieldRanges?: readonly FieldRanges[],
  ) {}

  describeBounds(): Doc {
    return new Map(
      this.bounds.map((each) => [
        each.field.path,
        describeIntervals(intervalsOf(each), each.field.descending !== this.reverse),
      ]),
    );
  }
}

export function keyLayoutOf({ definition, arrayPaths }: PlannedIndex, queryCollator: Collator | undefined): KeyLayout {
  const { fields, collator, sparse } = definition;
  return { fields, arrayPaths, collator, sameCollation: isSameCollation(collator, queryCollator), sparse };
}

/** Returns whether the index has every document that can match. A hinted index is taken to. */
export function holdsAllMatches(
  { definition }: PlannedIndex,
  { conjunction, collator, hinted }: AccessRequest,
): boolean {
  const { partial } = definition;
  if (!partial || hinted) return true;
  return implies(conjunction.conditions, partial.condition, implicationTraits(definition.collator, collator));
}

/**
 * Returns the scan of these bounds, if it is allowed and of any use. `hasPlainKeys` says that the bounds are those of the
 * index's own fields, so that the scan may be split to give an order, or pass over groups.
 */
export function accessesWithin(
  index: PlannedIndex,
  layout: KeyLayout,
  bounds: readonly FieldBounds[],
  request: AccessRequest,
  hasPlainKeys = false,
): Access[] {
  if (!holdsAllMatches(index, request)) return [];
  const { conjunction, sort, collator, hinted } = request;
  const { definition } = index;
  const narrowed = rangesOf(bounds);
  const { ranges, depth, pointDepth } = narrowed;
  const isUnique = definition.unique && pointDepth === bounds.length;
  const isSubset = definition.partial !== undefined || definition.sparse;
  const selectivity = isUnique || ranges.length === 0 ? UNIQUE_LOOKUP : 2 * (depth + pointDepth) + Number(isSubset);
  const unsettled = conjunction.conditions.filter(
    (condition) => !isSettled(condition, bounds) && !holdsThroughout(definition, condition, collator),
  );
  const exact = unsettled.length === 0;
  // Where a filter is left, a sort of its matches may well be quicker than a walk over the keys of all elements.
  // A scan that passes over groups would take a later element of a document for its first.
  const sortsArrays = hasPlainKeys && exact && !request.ends && meetsAllElements(layout, bounds);
  const direction = sort ? sortDirection(layout, bounds, sort, sortsArrays) : 1;
  const mergeInputs =
    hasPlainKeys && sort && direction === 0 && ranges.length > 1
      ? mergeInputsOf(index, layout, bounds, sort)
      : undefined;
  const sorted = direction !== 0 || ranges.length === 0 || mergeInputs !== undefined;
  const distinctScan = hasPlainKeys && sorted ? distinctScanOf(layout, bounds, request, direction, exact) : undefined;
  const scan = scanWithin(index, bounds, narrowed, (distinctScan?.direction || direction) < 0);
  const access = { scan, exact, unsettled, distinctScan, sorted, mergeInputs, selectivity };
  return selectivity > 0 || hinted || (sort && direction) || readsOnlyGroups(access) ? [access] : [];
}

/** Returns whether the access reads about one key for each group, and so is of use even if the filter narrows nothing. */
export function readsOnlyGroups({ exact, distinctScan }: Access): boolean {
  return exact && distinctScan?.matchesGroups === true;
}

function distinctScanOf(
  layout: KeyLayout,
  bounds: readonly FieldBounds[],
  { ends, sort }: AccessRequest,
  direction: number,
  exact: boolean,
): DistinctAccess | undefined {
  const found = ends && distinctAccess(layout, bounds, ends);
  if (!found || (sort && found.direction !== 0 && found.direction !== direction)) return undefined;
  // The last entry of a group is its last match only if every entry is a match.
  return exact || !found.takesLast ? found : undefined;
}

/** Where the ranges cannot follow the bounds of all fields, the scan skips within them. */
function scanWithin(
  index: PlannedIndex,
  bounds: readonly FieldBounds[],
  { ranges, depth }: Ranges,
  reverse: boolean,
): BoundedScan {
  const width = boundedWidth(bounds);
  return new BoundedScan(index, ranges, reverse, bounds, width > depth ? fieldRangesOf(bounds, width) : undefined);
}

/** Returns a scan for each combination of the leading fields' single values, if that puts each in the sort's order. */
function mergeInputsOf(
  index: PlannedIndex,
  layout: KeyLayout,
  bounds: readonly FieldBounds[],
  sort: Sort,
): IndexScan[] | undefined {
  const keyBytes = bounds.reduce((bytes, { intervals }) => bytes + keyBytesOf(intervals), 0);
  const mostInputs = Math.min(MAX_MERGE_INPUTS, MAX_REPEATED_BYTES / keyBytes);
  let combinations = [bounds];
  for (const [position, { intervals }] of bounds.entries()) {
    if (!intervals?.every(isPoint) || combinations.length * intervals.length > mostInputs) break;
    combinations = combinations.flatMap((each) =>
      intervals.map((value) => each.with(position, { ...each[position], intervals: [value] })),
    );
    const direction = sortDirection(layout, combinations[0], sort);
    if (direction === 0) continue;
    return combinations.map((each) => scanWithin(index, each, rangesOf(each), direction < 0));
  }
  return undefined;
}

export function isSettled(condition: Condition, bounds: readonly FieldBounds[]): boolean {
  return bounds.some(({ settled }) => settled.includes(condition));
}

function holdsThroughout(definition: IndexDefinition, condition: Condition, collator: Collator | undefined): boolean {
  const { partial, sparse, fields } = definition;
  if (sparse && condition.kind === "exists" && fields.length === 1) {
    // Keys follow a position alone, while a filter also tries it as a name.
    return condition.path === fields[0].path && !fields[0].parts.some(isPosition);
  }
  if (!partial) return false;
  return implies(conjunctsOf(partial.condition), condition, implicationTraits(collator, definition.collator));
}

/** An array sorts by its least or greatest element, which a scan meets first only if it meets them all. */
function meetsAllElements({ arrayPaths, sparse }: KeyLayout, bounds: readonly FieldBounds[]): boolean {
  const isWhole = ({ field, intervals }: FieldBounds): boolean => !intervals && !field.parts.some(isPosition);
  return !sparse && bounds.every((each) => !hasArrays(each.field, arrayPaths) || isWhole(each));
}

/** Returns 1 or -1 if a forward or a backward scan gives the sort's order, and otherwise 0. */
export function sortDirection(
  layout: KeyLayout,
  bounds: readonly FieldBounds[],
  sort: Sort,
  sortsArrays = false,
): number {
  let direction = 0;
  let next = 0;
  for (const { path, descending, meta } of sort.fields) {
    const position = bounds.findIndex(({ field }) => field.path === path);
    if (meta || position < 0) return 0;
    const { field } = bounds[position];
    if (field.hashed || (!sortsArrays && hasArrays(field, layout.arrayPaths))) return 0;
    if (isConstant(bounds[position])) continue;
    if (!layout.sameCollation || position < next || !bounds.slice(next, position).every(isConstant)) return 0;
    const needed = descending === field.descending ? 1 : -1;
    if (direction === -needed) return 0;
    direction = needed;
    next = position + 1;
  }
  return direction || 1;
}

/** Returns 1 or -1 for a `$natural` hint, and 0 for any other. */
export function naturalDirection(hint: Doc | string | undefined): number {
  if (!isDoc(hint) || !hint.has("$natural")) return 0;
  const direction = hint.size === 1 ? [1, -1].find((each) => valuesEqual(each, hint.get("$natural"))) : undefined;
  return direction ?? fail("BadValue", `A $natural hint must be { $natural: 1 } or -1, but got ${formatValue(hint)}`);
}

export function hintedIndex(hint: Doc | string, indexes: readonly PlannedIndex[]): PlannedIndex {
  const matches = indexes.filter(
    ({ definition: { hidden, name, keyPattern } }) => !hidden && valuesEqual(hint, isDoc(hint) ? keyPattern : name),
  );
  if (matches.length > 1) fail("IndexNotFound", `The hint ${formatValue(hint)} matched several indexes: hint by name`);
  return matches[0] ?? fail("BadValue", `hint provided does not correspond to an existing index: ${formatValue(hint)}`);
}

/** Returns the keys from `min` up to, but without, `max`. */
export function rangeBetween(layout: KeyLayout, min: Doc | undefined, max: Doc | undefined): KeyRange {
  if (min && max && !valuesEqual([...min.keys()], [...max.keys()]))
    fail(51176, "min and max must have the same fields");
  const low = min ? keyOfLimit(layout, min) : ALL_KEYS.low;
  const high = max ? keyOfLimit(layout, max) : ALL_KEYS.high;
  if (low >= high) fail(51175, "min must come before max in the order of the hinted index");
  return { low, high };
}

function keyOfLimit({ fields, collator, sameCollation }: KeyLayout, limit: Doc): Key {
  const values = [...limit.values()];
  const paths = fields.map(({ path }) => path);
  if (!valuesEqual([...limit.keys()], paths) || (!sameCollation && values.some(isCollatable))) {
    fail(51174, `The min or max ${formatValue(limit)} does not fit the fields or the collation of the hinted index`);
  }
  return values.map((value, i) => encodeKey(collate(value, collator), fields[i].descending)).join("");
}
