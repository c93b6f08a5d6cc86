// A pipeline on one collection. Its front becomes a query, and as much as the engine can do stays on BSON bytes.

import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import { type Doc, doc, double } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { NEAR_SEARCH } from "../../query/geo/near.ts";
import { localEnvironment, type PipelineEnvironment, type Source } from "../../query/pipeline/environment.ts";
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
import { BATCH_DOCUMENTS } from "../../query/pipeline/source.ts";
import { type Fields, mentions } from "../../query/pipeline/stage.ts";
import { compileProjection } from "../../query/projection/projection.ts";
import { readNow } from "../../query/rows/operators.ts";
import { DecodedRows, type RowSource } from "../../query/rows/rows.ts";
import type { Context } from "../context.ts";
import type { Steps } from "../job.ts";
import type { AggregateRequest } from "../messages.ts";
import { countMatches, openRows } from "./find.ts";
import { onlyCounts, type PushedGroup, partialGroup, pushGroup } from "./group-pushdown.ts";
import { GroupSource } from "./group-source.ts";
import { Query, queryContextOf } from "./query.ts";
import { pushRows } from "./rows.ts";
import { pushTop, TopSource } from "./top-pushdown.ts";

/** A pipeline takes about this much at once, which its stages keep for as long as its cursor is idle. */
const INPUT_BYTES = 256 * 1024;
const FIRST_INPUT_DOCUMENTS = 128;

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
  return { query, stages: front.rest.specs, open: () => openAggregation(query, front, request) };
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

function openAggregation(query: Query, front: LeadingQuery, { ns, allowDiskUse = true }: AggregateRequest): RowSource {
  const { rest } = front;
  const { specs } = rest;
  if (specs.length === 0) return openRows(query, { allowDiskUse });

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
    : documentSource(openRows(query, { allowDiskUse, paths: pathsReadBy(rest) }), front.fields);
  return new PipelineReader(query, rest, input, environment);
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
  const input = onlyCounts(pushed) ? countSource(query, pushed) : new GroupSource(query, pushed, fields, environment);
  return new PipelineReader(query, pipeline, input, environment);
}

function countSource(query: Query, pushed: PushedGroup): Source {
  let steps: Steps<number> | undefined = countMatches(query);
  return {
    next(): Doc[] | undefined {
      const step = steps?.next();
      if (!step?.done) return step && [];
      steps = undefined;
      const counts = pushed.grouping.accumulators.map(() => double(step.value));
      return step.value === 0 ? [] : [partialGroup(pushed, counts)];
    },
    close: () => query.close(),
  };
}

function documentSource(reader: RowSource, fields: Fields): Source {
  let wanted = FIRST_INPUT_DOCUMENTS;
  return {
    next(): Doc[] | undefined {
      if (reader.isDone) return undefined;
      const found = readNow(reader, wanted);
      if (found.count > 0)
        wanted = Math.min(Math.ceil((found.count * INPUT_BYTES) / found.bytes.length), BATCH_DOCUMENTS);
      return found.documents(fields);
    },
    close: () => reader.close(),
  };
}

class PipelineReader implements RowSource {
  isDone = false;
  private readonly output: Source;

  constructor(
    private readonly query: Query,
    pipeline: Pipeline,
    input: Source,
    environment: PipelineEnvironment,
  ) {
    this.output = runPipeline(pipeline, input, environment);
  }

  next(): MaybePromise<DecodedRows> {
    return andThen(this.output.next(), (documents) => {
      this.isDone = documents === undefined;
      return new DecodedRows(documents ?? []);
    });
  }

  close(): void {
    this.query.close();
    // A failure to close is one that a read has reported already.
    this.output.close()?.catch(() => undefined);
  }
}
