// Runs a pipeline: whole on one shard where it can, or else split into a part for the shards and a part for the router.

import { fail } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { isLocal, needsInput } from "../../query/pipeline/analysis.ts";
import type { Runner, SplitPipeline } from "../../query/pipeline/definition.ts";
import type { PipelineEnvironment } from "../../query/pipeline/environment.ts";
import { keptRunner } from "../../query/pipeline/kept.ts";
import { sourceOf } from "../../query/pipeline/source.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { conditionOf } from "../../query/pipeline/stages/filtering.ts";
import { bind, NO_PARAMETERS } from "../../query/prepared/parameters.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import type { Shard } from "../../replication/shard.ts";
import type { AggregateRequest, Envelope } from "../../shard/messages.ts";
import { RouterEnvironment } from "./environment.ts";
import type { Operation } from "./operation.ts";
import { PreparedPipeline } from "./prepared-pipeline.ts";
import type { Route } from "./route.ts";
import { type Router, retryStale } from "./router.ts";
import type { QueryServices } from "./services.ts";
import { openOnShards, SHARD_BATCH_BYTES, SOURCE_BATCH_SIZE } from "./shard-cursor.ts";
import { sendCopy, sendRequest } from "./shard-request.ts";
import { nextSubqueryId, SubqueryCache } from "./subqueries.ts";
import { targetShards } from "./targeting.ts";
import { SIMPLE_COLLATION } from "./views.ts";

export interface Aggregation extends Omit<AggregateRequest, keyof Envelope> {
  /** A prepared pipeline keeps here what depends on its shape alone. */
  readonly prepared?: PreparedPipeline;
}

/** Shards keep the plan of a sub-pipeline only once it has come again, since many are made for one batch of keys. */
const subPipelines = new SubqueryCache((pipeline: Pipeline) => {
  const repeated = lazy(() => new PreparedPipeline(pipeline, nextSubqueryId()));
  let runs = 0;
  return () => (runs++ === 0 ? undefined : repeated());
});

export interface AggregationPlan {
  /** The collection, or the database for a pipeline that has none. Views are resolved. */
  readonly ns: string;
  /** The route is undefined if the pipeline makes its own documents. */
  readonly route: Route | undefined;
  readonly shards: readonly Shard[];
  /** Each shard is sent this request. */
  readonly request: Aggregation;
  /** The pipeline is not split if one shard runs all of it. */
  readonly split?: SplitPipeline;
  /** The router's part of the pipeline, if it has one. */
  readonly merge?: Runner;
}

const LIMITED_JOIN_BATCH_SIZE = 64;

/** These first stages read no collection. */
const DATABASE_STAGES = new Set([
  "$documents",
  "$currentOp",
  "$listLocalSessions",
  "$shardedDataDistribution",
  "$listClusterCatalog",
]);
/** These first stages report on the namespace itself, and not on its documents. */
const CATALOG_STAGES = new Set(["$collStats", "$indexStats", "$planCacheStats"]);

/** `ns` is a collection, a view, or a database for `{ aggregate: 1 }`. */
export function aggregate(
  services: QueryServices,
  operation: Operation,
  ns: string,
  aggregation: Aggregation,
): MaybePromise<RowSource> {
  return withPlan(services.router, operation, ns, aggregation, (plan) => open(services, operation, plan));
}

/** Works like `aggregate`, with batches of the size that suits a reader on the router. */
export function aggregateSource(
  services: QueryServices,
  operation: Operation,
  ns: string,
  aggregation: Omit<Aggregation, "batchSize">,
): MaybePromise<RowSource> {
  const limits = { batchSize: SOURCE_BATCH_SIZE, batchBytes: SHARD_BATCH_BYTES };
  return aggregate(services, operation, ns, { ...aggregation, ...limits });
}

export function withPlan<T>(
  router: Router,
  operation: Operation,
  ns: string,
  given: Aggregation,
  use: (plan: AggregationPlan) => MaybePromise<T>,
): MaybePromise<T> {
  return retryStale(() => {
    const route = ns.includes(".") ? router.route(operation, ns) : undefined;
    if (route?.view && !CATALOG_STAGES.has(given.pipeline[0]?.name)) {
      const { ns: under, pipeline, collation } = router.views.resolve(route.view, given.collation);
      const prepared = given.prepared?.after(pipeline, router.views.version);
      const whole = { ...given, pipeline: prepared?.given ?? [...pipeline, ...given.pipeline], collation, prepared };
      return withPlan(router, operation, under, whole, use);
    }
    const prepared = given.prepared?.specializedFor(given.parameters) ?? new PreparedPipeline(given.pipeline);
    const pipeline = prepared.optimized;
    if (!route && needsInput(pipeline)) refuseWithoutCollection(given.pipeline);
    const shards = route && needsInput(pipeline) ? targetsOf(route, pipeline, given) : [];
    // A shard knows its collection's collation, so the router needs that only to run stages of its own.
    if (shards.length === 1 && isLocal(pipeline)) {
      return use({ ns, route, shards, request: shardRequestOf(given, pipeline, prepared.id) });
    }
    return andThen(given.collation ?? (route && defaultCollationOf(operation, route)), (collation) =>
      use(splitPlan({ ns, route: shards.length > 0 ? route : undefined, shards }, { ...given, collation }, prepared)),
    );
  });
}

