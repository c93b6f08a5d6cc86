// Index filters: the only indexes that queries of one shape may use. As in MongoDB, they last until a restart.
import { valuesEqual } from "../../base/compare.ts";
import { isDoc } from "../../base/values.ts";
import { INDEX_KINDS } from "../../query/indexes/kinds.ts";
import type { PlannerQuery } from "../../query/plan/plan.ts";
import { looseShape } from "../../query/plan/shape.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { IndexFilter, ShapeExample } from "../messages.ts";
import { compileExample } from "./plan-cache.ts";

export interface IndexFilterRequest {
  readonly ns: string;
  readonly set?: IndexFilter;
  readonly clear?: "all" | ShapeExample;
}

/** Returns the filters that are left, or undefined if there is no such collection. */
export function visitIndexFilters(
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

/** Undefined if no filter has the query's shape. A text or a nearness search keeps the index that it needs. */
export function filteredIndexes({ indexes, runtime }: Collection, query: PlannerQuery): StoredIndex[] | undefined {
  const allowed = runtime.indexFilters.size > 0 ? runtime.indexFilters.get(looseShape(query))?.indexes : undefined;
  if (!allowed) return undefined;
  return indexes.filter(
    ({ definition: { kind, name, keyPattern } }) =>
      INDEX_KINDS[kind].planSearch !== undefined ||
      allowed.some((each) => valuesEqual(each, isDoc(each) ? keyPattern : name)),
  );
}
