// A query's plan and the work that it takes, in mongod's shape. A write is explained by the read that it starts with.
import { elapsedMs } from "../../base/clock.ts";
import { type Doc, doc, integer } from "../../base/values.ts";
import { describePlan, spellOut } from "../../query/plan/explain.ts";
import type { Plan } from "../../query/plan/plan.ts";
import type { Context } from "../context.ts";
import { awaited, type Steps } from "../job.ts";
import type { ExplainRequest, Verbosity } from "../messages.ts";
import { prepareAggregation } from "./aggregate.ts";
import { openReader } from "./find.ts";
import { Query } from "./query.ts";
import type { Reader } from "./reader.ts";

const OUTER_STAGES = { count: "COUNT", update: "UPDATE", delete: "DELETE" };
const OUTER_FIGURES = { count: "nCounted", update: "nMatched", delete: "nWouldDelete" };

export function* explain(context: Context, asked: ExplainRequest): Steps<Doc> {
  const { verbosity } = asked;
  if (asked.kind === "aggregate") {
    const { query, stages } = prepareAggregation(context, asked.request, true);
    const cursor = yield* explainQuery(query, verbosity, () => openReader(query, {}));
    return stages.length === 0 ? cursor : doc({ stages: [{ $cursor: cursor }, ...stages] });
  }
  if (asked.kind === "find") {
    const query = new Query(context, asked.request, true);
    return yield* explainQuery(query, verbosity, () => openReader(query, asked.request));
  }
  const limit = asked.kind === "count" ? asked.request.limit : asked.request.multi ? undefined : 1;
  const query = new Query(context, { ...asked.request, projection: undefined, limit }, true);
  return yield* explainQuery(query, verbosity, () => openReader(query, {}), asked.kind);
}

function* explainQuery(
  query: Query,
  verbosity: Verbosity,
  open: () => Reader,
  outer?: keyof typeof OUTER_STAGES,
): Steps<Doc> {
  const { request, plan, collection } = query;
  const shardFilter = query.context.owned !== undefined;
  const describe = (candidate: Plan): Doc => {
    const limit = outer ? undefined : request.limit;
    const tree = collection ? describePlan(candidate, { ...request, limit, shardFilter }) : doc({ stage: "EOF" });
    return outer ? doc({ stage: OUTER_STAGES[outer], inputStage: tree }) : tree;
  };
  try {
    const queryPlanner = doc({
      namespace: query.ns,
      parsedQuery: spellOut(request.filter),
      collation: query.queryContext.collator?.spec,
      indexFilterSet: false,
      winningPlan: describe(plan),
      rejectedPlans: query.candidates.filter((candidate) => candidate !== plan).map(describe),
    });
    if (verbosity === "queryPlanner") return doc({ explainVersion: "1", queryPlanner });
    const startMs = elapsedMs();
    const found = yield* countResults(open());
    const nReturned = integer(outer ? 0 : found);
    const executionStages = describe(plan).set("nReturned", nReturned);
    if (outer) executionStages.set(OUTER_FIGURES[outer], integer(found));
    const trials = query.trials.map((trial) => ({
      nReturned: integer(trial.matches),
      totalKeysExamined: integer(trial.keysExamined),
      totalDocsExamined: integer(trial.documentsExamined),
      executionStages: describe(trial.plan),
    }));
    const executionStats = {
      executionSuccess: true,
      nReturned,
      executionTimeMillis: Math.round(elapsedMs() - startMs),
      totalKeysExamined: integer(query.examined.keys),
      totalDocsExamined: integer(query.examined.documents),
      executionStages,
      allPlansExecution: verbosity === "allPlansExecution" ? trials : undefined,
    };
    return doc({ explainVersion: "1", queryPlanner, executionStats });
  } finally {
    query.close();
  }
}

function* countResults(reader: Reader): Steps<number> {
  let count = 0;
  try {
    for (; !reader.isDone; yield) count += (yield* awaited(reader.read(Infinity))).count;
    return count;
  } finally {
    reader.close();
  }
}
