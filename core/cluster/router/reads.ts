// find, count and distinct: target, scatter, merge. On a view each becomes a pipeline.

import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc, integer, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { DistinctValues } from "../../query/distinct.ts";
import { matchesAll } from "../../query/filter/analysis.ts";
import { splitPath, valuesAtPath } from "../../query/paths.ts";
import { parsePipeline } from "../../query/pipeline/parse.ts";
import { batchesOf, drain } from "../../query/pipeline/source.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { type LogicalQuery, mergeOrderOf, type Selection } from "../../query/query.ts";
import { PageSource } from "../../query/rows/operators.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import { runSliced, type Sliced } from "../../query/slicing.ts";
import { textConditionOf } from "../../query/text/plan.ts";
import type { Shard, ShardRequest } from "../../replication/shard.ts";
import type { CursorBatch, FindRequest } from "../../shard/messages.ts";
import { type Aggregation, aggregate, aggregateSource } from "./aggregation.ts";
import type { Operation } from "./operation.ts";
import { PreparedPipeline } from "./prepared-pipeline.ts";
import type { Route } from "./route.ts";
import { type Router, retryStale } from "./router.ts";
import type { QueryServices } from "./services.ts";
import { openOnShards, SHARD_BATCH_BYTES, ShardCursor } from "./shard-cursor.ts";
import { sendCopy, sendRequest, withConditions } from "./shard-request.ts";
import { nextSubqueryId } from "./subqueries.ts";
import { targetShards } from "./targeting.ts";

export type Find = Selection & Pick<FindRequest, "batchSize" | "allowDiskUse">;
type ShardFind = Find & Pick<FindRequest, "batchBytes" | "withSortKeys">;
export type Distinct = Selection & { readonly path: string };

export function find(
  services: QueryServices,
  operation: Operation,
  ns: string,
  request: Find,
): MaybePromise<RowSource> {
  return retryStale(() => {
    const route = services.router.route(operation, ns);
    if (route.view) return findInView(services, operation, ns, request);
    const shards = targetShards(route, request);
    if (shards.length > 1) return (wantsAnyOne(request) ? findAnyOne : findOnShards)(operation, route, shards, request);
    return andThen(
      findOnShard(operation, route, shards[0], request),
      (first) => new ShardCursor(operation, shards[0], first),
    );
  });
}

function findOnShard(operation: Operation, route: Route, shard: Shard, find: ShardFind): MaybePromise<CursorBatch> {
  const request: ShardRequest<"find"> = {
    kind: "find",
    ns: route.ns,
    routingVersion: route.version,
    operationId: operation.involve(shard),
    query: find.query,
    parameters: find.parameters,
    variables: find.variables,
    allowDiskUse: find.allowDiskUse,
    batchSize: find.batchSize,
    batchBytes: find.batchBytes,
    withSortKeys: find.withSortKeys,
  };
  return shard.send(withConditions(operation, shard, request));
}

function findInView(services: QueryServices, operation: Operation, ns: string, request: Find): MaybePromise<RowSource> {
  if (textConditionOf(request.query.filter)) fail("IndexNotFound", `The view ${ns} has no index for $text`);
  return aggregate(services, operation, ns, findAsPipeline(request));
}

/** A find on a capped collection, whose cursor stays open at the end. */
export async function tail(
  router: Router,
  operation: Operation,
  ns: string,
  request: Find,
  awaitsData: boolean,
): Promise<RowSource> {
  const route = router.route(operation, ns);
  if (route.view) fail("InvalidPipelineOperator", "Tailable cursors are not supported in aggregation.");
  if (route.table) fail("BadValue", "tailable cursor requested on non capped collection");
  const first = await sendRequest("find", operation, route, route.primary, { ...request, tailable: true });
  // From here on, each getMore says how long it may wait.
  if (awaitsData) operation.limitTime(undefined);
  return new ShardCursor(operation, route.primary, first, awaitsData);
}

/** What each of several shards is asked: the skip is the router's to apply. */
export function shardPartOfFind(request: Find): ShardFind {
  const { query, parameters, variables, allowDiskUse, batchSize } = request;
  const { skip = 0, limit } = query;
  const sort = mergeOrderOf(query);
  const id = sort === query.sort ? query.id : undefined;
  const most = limit && Math.min(skip + limit, Number.MAX_SAFE_INTEGER);
  const part = skip > 0 || sort !== query.sort ? { ...query, id, sort, skip: undefined, limit: most } : query;
  const withSortKeys = sort !== undefined;
  return { query: part, parameters, variables, allowDiskUse, batchSize, withSortKeys, batchBytes: SHARD_BATCH_BYTES };
}

function findOnShards(
  operation: Operation,
  route: Route,
  shards: readonly Shard[],
  request: Find,
): MaybePromise<RowSource> {
  const { skip = 0, limit = Number.POSITIVE_INFINITY } = request.query;
  const part = shardPartOfFind(request);
  const opened = openOnShards(operation, shards, part.withSortKeys === true, (shard) =>
    findOnShard(operation, route, shard, part),
  );
  return skip > 0 || request.query.limit ? andThen(opened, (merged) => new PageSource(merged, skip, limit)) : opened;
}

function wantsAnyOne({ query, batchSize }: Find): boolean {
  return query.limit === 1 && !query.skip && batchSize > 0 && mergeOrderOf(query) === undefined;
}

