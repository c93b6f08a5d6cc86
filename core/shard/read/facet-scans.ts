// A `$facet` over many documents runs each of its pipelines as a query of its own, so that a count can come from an
// index, a page can stop early and a group can stay in the engine. They all read one snapshot, and so agree as they
// would in one pass.
import type { Test } from "../../../bindings/engine/programs.ts";
import { type Doc, doc } from "../../base/values.ts";
import { conditionDependencies } from "../../query/filter/analysis.ts";
import { INDEX_KINDS } from "../../query/indexes/kinds.ts";
import { compilePipeline } from "../../query/pipeline/compile.ts";
import type { Runner } from "../../query/pipeline/definition.ts";
import type { PipelineEnvironment } from "../../query/pipeline/environment.ts";
import { optimize } from "../../query/pipeline/optimize.ts";
import type { Pipeline, StageOf } from "../../query/pipeline/stage.ts";
import { joinFacets } from "../../query/pipeline/stages/facet.ts";
import { bind } from "../../query/prepared/parameters.ts";
import { ConcatSource, ListSource, readNow } from "../../query/rows/operators.ts";
import { type RowSource, SLICE_BYTES } from "../../query/rows/rows.ts";
import type { Context } from "../context.ts";
import type { AggregateRequest } from "../messages.ts";
import { compilePredicate } from "./predicate.ts";
import type { Query } from "./query.ts";

/** The stages after the query, of which the first is a `$facet`, and what it takes to run them in either way. */
export interface FacetPlan {
  readonly query: Query;
  readonly request: AggregateRequest;
  readonly stages: Pipeline;
  readonly run: Runner;
  readonly environment: PipelineEnvironment;
  prepare(context: Context, request: AggregateRequest): { readonly query: Query; open(): RowSource };
}

/** A query that finds fewer documents than this in its first slice is too small or too selective to repeat. */
const MIN_FIRST_DOCUMENTS = 1000;
const MAX_SCANS = 16;

/** `rows` are those of the query. */
export function openFacets(plan: FacetPlan, rows: RowSource): RowSource {
  const { query, stages, run, environment } = plan;
  const [stage] = stages;
  if (stage.kind !== "facet" || !maySeparate(stage) || !isRepeatable(plan)) return run(rows, environment);
  const first = readNow(rows, MIN_FIRST_DOCUMENTS);
  const isMany = !rows.isDone && (first.count >= MIN_FIRST_DOCUMENTS || first.bytes.length >= SLICE_BYTES / 2);
  if (!isMany || !isCheap(query)) return run(new ConcatSource([new ListSource(first), rows]), environment);
  const context = pinned(query);
  const queries: Query[] = [];
  const close = (): void => {
    for (const each of queries) each.close();
    if (context !== query.context) context.dataset.release();
  };
  try {
    const sources = new Map<string, RowSource>();
    for (const [name, facet] of stage.facets) {
      const prepared = plan.prepare(context, requestFor(plan, facet));
      queries.push(prepared.query);
      sources.set(name, prepared.open());
    }
    return compilePipeline(stages.slice(1), query.queryContext)(joinFacets(stage, sources, { close }), environment);
  } catch (error) {
    close();
    throw error;
  }
}

/** A search is an error within a facet, but would run at the front of a query. */
function maySeparate({ facets }: StageOf<"facet">): boolean {
  return facets.size <= MAX_SCANS && ![...facets.values()].some(([first]) => first?.kind === "match" && first.search);
}

/** Returns true if only a filter comes before the stage, and a hint can make another query read as this one does. */
function isRepeatable({ query: { collection, plan }, request: { pipeline }, stages }: FacetPlan): boolean {
  const onlyFilters = pipeline.slice(0, -stages.length).every(({ kind }) => kind === "match");
  const isPlain = plan.scans.every(({ index }) => INDEX_KINDS[index.definition.kind].hasPlainKeys);
  return collection !== undefined && onlyFilters && !plan.search && plan.scans.length <= 1 && isPlain;
}

/** Returns true if the filter picks the same documents each time, and the host need not look at them. */
function isCheap({ plan, filter: { condition }, prepared }: Query): boolean {
  const isKnown = (test: Test): boolean =>
    test.kind !== "unknown" && test.kind !== "host" && (!("children" in test) || test.children.every(isKnown));
  return (
    !conditionDependencies(condition).isVolatile &&
    (plan.exact || isKnown(compilePredicate(condition, prepared.collator)))
  );
}

/** Returns a context whose documents do not change. A transaction's, or a majority read's, is such already. */
function pinned({ context, hidesOrphans }: Query): Context {
  const { member, dataset, owned } = context;
  if (dataset.view !== dataset.store.main) return context;
  return {
    member,
    // A snapshot that has no orphans now never will, and so needs no filter.
    owned: hidesOrphans ? owned : undefined,
    dataset: dataset.snapshot(),
    get job() {
      return context.job;
    },
  };
}

function requestFor({ query, request }: FacetPlan, facet: Pipeline): AggregateRequest {
  const [first] = request.pipeline;
  const filter = first.kind === "match" ? [bind(first, query.parameters)] : [];
  const pipeline = optimize([...filter, ...facet]);
  // A pipeline that does not sort must get the documents in the order of the query, whatever filter it adds.
  const sorts = pipeline.find(({ kind }) => kind !== "match")?.kind === "sort";
  const hint = request.hint ?? (sorts ? undefined : hintFor(query));
  return { ...request, id: undefined, parameters: undefined, mergeSort: undefined, paths: undefined, pipeline, hint };
}

function hintFor({ plan }: Query): Doc | string {
  return plan.scans[0]?.index.definition.name ?? doc({ $natural: 1 });
}
