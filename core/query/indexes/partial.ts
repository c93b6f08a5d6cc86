// What a partial index's filter may say.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { isNear, someCondition } from "../filter/analysis.ts";
import type { Condition } from "../filter/condition.ts";
import { compileFilter } from "../filter/filter.ts";
import { parseFilter } from "../filter/parse.ts";
import { refuseNear } from "../geo/near.ts";

const MAX_DEPTH = 4;
const ALLOWED = new Set<Condition["kind"]>(["and", "or", "compare", "in", "exists", "type", "region"]);

export function checkPartialFilter(filter: Doc): void {
  const refuse = (reason: string): never =>
    fail("CannotCreateIndex", `${reason} in a partial index: ${formatValue(filter)}`);
  if (filter.has("$expr")) fail("QueryFeatureNotAllowed", "$expr is not allowed in a partial index");
  someCondition(compileFilter(parseFilter(filter), {}).condition, (clause) => {
    if (isNear(clause)) refuseNear();
    if (clause.kind === "expr" || clause.kind === "jsonSchema") {
      fail("QueryFeatureNotAllowed", `$${clause.kind} is not allowed in a partial index`);
    }
    return !ALLOWED.has(clause.kind) && refuse("Expression not supported");
  });
  if (depthOf(filter) > MAX_DEPTH) refuse(`More than ${MAX_DEPTH} levels are not supported`);
}

/** The levels of the filter as written, where several clauses side by side are an `$and`. */
function depthOf(filter: Value): number {
  if (!isDoc(filter)) return 0;
  let deepest = 0;
  for (const [name, operand] of filter) {
    const isLogic = name.startsWith("$") && Array.isArray(operand);
    deepest = Math.max(deepest, 1 + (isLogic ? Math.max(...operand.map(depthOf)) : 0));
  }
  return deepest + (filter.size > 1 ? 1 : 0);
}
