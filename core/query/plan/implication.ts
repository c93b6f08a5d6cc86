// Whether one filter's matches are all among another's. It errs only toward "no".
import { type Collator, valuesEqual } from "../../base/compare.ts";
import type { Condition, PathCondition } from "../filter/condition.ts";
import { boundsOf, type FieldTraits, isCollatable, isSameCollation, needsField } from "./bounds.ts";
import { isSubset } from "./intervals.ts";
import { conjunctsOf } from "./predicates.ts";

/** Returns the traits under which bounds hold for any document, when the goal compares strings with `collator`. */
export function implicationTraits(collator: Collator | undefined, premiseCollator: Collator | undefined): FieldTraits {
  return { collator, sameCollation: isSameCollation(collator, premiseCollator), multikey: true, underArray: false };
}

export function areEquivalent(left: Condition, right: Condition, collator: Collator | undefined): boolean {
  const traits = implicationTraits(collator, collator);
  return implies(conjunctsOf(left), right, traits) && implies(conjunctsOf(right), left, traits);
}

/** Returns whether a document that meets all the premises meets the goal. */
export function implies(premises: readonly Condition[], goal: Condition, traits: FieldTraits): boolean {
  if (goal.kind === "and") return goal.children.every((child) => implies(premises, child, traits));
  if (goal.kind === "or" && goal.children.some((child) => implies(premises, child, traits))) return true;
  return premises.some((premise) => {
    if (premise.kind === "or") return premise.children.every((child) => implies(conjunctsOf(child), goal, traits));
    if (goal.kind === "exists" && premise.kind === "not") return excludesMissing(premise.child, goal.path);
    return "path" in premise && "path" in goal && premise.path === goal.path && testImplies(premise, goal, traits);
  });
}

/** Returns whether the negated condition holds wherever the field is missing, as in `$ne: null`. */
function excludesMissing(negated: Condition, path: string): boolean {
  if (!("path" in negated) || negated.path !== path || path.includes(".")) return false;
  if (negated.kind === "in") return negated.values.includes(null);
  return negated.kind === "compare" && negated.operator === "$eq" && negated.value === null;
}

function testImplies(premise: PathCondition, goal: PathCondition, traits: FieldTraits): boolean {
  if (goal.kind === "exists") return needsField(boundsOf(premise, traits));
  if (goal.kind === "type") return premise.kind === "type" && premise.types.every((type) => goal.types.includes(type));
  if (premise.kind === "region" && goal.kind === "region") {
    return premise.operator === goal.operator && valuesEqual(premise.shape, goal.shape);
  }
  if (premise.kind === "compare" && goal.kind === "compare" && premise.operator === goal.operator) {
    const comparable = traits.sameCollation || !isCollatable(goal.value);
    if (comparable && valuesEqual(premise.value, goal.value, traits.collator)) return true;
  }
  const given = boundsOf(premise, traits);
  const wanted = boundsOf(goal, { ...traits, sameCollation: true });
  return given.exact && wanted.exact && isSubset(given.intervals, wanted.intervals);
}
