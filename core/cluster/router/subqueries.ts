// The reads that a stage on the router makes of other collections. Each is prepared once for the tree that asks for it.
import { valuesEqual } from "../../base/compare.ts";
import { andThen, type MaybePromise, scatter } from "../../base/pace.ts";
import { type Doc, doc, Parameter, type Value } from "../../base/values.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { allOf } from "../../query/filter/logic.ts";
import { firstPart } from "../../query/paths.ts";
import type { Probe } from "../../query/pipeline/stage.ts";
import type { LogicalQuery } from "../../query/query.ts";
import { ConcatSource } from "../../query/rows/operators.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./route.ts";
import { type Router, retryStale } from "./router.ts";
import { ANY_SIZE, SHARD_BATCH_BYTES, ShardCursor } from "./shard-cursor.ts";
import { sendRequest } from "./shard-request.ts";
import { targetShards } from "./targeting.ts";

/** What a subquery reads, apart from its tree. An id stands for all of it. */
export interface SubqueryScope {
  readonly ns: string;
  readonly collation: Doc;
}

/** The ids of commands count up from one, and never get here. */
let lastId = 2 ** 48;

export function nextSubqueryId(): number {
  return ++lastId;
}

/** Keeps what has been prepared of a tree for as long as the tree lives, and its scope stays the same. */
export class SubqueryCache<Tree extends object, Prepared> {
  private readonly entries = new WeakMap<Tree, SubqueryScope & { readonly prepared: Prepared }>();

  constructor(private readonly prepare: (tree: Tree, collation: Doc) => Prepared) {}

  get(tree: Tree, { ns, collation }: SubqueryScope): Prepared {
    const known = this.entries.get(tree);
    if (known?.ns === ns && (known.collation === collation || valuesEqual(known.collation, collation)))
      return known.prepared;
    const prepared = this.prepare(tree, collation);
    this.entries.set(tree, { ns, collation, prepared });
    return prepared;
  }
}

interface ProbeQueries {
  readonly all: LogicalQuery;
  readonly top: LogicalQuery | undefined;
}

const probeQueries = new SubqueryCache(({ keyPaths, filter, top, paths }: Probe, collation): ProbeQueries => {
  // An index can answer alone if nothing but the key is read. With more, it would not know the order of the fields.
  const needs = paths?.length === 1 ? { paths } : undefined;
  const equalities = keyPaths.map(
    (path, at): Condition => ({ kind: "compare", path, operator: "$eq", value: new Parameter(at) }),
  );
  const all = {
    id: nextSubqueryId(),
    filter: allOf([...equalities, filter]),
    needs,
    collation,
    text: { filter: doc() },
  };
  return { all, top: top && { ...all, ...top, id: nextSubqueryId() } };
});

/** Runs a probe for each set of values, on the shards that may have it. Returns undefined if one has no index for it. */
export function openProbe(
  router: Router,
  operation: Operation,
  scope: SubqueryScope,
  probe: Probe,
  values: readonly Value[],
): MaybePromise<RowSource | undefined> {
  const { all: query, top } = probeQueries.get(probe, scope);
  const { keyPaths, paths } = probe;
  const width = keyPaths.length;
  return retryStale(() => {
    const route = router.route(operation, scope.ns);
    if (route.view) return undefined;
    const openOn = ([shard, own]: [Shard, readonly Value[]]): MaybePromise<ShardCursor | undefined> => {
      const options = { values: own, width, top, paths };
      const request = {
        query,
        parameters: own.slice(0, width),
        probe: options,
        batchSize: ANY_SIZE,
        batchBytes: SHARD_BATCH_BYTES,
      };
      const opening = sendRequest("find", operation, route, shard, request);
      return andThen(opening, (first) => (first.isRefused ? undefined : new ShardCursor(operation, shard, first)));
    };
    return andThen(scatter(valuesByShard(route, query, keyPaths, values), openOn, closeIfOpen), concatenated);
  });
}

function closeIfOpen(cursor: ShardCursor | undefined): void {
  cursor?.close();
}

function concatenated(cursors: (ShardCursor | undefined)[]): RowSource | undefined {
  if (cursors.every((cursor) => cursor !== undefined))
    return cursors.length === 1 ? cursors[0] : new ConcatSource(cursors);
  cursors.forEach(closeIfOpen);
  return undefined;
}

function valuesByShard(
  route: Route,
  query: LogicalQuery,
  keyPaths: readonly string[],
  values: readonly Value[],
): [Shard, readonly Value[]][] {
  const { table, shards } = route;
  const width = keyPaths.length;
  if (shards.length === 1 || !keyPaths.some((path) => table?.key.topLevelFields.has(firstPart(path)))) {
    return targetShards(route, { query, parameters: values.slice(0, width) }).map((shard) => [shard, values]);
  }
  const lists = new Map(shards.map((shard): [Shard, Value[]] => [shard, []]));
  for (let at = 0; at < values.length; at += width) {
    const parameters = values.slice(at, at + width);
    for (const shard of targetShards(route, { query, parameters })) lists.get(shard)?.push(...parameters);
  }
  return [...lists].filter(([, own]) => own.length > 0);
}
