// Plans a query that has `$text`, which must use the collection's one text index.
import { fail } from "../../base/errors.ts";
import { encodeKey } from "../../base/keys.ts";
import { lazy } from "../../base/lazy.ts";
import type { Doc } from "../../base/values.ts";
import type { Condition, TextCondition } from "../filter/condition.ts";
import { refuseWithoutIndex } from "../filter/filter.ts";
import { nearIn } from "../geo/access.ts";
import { type Access, type AccessRequest, holdsAllMatches, type SearchPlanner, UNIQUE_LOOKUP } from "../plan/access.ts";
import { isCollatable } from "../plan/bounds.ts";
import type { Plan, PlannedIndex } from "../plan/plan.ts";
import { TextScan } from "./scan.ts";
import { TextSearch } from "./search.ts";
import { textIndexOf } from "./text-index.ts";

/** Returns the filter's one `$text`, if it has one. */
export function textConditionOf(condition: Condition): TextCondition | undefined {
  if (condition.kind === "not" && textConditionOf(condition.child)) fail("BadValue", "$text is not allowed in $nor");
  if (condition.kind !== "and" && condition.kind !== "or") return condition.kind === "text" ? condition : undefined;
  let found: TextCondition | undefined;
  for (const child of condition.children) {
    const inner = textConditionOf(child);
    if (inner && found) fail("BadValue", "Too many text expressions");
    found ??= inner;
  }
  return found;
}

/** A `$text` inside an `$or` needs a union of scans, which it takes from the plans that read ranges. */
export const planText: SearchPlanner = ({ filter, min, max }, request, indexes, rangePlans) => {
  const text = textConditionOf(filter.condition);
  if (!text) return undefined;
  const { sort } = request;
  if (request.hinted || min?.size || max?.size) fail("BadValue", "text and hint not allowed in same query");
  if (sort?.fields[0].path === "$natural") fail("BadValue", "$text is not allowed with a $natural sort");
  const index = indexes.find(({ definition }) => definition.kind === "text" && !definition.hidden);
  if (!index) refuseWithoutIndex();
  if (nearIn(request)) fail("BadValue", "text and geoNear not allowed in same query");
  const { conditions } = request.conjunction;
  const isRequired = conditions.includes(text);
  const search = new TextSearch(text, textIndexOf(index.definition), isRequired);
  filter.matchesText = (document) => search.matches(document);
  if (!isRequired) return unionOf(rangePlans({ ...request, textSearch: search }));
  const scan = scanOf(index, search, request) ?? refuseIndex(index);
  const fromScratch = lazy(() => new TextSearch(text, textIndexOf(index.definition), false));
  const bestFirst = sort?.fields[0].meta === "textScore";
  return {
    scans: [scan],
    search: (reader) => scan.hits(reader, bestFirst),
    finds: (document) => fromScratch().matches(document),
    reverse: false,
    exact: search.isDecidedByIndex && conditions.length === 1,
    sorted: !sort || (bestFirst && sort.fields.length === 1),
    leadsWith: bestFirst ? "textScore" : undefined,
    covered: false,
  };
};

function unionOf(plans: readonly Plan[]): Plan {
  for (const plan of plans) {
    const text = plan.scans.find((scan) => scan instanceof TextScan);
    const others = plan.scans.filter((scan) => scan !== text);
    if (text) return { ...plan, search: (reader) => text.hitsWith(others, reader) };
  }
  return fail("NoQueryExecutionPlans", "Every clause of an $or that has a $text must be able to use an index");
}

function refuseIndex({ definition: { name } }: PlannedIndex): never {
  const needs = "an equality on each field before its text, and a query within any partialFilterExpression";
  return fail("NoQueryExecutionPlans", `The text index ${name} cannot answer this query: it needs ${needs}`);
}

/** Only a branch of an `$or` reads a text index as ranges. */
export function textAccesses(index: PlannedIndex, request: AccessRequest): Access[] {
  const search = request.conjunction.conditions.some(({ kind }) => kind === "text") && request.textSearch;
  const scan = search && scanOf(index, search, request);
  return scan ? [{ scan, exact: false, sorted: !request.sort, narrowness: UNIQUE_LOOKUP }] : [];
}

function scanOf(index: PlannedIndex, search: TextSearch, request: AccessRequest): TextScan | undefined {
  if (!holdsAllMatches(index, request)) return undefined;
  const { conditions } = request.conjunction;
  const values: Doc = new Map();
  let key = "";
  for (const { path, descending } of textIndexOf(index.definition).prefix) {
    const equality = conditions
      .filter((condition) => condition.kind === "compare")
      .find((each) => each.operator === "$eq" && each.path === path);
    if (!equality || (request.collator && isCollatable(equality.value))) return undefined;
    values.set(path, equality.value);
    key += encodeKey(equality.value, descending);
  }
  return new TextScan(index, search, { values, key });
}
