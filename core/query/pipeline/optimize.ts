// Rewrites that keep a pipeline's answer. Each is a function from tree to tree, and running them again does no harm.

import { stageDependencies } from "./analysis.ts";
import { distributeOverUnions, isTotal, sortWithinFacets } from "./distribute.ts";
import { appendMatch, originAt } from "./early-filters.ts";
import { separateSorts } from "./input-order.ts";
import { decorrelate, planForeignReads } from "./join/rewrite.ts";
import { limitPushes } from "./limit-pushes.ts";
import { demandOf, type Pipeline, type Stage, type StageOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";
import { matchOf } from "./stages/filtering.ts";

const REWRITES: readonly ((pipeline: Pipeline) => Pipeline)[] = [
  distributeOverUnions,
  optimizeSubPipelines,
  moveForward,
  dropIdleSorts,
  sortWithinFacets,
  separateSorts,
  limitSorts,
  limitPushes,
  absorbUnwinds,
  planForeignReads,
];

/** These stages pick documents without looking at them. */
const PICKING = new Set<Stage["kind"]>(["skip", "limit", "sample"]);

export function optimize(pipeline: Pipeline): Pipeline {
  return REWRITES.reduce((stages, rewrite) => rewrite(stages), pipeline);
}

function optimizeSubPipelines(pipeline: Pipeline): Pipeline {
  return pipeline.map((stage): Stage => {
    if (stage.kind === "lookup") return decorrelate(stage, optimize);
    if (stage.kind === "unionWith") return { ...stage, pipeline: optimize(stage.pipeline) };
    if (stage.kind !== "facet") return stage;
    return { ...stage, facets: new Map(Array.from(stage.facets, ([name, facet]) => [name, optimize(facet)])) };
  });
}

/** Moves filters, pages and samples toward the front, where an index can serve them, and joins adjacent filters. */
function moveForward(pipeline: Pipeline): Pipeline {
  const result: Stage[] = [];
  // A run of filters is joined in one go, because each join copies all of their clauses.
  const run: StageOf<"match">[] = [];
  for (const [at, stage] of pipeline.entries()) {
    if (stage.kind === "match") run.push(stage);
    else append(result, stage);
    if (run.length === 0 || pipeline[at + 1]?.kind === "match") continue;
    appendMatch(result, run.length > 1 ? matchOf(run.flatMap(({ clauses }) => clauses)) : run[0]);
    run.length = 0;
  }
  return result;
}

/** Adds a stage to an optimized pipeline, as early as it can go. */
function append(stages: Stage[], stage: Stage): void {
  if (stage.kind === "skip" && stage.amount === 0) return;
  let at = stages.length;
  while (at > 0 && mayPrecede(stage, stages[at - 1])) at--;
  stages.splice(at, 0, stage);
}

function mayPrecede(stage: Stage, before: Stage): boolean {
  if (PICKING.has(stage.kind)) return definitionOf(before).isOneToOne?.(before) === true;
  if (stage.kind !== "sort" || before.kind !== "lookup") return false;
  return [...stageDependencies([stage]).paths].every((path) => originAt(before, path)?.isExact);
}

/** Leaves out a sort whose order the next stage replaces or ignores. */
function dropIdleSorts(pipeline: Pipeline): Pipeline {
  // The sort that a window asks for keeps the order of an earlier one among its ties.
  const isIdle = (next: Stage | undefined): boolean => next?.name === "$sort" || isTotal(next);
  return pipeline.filter((stage, at) => stage.kind !== "sort" || !isIdle(pipeline[at + 1]));
}

/** Tells each sort how much of its output is read, so that it keeps only the top of its input. */
function limitSorts(pipeline: Pipeline): Pipeline {
  return pipeline.map((stage, at) =>
    stage.kind === "sort" ? { ...stage, limit: demandOf(pipeline.slice(at + 1)) } : stage,
  );
}

/** Makes one stage of a `$lookup` and an `$unwind` of its result, which then never builds the array. */
function absorbUnwinds(pipeline: Pipeline): Pipeline {
  const result: Stage[] = [];
  for (const stage of pipeline) {
    const last = result.at(-1);
    const joins = stage.kind === "unwind" && last?.kind === "lookup" && !last.unwind;
    if (joins && stage.path.join(".") === last.as.join(".")) result[result.length - 1] = { ...last, unwind: stage };
    else result.push(stage);
  }
  return result;
}
