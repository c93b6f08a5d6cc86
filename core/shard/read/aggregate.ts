// Opens the physical plan of a pipeline (pipeline-plan.ts) on one collection.

import { fail } from "../../base/errors.ts";
import { someCondition } from "../../query/filter/analysis.ts";
import type { IndexDefinition } from "../../query/indexes/definition.ts";
import { INDEX_KINDS } from "../../query/indexes/kinds.ts";
import { compileAfterGroup, compilePipeline } from "../../query/pipeline/compile.ts";
import type { Runner } from "../../query/pipeline/definition.ts";
import { localEnvironment } from "../../query/pipeline/environment.ts";
import { keptRunner } from "../../query/pipeline/kept.ts";
import { ExpandingRowSource, pausing } from "../../query/pipeline/source.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { foldBuckets } from "../../query/pipeline/stages/bucket.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import { SortKeys } from "../../query/rows/sort-keys.ts";
import { compileSort } from "../../query/sort.ts";
import type { Context } from "../context.ts";
import type { Collection } from "../data/collection.ts";
import type { AggregateRequest } from "../messages.ts";
import { openFacets } from "./facet-scans.ts";
import { openRows } from "./find.ts";
import { type PipelinePlan, type Pushdown, planPipeline } from "./pipeline-plan.ts";
import { collatorOf } from "./prepared-plans.ts";
import { CountSource, GroupSource, TopSource } from "./pushdown-sources.ts";
import { Query } from "./query.ts";

export interface OpenedPipeline {
  readonly query: Query;
  /** The stages that follow the query. */
  readonly stages: Pipeline;
  /** The part of those stages that the engine takes. */
  readonly pushdown: Pushdown | undefined;
  open(): RowSource;
}

export function prepareAggregation(context: Context, request: AggregateRequest, explains = false): OpenedPipeline {
  const { member, dataset } = context;
  const collection = dataset.find(request.ns);
  const kept = member.plans.known(request.id, collection);
  const collator = kept ? kept.collator : collatorOf(request.collation, collection);
  const queryContext = { collator, variables: request.variables, clock: member.clock };
  const known = kept?.pipeline;
  const pipeline = known ? request.pipeline : foldBuckets(request.pipeline, queryContext);
  const planned = known ?? planPipeline(pipeline, request, collator !== undefined);
  if (!collection && someCondition(planned.query.filter, ({ kind }) => kind === "nearSearch")) {
    fail("NamespaceNotFound", `$geoNear requires a geo index to run, but ${request.ns} does not exist`);
  }
  const prepare = (plan: PipelinePlan): OpenedPipeline => {
    // Compiling finds the stages' errors, so it is done even where the engine then takes their place.
    const run = keptRunner(plan.stages, queryContext, (stages, shared) => compilePipeline(stages, shared, plan.fields));
    const query = new Query(context, request, plan.query, explains);
    // A plan that holds the values of this request's variables cannot serve another.
    if (pipeline === request.pipeline) query.prepared.pipeline = plan;
    if (plan.unsorted && !query.plan.sorted) {
      query.close();
      return prepare(plan.unsorted);
    }
    const open = (): RowSource => {
      const output = openPlan(query, plan, run, request);
      if (!request.mergeSort) return output;
      return withMergeKeys(output, new SortKeys([compileSort(request.mergeSort, queryContext)], queryContext));
    };
    return { query, stages: plan.stages, pushdown: pushdownOf(query, plan), open };
  };
  return prepare(planned.unsorted && collection && !mayGiveOrder(collection, planned) ? planned.unsorted : planned);
}

function mayGiveOrder({ indexes }: Collection, { query: { sort } }: PipelinePlan): boolean {
  const hasField = ({ keyPattern }: IndexDefinition): boolean =>
    sort?.some(({ path }) => keyPattern.has(path)) === true;
  return indexes.some(({ definition }) => INDEX_KINDS[definition.kind].readsAnyField || hasField(definition));
}

function pushdownOf({ collection, plan }: Query, { query, pushdown }: PipelinePlan): Pushdown | undefined {
  const isOneScan = collection && (!query.sort || (plan.sorted && !plan.mergeInputs));
  return isOneScan ? pushdown : undefined;
}

function openPlan(query: Query, plan: PipelinePlan, run: Runner, request: AggregateRequest): RowSource {
  const { ns, allowDiskUse = true, mergeSort } = request;
  const { stages, paths, fields } = plan;
  if (stages.length === 0) {
    return openRows(query, { allowDiskUse, withSortKeys: mergeSort !== undefined, paths: request.paths });
  }
  const checkInterrupt = (): void => query.context.job.checkInterrupt();
  const environment = localEnvironment({
    db: ns.slice(0, ns.indexOf(".")),
    disk: query.context.member.disk,
    allowDiskUse,
    checkInterrupt,
  });
  if (stages[0].kind === "facet") {
    const facets = { query, request, stages, run, environment, prepare: prepareAggregation };
    return openFacets(facets, openRows(query, { allowDiskUse, paths }));
  }
  const pushdown = pushdownOf(query, plan);
  if (!pushdown) return run(openRows(query, { allowDiskUse, paths }), environment);
  if (pushdown.kind === "top") return run(new TopSource(query, pushdown, fields), environment);
  const groups =
    pushdown.kind === "count"
      ? new CountSource(query, pushdown)
      : new GroupSource(query, pushdown, fields, environment);
  return pushdown.later.length > 0
    ? keptRunner(pushdown.later, query.queryContext, compileAfterGroup)(groups, environment)
    : groups;
}

/** Adds the keys by which the router merges the rows, unless the query has done that. */
function withMergeKeys(input: RowSource, keys: SortKeys): RowSource {
  return new ExpandingRowSource(input, function* (rows) {
    return rows.sortKeys.length === rows.count ? rows : yield* pausing(keys.addTo(rows));
  });
}