/** Asks one shard after another until one has a match. From the first that takes time, the rest are asked together. */
function findAnyOne(
  operation: Operation,
  route: Route,
  shards: readonly Shard[],
  request: Find,
): MaybePromise<RowSource> {
  for (let at = 0; ; at++) {
    const first = findOnShard(operation, route, shards[at], request);
    if (first instanceof Promise || first.cursorId !== 0) {
      return findAnyOneLater(operation, route, shards.slice(at), request, first);
    }
    if (first.batch.count > 0 || at === shards.length - 1) return new ShardCursor(operation, shards[at], first);
  }
}

async function findAnyOneLater(
  operation: Operation,
  route: Route,
  shards: readonly Shard[],
  request: Find,
  first: MaybePromise<CursorBatch>,
): Promise<RowSource> {
  const open = (shard: Shard): MaybePromise<CursorBatch> =>
    shard === shards[0] ? first : findOnShard(operation, route, shard, request);
  return new PageSource(await openOnShards(operation, shards, false, open), 0, 1);
}

export function count(
  services: QueryServices,
  operation: Operation,
  ns: string,
  request: Selection,
): MaybePromise<number> {
  const { query, parameters, variables } = request;
  const { skip = 0, limit } = query;
  const part = skip > 0 ? { ...query, skip: undefined, limit: limit && skip + limit } : query;
  return retryStale(() => {
    const route = services.router.route(operation, ns);
    if (route.view) return countView(services, operation, ns, request);
    // With no filter this is MongoDB's estimate from the collections' sizes, which takes orphans in.
    const destination = matchesAll(query.filter) && query.hint === undefined ? { ns, version: undefined } : route;
    const counts = scatter(targetShards(route, request), (shard) =>
      sendRequest("count", operation, destination, shard, { query: part, parameters, variables }),
    );
    return andThen(counts, (each) => Math.min(Math.max(sum(each) - skip, 0), limit ?? Number.POSITIVE_INFINITY));
  });
}

export function distinct(
  services: QueryServices,
  operation: Operation,
  ns: string,
  request: Distinct,
): MaybePromise<Value[]> {
  return retryStale(() => {
    const route = services.router.route(operation, ns);
    if (route.view) return distinctOfView(services, operation, route, request);
    const lists = scatter(targetShards(route, request), (shard) =>
      sendCopy("distinct", operation, route, shard, request),
    );
    const collation = request.query.collation ?? route.table?.defaultCollation;
    return andThen(lists, (each) => (each.length === 1 ? each[0] : uniqueValues(operation, each, collation)));
  });
}

/** Returns the values of all lists once each, in ascending order. */
function uniqueValues(operation: Operation, lists: Value[][], collation: Doc | undefined): MaybePromise<Value[]> {
  function* unite(): Sliced<Value[]> {
    const values = new DistinctValues(makeCollator(collation));
    for (const list of lists) yield* values.addAll(list);
    return yield* values.ascending();
  }
  return runSliced(unite(), () => operation.checkInterrupt());
}

/** A prepared query belongs to one command, so it is always followed by the same stages. */
const viewPipelines = new WeakMap<LogicalQuery, PreparedPipeline>();

export function findAsPipeline(request: Find, ...following: Doc[]): Aggregation {
  const { query, parameters, variables, allowDiskUse, batchSize } = request;
  const { id, hint, collation } = query;
  // The skip may be this request's own, and is part of a pipeline's shape.
  if (id !== undefined && !query.skip && !viewPipelines.has(query))
    viewPipelines.set(query, new PreparedPipeline(stagesOf(query, following), nextSubqueryId()));
  const prepared = viewPipelines.get(query);
  const pipeline = prepared?.given ?? stagesOf(query, following);
  return { pipeline, prepared, parameters, hint, collation, variables, allowDiskUse, batchSize };
}

function stagesOf(query: LogicalQuery, following: readonly Doc[]): Pipeline {
  const { skip, limit } = query;
  const { filter, sort, projection } = query.text;
  for (const option of ["min", "max", "returnKey", "showRecordId"] as const) {
    if (query[option]) fail("InvalidPipelineOperator", `Option ${option} not supported in aggregation.`);
  }
  const stages = doc({
    $match: filter,
    $sort: query.naturalOrder ? undefined : sort,
    $skip: skip ? integer(skip) : undefined,
    $limit: limit ? integer(limit) : undefined,
    $project: projection,
  });
  return parsePipeline([...Array.from(stages, (stage) => new Map([stage])), ...following]);
}

export function countAsPipeline(request: Selection): Aggregation {
  return findAsPipeline({ ...request, batchSize: 1 }, doc({ $count: "n" }));
}

async function countView(
  services: QueryServices,
  operation: Operation,
  ns: string,
  request: Selection,
): Promise<number> {
  const [result] = await drain(aggregateSource(services, operation, ns, countAsPipeline(request)));
  return result ? toNumber(result.get("n") as Numeric) : 0;
}

async function distinctOfView(
  services: QueryServices,
  operation: Operation,
  route: Route,
  request: Distinct,
): Promise<Value[]> {
  const parts = splitPath(request.path);
  // With a second field in the key, a missing one stays missing instead of becoming null.
  const key = doc().set(parts[0], `$${parts[0]}`).set(`${parts[0]}_`, null);
  const grouped = findAsPipeline({ ...request, batchSize: 0 }, doc({ $group: { _id: key } }));
  const values = new DistinctValues(makeCollator(route.view?.collation));
  const run = <T>(steps: Sliced<T>): MaybePromise<T> => runSliced(steps, () => operation.checkInterrupt());
  for await (const groups of batchesOf(aggregateSource(services, operation, route.ns, grouped))) {
    await run(values.addAll(groups.flatMap((group) => valuesAtPath(group.get("_id") as Doc, parts))));
  }
  return run(values.ascending());
}
