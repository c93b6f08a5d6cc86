// Lists the ways to answer a query. It knows no statistics: the shard races the candidates and remembers the winner.
import { fail } from "../../base/errors.ts";
import { type Doc, isDoc } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import { INDEX_KINDS } from "../indexes/kinds.ts";
import type { Sort } from "../sort.ts";
import {
  type Access,
  type AccessRequest,
  BoundedScan,
  hintedIndex,
  keyLayoutOf,
  MAX_MERGE_INPUTS,
  naturalDirection,
  rangeBetween,
  sortDirection,
  UNIQUE_LOOKUP,
} from "./access.ts";
import { coveringOf, indexConditionsOf } from "./covering.ts";
import { boundFields } from "./index-bounds.ts";
import type { Plan, PlannedIndex, PlannerQuery } from "./plan.ts";
import { branchesOf, conjunctionOf, costOfBranches, widthOf } from "./predicates.ts";

/** A candidate plan, which reads one index or a union of several. */
interface Candidate extends Omit<Access, "scan"> {
  readonly accesses: readonly Access[];
}

/** How many more conditions the branches of unions may be planned with. */
interface Budget {
  conditions: number;
}

const MAX_CANDIDATES = 8;
/** Each branch of an `or` is planned with the conditions around it, so several `or`s multiply. */
const MAX_BRANCH_CONDITIONS = 20_000;
/** The bounds of a longer list take so long to make that the first index to answer it exactly has no rivals. */
const MAX_RIVALED_WIDTH = 5000;

export const EMPTY_PLAN: Plan = {
  scans: [],
  isEmpty: true,
  reverse: false,
  exact: false,
  sorted: true,
};

const SEARCH_PLANNERS = [...new Set(Object.values(INDEX_KINDS).flatMap(({ planSearch }) => planSearch ?? []))];

/** Returns the candidates, likeliest first. There is always one. A plan is `sorted` when no order was asked for. */
export function planQuery(query: PlannerQuery, indexes: readonly PlannedIndex[]): Plan[] {
  const hint = isDoc(query.hint) ? unlessEmpty(query.hint) : query.hint;
  const sort = query.sort?.fields.length ? query.sort : undefined;
  const conjunction = conjunctionOf(query.filter.condition);
  const { collator, needs } = query;
  const request: AccessRequest = { conjunction, sort, collator, hinted: hint !== undefined, ends: needs?.ends };
  const rangePlans = (given: AccessRequest): Plan[] => candidatesFor(given, indexes).map((each) => planOf(each, query));
  for (const planSearch of SEARCH_PLANNERS) {
    const plan = planSearch(query, request, indexes, rangePlans);
    if (plan) return [plan];
  }
  const natural = naturalOrder(hint, sort);
  const hinted = hint !== undefined && natural === 0 ? hintedIndex(hint, indexes) : undefined;
  if (query.min?.size || query.max?.size) return [limitedPlan(query, request, hinted)];
  if (natural !== 0) return [collectionScan(request, natural < 0)];
  const { condition } = query.filter;
  if (condition.kind === "or" && condition.children.length === 0) return [EMPTY_PLAN];

  const candidates = candidatesFor(request, hinted ? [hinted] : indexes);
  if (candidates.length === 0) {
    if (hinted) fail("NoQueryExecutionPlans", `The hinted index ${hinted.definition.name} cannot answer this query`);
    return [collectionScan(request, false)];
  }
  const [best] = candidates;
  const isOutskipped = !best.distinctScan && candidates.some(({ distinctScan }) => distinctScan);
  const isUnbeatable = hinted || best.selectivity === UNIQUE_LOOKUP || (isIdeal(best) && !isOutskipped);
  return candidates.slice(0, isUnbeatable ? 1 : MAX_CANDIDATES).map((candidate) => planOf(candidate, query));
}

function unlessEmpty(document: Doc | undefined): Doc | undefined {
  return document?.size ? document : undefined;
}

function isNaturalSort(sort: Sort | undefined): sort is Sort {
  return sort?.fields[0].path === "$natural";
}

/** Returns 1 or -1 if the hint or the sort asks for a collection scan. */
function naturalOrder(hint: Doc | string | undefined, sort: Sort | undefined): number {
  const hinted = naturalDirection(hint);
  if (!isNaturalSort(sort)) return hinted;
  const sorted = sort.fields[0].descending ? -1 : 1;
  if (hint !== undefined && hinted !== sorted) fail("BadValue", "A $natural sort allows only the same $natural hint");
  return sorted;
}

function collectionScan({ conjunction, sort }: AccessRequest, reverse: boolean): Plan {
  const exact = conjunction.conditions.length === 0;
  return { scans: [], reverse, exact, sorted: !sort || isNaturalSort(sort) };
}

function limitedPlan({ min, max }: PlannerQuery, request: AccessRequest, index: PlannedIndex | undefined): Plan {
  if (!index) fail("NoQueryExecutionPlans", "min and max need a hint that names an index");
  if (!hasPlainKeys(index)) fail(51174, `min and max cannot use a ${index.definition.kind} index`);
  const layout = keyLayoutOf(index, request.collator);
  const range = rangeBetween(layout, unlessEmpty(min), unlessEmpty(max));
  const direction = request.sort ? sortDirection(layout, boundFields(layout, []), request.sort) : 1;
  const scans = [new BoundedScan(index, [range], direction < 0, [])];
  return { ...collectionScan(request, false), scans, sorted: direction !== 0 };
}

