// The plans that MongoDB's `explain` gives names of their own, so that checks written for it hold here too.
import { type Doc, isDoc, Regex, type Value } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import type { IndexDefinition } from "../indexes/definition.ts";
import { ID_INDEX_NAME } from "../indexes/options.ts";
import type { ExplainedQuery } from "./explain.ts";
import type { Plan } from "./plan.ts";

/** The index in which the plan looks up the one value that the whole filter names, if it does no more than that. */
export function lookupIndexOf({ scans }: Plan, query: ExplainedQuery): IndexDefinition | undefined {
  if (scans.length !== 1 || query.hint !== undefined || query.skip) return undefined;
  const { definition } = scans[0].index;
  const [{ path, hashed }] = definition.fields;
  return definition.kind === "btree" && !hashed && namesOneValue(query.condition, path) ? definition : undefined;
}

function namesOneValue(condition: Condition, path: string): boolean {
  if (condition.kind === "compare") {
    return condition.path === path && condition.operator === "$eq" && isOwnKey(condition.value);
  }
  if (condition.kind !== "in" || condition.path !== path) return false;
  return condition.values.length === 1 && condition.patterns.length === 0 && isOwnKey(condition.values[0]);
}

function isOwnKey(value: Value): boolean {
  return value !== null && !Array.isArray(value) && !(value instanceof Regex);
}

export function isIdIndex(definition: IndexDefinition | undefined): boolean {
  return definition?.name === ID_INDEX_NAME;
}

/** Whether a find's lookup in this index gives at most one document, with nothing to compute. */
export function isExpress(definition: IndexDefinition, { sort, limit, projection }: ExplainedQuery): boolean {
  if (projection && !isSimpleProjection(projection)) return false;
  if (isIdIndex(definition)) return true;
  return !sort?.size && (limit === 1 || (definition.unique && definition.fields.length === 1));
}

export function isSimpleProjection(projection: Doc): boolean {
  return [...projection].every(([path, value]) => !path.includes(".") && !isDoc(value) && typeof value !== "string");
}
