// Lowers a pipeline to a physical plan. Its front becomes a query, and as much as the engine can do stays on BSON bytes.
// The plan is data, and depends on neither the collection nor the constants that filters compare with.

import type { SortOperand } from "../../../bindings/engine/programs.ts";
import { topLevelFields } from "../../query/expression/analysis.ts";
import { ALWAYS } from "../../query/filter/logic.ts";
import { inputPaths, outermostPaths } from "../../query/pipeline/analysis.ts";
import { needsOf } from "../../query/pipeline/group-needs.ts";
import { leadingPage, operandOf, type Pipeline, type Stage, type StageOf } from "../../query/pipeline/stage.ts";
import { conditionOf } from "../../query/pipeline/stages/filtering.ts";
import { rankedGroup } from "../../query/pipeline/stages/group.ts";
import { COUNTING } from "../../query/plan/needs.ts";
import { isPlainProjection } from "../../query/projection/parse.ts";
import type { LogicalQuery } from "../../query/query.ts";
import { countedSets, settingStage, sizeOf } from "./counted-sets.ts";
import { onlyCounts, type PushedGroup, pushCollatedGroup, pushGroup } from "./group-pushdown.ts";
import { type PushedStages, pushSort, pushStages, type RowPlan } from "./pushdown.ts";
import { MAX_ENGINE_TOP, MAX_SAMPLE_KEYS } from "./scan-program.ts";

export interface PipelinePlan {
  /** The front of the pipeline, which a find can do. */
  readonly query: LogicalQuery;
  /** The stages after the query. */
  readonly stages: Pipeline;
  /** The stages read these paths and top-level fields. Undefined stands for the whole document. */
  readonly paths: readonly string[] | undefined;
  readonly fields: ReadonlySet<string> | undefined;
  /** The engine does this in place of returning trimmed documents, provided that one scan gives the query's order. */
  readonly pushdown?: Pushdown;
  /** The plan to take where no index gives the order: one whose group ranks its documents itself. */
  readonly unsorted?: PipelinePlan;
}

export type Pushdown = Readonly<
  /** Emits the one group of a `$group` that only counts, unless nothing matches. */
  | { kind: "count"; stage: StageOf<"group">; later: Pipeline }
  /** Emits what the `$group` would, or at least the groups that `later` needs. */
  | ({ kind: "groups"; rows: RowPlan; group: PushedGroup; later: Pipeline } & GroupHelpers)
  /** Emits the documents that have one of the top rows, on which all the stages then run. */
  | TopPushdown
>;

interface TopPushdown {
  readonly kind: "top";
  readonly rows: RowPlan;
  readonly sort: readonly SortOperand[];
  readonly limit: number;
}

interface GroupHelpers {
  /** Gives each of the engine's groups its real `_id`. */
  readonly naming: Pipeline;
  /** Makes partial groups of the documents of which the engine is unsure. */
  readonly fallback: Pipeline;
  /** The paths of those documents that it and the filter read. */
  readonly doubtfulPaths: readonly string[] | undefined;
  /** Finishes partial groups. It is empty on a shard that leaves this to the router. */
  readonly merging: Pipeline;
  /** Picks among the groups that the engine has finished. */
  readonly ranking?: TopPushdown;
}

export type PushdownOf<Kind extends Pushdown["kind"]> = Extract<Pushdown, { kind: Kind }>;

/** The pipeline must be optimized. `isCollated` says that strings compare under a collation. */
export function planPipeline(
  pipeline: Pipeline,
  options: Pick<LogicalQuery, "id" | "hint" | "collation">,
  isCollated: boolean,
): PipelinePlan {
  const match = pipeline[0]?.kind === "match" ? pipeline[0] : undefined;
  const next = pipeline.at(match ? 1 : 0);
  if (next?.kind === "sample" && next.size <= MAX_SAMPLE_KEYS && !match?.search) {
    return planSample(planPipeline(match ? [match] : [], options, isCollated), next, pipeline.slice(match ? 2 : 1));
  }
  const sort = next?.kind === "sort" && (!match?.search || isSearchOrder(match, next)) ? next : undefined;
  const following = pipeline.slice(Number(match !== undefined) + Number(sort !== undefined));
  const { skip, limit, length } = leadingPage(following);
  const rest = following.slice(length);
  const project = rest.length === 1 && isFindProjection(rest[0]) ? rest[0] : undefined;
  const stages = project ? [] : rest;
  const paths = inputPaths(stages);
  const engineCompares = !isCollated && !match?.search;
  const ranked = sort && length === 0 && engineCompares ? rankedGroup(sort, stages[0]) : undefined;
  return {
    query: {
      id: options.id,
      filter: match ? conditionOf(match) : ALWAYS,
      sort: sort?.order,
      projection: project?.projection,
      hint: options.hint,
      collation: options.collation,
      skip: skip || undefined,
      limit,
      needs: needsOf(stages, { isPaged: length > 0, isSorted: sort !== undefined }),
      text: { filter: operandOf(match) ?? new Map(), sort: operandOf(sort), projection: operandOf(project) },
    },
    stages,
    paths: outermostPaths(paths),
    fields: topLevelFields(paths),
    pushdown: length === 0 && stages.length > 0 ? pushDown(stages, isCollated, sort !== undefined, match) : undefined,
    unsorted:
      ranked &&
      planPipeline([...(match ? [match] : []), ranked, ...stages.slice(1)], { ...options, id: undefined }, isCollated),
  };
}

