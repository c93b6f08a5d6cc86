// Builders of conditions that keep the tree flat.

import { Regex } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { isPlainComparison } from "../expression/analysis.ts";
import { foldConstants } from "../expression/compile.ts";
import type { Expression } from "../expression/tree.ts";
import { someCondition } from "./analysis.ts";
import { type Condition, isDocumentCondition } from "./condition.ts";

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
  if (isDecided(child)) return child.kind === "and" ? NEVER : ALWAYS;
  return { kind: "not", child };
}

function combine(kind: "and" | "or", conditions: readonly Condition[]): Condition {
  if (conditions.length === 1) return conditions[0];
  const children = conditions.flatMap((condition) => (condition.kind === kind ? condition.children : [condition]));
  const decisive = children.find(isDecided);
  // A clause that may yet be refused when it is compiled stays until `foldCondition`.
  if (decisive && !children.some((child) => someCondition(child, isDocumentCondition))) return decisive;
  return children.length === 1 ? children[0] : { kind, children };
}

function isDecided(condition: Condition): boolean {
  return "children" in condition && condition.children.length === 0;
}

/** Returns the condition as the planner should see it in this context: with the constants of each `$expr` worked out. */
export function foldCondition(condition: Condition, context: QueryContext): Condition {
  if (condition.kind === "expr") {
    const expression = foldConstants(condition.expression, context);
    const lifted = liftedLogic(expression);
    return lifted && someCondition(lifted, ({ kind }) => kind === "or") ? lifted : { kind: "expr", expression };
  }
  if (condition.kind === "not") return not(foldCondition(condition.child, context));
  if (!("children" in condition)) return condition;
  const children = condition.children.map((child) => foldCondition(child, context));
  return (
    children.find((child) => child.kind !== condition.kind && isDecided(child)) ?? combine(condition.kind, children)
  );
}

/**
 * Makes conditions of the `$and`s and `$or`s over plain comparisons, so that each branch can have an index. With any other
 * operand, which might fail, the order of evaluation would matter.
 */
function liftedLogic(expression: Expression): Condition | undefined {
  if (isPlainComparison(expression)) return { kind: "expr", expression };
  if (expression.kind !== "call" || (expression.operator !== "$and" && expression.operator !== "$or")) return undefined;
  const children = expression.args.map(liftedLogic);
  if (!children.every((child) => child !== undefined)) return undefined;
  return combine(expression.operator === "$and" ? "and" : "or", children);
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
