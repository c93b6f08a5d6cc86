// A `$sort` before a `$group` that only takes its first or last documents. The group can rank those itself, so nothing
// needs to sort all of them.
import { type Doc, doc, isDoc } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { mentions } from "./stage.ts";

const ORDERLESS = new Set(["$sum", "$avg", "$count", "$min", "$max"]);
const RANKED_BY_END = new Map([
  ["$first", "$top"],
  ["$last", "$bottom"],
]);

/**
 * The specification of one group that stands for both stages, if there is one. Under a collation there is none, because
 * the sort decides which spelling a group's `_id` has.
 */
export function rankedGroup(
  sortBy: Doc | undefined,
  nextStage: Doc | undefined,
  context: QueryContext,
): Doc | undefined {
  const spec = nextStage?.get("$group");
  if (!sortBy || context.collator || !isDoc(spec) || mentions(sortBy, (word) => word === "$meta")) return undefined;
  const unsorted: Doc = new Map();
  for (const [name, field] of spec) {
    const [operator, output] = name === "_id" ? [] : [...(field as Doc)][0];
    const ranked = operator && RANKED_BY_END.get(operator);
    if (operator && !ranked && !ORDERLESS.has(operator)) return undefined;
    unsorted.set(name, ranked ? new Map([[ranked, doc({ sortBy, output })]]) : field);
  }
  return [...spec].some(([name, field]) => unsorted.get(name) !== field) ? unsorted : undefined;
}