function targetsOf(
  route: Route,
  [first]: Pipeline,
  { collation, parameters, variables }: Aggregation,
): readonly Shard[] {
  if (!route.table || first?.kind !== "match") return route.shards;
  return targetShards(route, { query: { filter: conditionOf(first), collation }, parameters, variables });
}

/** A pipeline whose plan the shard cannot keep is given its values here. */
function shardRequestOf(whole: Aggregation, stages: Pipeline, id: number | undefined): Aggregation {
  const { parameters = NO_PARAMETERS, hint, collation, variables, allowDiskUse, batchSize, batchBytes, paths } = whole;
  const pipeline = id === undefined ? bind(stages, parameters) : stages;
  const own = id === undefined ? undefined : parameters;
  return { id, pipeline, parameters: own, hint, collation, variables, allowDiskUse, batchSize, batchBytes, paths };
}

/** Refuses a command whose first stage does not go with what it was run on. */
export function checkAggregationTarget(ns: string, pipeline: Pipeline): void {
  const first = pipeline[0]?.name;
  if (DATABASE_STAGES.has(first) && ns.includes(".")) {
    fail("InvalidNamespace", `'${first}' can only be run with database or cluster-level aggregation {aggregate: 1}`);
  }
  if (CATALOG_STAGES.has(first) && !ns.includes(".")) refuseWithoutCollection(pipeline);
}

function refuseWithoutCollection([first]: Pipeline): never {
  const what = first ? `'${first.name}'; a collection is required` : "an empty pipeline";
  return fail("InvalidNamespace", `{aggregate: 1} is not valid for ${what}.`);
}

function defaultCollationOf(operation: Operation, route: Route): MaybePromise<Doc | undefined> {
  if (route.table) return route.table.defaultCollation;
  const described = sendRequest("describeCollection", operation, route, route.primary, {});
  return andThen(described, (info) => info?.options.get("collation") as Doc | undefined);
}

function splitPlan(
  { ns, route, shards }: Omit<AggregationPlan, "request">,
  whole: Aggregation,
  prepared: PreparedPipeline,
): AggregationPlan {
  const { parameters = NO_PARAMETERS, variables } = whole;
  const collator = makeCollator(whole.collation);
  const split = prepared.split(collator !== undefined);
  const merges = split.mergePart.length > 0;
  // A shard may be sent the whole pipeline by one request and its own part by the next, so the part needs another id.
  const request = Object.assign(shardRequestOf(whole, split.shardPart, prepared.id && -prepared.id), {
    batchSize: merges && whole.batchSize > 0 ? firstBatchSize(split) : whole.batchSize,
    batchBytes: SHARD_BATCH_BYTES,
    mergeSort: shards.length > 1 ? split.mergeSort?.order : undefined,
    withMetadata: merges,
    paths: merges || (shards.length > 1 && split.mergeSort) ? undefined : whole.paths,
  });
  const stages = prepared.id === undefined ? bind(split.mergePart, parameters) : split.mergePart;
  const merge = merges ? keptRunner(stages, { collator, variables }) : undefined;
  return { ns, route, shards, request, split, merge };
}

/** A join that a `$limit` follows may need few documents, though only running it can tell how few. */
function firstBatchSize({ mergePart }: SplitPipeline): number {
  const joinsFirst = mergePart[0].kind === "lookup" || mergePart[0].kind === "graphLookup";
  return joinsFirst && mergePart.some(({ kind }) => kind === "limit") ? LIMITED_JOIN_BATCH_SIZE : SOURCE_BATCH_SIZE;
}

function open(services: QueryServices, operation: Operation, plan: AggregationPlan): MaybePromise<RowSource> {
  const { ns, route, shards, request, merge } = plan;
  const opened = route
    ? openOnShards(operation, shards, request.mergeSort !== undefined, (shard) =>
        sendCopy("aggregate", operation, route, shard, request),
      )
    : sourceOf([]);
  if (!merge) return opened;
  const { collation = SIMPLE_COLLATION, allowDiskUse = true } = request;
  const readOther: PipelineEnvironment["aggregate"] = (other, pipeline, scope, paths) => {
    const prepared = subPipelines.get(pipeline, { ns: other, collation })();
    // A view may read the system's variables, which stages that requests share do not have.
    const variables = scope?.size ? new Map([...(request.variables ?? []), ...scope]) : request.variables;
    return aggregateSource(services, operation, other, {
      pipeline,
      prepared,
      collation,
      allowDiskUse,
      variables,
      paths,
    });
  };
  const settings = { ns, collation, allowDiskUse, aggregate: readOther };
  return andThen(opened, (input) => merge(input, new RouterEnvironment(services, operation, settings)));
}
