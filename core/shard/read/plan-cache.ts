// What a collection remembers for each query shape: the plan that won, and any index filter, which lists the only
// indexes that the shape may use. As in MongoDB, both last until a restart.

import { valuesEqual } from "../../base/compare.ts";
import { isDoc } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { compileFilter } from "../../query/filter/filter.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import { INDEX_KINDS } from "../../query/indexes/kinds.ts";
import type { PlannerQuery } from "../../query/plan/plan.ts";
import { looseShape, queryShape } from "../../query/plan/shape.ts";
import { parseProjection } from "../../query/projection/parse.ts";
import { compileProjection } from "../../query/projection/projection.ts";
import { compileSort, parseSort } from "../../query/sort.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { IndexFilter, ShapeExample } from "../messages.ts";

export interface PlanCacheRequest {
  readonly ns: string;
  /** Forgets every plan, or that of one query's shape. */
  readonly clear?: "all" | ShapeExample;
}

export interface CachedPlan {
  readonly shape: string;
  readonly indexNames: string[];
  readonly keysPerMatch: number;
}

/** Returns the plans that are left. */
export function applyPlanCacheRequest(collection: Collection | undefined, { clear }: PlanCacheRequest): CachedPlan[] {
  if (!collection) return [];
  const { plans } = collection.runtime;
  if (clear === "all") plans.clear();
  else if (clear) plans.delete(queryShape(compileExample(collection, clear)));
  return Array.from(plans, ([shape, { indexNames, work }]) => ({
    shape: shape.replaceAll("\0", " ").trim(),
    indexNames: indexNames ? indexNames.split("\0") : [],
    keysPerMatch: work,
  }));
}

function compileExample(collection: Collection, { query, sort, projection, collation }: ShapeExample): PlannerQuery {
  const context = { collator: collation?.size ? makeCollator(collation) : collection.collator };
  const filter = compileFilter(parseFilter(query), context);
  return {
    filter,
    sort: sort?.size ? compileSort(parseSort(sort), context) : undefined,
    projection: projection?.size ? compileProjection(parseProjection(projection, true), context, filter) : undefined,
    collator: context.collator,
  };
}

export interface IndexFilterRequest {
  readonly ns: string;
  readonly set?: IndexFilter;
  readonly clear?: "all" | ShapeExample;
}

/** Returns the filters that are left, or undefined if there is no such collection. */
export function applyIndexFilterRequest(
  collection: Collection | undefined,
  { set, clear }: IndexFilterRequest,
): IndexFilter[] | undefined {
  if (!collection) return undefined;
  const { indexFilters, plans } = collection.runtime;
  const shapeOf = (example: ShapeExample): string => looseShape(compileExample(collection, example));
  if (set) indexFilters.set(shapeOf(set), set);
  if (clear === "all") indexFilters.clear();
  else if (clear) indexFilters.delete(shapeOf(clear));
  if (set || clear) plans.clear();
  return [...indexFilters.values()];
}

/** Returns the indexes that a filter allows the query, if one has its shape. A search keeps the index that it needs. */
export function filteredIndexes({ indexes, runtime }: Collection, query: PlannerQuery): StoredIndex[] | undefined {
  const allowed = runtime.indexFilters.size > 0 ? runtime.indexFilters.get(looseShape(query))?.indexes : undefined;
  if (!allowed) return undefined;
  return indexes.filter(
    ({ definition: { kind, name, keyPattern } }) =>
      INDEX_KINDS[kind].planSearch !== undefined ||
      allowed.some((each) => valuesEqual(each, isDoc(each) ? keyPattern : name)),
  );
}
