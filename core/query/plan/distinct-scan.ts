// Decides whether a scan of an index can pass over all but the ends of each group that its reader makes.
//
// The scan's own groups are the entries that agree in some leading fields, among which are all the reader's keys. So each
// lies within one of the reader's groups, and the ends of the reader's are among the ends of the scan's.
import type { IndexDefinition } from "../indexes/definition.ts";
import { isPosition } from "../paths.ts";
import type { SortOrder } from "../sort.ts";
import { type FieldBounds, hasArrays, isConstant, type KeyLayout } from "./index-bounds.ts";
import type { GroupEnds } from "./needs.ts";
import type { DistinctScan } from "./plan.ts";

export interface DistinctAccess extends DistinctScan {
  /** 1 or -1 if only a forward or a backward scan will do, and otherwise 0. */
  readonly direction: number;
  /** True if the scan's groups are just the reader's, so that it pays even where the filter narrows nothing. */
  readonly matchesGroups: boolean;
}

/** Returns whether the groups can be read off the index's first field, so that it is of use without a filter. */
export function leadsGroups({ fields }: IndexDefinition, ends: GroupEnds | undefined): boolean {
  return ends !== undefined && pathsOf(ends).includes(fields[0].path);
}

/** Returns whether a sparse index has all the documents from which the reader takes anything. */
export function ignoresMissing({ fields }: IndexDefinition, ends: GroupEnds | undefined): boolean {
  return ends?.listsValues === true && fields.some(({ path }) => path === ends.keys[0]);
}

export function distinctAccess(
  layout: KeyLayout,
  bounds: readonly FieldBounds[],
  ends: GroupEnds,
): DistinctAccess | undefined {
  const positionOf = (path: string): number => bounds.findIndex(({ field }) => field.path === path);
  const tellsValues = (path: string): boolean => holdsValuesAt(layout, bounds, positionOf(path), ends);
  if (!layout.sameCollation || !pathsOf(ends).every(tellsValues)) return undefined;
  const isFixed = (path: string): boolean => ends.keys.includes(path) || isConstant(bounds[positionOf(path)]);
  const order = orderOf(ends);
  const varying = order.filter(({ path }) => !isFixed(path));
  const width = Math.max(0, ...ends.keys.map((path) => positionOf(path) + 1), positionOf(varying[0]?.path));
  const following = bounds.slice(width).filter((each) => !isConstant(each));
  if (!varying.every(({ path }, at) => following[at]?.field.path === path)) return undefined;
  // Where the order leaves nothing to choose, its direction still says which of the tied entries comes first.
  const directions = (varying.length > 0 ? varying : order.slice(0, 1)).map(({ path, descending }) =>
    descending === bounds[positionOf(path)].field.descending ? 1 : -1,
  );
  if (directions.some((each) => each !== directions[0])) return undefined;
  const [direction = 0] = directions;
  return {
    width,
    takesLast: ends.takesLast && (ends.takesFirst || direction === 0),
    needingValues: ends.needingValues,
    takesNull: ends.listsValues === true,
    direction: ends.takesFirst ? direction : -direction,
    // Several keys need the record of every entry with a null, which a collection scan would read sooner.
    matchesGroups: ends.keys.length < 2 && bounds.slice(0, width).every(({ field }) => isFixed(field.path)),
  };
}

function orderOf({ order }: GroupEnds): SortOrder {
  return typeof order === "object" ? order : [];
}

function pathsOf(ends: GroupEnds): string[] {
  return [...ends.keys, ...orderOf(ends).map(({ path }) => path)];
}

function holdsValuesAt(layout: KeyLayout, bounds: readonly FieldBounds[], position: number, ends: GroupEnds): boolean {
  const field = bounds[position]?.field;
  if (!field || field.hashed) return false;
  if (!hasArrays(field, layout.arrayPaths)) return true;
  // A match lists all its elements, so the scan must meet the keys of them all.
  const boundsElements = bounds.some((each) => each.intervals && hasArrays(each.field, layout.arrayPaths));
  return ends.listsValues === true && !boundsElements && !field.parts.some(isPosition);
}
