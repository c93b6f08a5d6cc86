// Runs a pipeline: whole on one shard where it can, or else split into a part for the shards and a part for the router.

import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { isLocal, needsInput } from "../../query/pipeline/analysis.ts";
import { compilePipeline } from "../../query/pipeline/compile.ts";
import type { Runner, SplitPipeline } from "../../query/pipeline/definition.ts";
import { optimize } from "../../query/pipeline/optimize.ts";
import { checkPositions } from "../../query/pipeline/parse.ts";
import { sourceOf } from "../../query/pipeline/source.ts";
import { splitPipeline } from "../../query/pipeline/split.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { operandOf } from "../../query/pipeline/stage.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import type { Shard } from "../../replication/shard.ts";
import type { AggregateRequest, Envelope } from "../../shard/messages.ts";
import { databaseOf } from "../config/namespace.ts";
import { RouterEnvironment } from "./environment.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./route.ts";
import { type Router, retryStale } from "./router.ts";
import type { QueryServices } from "./services.ts";
import { openOnShards, SHARD_BATCH_BYTES, SOURCE_BATCH_SIZE } from "./shard-cursor.ts";
import { sendCopy, sendRequest } from "./shard-request.ts";
import { targetShards } from "./targeting.ts";
import { SIMPLE_COLLATION } from "./views.ts";

export type Aggregation = Omit<AggregateRequest, keyof Envelope>;

export interface AggregationPlan {
  /** The collection, or the database for a pipeline that has none. Views are resolved. */
  readonly ns: string;
  /** Undefined if the pipeline makes its own documents. */
  readonly route: Route | undefined;
  readonly shards: readonly Shard[];
  /** What each shard is asked. */
  readonly request: Aggregation;
  /** Undefined if one shard runs it all. */
  readonly split?: SplitPipeline;
  /** The router's part of the pipeline, if it has one. */
  readonly merge?: Runner;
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
  return retryStale(() => {
    const route = ns.includes(".") ? router.route(operation, ns) : undefined;
    if (route?.view && !CATALOG_STAGES.has(given.pipeline[0]?.name)) {
      const { ns: under, pipeline, collation } = router.views.resolve(route.view, given.collation);
      return withPlan(
        router,
        operation,
        under,
        { ...given, pipeline: [...pipeline, ...given.pipeline], collation },
        use,
      );
    }
    checkPositions(given.pipeline);
    const pipeline = optimize(given.pipeline);
    if (!route && needsInput(pipeline)) refuseWithoutCollection(given.pipeline);
    const shards = route && needsInput(pipeline) ? targetsOf(route, pipeline, given) : [];
    // A shard knows its collection's collation, so the router needs that only to run stages of its own.
    if (shards.length === 1 && isLocal(pipeline)) return use({ ns, route, shards, request: { ...given, pipeline } });
    return andThen(given.collation ?? (route && defaultCollationOf(operation, route)), (collation) =>
      use(
        splitPlan({
          ns,
          route: shards.length > 0 ? route : undefined,
          shards,
          request: { ...given, pipeline, collation },
        }),
      ),
    );
  });
}

function targetsOf(route: Route, [first]: Pipeline, { collation, variables }: Aggregation): readonly Shard[] {
  const filter = first?.kind === "match" ? operandOf(first) : undefined;
  return filter ? targetShards(route, { filter, collation, variables }) : route.shards;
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

function splitPlan({ ns, route, shards, request: whole }: AggregationPlan): AggregationPlan {
  const collator = makeCollator(whole.collation);
  const split = splitPipeline(whole.pipeline, collator !== undefined);
  const merges = split.mergePart.length > 0;
  const request = {
    ...whole,
    pipeline: split.shardPart,
    batchSize: merges && whole.batchSize > 0 ? SOURCE_BATCH_SIZE : whole.batchSize,
    batchBytes: SHARD_BATCH_BYTES,
    mergeSort: shards.length > 1 ? split.mergeSort?.order : undefined,
    withMetadata: merges,
  };
  const merge = merges ? compilePipeline(split.mergePart, { collator, variables: whole.variables }) : undefined;
  return { ns, route, shards, request, split, merge };
}

function open(services: QueryServices, operation: Operation, plan: AggregationPlan): MaybePromise<RowSource> {
  const { ns, route, shards, request, merge } = plan;
  const opened = route
    ? openOnShards(operation, shards, request.mergeSort !== undefined, (shard) =>
        sendCopy("aggregate", operation, route, shard, request),
      )
    : sourceOf([]);
  if (!merge) return opened;
  const { collation = SIMPLE_COLLATION, allowDiskUse = true, variables } = request;
  const settings = { ns, db: databaseOf(ns), collation, allowDiskUse, variables };
  return andThen(opened, (input) => merge(input, new RouterEnvironment(services, operation, settings)));
}
