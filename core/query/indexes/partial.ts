// What a partial index's filter may say.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import { compileFilter } from "../filter/filter.ts";
import { refuseNear } from "../geo/near.ts";

const MAX_DEPTH = 4;
const LEAVES = new Set<Condition["kind"]>(["compare", "in", "exists", "type"]);
const GEO_OPERATORS = new Set(["$geoWithin", "$geoIntersects"]);
const FORBIDDEN_FEATURES = new Set(["$expr", "$jsonSchema"]);

export function checkPartialFilter(filter: Doc): void {
  const refuse = (reason: string): never =>
    fail("CannotCreateIndex", `${reason} in a partial index: ${formatValue(filter)}`);
  const check = (condition: Condition): void => {
    if ("children" in condition) {
      condition.children.forEach(check);
    } else if ("near" in condition) {
      refuseNear();
    } else if (condition.kind === "documentTest" && FORBIDDEN_FEATURES.has(condition.operator)) {
      fail("QueryFeatureNotAllowed", `${condition.operator} is not allowed in a partial index`);
    } else if (
      !LEAVES.has(condition.kind) &&
      !(condition.kind === "valueTest" && GEO_OPERATORS.has(condition.operator))
    ) {
      refuse("Expression not supported");
    }
  };
  if (filter.has("$expr")) fail("QueryFeatureNotAllowed", "$expr is not allowed in a partial index");
  check(compileFilter(filter, {}).condition);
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
