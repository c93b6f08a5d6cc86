// Rewrites that keep a pipeline's answer. Each is a function from tree to tree, and running them again does no harm.

import { conditionDependencies } from "../filter/analysis.ts";
import { firstPart } from "../paths.ts";
import { stageDependencies } from "./analysis.ts";
import { distributeOverUnions, sortWithinFacets } from "./distribute.ts";
import { decorrelate, planForeignReads } from "./join/rewrite.ts";
import { limitPushes } from "./limit-pushes.ts";
import { type Clause, demandOf, type Pipeline, type Stage, type StageOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";
import { matchOf } from "./stages/filtering.ts";
import { sortBeforeWindows } from "./window/rewrite.ts";

const REWRITES: readonly ((pipeline: Pipeline) => Pipeline)[] = [
  distributeOverUnions,
  optimizeSubPipelines,
  moveForward,
  sortWithinFacets,
  sortBeforeWindows,
  limitSorts,
  limitPushes,
  absorbUnwinds,
  planForeignReads,
];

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

/** Moves filters, skips and limits toward the front, where an index can serve them, and joins adjacent filters. */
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
  if (stage.kind === "skip" || stage.kind === "limit") return definitionOf(before).isOneToOne?.(before) === true;
  return stage.kind === "sort" && before.kind === "lookup" && passingTest(before)(stageDependencies([stage]).paths);
}

/** Returns the test for whether a reader of some paths sees the same before the stage as after it. */
function passingTest(stage: Stage): (paths: ReadonlySet<string>) => boolean {
  const keeps = definitionOf(stage).keeps?.(stage);
  // A sort changes no document, so every reader may pass it.
  return (paths) => stage.kind === "sort" || (!!keeps && !paths.has("") && [...paths].map(firstPart).every(keeps));
}

/** Adds a `$match`, with those of its clauses that the stage before it does not affect in front of that stage. */
function appendMatch(stages: Stage[], given: StageOf<"match">): void {
  if (given.clauses.length === 0) return;
  const last = stages.at(-1);
  const match = last?.kind === "match" ? matchOf([...last.clauses, ...given.clauses]) : given;
  if (match !== given) stages.pop();
  const before = stages.at(-1);
  const early = new Set(before && clausesThatPass(match, before));
  if (early.size > 0) {
    const passed = stages.splice(-1);
    appendMatch(stages, matchOf([...early]));
    stages.push(...passed);
  }
  const late = match.clauses.filter((clause) => !early.has(clause));
  if (late.length > 0) stages.push(early.size > 0 ? matchOf(late) : match);
}

function clausesThatPass({ clauses }: StageOf<"match">, stage: Stage): Clause[] {
  const passes = passingTest(stage);
  return clauses.filter(({ condition }) => {
    const { paths, metadata, isVolatile } = conditionDependencies(condition);
    return !isVolatile && metadata.size === 0 && passes(paths);
  });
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
