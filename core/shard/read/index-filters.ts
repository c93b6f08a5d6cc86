// Index filters: the only indexes that queries of one shape may use. As in MongoDB, they last until a restart.
import { valuesEqual } from "../../base/compare.ts";
import { type Doc, isDoc } from "../../base/values.ts";
import type { Query } from "../../query/plan/planner.ts";
import { looseShape } from "../../query/plan/shape.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import { compileExample, type ShapeExample } from "./plan-cache.ts";

export interface IndexFilter extends ShapeExample {
  /** Names and key patterns. They need not exist. */
  readonly indexes: readonly (string | Doc)[];
}

export interface IndexFilterRequest {
  readonly ns: string;
  readonly set?: IndexFilter;
  readonly clear?: "all" | ShapeExample;
}

/** Answers with the filters that are left, or undefined if there is no such collection. */
export function visitIndexFilters(
  collection: Collection | undefined,
  { set, clear }: IndexFilterRequest,
): IndexFilter[] | undefined {
  if (!collection) return undefined;
  const { indexFilters, plans } = collection.life;
  const shapeOf = (example: ShapeExample): string => looseShape(compileExample(collection, example));
  if (set) indexFilters.set(shapeOf(set), set);
  if (clear === "all") indexFilters.clear();
  else if (clear) indexFilters.delete(shapeOf(clear));
  if (set || clear) plans.clear();
  return [...indexFilters.values()];
}

/** Undefined if no filter has the query's shape. A text or a nearness search keeps the index that it needs. */
export function filteredIndexes({ indexes, life }: Collection, query: Query): StoredIndex[] | undefined {
  const allowed = life.indexFilters.size > 0 ? life.indexFilters.get(looseShape(query))?.indexes : undefined;
  if (!allowed) return undefined;
  return indexes.filter(
    ({ definition: { kind, name, keyPattern } }) =>
      (kind !== "btree" && kind !== "wildcard") ||
      allowed.some((each) => valuesEqual(each, isDoc(each) ? keyPattern : name)),
  );
}
