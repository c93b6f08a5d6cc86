// Decides what the keys of an index can answer in place of the records.
import type { Condition } from "../filter/condition.ts";
import { INDEX_KINDS } from "../indexes/kinds.ts";
import { isPathWithin } from "../paths.ts";
import { hasArrays } from "./index-bounds.ts";
import type { Covering, IndexConditions, PlannedIndex, PlannerQuery } from "./plan.ts";

/** Returns the paths that the query reads, if the index has them all. `exact` says that the filter need not run. */
export function coveringOf(index: PlannedIndex, query: PlannerQuery, exact: boolean): Covering | undefined {
  const { filter, sort, projection, needs } = query;
  const isProjection = projection?.plain?.include === true;
  const wanted = isProjection ? projection.plain?.paths : projection ? undefined : needs?.paths;
  if (!wanted || sort?.fields.some(({ meta }) => meta)) return undefined;
  const tested = exact ? [] : [filter.condition];
  if (!tested.every(isDecidedByKeys) || (isProjection && asksForNull(filter.condition))) return undefined;
  const paths = [...wanted, ...(sort?.fields.map(({ path }) => path) ?? []), ...tested.flatMap(pathsOf)];
  return holdsValuesOf(index, paths) ? { paths, takesMissingAsNull: isProjection } : undefined;
}

/** Returns those of the conditions that the index's keys decide. */
export function indexConditionsOf(index: PlannedIndex, unsettled: readonly Condition[]): IndexConditions | undefined {
  const conditions = unsettled.filter((each) => isDecidedByKeys(each) && holdsValuesOf(index, pathsOf(each)));
  const paths = conditions.flatMap(pathsOf);
  return paths.length > 0 && holdsValuesOf(index, paths) ? { conditions, paths } : undefined;
}

function pathsOf(condition: Condition): string[] {
  if ("children" in condition) return condition.children.flatMap(pathsOf);
  return "path" in condition ? [condition.path] : "child" in condition ? pathsOf(condition.child) : [];
}

/** One document could not have the values of a path and of another inside it. */
function holdsValuesOf({ definition, arrayPaths }: PlannedIndex, paths: readonly string[]): boolean {
  if (paths.length === 0) return true;
  if (!INDEX_KINDS[definition.kind].hasPlainKeys || definition.collator) return false;
  const wanted = new Set(paths);
  const fields = definition.fields.filter((field) => wanted.has(field.path));
  return (
    fields.length === wanted.size &&
    fields.every((field) => !field.hashed && !hasArrays(field, arrayPaths)) &&
    !fields.some((inner) => fields.some((outer) => inner !== outer && isPathWithin(inner.path, outer.path)))
  );
}

/** For a filter that asks for null, MongoDB reads the documents, and so shows a missing field as missing. */
function asksForNull(condition: Condition): boolean {
  if ("children" in condition) return condition.children.some(asksForNull);
  if (condition.kind === "compare") return condition.value === null;
  return condition.kind === "in" && condition.values.includes(null);
}

/** A key does not tell a missing field from null, nor one type of number from another. */
function isDecidedByKeys(condition: Condition): boolean {
  if ("children" in condition) return condition.children.every(isDecidedByKeys);
  if (condition.kind === "not") return isDecidedByKeys(condition.child);
  return ["compare", "in", "regex", "mod"].includes(condition.kind);
}
