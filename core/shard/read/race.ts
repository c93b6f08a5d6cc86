// Chooses among plans by trying them: each scans a little in turn, and the first to finish or to fill a first batch
// wins. The winner is remembered for the query's shape until it does much worse than it did in the race.
import type { Plan } from "../../query/plan/plan.ts";
import type { Query } from "./query.ts";

export interface Trial {
  readonly plan: Plan;
  matches: number;
  keysExamined: number;
  documentsExamined: number;
}

const FIRST_BATCH = 101;
const FIRST_ROUND_WORK = 64;
const LAST_ROUND_WORK = 16_384;
const MAX_REMEMBERED = 200;
const TOLERATED_SLOWDOWN = 10;
const NO_TRIALS: readonly Trial[] = [];

function indexNamesOf(plan: Plan): string {
  return plan.scans.map(({ index }) => index.definition.name).join("\0");
}

/** Without a shape, the cache is left alone. */
export function choosePlan(query: Query, shape: string | undefined): { plan: Plan; trials: readonly Trial[] } {
  const { candidates, collection } = query;
  if (candidates.length === 1 || !collection || candidates.some((plan) => plan.search)) {
    return { plan: candidates[0], trials: NO_TRIALS };
  }
  const { plans } = collection.runtime;
  const remembered = shape === undefined ? undefined : plans.get(shape);
  const known = remembered && candidates.find((plan) => indexNamesOf(plan) === remembered.indexNames);
  if (known) return { plan: known, trials: NO_TRIALS };
  const trials = candidates.map((plan) => ({ plan, matches: 0, keysExamined: 0, documentsExamined: 0 }));
  const winner = race(query, trials);
  if (plans.size >= MAX_REMEMBERED) plans.clear();
  if (shape !== undefined)
    plans.set(shape, { indexNames: indexNamesOf(winner.plan), work: costOf(winner.keysExamined, winner.matches) });
  return { plan: winner.plan, trials };
}

function costOf(keysExamined: number, matches: number): number {
  return (keysExamined + 1) / (matches + 1);
}

function race(query: Query, trials: Trial[]): Trial {
  const { skip = 0, limit } = query.request;
  const wanted = Math.min(limit ? skip + limit : FIRST_BATCH, FIRST_BATCH);
  const scans = trials.map(({ plan }) => query.openScan({ kind: "count" }, { plan }));
  try {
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
    for (const scan of scans) query.closeScan(scan, false);
  }
}

/** A tie goes to the planner's favourite. */
function lowest(trials: readonly Trial[], measure: (trial: Trial) => number): Trial {
  return trials.reduce((best, trial) => (measure(trial) < measure(best) ? trial : best));
}

/** Forgets a plan that took many times the keys for each match that it took when it won. */
export function reviewPlan({ collection, examined }: Query, shape: string): void {
  const plans = collection?.runtime.plans;
  const expected = plans?.get(shape)?.work;
  if (expected && costOf(examined.keys, examined.matches) > expected * TOLERATED_SLOWDOWN) plans?.delete(shape);
}
