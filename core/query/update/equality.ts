// The fields that a filter pins to one value. An upsert starts its document from them.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import type { Doc, Value } from "../../base/values.ts";
import { someCondition } from "../filter/analysis.ts";
import type { Condition } from "../filter/condition.ts";
import { WriteBudget } from "./storage.ts";

type Equality = readonly [path: string, value: Value];

const NOT_EXACT_VALUE_FIELD = 111;

/** Returns the pinned values by their dotted paths. Where a path is pinned twice, it has the last value. */
export function equalityFields(condition: Condition): Map<string, Value> {
  return new Map(equalitiesOf(condition));
}

function equalitiesOf(condition: Condition): Equality[] {
  switch (condition.kind) {
    case "and":
      return condition.children.flatMap(equalitiesOf);
    case "or":
      return sharedEqualities(condition.children);
    case "compare":
      return condition.operator === "$eq" ? [[condition.path, condition.value]] : [];
    case "in": {
      const { path, values, patterns } = condition;
      const isSingle = values.length > 0 && values.every((value) => valuesEqual(value, values[0]));
      return isSingle && patterns.length === 0 ? [[path, values[0]]] : [];
    }
    default:
      return [];
  }
}

/** An `$or` pins something only when it has one branch, or when each branch is the same single equality. */
function sharedEqualities(branches: readonly Condition[]): Equality[] {
  const lists = branches.map(equalitiesOf);
  if (lists.length < 2) return lists[0] ?? [];
  if (lists.some((list, i) => list.length !== 1 || !isSingleTest(branches[i]))) return [];
  const [path, value] = lists[0][0];
  return lists.every(([other]) => other[0] === path && valuesEqual(other[1], value)) ? lists[0] : [];
}

function isSingleTest(condition: Condition): boolean {
  return !("children" in condition) || (condition.children.length === 1 && isSingleTest(condition.children[0]));
}

/** Refuses a filter that no upsert may have, whether or not it matches anything. */
export function checkUpsertCondition(condition: Condition): void {
  if (someCondition(condition, ({ kind }) => kind === "expr")) {
    fail("QueryFeatureNotAllowed", "$expr is not allowed in the query predicate for an upsert");
  }
}

/** Returns the document that an operator or pipeline upsert starts from. */
export function seedDocument(condition: Condition): Doc {
  checkUpsertCondition(condition);
  return buildDocument(equalitiesOf(condition));
}

/** Returns the document that a replacing upsert starts from: it takes only `_id` from the filter. */
export function seedId(condition: Condition): Doc {
  checkUpsertCondition(condition);
  const equalities = equalitiesOf(condition);
  const partial = equalities.find(([path]) => path.startsWith("_id."));
  if (partial) {
    fail(NOT_EXACT_VALUE_FIELD, `field at '_id' must be exactly specified, field at sub-path '${partial[0]}' found`);
  }
  return buildDocument(equalities.filter(([path]) => path === "_id"));
}

function buildDocument(equalities: readonly Equality[]): Doc {
  const root: Doc = new Map();
  const budget = new WriteBudget();
  // The documents made here, as opposed to those that are values in the filter.
  const made = new Set<Value>();
  for (const [path, value] of equalities) {
    if (path === "") fail("IllegalOperation", "cannot infer query fields to set, an empty path is matched");
    const parts = path.split(".");
    budget.admit(value, parts.length);
    const name = parts.pop() as string;
    let parent = root;
    for (const part of parts) {
      if (!parent.has(part)) made.add(parent.set(part, new Map()).get(part) as Doc);
      parent = parent.get(part) as Doc;
      if (!made.has(parent)) failOnOverlap(path);
    }
    if (parent.has(name)) failOnOverlap(path);
    parent.set(name, value);
  }
  return root;
}

function failOnOverlap(path: string): never {
  fail("NotSingleValueField", `cannot infer query fields to set, path '${path}' is matched twice, whole or in part`);
}
