// A query's plan and the work that it takes, in mongod's shape. A write is explained by the read that it starts with.

import { elapsedMs } from "../../base/clock.ts";
import { type Doc, doc, integer } from "../../base/values.ts";
import { describePipeline } from "../../query/pipeline/analysis.ts";
import { describePlan, type Outcome, type Purpose, spellOut, type Work } from "../../query/plan/explain.ts";
import type { Plan } from "../../query/plan/plan.ts";
import type { Selection } from "../../query/query.ts";
import type { Context } from "../context.ts";
import type { Steps } from "../job.ts";
import type { Envelope, ExplainRequest, Verbosity } from "../messages.ts";
import { prepareAggregation } from "./aggregate.ts";
import type { PlanChoice } from "./plan-choice.ts";
import { Query } from "./query.ts";
import { countInput, rehearseCount, rehearseDelete, rehearseFind, rehearseUpdate } from "./rehearsal.ts";

export function* explain(context: Context, asked: ExplainRequest): Steps<Doc> {
  const run = (
    purpose: Purpose,
    request: Envelope & Selection,
    rehearse: (query: Query) => Steps<Outcome>,
  ): Steps<Doc> => explainQuery(new Query(context, request, request.query, true), purpose, asked.verbosity, rehearse);
  switch (asked.explains) {
    case "aggregate": {
      const { query, stages } = prepareAggregation(context, asked, true);
      const cursor = yield* explainQuery(query, "find", asked.verbosity, () => rehearseFind(query, {}));
      return stages.length === 0 ? cursor : doc({ stages: [{ $cursor: cursor }, ...describePipeline(stages)] });
    }
    case "find":
      return yield* run("find", asked, (query) => rehearseFind(query, asked));
    case "count": {
      const { skip = 0, limit } = asked.query;
      const request = { ...asked, query: { ...asked.query, skip: undefined, limit: limit && skip + limit } };
      return yield* run("count", request, (query) => rehearseCount(query, skip));
    }
    default: {
      return yield* run(asked.explains, asked, (query) =>
        asked.explains === "update" ? rehearseUpdate(query, asked) : rehearseDelete(query, asked),
      );
    }
  }
}

function* explainQuery(
  query: Query,
  purpose: Purpose,
  verbosity: Verbosity,
  rehearse: (query: Query) => Steps<Outcome>,
): Steps<Doc> {
  const { logical, plan } = query;
  const { candidates, trials, hasIndexFilter } = query.choice as PlanChoice;
  const explained = {
    filter: logical.text.filter,
    sort: logical.text.sort,
    projection: logical.text.projection,
    skip: logical.skip,
    limit: logical.limit,
    hint: logical.naturalOrder ? undefined : logical.hint,
    purpose,
    condition: query.filter.condition,
    shardFilter: query.context.owned !== undefined,
  };
  const describe = (candidate: Plan, work?: Work): Doc => describePlan(candidate, explained, work);
  try {
    const queryPlanner = doc({
      namespace: query.ns,
      parsedQuery: spellOut(logical.text.filter),
      collation: query.queryContext.collator?.spec,
      indexFilterSet: hasIndexFilter,
      winningPlan: describe(plan),
      rejectedPlans: candidates.filter((candidate) => candidate !== plan).map((each) => describe(each)),
    });
    if (verbosity === "queryPlanner") return doc({ explainVersion: "1", queryPlanner });
    const startMs = elapsedMs();
    const outcome = yield* rehearse(query);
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
      allPlansExecution: verbosity === "allPlansExecution" ? attempts : undefined,
    };
    return doc({ explainVersion: "1", queryPlanner, executionStats });
  } finally {
    query.close();
  }
}
