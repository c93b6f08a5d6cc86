// Explains a query's plan and the work that it takes, in mongod's shape. A write is explained by a dry run, which does
// all of its reading and changes nothing.
import type { Sink } from "../../../bindings/engine/programs.ts";
import { elapsedMs } from "../../base/clock.ts";
import { release } from "../../base/pace.ts";
import { type Doc, doc, integer } from "../../base/values.ts";
import { describePipeline } from "../../query/pipeline/analysis.ts";
import {
  describePlan,
  type ExecutionStats,
  type ExplainedQuery,
  type Outcome,
  type Purpose,
  spellOut,
} from "../../query/plan/explain.ts";
import type { Plan } from "../../query/plan/plan.ts";
import { readNow } from "../../query/rows/operators.ts";
import { compileUpdate } from "../../query/update/update.ts";
import type { Context } from "../context.ts";
import type { Steps } from "../job.ts";
import type { ExplainRequest, Verbosity } from "../messages.ts";
import { prepareAggregation } from "./aggregate.ts";
import { describeEnginePlan, EngineWork } from "./engine-report.ts";
import { countMatches, openRows, type ReadOptions } from "./find.ts";
import type { Pushdown } from "./pipeline-plan.ts";
import type { PlanChoice } from "./plan-choice.ts";
import { sinkOf } from "./pushdown-sources.ts";
import { Query } from "./query.ts";
import { probingOf } from "./sample-source.ts";

export function* explain(context: Context, asked: ExplainRequest): Steps<Doc> {
  const { verbosity } = asked;
  if (asked.explains === "aggregate") {
    const { query, stages, pushdown } = prepareAggregation(context, asked, true);
    const execution = pushdown ? dryRunPushdown(query, pushdown) : dryRunFind(query, {});
    const cursor = yield* explainQuery(query, "find", verbosity, execution, () =>
      describeEnginePlan(query, stages, pushdown),
    );
    const later = [...describeSample(query), ...describePipeline(stages)];
    return later.length === 0 ? cursor : doc({ stages: [{ $cursor: cursor }, ...later] });
  }
  const { skip = 0, limit } = asked.query;
  const logical =
    asked.explains === "count" ? { ...asked.query, skip: undefined, limit: limit && skip + limit } : asked.query;
  const query = new Query(context, asked, logical, true);
  return yield* explainQuery(query, asked.explains, verbosity, dryRun(query, asked), () => describeEnginePlan(query));
}

function describeSample(query: Query): Doc[] {
  const { sample } = query.logical;
  const name = probingOf(query) ? "$sampleFromRandomCursor" : "$sample";
  return sample === undefined ? [] : [doc({ [name]: { size: BigInt(sample) } })];
}

/** The steps of `execution` run only if the verbosity asks for statistics. */
function* explainQuery(
  query: Query,
  purpose: Purpose,
  verbosity: Verbosity,
  execution: Steps<Outcome>,
  enginePlan: () => Doc,
): Steps<Doc> {
  const { logical, plan } = query;
  const { candidates, trials, hasIndexFilter } = query.choice as PlanChoice;
  const explained: ExplainedQuery = {
    filter: logical.text.filter,
    sort: logical.text.sort,
    projection: logical.text.projection,
    skip: logical.skip,
    limit: logical.limit,
    hint: logical.naturalOrder ? undefined : logical.hint,
    purpose,
    condition: query.filter.condition,
    shardFilter: query.context.owned !== undefined,
    sample: logical.sample === undefined ? undefined : probingOf(query) ? "probes" : "scan",
  };
  const describe = (candidate: Plan, work?: ExecutionStats): Doc => describePlan(candidate, explained, work);
  try {
    const queryPlanner = doc({
      namespace: query.ns,
      parsedQuery: spellOut(logical.text.filter),
      collation: query.queryContext.collator?.spec,
      indexFilterSet: hasIndexFilter,
      winningPlan: describe(plan),
      rejectedPlans: candidates.filter((candidate) => candidate !== plan).map((each) => describe(each)),
      engine: enginePlan(),
    });
    if (verbosity === "queryPlanner") return doc({ explainVersion: "1", queryPlanner });
    const engineWork = new EngineWork();
    query.beforeEndingScan = (scan) => engineWork.add(scan);
    const startMs = elapsedMs();
    const outcome = yield* execution;
    const executionTimeMillis = Math.round(elapsedMs() - startMs);
    query.close();
    const matches = yield* countInput(query, outcome.found);
    const work = { ...outcome, keys: query.keysExamined, documents: query.documentsExamined, matches };
    const attempts = trials.map((trial) => ({
      nReturned: integer(trial.matches),
      totalKeysExamined: integer(trial.keysExamined),
      totalDocsExamined: integer(trial.documentsExamined),
      executionStages: describe(trial.plan),
    }));
    const executionStats = {
      executionSuccess: true,
      nReturned: integer(work.returned),
      executionTimeMillis,
      totalKeysExamined: integer(work.keys),
      totalDocsExamined: integer(work.documents),
      executionStages: describe(plan, work),
      engine: engineWork.describe(),
      allPlansExecution: verbosity === "allPlansExecution" ? attempts : undefined,
    };
    return doc({ explainVersion: "1", queryPlanner, executionStats });
  } finally {
    query.close();
  }
}

