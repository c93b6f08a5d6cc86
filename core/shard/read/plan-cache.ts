import { makeCollator } from "../../query/collation/collator.ts";
import { compileFilter } from "../../query/filter/filter.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import type { PlannerQuery } from "../../query/plan/plan.ts";
import { queryShape } from "../../query/plan/shape.ts";
import { parseProjection } from "../../query/projection/parse.ts";
import { compileProjection } from "../../query/projection/projection.ts";
import { compileSort, parseSort } from "../../query/sort.ts";
import type { Collection } from "../data/collection.ts";
import type { ShapeExample } from "../messages.ts";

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
export function visitPlanCache(collection: Collection | undefined, { clear }: PlanCacheRequest): CachedPlan[] {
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

export function compileExample(
  collection: Collection,
  { query, sort, projection, collation }: ShapeExample,
): PlannerQuery {
  const context = { collator: collation?.size ? makeCollator(collation) : collection.collator };
  const filter = compileFilter(parseFilter(query), context);
  return {
    filter,
    sort: sort?.size ? compileSort(parseSort(sort), context) : undefined,
    projection: projection?.size ? compileProjection(parseProjection(projection, true), context, filter) : undefined,
    collator: context.collator,
  };
}
