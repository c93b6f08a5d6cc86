// Chooses among a query's plans by trying them: each scans a little in turn, and the first to finish or to fill a first
// batch wins. The winner is remembered for the query's shape until it does much worse than it did in the race.

import type { Sink } from "../../../bindings/engine/programs.ts";
import { Scan } from "../../../bindings/engine/scan.ts";
import { hasRawBytes } from "../../../bindings/engine/text.ts";
import type { View } from "../../../bindings/engine/view.ts";
import { isDoc, UNDEFINED, type Value } from "../../base/values.ts";
import { formatExpression } from "../../query/expression/parse.ts";
import { matchesAll } from "../../query/filter/analysis.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { findsRawBytes } from "../../query/indexes/keys.ts";
import { BoundedScan } from "../../query/plan/access.ts";
import { after, before, rangeOf } from "../../query/plan/intervals.ts";
import type { Plan, PlannerQuery } from "../../query/plan/plan.ts";
import { planQuery } from "../../query/plan/planner.ts";
import { queryShape } from "../../query/plan/shape.ts";
import type { LogicalQuery } from "../../query/query.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import { filteredIndexes } from "./plan-cache.ts";
import { accessPathOf, scanProgram } from "./scan-program.ts";

export interface Trial {
  readonly plan: Plan;
  matches: number;
  keysExamined: number;
  documentsExamined: number;
}

export interface PlanChoice {
  readonly plan: Plan;
  readonly candidates: readonly Plan[];
  /** How the candidates did, if they raced. */
  readonly trials: readonly Trial[];
  readonly hasIndexFilter: boolean;
  /** Set if the plan is a remembered winner. It is the key of that memory. */
  readonly shape?: string;
}

const FIRST_BATCH = 101;
const FIRST_ROUND_WORK = 64;
const LAST_ROUND_WORK = 16_384;
const MAX_REMEMBERED = 200;
const TOLERATED_SLOWDOWN = 10;
const NO_TRIALS: readonly Trial[] = [];

/** With `explains`, candidates always race, and nothing is learned from it. */
export function choosePlan(
  view: View,
  collection: Collection,
  query: LogicalQuery,
  asked: PlannerQuery,
  explains: boolean,
): PlanChoice {
  const allowed = filteredIndexes(collection, asked);
  const hasIndexFilter = allowed !== undefined;
  // An index filter overrules a hint.
  const candidates = allowed
    ? planQuery({ ...asked, hint: query.naturalOrder }, allowed)
    : planQuery(asked, usableIndexes(collection, asked));
  const settings = { collator: asked.collator };
  // A mere count would pass whole leaves at once, and make a plan that has many matches to fetch look cheap.
  const sink: Sink = { kind: "recordIds" };
  const open = (plan: Plan): Scan =>
    new Scan(view, scanProgram(collection, accessPathOf(plan, asked.filter.condition), sink, settings));
  if (matchesAll(query.filter) && stepsThroughMissing(candidates[0], open)) {
    return choosePlan(view, collection, query, { ...asked, needs: undefined }, explains);
  }
  if (candidates.length === 1 || candidates.some((plan) => plan.search)) {
    return { plan: candidates[0], candidates, trials: NO_TRIALS, hasIndexFilter };
  }
  const { plans } = collection.runtime;
  const shape = explains ? undefined : queryShape(asked);
  const remembered = shape === undefined ? undefined : plans.get(shape);
  const known = remembered && candidates.find((plan) => indexNamesOf(plan) === remembered.indexNames);
  if (known) return { plan: known, candidates, trials: NO_TRIALS, hasIndexFilter, shape };
  const trials = candidates.map((plan) => ({ plan, matches: 0, keysExamined: 0, documentsExamined: 0 }));
  const { plan, keysExamined, matches } = race(trials, open, query);
  if (plans.size >= MAX_REMEMBERED) plans.clear();
  if (shape !== undefined) plans.set(shape, { indexNames: indexNamesOf(plan), work: costOf(keysExamined, matches) });
  return { plan, candidates, trials, hasIndexFilter, shape };
}

