// From a pipeline's tree to code that runs it, under one request's collation and variables.
import { assert } from "../../base/errors.ts";
import type { Doc } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { splitPath } from "../paths.ts";
import { isPlainProjection } from "../projection/parse.ts";
import { stageDependencies } from "./analysis.ts";
import type { Runner } from "./definition.ts";
import { PacedSource } from "./source.ts";
import { allStages, type Path, type Pipeline, type Stage } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";
import { compileReshaping } from "./stages/reshaping.ts";

const FILLING_STAGES = new Set<Stage["kind"]>(["facet", "lookup", "graphLookup", "unwind", "window"]);
const PASSING_STAGES = new Set<Stage["kind"]>(["match", "sort", "skip", "limit", "sample"]);

/** The runner reads nothing before its first `next`. With `fields`, it decodes only those of its input. */
export function compilePipeline(pipeline: Pipeline, context: QueryContext, fields?: ReadonlySet<string>): Runner {
  return compileStages(pipeline, contextsOf(pipeline, context), fields);
}

/** Compiles the stages that follow a `$group` which has run elsewhere. */
export function compileAfterGroup(pipeline: Pipeline, context: QueryContext): Runner {
  return compileStages(pipeline, contextsOf(pipeline, context, false));
}

function compileStages(pipeline: Pipeline, contexts: readonly QueryContext[], fields?: ReadonlySet<string>): Runner {
  const runners = pipeline.map((stage, at) => definitionOf(stage).compile(stage, contexts[at], compilePipeline));
  return (input, environment) =>
    runners.reduce(
      (source, run) => new PacedSource(run(source, environment), environment),
      new PacedSource(input, environment, fields),
    );
}

/** Returns the stages of a pipeline update as one function. */
export function compileUpdateStages(pipeline: Pipeline, context: QueryContext): (document: Doc) => Doc {
  const contexts = contextsOf(pipeline, { ...context, defersErrors: true });
  const changes = pipeline.map((stage, at) => {
    assert(stage.kind === "project" || stage.kind === "replaceRoot", "an update's stages change one document");
    return compileReshaping(stage, contexts[at]);
  });
  return (document) => changes.reduce((result, change) => change(result), document);
}

/** Returns each stage's context. Placeholders cost time, so they are kept only where a later stage may fill them. */
function contextsOf(pipeline: Pipeline, context: QueryContext, startsAsStored = true): QueryContext[] {
  const lastFilling = pipeline.findLastIndex((stage, at) => at > 0 && mayFill(stage));
  // MongoDB drops fields from a document that is still as it was stored without leaving a trace.
  let isAsStored = startsAsStored;
  return pipeline.map((stage, at) => {
    const placeholders = at >= lastFilling || stage.kind === "group" ? undefined : isAsStored ? "computed" : "all";
    isAsStored &&= PASSING_STAGES.has(stage.kind) || (stage.kind === "project" && isPlainProjection(stage.projection));
    if (!placeholders && !context.placeholders) return context;
    const isFilledLater = (name: string): boolean => pipeline.slice(at + 1).some((later) => mayFillName(later, name));
    return { ...context, placeholders, isFilledLater };
  });
}

function mayFill(stage: Stage): boolean {
  const adds = FILLING_STAGES.has(stage.kind) || (stage.kind === "project" && stage.projection.kind === "addFields");
  return adds || stageDependencies(allStages([stage])).operators.has("$setField");
}

function mayFillName(stage: Stage, name: string): boolean {
  if (!mayFill(stage)) return false;
  if (stageDependencies(allStages([stage])).operators.has("$setField")) return true;
  return pathsSetBy(stage)?.some((path) => path.includes(name)) ?? true;
}

/** Returns undefined if that could be any path. */
function pathsSetBy(stage: Stage): Path[] | undefined {
  switch (stage.kind) {
    case "project":
      return stage.projection.fields.map(({ path }) => splitPath(path));
    case "unwind":
      return [stage.path, stage.indexPath ?? []];
    case "lookup":
      return [stage.as, stage.unwind?.indexPath ?? []];
    case "graphLookup":
      return [stage.as];
    case "window":
      return stage.outputs.map(({ path }) => path);
    default:
      return undefined;
  }
}