function* dryRunFind(query: Query, options: ReadOptions): Steps<Outcome> {
  const source = openRows(query, options);
  let found = 0;
  try {
    for (; !source.isDone; yield) found += readNow(source, Infinity).count;
    return { found, returned: found, effects: {} };
  } finally {
    release(() => source.close());
  }
}

/** Runs the scan with the sink that the pipeline would give it. */
function* dryRunPushdown(query: Query, pushdown: Pushdown): Steps<Outcome> {
  const found = yield* pushdown.kind === "count" ? countMatches(query) : gatherAndDrop(query, sinkOf(pushdown));
  return { found, returned: found, effects: {} };
}

/** Returns the number of matches. */
function* gatherAndDrop(query: Query, sink: Sink): Steps<number> {
  const scan = query.openScan(sink);
  let found = 0;
  for (; !scan.isDone; yield) {
    found += yield* query.countMatches(query.runScan(scan));
    if (scan.isFull && sink.kind === "top") scan.drain();
    for (; scan.isFull || scan.hasMoreGroups; yield) scan.takeGroups(true);
  }
  return found;
}

function* dryRun(query: Query, request: Exclude<ExplainRequest, { explains: "aggregate" }>): Steps<Outcome> {
  switch (request.explains) {
    case "find":
      return yield* dryRunFind(query, request);
    case "count": {
      const { skip = 0 } = request.query;
      const found = yield* countMatches(query);
      return { found, returned: 0, effects: { nCounted: Math.max(found - skip, 0), nSkipped: Math.min(found, skip) } };
    }
    case "delete": {
      const { found } = yield* dryRunFind(query, {});
      return { found, returned: request.returning ? found : 0, effects: { nWouldDelete: found } };
    }
    case "update": {
      // As in MongoDB, the update is checked but not applied, so every match counts as one that it would modify.
      compileUpdate(request.update, query.queryContext);
      const { found } = yield* dryRunFind(query, {});
      const nWouldUpsert = Number(found === 0 && request.upsert === true);
      const returned = request.returning ? found + (request.returning === "after" ? nWouldUpsert : 0) : 0;
      return { found, returned, effects: { nMatched: found, nWouldModify: found, nWouldUpsert } };
    }
  }
}

/** Returns how many matches went into the query's sample, sort, skip and limit, given how many came out. */
function* countInput(query: Query, found: number): Steps<number> {
  const { context, request, logical, plan } = query;
  const { skip = 0, limit } = logical;
  const isCut = plan.sorted ? found === logical.sample && !probingOf(query) : found === limit;
  if (!isCut && (found > 0 || skip === 0)) return skip + found;
  // The engine drops these without telling how many it was sure of, so they are counted apart.
  const whole = new Query(context, request, { ...logical, sort: undefined, skip: undefined, limit: undefined }, true);
  try {
    return yield* countMatches(whole);
  } finally {
    whole.close();
  }
}
