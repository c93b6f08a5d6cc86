import { valuesEqual } from "../../base/compare.ts";
import { type Doc, firstName, isDoc, Regex, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { addFieldNames, firstPart } from "../paths.ts";
import type { Condition } from "./condition.ts";
import { compileMatcher, compilePositionMatcher, type Matcher } from "./matcher.ts";
import { isValueOperator, parseField, parseFilter } from "./parse.ts";
import type { Trail } from "./walk.ts";

export interface Filter {
  readonly condition: Condition;
  /** The top-level fields that it reads; undefined when it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  readonly matches: (document: Doc) => boolean;
  /** The array position that the positional operator `$` stands for, whichever array it is then used on. */
  matchedPosition(document: Doc): number | undefined;
}

export function compileFilter(spec: Doc, context: QueryContext): Filter {
  return filterOf(parseFilter(spec, { context, depth: 0 }), context);
}

/** A filter for part of a document, as in `arrayFilters`, where operators such as `$expr` are refused. */
export function compileRestrictedFilter(spec: Doc, context: QueryContext): Filter {
  return filterOf(parseFilter(spec, { context, depth: 0, restricted: true }), context);
}

export function filterOf(condition: Condition, { collator }: QueryContext): Filter {
  const matcher = compileMatcher(condition, collator);
  let positionMatcher: Matcher | undefined;
  return {
    condition,
    fields: collectFields(condition, new Set()),
    matches: (document) => matcher(document, undefined),
    matchedPosition(document) {
      positionMatcher ??= compilePositionMatcher(condition, collator);
      const trail: Trail = { position: undefined };
      return positionMatcher(document, trail) ? trail.position : undefined;
    },
  };
}

/** The meaning of `$pull`'s operand: a value to equal, operators on the element, or a filter on its fields. */
export function compileElementFilter(spec: Value, context: QueryContext): (element: Value) => boolean {
  if (isDoc(spec) && !isValueOperator(firstName(spec) ?? "")) {
    const { matches } = compileRestrictedFilter(spec, context);
    return (element) => isDoc(element) && matches(element);
  }
  if (!isDoc(spec) && !(spec instanceof Regex)) return (element) => valuesEqual(element, spec, context.collator);
  const { matches } = filterOf(parseField("element", spec, { context, depth: 0, restricted: true }), context);
  const wrapper: Doc = new Map();
  return (element) => matches(wrapper.set("element", element));
}

function collectFields(condition: Condition, names: Set<string> | undefined): Set<string> | undefined {
  switch (condition.kind) {
    case "and":
    case "or":
      return condition.children.reduce((found, child) => collectFields(child, found), names);
    case "not":
      return collectFields(condition.child, names);
    case "documentTest":
      return addFieldNames(names, condition.fields);
    default:
      return names?.add(firstPart(condition.path));
  }
}
