// Lists and clears the plans that a member remembers.
import type { Doc } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { compileFilter } from "../../query/filter/filter.ts";
import { type Query, queryShape } from "../../query/plan/planner.ts";
import { compileProjection } from "../../query/projection/projection.ts";
import { compileSort } from "../../query/sort.ts";
import type { Collection } from "../data/collection.ts";

export interface ShapeExample {
  readonly query: Doc;
  readonly sort?: Doc;
  readonly projection?: Doc;
  readonly collation?: Doc;
}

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

/** Answers with the plans that are left. */
export function visitPlanCache(collection: Collection | undefined, { clear }: PlanCacheRequest): CachedPlan[] {
  if (!collection) return [];
  const { plans } = collection.life;
  if (clear === "all") plans.clear();
  else if (clear) plans.delete(queryShape(compileExample(collection, clear)));
  return Array.from(plans, ([shape, { indexNames, work }]) => ({
    shape: shape.replaceAll("\0", " ").trim(),
    indexNames: indexNames ? indexNames.split("\0") : [],
    keysPerMatch: work,
  }));
}

export function compileExample(collection: Collection, { query, sort, projection, collation }: ShapeExample): Query {
  const context = { collator: collation?.size ? makeCollator(collation) : collection.collator };
  const filter = compileFilter(query, context);
  return {
    filter,
    sort: sort?.size ? compileSort(sort, context) : undefined,
    projection: projection?.size ? compileProjection(projection, context, filter) : undefined,
    collator: context.collator,
  };
}
