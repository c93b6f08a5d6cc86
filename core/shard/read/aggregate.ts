// A pipeline on one collection. Its front becomes a query, and as much as the engine can do stays on BSON bytes.

import { fail } from "../../base/errors.ts";
import { type Doc, doc, double } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { NEAR_SEARCH } from "../../query/geo/near.ts";
import { localEnvironment, type PipelineEnvironment } from "../../query/pipeline/environment.ts";
import {
  type LeadingQuery,
  leadingQuery,
  mergeStageOf,
  type Pipeline,
  parsePipeline,
  runPipeline,
} from "../../query/pipeline/pipeline.ts";
import { rankedGroup } from "../../query/pipeline/ranked-group.ts";
import { pathsReadBy } from "../../query/pipeline/read-paths.ts";
import { mentions } from "../../query/pipeline/stage.ts";
import { compileProjection } from "../../query/projection/projection.ts";
import { SlicedSource, Transform } from "../../query/rows/operators.ts";
import { DecodedRows, NO_ROWS, type RowSource, type Rows } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import { compileSort, type Sort } from "../../query/sort.ts";
import type { Context } from "../context.ts";
import type { AggregateRequest } from "../messages.ts";
import { countMatches, openRows } from "./find.ts";
import { onlyCounts, type PushedGroup, partialGroup, pushGroup } from "./group-pushdown.ts";
import { GroupSource } from "./group-source.ts";
import { Query, queryContextOf } from "./query.ts";
import { pushRows } from "./rows.ts";
import { pushTop, TopSource } from "./top-pushdown.ts";

export interface Aggregation {
  readonly query: Query;
  /** The stages that follow the query. */
  readonly stages: readonly Doc[];
  open(): RowSource;
}

export function prepareAggregation(context: Context, request: AggregateRequest, explains = false): Aggregation {
  const queryContext = queryContextOf(context, request);
  const pipeline = parsePipeline(request.pipeline, queryContext);
  let front = leadingQuery(pipeline);
  const queryFor = ({ filter, sort, skip, limit, rest }: LeadingQuery): Query =>
    new Query(
      context,
      { ...request, filter, sort, skip, limit, projection: plainProjectOf(rest, queryContext) },
      explains,
    );
  if (!context.dataset.find(request.ns) && mentions(front.filter, (word) => word === NEAR_SEARCH)) {
    fail("NamespaceNotFound", `$geoNear requires a geo index to run, but ${request.ns} does not exist`);
  }
  let query = queryFor(front);
  if (query.plan.search && front.sort && !query.plan.sorted) {
    // A search's scores ride beside the documents, which the shard's own sort would not carry along.
    query.close();
    front = { filter: front.filter, fields: undefined, rest: parsePipeline(pipeline.specs.slice(1), queryContext) };
    query = queryFor(front);
  }
  const unsorted = query.plan.sorted || query.plan.search ? undefined : unsortedFront(front, queryContext);
  if (unsorted) {
    query.close();
    front = unsorted;
    query = queryFor(front);
  }
  if (query.projection) front = { ...front, rest: parsePipeline([], queryContext) };
  const open = (): RowSource => {
    const output = openAggregation(query, front, request);
    return request.mergeSort ? new SortKeySource(output, compileSort(request.mergeSort, queryContext)) : output;
  };
  return { query, stages: front.rest.specs, open };
}

/** The same front without its sort, if the group after it can do without. */
function unsortedFront(
  { filter, sort, skip, limit, rest }: LeadingQuery,
  queryContext: QueryContext,
): LeadingQuery | undefined {
  const $group = skip || limit ? undefined : rankedGroup(sort, rest.specs[0], queryContext);
  return $group && { ...leadingQuery(parsePipeline([doc({ $group }), ...rest.specs.slice(1)], queryContext)), filter };
}

/** A lone `$project` that only keeps or drops is a find's projection, which an index may cover. */
function plainProjectOf({ specs }: Pipeline, queryContext: QueryContext): Doc | undefined {
  const spec = specs.length === 1 ? (specs[0].get("$project") as Doc | undefined) : undefined;
  return spec && compileProjection(spec, queryContext).plain ? spec : undefined;
}

function openAggregation(
  query: Query,
  front: LeadingQuery,
  { ns, allowDiskUse = true, mergeSort }: AggregateRequest,
): RowSource {
  const { rest } = front;
  const { specs } = rest;
  if (specs.length === 0) return openRows(query, { allowDiskUse, withSortKeys: mergeSort !== undefined });

  const checkInterrupt = (): void => query.context.job.checkInterrupt();
  const environment = localEnvironment({ db: ns.slice(0, ns.indexOf(".")), allowDiskUse, checkInterrupt });
  const { plan, queryContext } = query;
  const isWholeScan =
    query.collection && (!front.sort || (plan.sorted && !plan.strands)) && !front.skip && !front.limit;
  const engineCompares = !plan.search && !queryContext.collator;
  const rows = isWholeScan ? pushRows(specs, queryContext) : undefined;
  const group = rows && pushGroup(specs, rows, queryContext);
  if (group && (onlyCounts(group) || engineCompares)) return openPushedGroup(query, group, front, environment);
  const top = rows && engineCompares && !front.sort ? pushTop(rest, rows, queryContext) : undefined;
  const input = top
    ? new TopSource(query, top, front.fields)
    : openRows(query, { allowDiskUse, paths: pathsReadBy(rest) });
  return runPipeline(rest, input, environment, front.fields);
}

function openPushedGroup(
  query: Query,
  pushed: PushedGroup,
  { rest, fields }: LeadingQuery,
  environment: PipelineEnvironment,
): RowSource {
  const later = rest.specs.slice(pushed.hostStages.length);
  const pipeline = parsePipeline(
    pushed.isPartial ? later : [mergeStageOf(pushed.groupSpec), ...later],
    query.queryContext,
  );
  const input = onlyCounts(pushed)
    ? new CountSource(query, pushed)
    : new GroupSource(query, pushed, fields, environment);
  return runPipeline(pipeline, input, environment);
}

/** Gives the one partial group of a `$group` that only counts. */
class CountSource extends SlicedSource {
  protected isExhausted = false;

  constructor(
    private readonly query: Query,
    private readonly pushed: PushedGroup,
  ) {
    super();
  }

  protected *read(): Sliced<Rows> {
    const count = yield* countMatches(this.query);
    this.isExhausted = true;
    const counts = this.pushed.grouping.accumulators.map(() => double(count));
    return count === 0 ? NO_ROWS : new DecodedRows([partialGroup(this.pushed, counts)]);
  }

  close(): void {
    this.query.close();
  }
}

/** Gives rows the keys by which the router merges them, unless the query has done that. */
class SortKeySource extends Transform {
  constructor(
    input: RowSource,
    private readonly sort: Sort,
  ) {
    super(input);
  }

  protected change(rows: Rows): Rows {
    if (rows.sortKeys.length === rows.count) return rows;
    const documents = rows.documents();
    return new DecodedRows(
      documents,
      documents.map((document) => this.sort.key(document)),
    );
  }
}
