// find, count and distinct: target, scatter, merge. On a view each becomes a pipeline.

import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc, integer, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { DistinctValues } from "../../query/distinct.ts";
import { sortImpliedBy } from "../../query/geo/near.ts";
import { splitPath, valuesAtPath } from "../../query/paths.ts";
import { parsePipeline } from "../../query/pipeline/parse.ts";
import { batchesOf, drain } from "../../query/pipeline/source.ts";
import { PageSource } from "../../query/rows/operators.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import { runSliced, type Sliced } from "../../query/slicing.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Envelope, FindRequest, Selection } from "../../shard/messages.ts";
import { type Aggregation, aggregate, aggregateSource } from "./aggregation.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./route.ts";
import { type Router, retryStale } from "./router.ts";
import type { QueryServices } from "./services.ts";
import { openOnShards, SHARD_BATCH_BYTES, ShardCursor } from "./shard-cursor.ts";
import { sendCopy, sendRequest } from "./shard-request.ts";
import { targetShards } from "./targeting.ts";

export type Find = Omit<FindRequest, keyof Envelope>;
export type Count = Selection & { readonly skip?: number; readonly limit?: number };
export type Distinct = Selection & { readonly path: string };

/** The caller gives `query` up: the object becomes the request. */
export function find(services: QueryServices, operation: Operation, ns: string, query: Find): MaybePromise<RowSource> {
  return retryStale(() => {
    const route = services.router.route(operation, ns);
    if (route.view && query.filter.has("$text")) fail("IndexNotFound", `The view ${ns} has no index for $text`);
    if (route.view) return aggregate(services, operation, ns, findAsPipeline(query));
    const shards = targetShards(route, query);
    if (shards.length > 1) return findOnShards(operation, route, shards, query);
    const [shard] = shards;
    return andThen(
      sendRequest("find", operation, route, shard, query),
      (first) => new ShardCursor(operation, shard, first),
    );
  });
}

/** A find on a capped collection, whose cursor stays open at the end. */
export async function tail(
  router: Router,
  operation: Operation,
  ns: string,
  query: Find,
  awaitsData: boolean,
): Promise<RowSource> {
  const route = router.route(operation, ns);
  if (route.view) fail("InvalidPipelineOperator", "Tailable cursors are not supported in aggregation.");
  if (route.table) fail("BadValue", "tailable cursor requested on non capped collection");
  const first = await sendRequest("find", operation, route, route.primary, { ...query, tailable: true });
  // From here on, each getMore says how long it may wait.
  if (awaitsData) operation.limitTime(undefined);
  return new ShardCursor(operation, route.primary, first, awaitsData);
}

/** What each of several shards is asked: the skip is the router's to apply. */
export function shardPartOfFind(query: Find): Find {
  const { skip = 0, limit } = query;
  const sort = query.sort?.size ? query.sort : (sortImpliedBy(query.filter) ?? query.sort);
  const withSortKeys = sort !== undefined && !sort.has("$natural");
  return {
    ...query,
    sort,
    skip: undefined,
    limit: limit && Math.min(skip + limit, Number.MAX_SAFE_INTEGER),
    withSortKeys,
    batchBytes: SHARD_BATCH_BYTES,
  };
}

function findOnShards(
  operation: Operation,
  route: Route,
  shards: readonly Shard[],
  query: Find,
): MaybePromise<RowSource> {
  const { skip = 0, limit = Number.POSITIVE_INFINITY } = query;
  const part = shardPartOfFind(query);
  const opened = openOnShards(operation, shards, part.withSortKeys === true, (shard) =>
    sendCopy("find", operation, route, shard, part),
  );
  return skip > 0 || query.limit ? andThen(opened, (merged) => new PageSource(merged, skip, limit)) : opened;
}

export function count(services: QueryServices, operation: Operation, ns: string, query: Count): MaybePromise<number> {
  const { filter, hint, collation, variables, skip = 0, limit } = query;
  return retryStale(() => {
    const route = services.router.route(operation, ns);
    if (route.view) return countView(services, operation, ns, query);
    // With no filter this is MongoDB's estimate from the collections' sizes, which takes orphans in.
    const destination = filter.size === 0 && hint === undefined ? { ns, version: undefined } : route;
    const counts = scatter(targetShards(route, query), (shard) =>
      sendRequest("count", operation, destination, shard, {
        filter,
        hint,
        collation,
        variables,
        limit: limit && skip + limit,
      }),
    );
    return andThen(counts, (each) => Math.min(Math.max(sum(each) - skip, 0), limit ?? Number.POSITIVE_INFINITY));
  });
}

export function distinct(
  services: QueryServices,
  operation: Operation,
  ns: string,
  query: Distinct,
): MaybePromise<Value[]> {
  return retryStale(() => {
    const route = services.router.route(operation, ns);
    if (route.view) return distinctOfView(services, operation, route, query);
    const lists = scatter(targetShards(route, query), (shard) => sendCopy("distinct", operation, route, shard, query));
    const collation = query.collation ?? route.table?.defaultCollation;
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

export function findAsPipeline(query: Find, ...following: Doc[]): Aggregation {
  const { filter, sort, skip, limit, projection, hint, collation, variables, allowDiskUse, batchSize } = query;
  for (const option of ["min", "max", "returnKey", "showRecordId"] as const) {
    if (query[option]) fail("InvalidPipelineOperator", `Option ${option} not supported in aggregation.`);
  }
  const isNatural = sort?.has("$natural") === true;
  const stages = doc({
    $match: filter,
    $sort: isNatural ? undefined : sort,
    $skip: skip ? integer(skip) : undefined,
    $limit: limit ? integer(limit) : undefined,
    $project: projection,
  });
  const pipeline = parsePipeline([...Array.from(stages, (stage) => new Map([stage])), ...following]);
  return { pipeline, hint: isNatural ? sort : hint, collation, variables, allowDiskUse, batchSize };
}

export function countAsPipeline(query: Count): Aggregation {
  return findAsPipeline({ ...query, batchSize: 1 }, doc({ $count: "n" }));
}

async function countView(services: QueryServices, operation: Operation, ns: string, query: Count): Promise<number> {
  const [result] = await drain(aggregateSource(services, operation, ns, countAsPipeline(query)));
  return result ? toNumber(result.get("n") as Numeric) : 0;
}

async function distinctOfView(
  services: QueryServices,
  operation: Operation,
  route: Route,
  query: Distinct,
): Promise<Value[]> {
  const parts = splitPath(query.path);
  // With a second field in the key, a missing one stays missing instead of becoming null.
  const key = doc().set(parts[0], `$${parts[0]}`).set(`${parts[0]}_`, null);
  const grouped = findAsPipeline({ ...query, batchSize: 0 }, doc({ $group: { _id: key } }));
  const values = new DistinctValues(makeCollator(route.view?.collation));
  const run = <T>(steps: Sliced<T>): MaybePromise<T> => runSliced(steps, () => operation.checkInterrupt());
  for await (const groups of batchesOf(aggregateSource(services, operation, route.ns, grouped))) {
    await run(values.addAll(groups.flatMap((group) => valuesAtPath(group.get("_id") as Doc, parts))));
  }
  return run(values.ascending());
}
