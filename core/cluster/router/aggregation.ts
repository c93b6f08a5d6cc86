// Runs a pipeline: whole on one shard where it can, or else split into a part for the shards and a part for the router.

import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import { type Doc, firstName } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import type { QueryContext } from "../../query/context.ts";
import {
  leadingQuery,
  type Pipeline,
  parsePipeline,
  runPipeline,
  type SplitPipeline,
  splitPipeline,
} from "../../query/pipeline/pipeline.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import type { Shard } from "../../replication/shard.ts";
import type { AggregateRequest, Envelope } from "../../shard/messages.ts";
import { databaseOf } from "../config/namespace.ts";
import { RouterEnvironment } from "./environment.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./route.ts";
import { type Router, retryStale } from "./router.ts";
import type { QueryServices } from "./services.ts";
import { sendCopy, sendRequest } from "./shard-request.ts";
import { openOnShards, SHARD_BATCH_BYTES, SOURCE_BATCH_SIZE } from "./streams.ts";
import { targetShards } from "./targeting.ts";
import { SIMPLE_COLLATION } from "./views.ts";

export type Aggregation = Omit<AggregateRequest, keyof Envelope>;

export interface AggregationPlan {
  /** The collection, or the database for a pipeline that has none. Views are resolved. */
  readonly ns: string;
  readonly route: Route | undefined;
  readonly context: QueryContext;
  readonly pipeline: Pipeline;
  /** None if the pipeline makes its own documents. */
  readonly shards: readonly Shard[];
  /** What each shard is asked. */
  readonly request: Aggregation;
  /** Undefined if one shard runs it all. */
  readonly split: SplitPipeline | undefined;
}

/** First stages that are about no collection. */
const DATABASE_STAGES = new Set([
  "$documents",
  "$currentOp",
  "$listLocalSessions",
  "$shardedDataDistribution",
  "$listClusterCatalog",
]);
/** First stages that are about the namespace itself, and not the documents in it. */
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
  aggregation: Aggregation,
): MaybePromise<RowSource> {
  return aggregate(services, operation, ns, {
    ...aggregation,
    batchSize: SOURCE_BATCH_SIZE,
    batchBytes: SHARD_BATCH_BYTES,
  });
}

export function withPlan<T>(
  router: Router,
  operation: Operation,
  ns: string,
  given: Aggregation,
  use: (plan: AggregationPlan) => MaybePromise<T>,
): MaybePromise<T> {
  const planned = (name: string, aggregation: Aggregation): MaybePromise<T> =>
    retryStale(() => use(makePlan(router, operation, name, aggregation)));
  if (!ns.includes(".")) return planned(ns, given);
  const route = router.route(operation, ns);
  if (route.view && !CATALOG_STAGES.has(firstStageName(given.pipeline))) {
    const { ns: under, pipeline, collation } = router.views.resolve(route.view, given.collation);
    return planned(under, { ...given, pipeline: [...pipeline, ...given.pipeline], collation });
  }
  if (given.collation) return planned(ns, given);
  return andThen(defaultCollationOf(operation, route), (collation) =>
    planned(ns, collation ? { ...given, collation } : given),
  );
}

/** Refuses a command whose first stage does not go with what it was run on. */
export function checkAggregationTarget(ns: string, specs: readonly Doc[]): void {
  const first = firstStageName(specs);
  if (DATABASE_STAGES.has(first) && ns.includes(".")) {
    fail("InvalidNamespace", `'${first}' can only be run with database or cluster-level aggregation {aggregate: 1}`);
  }
  if (CATALOG_STAGES.has(first) && !ns.includes(".")) refuseWithoutCollection(specs);
}

function refuseWithoutCollection(specs: readonly Doc[]): never {
  const what = specs.length > 0 ? `'${firstStageName(specs)}'; a collection is required` : "an empty pipeline";
  return fail("InvalidNamespace", `{aggregate: 1} is not valid for ${what}.`);
}

function firstStageName(specs: readonly Doc[]): string {
  return (specs[0] && firstName(specs[0])) ?? "";
}

function defaultCollationOf(operation: Operation, route: Route): MaybePromise<Doc | undefined> {
  if (route.table) return route.table.defaultCollation;
  const described = sendRequest("describeCollection", operation, route, route.primary, {});
  return andThen(described, (info) => info?.options.get("collation") as Doc | undefined);
}

function makePlan(router: Router, operation: Operation, ns: string, aggregation: Aggregation): AggregationPlan {
  const { collation, variables } = aggregation;
  const context = { collator: makeCollator(collation), variables };
  const pipeline = parsePipeline(aggregation.pipeline, context);
  if (!pipeline.needsInput) {
    return {
      ns,
      route: undefined,
      context,
      pipeline,
      shards: [],
      request: aggregation,
      split: splitPipeline(pipeline, context),
    };
  }
  if (!ns.includes(".")) refuseWithoutCollection(aggregation.pipeline);
  const route = router.route(operation, ns);
  const shards = route.table
    ? targetShards(route, { filter: leadingQuery(pipeline).filter, collation, variables })
    : route.shards;
  if (shards.length === 1 && pipeline.isLocal) {
    return { ns, route, context, pipeline, shards, request: aggregation, split: undefined };
  }
  const split = splitPipeline(pipeline, context);
  const withMetadata = split.mergePart.length > 0;
  const mergeSort = shards.length > 1 ? split.mergeSort : undefined;
  const batchSize = split.mergePart.length > 0 && aggregation.batchSize > 0 ? SOURCE_BATCH_SIZE : aggregation.batchSize;
  const batchBytes = shards.length > 1 || split.mergePart.length > 0 ? SHARD_BATCH_BYTES : undefined;
  return {
    ns,
    route,
    context,
    pipeline,
    shards,
    request: { ...aggregation, pipeline: split.shardPart, batchSize, batchBytes, mergeSort, withMetadata },
    split,
  };
}

function open(services: QueryServices, operation: Operation, plan: AggregationPlan): MaybePromise<RowSource> {
  const { ns, route, context, shards, request, split } = plan;
  const run = (pipeline: Pipeline, input: RowSource | undefined): RowSource => {
    const { collation = SIMPLE_COLLATION, allowDiskUse = true } = request;
    const settings = { ns, db: databaseOf(ns), collation, allowDiskUse, variables: request.variables };
    return runPipeline(pipeline, input, new RouterEnvironment(services, operation, settings));
  };
  if (!route) return run(plan.pipeline, undefined);
  const merging = split?.mergePart.length ? parsePipeline(split.mergePart, context) : undefined;
  const opened = openOnShards(operation, shards, request.mergeSort !== undefined, (shard) =>
    sendCopy("aggregate", operation, route, shard, request),
  );
  return merging ? andThen(opened, (merged) => run(merging, merged)) : opened;
}
