// The plan cache's key: a query without its values.
import { formatValue } from "../../base/format.ts";
import type { Value } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import type { Query } from "./planner.ts";

/** Queries of one shape are likely to have the same best index. Their candidates may still differ with their values. */
export function queryShape({ filter, sort, projection, hint, min, max, collator }: Query): string {
  let shape = conditionShape(filter.condition);
  for (const { path, descending } of sort?.fields ?? []) shape += `${descending ? "-" : "+"}${nameShape(path)}`;
  if (projection?.plain?.include) shape += `|${projection.plain.paths.map(nameShape).join("")}`;
  if (hint !== undefined) shape += `|hint ${formatValue(hint)}${min ? " min" : ""}${max ? " max" : ""}`;
  if (collator) shape += `|${[...collator.spec.values()].join()}`;
  return shape;
}

/** A name may hold any character but NUL. */
function nameShape(path: string): string {
  return `${path}\0`;
}

function conditionShape(condition: Condition): string {
  switch (condition.kind) {
    case "and":
    case "or":
      return `${condition.kind}(${condition.children.map(conditionShape).join("")})`;
    case "not":
      return `not(${conditionShape(condition.child)})`;
    case "elemMatchObject":
    case "elemMatchValue":
      return `${nameShape(condition.path)}${condition.kind}(${conditionShape(condition.child)})`;
    case "compare":
      return `${nameShape(condition.path)}${condition.operator}${operandShape(condition.value)};`;
    case "documentTest":
      return `${condition.operator};`;
    default:
      return `${nameShape(condition.path)}${condition.kind};`;
  }
}

/** Null and arrays change which indexes apply. */
function operandShape(value: Value): string {
  return value === null ? " null" : Array.isArray(value) ? " array" : "";
}
