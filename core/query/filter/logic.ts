// Builders of conditions that keep the tree flat.
import { Regex } from "../../base/values.ts";
import type { Condition } from "./condition.ts";

export const ALWAYS: Condition = { kind: "and", children: [] };
export const NEVER: Condition = { kind: "or", children: [] };

export function allOf(conditions: readonly Condition[]): Condition {
  return combine("and", conditions);
}

/** Equalities on one path become an `in`, which is quicker to test and to plan. */
export function anyOf(conditions: readonly Condition[]): Condition {
  const combined = combine("or", conditions);
  return (combined.kind === "or" && asMembership(combined.children)) || combined;
}

export function not(child: Condition): Condition {
  if ("children" in child && child.children.length === 0) return child.kind === "and" ? NEVER : ALWAYS;
  return { kind: "not", child };
}

function combine(kind: "and" | "or", conditions: readonly Condition[]): Condition {
  if (conditions.length === 1) return conditions[0];
  const children = conditions.flatMap((condition) => (condition.kind === kind ? condition.children : [condition]));
  const decisive = children.find((child) => "children" in child && child.children.length === 0);
  return decisive ?? (children.length === 1 ? children[0] : { kind, children });
}

function asMembership(clauses: readonly Condition[]): Condition | undefined {
  const equalities = clauses.filter((clause) => clause.kind === "compare");
  if (equalities.length === 0 || equalities.length < clauses.length) return undefined;
  const [{ path }] = equalities;
  const fits = equalities.every(
    (each) => each.operator === "$eq" && each.path === path && !(each.value instanceof Regex),
  );
  return fits ? { kind: "in", path, values: equalities.map(({ value }) => value), patterns: [] } : undefined;
}
