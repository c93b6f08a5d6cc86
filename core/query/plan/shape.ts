// The plan cache's key: a query without its values.
import { formatValue } from "../../base/format.ts";
import type { Value } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import type { PlannerQuery } from "./plan.ts";

/** Queries of one shape are likely to have the same best index. Their candidates may still differ with their values. */
export function queryShape({ filter, sort, projection, hint, min, max, collator, needs }: PlannerQuery): string {
  let shape = conditionShape(filter.condition);
  for (const { path, descending } of sort?.fields ?? []) shape += `${descending ? "-" : "+"}${nameShape(path)}`;
  if (projection?.plain?.include) shape += `|${projection.plain.paths.map(nameShape).join("")}`;
  if (hint !== undefined) shape += `|hint ${formatValue(hint)}${min ? " min" : ""}${max ? " max" : ""}`;
  if (collator) shape += `|${[...collator.spec.values()].join()}`;
  return needs?.ends ? `${shape}|${JSON.stringify(needs.ends)}` : shape;
}

/** Returns an index filter's key, which also leaves out the hint, the order of clauses and the types of operands. */
export function looseShape({ filter, sort, projection, collator }: PlannerQuery): string {
  return queryShape({ filter: { ...filter, condition: loosened(filter.condition) }, sort, projection, collator });
}

function loosened(condition: Condition): Condition {
  if (condition.kind === "compare") return { ...condition, value: 0 };
  if ("child" in condition) return { ...condition, child: loosened(condition.child) };
  if (!("children" in condition)) return condition;
  const byShape = (left: Condition, right: Condition): number =>
    conditionShape(left) < conditionShape(right) ? -1 : 1;
  return { ...condition, children: condition.children.map(loosened).sort(byShape) };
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
    default:
      return "path" in condition ? `${nameShape(condition.path)}${condition.kind};` : `$${condition.kind};`;
  }
}

/** Null and arrays change which indexes apply. */
function operandShape(value: Value): string {
  return value === null ? " null" : Array.isArray(value) ? " array" : "";
}