/**
 * Returns true for the scan of a `distinct` whose field many documents lack. A key does not tell that from a null, so it
 * would fetch them all, and a collection scan is quicker.
 */
function stepsThroughMissing(plan: Plan, open: (plan: Plan) => Scan): boolean {
  if (!plan.distinctScan?.takesNull || plan.distinctScan.width !== 1) return false;
  const { index } = plan.scans[0];
  const nullish = rangeOf("", { low: before(UNDEFINED), high: after(null) }, index.definition.fields[0].descending);
  const scan = open({ ...plan, scans: [new BoundedScan(index, [nullish], false, [])] });
  try {
    scan.run(undefined, false, LAST_ROUND_WORK);
    return !scan.isDone;
  } finally {
    scan.close();
  }
}

/** Forgets a plan that took many times the keys for each match that it took when it won. */
export function reviewPlan({ runtime: { plans } }: Collection, shape: string, keys: number, matches: number): void {
  const expected = plans.get(shape)?.work;
  if (expected && costOf(keys, matches) > expected * TOLERATED_SLOWDOWN) plans.delete(shape);
}

/** A partial or wildcard index has U+FFFD in place of bytes that are not UTF-8, so it cannot look those up. */
function usableIndexes({ indexes, needsHostKeys }: Collection, { filter, hint }: PlannerQuery): readonly StoredIndex[] {
  if (!needsHostKeys || hint !== undefined || !asksForRawBytes(filter.condition)) return indexes;
  return indexes.filter(({ definition }) => findsRawBytes(definition));
}

function asksForRawBytes(condition: Condition): boolean {
  if ("children" in condition) return condition.children.some(asksForRawBytes);
  if ("path" in condition && hasRawBytes(condition.path)) return true;
  if ("child" in condition) return asksForRawBytes(condition.child);
  if (condition.kind === "in") return condition.values.some(holdsRawBytes);
  if (condition.kind === "expr") return holdsRawBytes(formatExpression(condition.expression));
  return condition.kind === "compare" && holdsRawBytes(condition.value);
}

function holdsRawBytes(value: Value): boolean {
  if (typeof value === "string") return hasRawBytes(value);
  return isDoc(value) ? holdsRawBytes([...value].flat()) : Array.isArray(value) && value.some(holdsRawBytes);
}

function indexNamesOf(plan: Plan): string {
  return plan.scans.map(({ index }) => index.definition.name).join("\0");
}

function costOf(keysExamined: number, matches: number): number {
  return (keysExamined + 1) / (matches + 1);
}

function race(trials: Trial[], open: (plan: Plan) => Scan, { skip = 0, limit, needs }: LogicalQuery): Trial {
  // A distinct scan is no quicker to its first matches, only to its end.
  const wanted = needs?.ends ? Infinity : Math.min(limit ? skip + limit : FIRST_BATCH, FIRST_BATCH);
  const scans: Scan[] = [];
  try {
    for (const { plan } of trials) scans.push(open(plan));
    for (let work = FIRST_ROUND_WORK; work <= LAST_ROUND_WORK; work *= 2) {
      const finishers = trials.filter((trial, i) => {
        const scan = scans[i];
        trial.matches += scan.run(trial.plan.sorted ? wanted - trial.matches : undefined, false, work).matches;
        trial.keysExamined = scan.keysExamined;
        trial.documentsExamined = scan.documentsExamined;
        return scan.isDone || (trial.plan.sorted && trial.matches >= wanted);
      });
      if (finishers.length > 0) return lowest(finishers, (trial) => trial.keysExamined);
    }
    return lowest(trials, (trial) => costOf(trial.keysExamined, trial.matches));
  } finally {
    for (const scan of scans) scan.close();
  }
}

/** A tie goes to the planner's favourite. */
function lowest(trials: readonly Trial[], measure: (trial: Trial) => number): Trial {
  return trials.reduce((best, trial) => (measure(trial) < measure(best) ? trial : best));
}