function candidatesFor(
  request: AccessRequest,
  indexes: readonly PlannedIndex[],
  budget: Budget = { conditions: MAX_BRANCH_CONDITIONS },
): Candidate[] {
  const candidates: Candidate[] = [];
  const isWide = request.conjunction.conditions.some((condition) => widthOf(condition) > MAX_RIVALED_WIDTH);
  for (const index of indexes) {
    if (isWide && candidates.some(isDecisive)) break;
    if (index.definition.hidden) continue;
    for (const access of INDEX_KINDS[index.definition.kind].accesses(index, request)) {
      candidates.push({ accesses: [access], ...access });
    }
  }
  for (const condition of request.conjunction.conditions) {
    if (condition.kind !== "or" || candidates.some(isDecisive)) continue;
    budget.conditions -= costOfBranches(request.conjunction, condition.children.length);
    if (budget.conditions < 0) break;
    const union = unionFor(condition, request, indexes, budget);
    if (union && !isRedundant(union, candidates)) candidates.push(union);
  }
  return candidates.length > 1 ? candidates.sort(byPreference) : candidates;
}

function hasPlainKeys({ definition }: PlannedIndex): boolean {
  return INDEX_KINDS[definition.kind].hasPlainKeys === true;
}

/** A skip scan finds only matches too, but may have to land on any number of other keys. */
function readsOnlyMatches({ exact, accesses }: Candidate): boolean {
  return exact && accesses.every(({ scan }) => !scan.fieldRanges);
}

function isIdeal(candidate: Candidate): boolean {
  return candidate.sorted && readsOnlyMatches(candidate);
}

function isDecisive(candidate: Candidate): boolean {
  return candidate.selectivity === UNIQUE_LOOKUP || (candidate.selectivity > 0 && readsOnlyMatches(candidate));
}

/** Returns whether the branches only repeat a scan that the conditions around them allow. */
function isRedundant({ accesses, selectivity }: Candidate, others: readonly Candidate[]): boolean {
  return others.some(
    (other) =>
      other.selectivity >= selectivity && accesses.every(({ scan }) => scan.index === other.accesses[0]?.scan.index),
  );
}

/** Returns the best scans for each branch of an `or`, if every branch has some. */
function unionFor(
  choice: Condition & { kind: "and" | "or" },
  request: AccessRequest,
  indexes: readonly PlannedIndex[],
  budget: Budget,
): Candidate | undefined {
  const accesses: Access[] = [];
  let exact = true;
  let sorted = true;
  let selectivity = UNIQUE_LOOKUP;
  for (const conjunction of branchesOf(request.conjunction, choice)) {
    const found = candidatesFor({ ...request, conjunction, hinted: false, ends: undefined }, indexes, budget).filter(
      (each) => each.selectivity > 0,
    );
    if (found.length === 0) return undefined;
    const best = found.find((each) => each.sorted && each.selectivity >= found[0].selectivity) ?? found[0];
    sorted &&= best.sorted;
    accesses.push(...best.accesses);
    exact &&= best.exact;
    selectivity = Math.min(selectivity, best.selectivity);
  }
  if (accesses.length === 0) return undefined;
  if (!request.sort) return { accesses, exact, sorted: true, selectivity };
  const mergeInputs = accesses.flatMap((access) => access.mergeInputs ?? access.scan);
  sorted &&= mergeInputs.length <= MAX_MERGE_INPUTS && mergeInputs.every(({ index }) => hasPlainKeys(index));
  return { accesses, exact, sorted, mergeInputs: sorted ? mergeInputs : undefined, selectivity };
}

function byPreference(left: Candidate, right: Candidate): number {
  return (
    Number(right.selectivity === UNIQUE_LOOKUP) - Number(left.selectivity === UNIQUE_LOOKUP) ||
    Number(isIdeal(right)) - Number(isIdeal(left)) ||
    right.selectivity - left.selectivity ||
    Number(right.distinctScan !== undefined) - Number(left.distinctScan !== undefined) ||
    Number(right.sorted) - Number(left.sorted) ||
    Number(right.exact) - Number(left.exact) ||
    keyWidth(left) - keyWidth(right)
  );
}

function keyWidth({ accesses }: Candidate): number {
  return accesses.reduce((sum, { scan }) => sum + scan.index.definition.fields.length, 0);
}

function planOf(candidate: Candidate, query: PlannerQuery): Plan {
  const { accesses, exact, unsettled = [], distinctScan, sorted, mergeInputs, selectivity } = candidate;
  const scans = accesses.map(({ scan }) => scan);
  const index = scans.length === 1 ? scans[0].index : undefined;
  // MongoDB reads the documents when it filters the whole of an index, and so shows a missing field as missing.
  const mayCover = selectivity > 0 || readsOnlyMatches(candidate) || !query.projection;
  const covered = index && mayCover ? coveringOf(index, query, exact) : undefined;
  const indexConditions = index && !covered ? indexConditionsOf(index, unsettled) : undefined;
  return { scans, reverse: false, exact, sorted, mergeInputs, covered, indexConditions, distinctScan };
}
