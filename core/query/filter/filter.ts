// A compiled filter, as the planner, the stages and the updates use it.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { type Doc, firstName, isDoc, type RawValue, Regex, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { topLevelFields } from "../expression/analysis.ts";
import { addFieldNames, firstPart } from "../paths.ts";
import { conditionDependencies, someCondition } from "./analysis.ts";
import { type Condition, isDocumentCondition } from "./condition.ts";
import { foldCondition } from "./logic.ts";
import { compileMatcher, compilePositionMatcher, type Matcher } from "./matcher.ts";
import { isValueOperator, parseRestrictedFilter } from "./parse.ts";
import type { MatchDetails } from "./walk.ts";

export interface Filter {
  /** The tree, with its constants worked out in `context`. */
  readonly condition: Condition;
  readonly context: QueryContext;
  /** The top-level fields that the filter reads, or undefined if it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  /** A raw document may be given only within an `attempt`, here and to `matchedPosition`. */
  readonly matches: (document: Doc | RawValue) => boolean;
  /** Returns the array position that the positional operator `$` stands for, whichever array it is then used on. */
  matchedPosition(document: Doc | RawValue): number | undefined;
  /** A `$text` means nothing without the collection's text index, so the planner sets its test here. */
  matchesText: (document: Doc) => boolean;
}

export function refuseWithoutIndex(): never {
  return fail("IndexNotFound", "text index required for $text query");
}

export function compileFilter(condition: Condition, context: QueryContext): Filter {
  const matchesText = (document: Doc): boolean => filter.matchesText(document);
  const matcher = compileMatcher(condition, context, matchesText);
  let positionMatcher: Matcher | undefined;
  const filter: Filter = {
    condition: someCondition(condition, isDocumentCondition) ? foldCondition(condition, context) : condition,
    context,
    fields: collectFields(condition, new Set()),
    matches: (document) => matcher(document, undefined),
    matchedPosition(document) {
      positionMatcher ??= compilePositionMatcher(condition, context, matchesText);
      const details: MatchDetails = { position: undefined };
      return positionMatcher(document, details) ? details.position : undefined;
    },
    matchesText: refuseWithoutIndex,
  };
  return filter;
}

/** Compiles `$pull`'s operand, which is a value to equal, operators on the element, or a filter on its fields. */
export function compileElementFilter(spec: Value, context: QueryContext): (element: Value) => boolean {
  if (isDoc(spec) && !isValueOperator(firstName(spec) ?? "")) {
    const { matches } = compileFilter(parseRestrictedFilter(spec), context);
    return (element) => isDoc(element) && matches(element);
  }
  if (!isDoc(spec) && !(spec instanceof Regex)) return (element) => valuesEqual(element, spec, context.collator);
  const { matches } = compileFilter(parseRestrictedFilter(new Map([["element", spec]])), context);
  const wrapper: Doc = new Map();
  return (element) => matches(wrapper.set("element", element));
}

/** Nearly every filter has only tests of paths, whose fields are found here without the cost of all its dependencies. */
function collectFields(condition: Condition, names: Set<string> | undefined): Set<string> | undefined {
  if ("path" in condition) return names?.add(firstPart(condition.path));
  if (condition.kind === "not") return collectFields(condition.child, names);
  if ("children" in condition) return condition.children.reduce((found, child) => collectFields(child, found), names);
  return addFieldNames(names, topLevelFields(conditionDependencies(condition).paths));
}
