// What can be told of a filter from its tree.

import { fail } from "../../base/errors.ts";
import { addQueryPath, type Dependencies, dependenciesOf, noDependencies } from "../expression/analysis.ts";
import { NEAR_OPERATORS, NEAR_SEARCH } from "../geo/near.ts";
import type { Condition, PathCondition } from "./condition.ts";

export type NearCondition = Extract<Condition, { kind: "near" | "nearSearch" }>;

/** Returns true if the test holds for the condition or one of its clauses. It does not look inside an `$elemMatch`. */
export function someCondition(condition: Condition, test: (clause: Condition) => boolean): boolean {
  if (test(condition)) return true;
  if (condition.kind === "not") return someCondition(condition.child, test);
  return "children" in condition && condition.children.some((child) => someCondition(child, test));
}

export function isNear(condition: Condition): condition is NearCondition {
  return condition.kind === "near" || condition.kind === "nearSearch";
}

/** Adds the condition's dependencies to `into`, and returns that. */
export function conditionDependencies(condition: Condition, into = noDependencies()): Dependencies {
  if ("children" in condition) {
    for (const child of condition.children) conditionDependencies(child, into);
  } else if (condition.kind === "not") {
    conditionDependencies(condition.child, into);
  } else if ("path" in condition) {
    addQueryPath(condition.path, into, countsElements(condition));
    if (condition.kind === "region" || condition.kind === "near") into.operators.add(condition.operator);
  } else if (condition.kind === "nearSearch") {
    into.operators.add(NEAR_SEARCH);
    for (const part of [condition.near, condition.minDistance, condition.maxDistance]) dependenciesOf(part, into);
  } else {
    into.operators.add(`$${condition.kind}`);
    if (condition.kind === "expr") return dependenciesOf(condition.expression, into);
    if (condition.kind !== "sampleRate") into.paths.add("");
    into.runsJavaScript ||= condition.kind === "where";
    into.isVolatile ||= condition.kind === "where" || condition.kind === "sampleRate";
  }
  return into;
}

/** Returns true if the condition asks how long an array is, and not what is in it. */
function countsElements(condition: PathCondition): boolean {
  if (condition.kind !== "compare") return condition.kind === "size";
  return condition.operator === "$eq" && Array.isArray(condition.value) && condition.value.length === 0;
}

/** Refuses a `$meta` that nothing provides. Only a whole command can tell: the half of a pipeline that merges cannot. */
export function checkMetadataUse({ metadata, operators }: Dependencies): void {
  if (metadata.has("textScore") && !operators.has("$text")) {
    fail(40218, "query requires text score metadata, but it is not available");
  }
  const located = ["geoNearDistance", "geoNearPoint"].find((name) => metadata.has(name));
  if (located && ![...NEAR_OPERATORS, NEAR_SEARCH].some((name) => operators.has(name))) {
    fail(40218, `query requires ${located} metadata, but it has no $near or $geoNear`);
  }
}

/** Returns true for a filter with no conditions. */
export function matchesAll(condition: Condition): boolean {
  return condition.kind === "and" && condition.children.length === 0;
}