/** The query needs nothing of the matches that it does not choose. */
function planSample({ query }: PipelinePlan, { size }: StageOf<"sample">, stages: Pipeline): PipelinePlan {
  const paths = inputPaths(stages);
  return {
    query: { ...query, sample: size, needs: COUNTING },
    stages,
    paths: outermostPaths(paths),
    fields: topLevelFields(paths),
  };
}

/** Returns true if a search finds its documents in this order. */
function isSearchOrder({ search }: StageOf<"match">, { order }: StageOf<"sort">): boolean {
  return search === "text" && order.length === 1 && order[0].meta === "textScore";
}

/** A lone `$project` that only keeps or drops is a find's projection, which an index may cover. */
function isFindProjection(stage: Stage): stage is StageOf<"project"> {
  return stage.kind === "project" && stage.name === "$project" && isPlainProjection(stage.projection);
}

function pushDown(
  stages: Pipeline,
  isCollated: boolean,
  isSorted: boolean,
  match?: StageOf<"match">,
): Pushdown | undefined {
  const engineCompares = !isCollated && !match?.search;
  const front = pushStages(stages);
  const { rows, length } = front;
  const stage = stages.at(length);
  if (stage?.kind !== "group") return engineCompares && !isSorted ? pushTop(stages, front) : undefined;
  // An index, or the tree's own count, may count documents without reading them.
  if (onlyCounts(stage) && rows.unwinds.length === 0 && rows.computed.length === 0) {
    return { kind: "count", stage, later: stages.slice(length + 1) };
  }
  return match?.search ? undefined : pushGroups(stages, stage, front, isCollated, match);
}

function pushTop(stages: Pipeline, front: PushedStages): TopPushdown | undefined {
  const stage = stages.at(front.length);
  if (stage?.kind !== "sort") return undefined;
  const { order, limit = Infinity } = stage;
  const sort = limit <= MAX_ENGINE_TOP ? pushSort(order, front) : undefined;
  return sort && { kind: "top", rows: front.rows, sort, limit };
}

/** Groups are not stored documents: a sort by `_id` does not look into one that is an array. */
function pushRanking(later: Pipeline): TopPushdown | undefined {
  return pushTop(later, { ...pushStages(later), isReshaped: true });
}

function pushGroups(
  stages: Pipeline,
  stage: StageOf<"group">,
  front: PushedStages,
  isCollated: boolean,
  match?: Stage,
): Pushdown | undefined {
  const isWhole = stage.phase !== "partial";
  const { names, later } = countedSets(stage, stages.slice(front.length + 1));
  const group = isCollated ? pushCollatedGroup(stage, front) : pushGroup(stage, front, names);
  if (!group) return undefined;
  const { id } = group;
  const fallback: Pipeline = [...stages.slice(0, front.length), { ...stage, phase: "partial" }];
  const counting = names.size > 0 ? [settingStage(names, sizeOf)] : [];
  return {
    kind: "groups",
    rows: front.rows,
    group,
    later,
    naming: id ? [settingStage(["_id"], () => id)] : [],
    fallback,
    doubtfulPaths: outermostPaths(inputPaths(match ? [match, ...fallback] : fallback)),
    merging: isWhole ? [{ ...stage, phase: "merge" }, ...counting] : [],
    ranking: isWhole && !id && !group.needsMerge && later.length > 0 ? pushRanking(later) : undefined,
  };
}
