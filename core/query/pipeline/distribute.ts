// Rewrites that move a stage into the branches beside it, where each collection's indexes and engine can take it on.
import type { Doc } from "../../base/values.ts";
import { ORDERLESS } from "../accumulator/operators.ts";
import { describePipeline } from "./analysis.ts";
import { stageSpec } from "./definition.ts";
import { demandOf, type Pipeline, type Stage, type StageOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";
import { limitStages } from "./stages/sort.ts";

function isOrderlessGroup(stage: Stage | undefined): stage is StageOf<"group"> {
  return stage?.kind === "group" && stage.fields.every(({ call }) => ORDERLESS.has(call.operator));
}

/** Runs what follows a `$unionWith` on each of its sides, if it looks at one document at a time or starts a group. */
export function distributeOverUnions(pipeline: Pipeline): Pipeline {
  const stages = [...pipeline];
  for (let at = stages.length - 2; at >= 0; at--) {
    for (let unionAt = at; ; unionAt++) {
      const [union, next] = stages.slice(unionAt, unionAt + 2);
      if (union.kind !== "unionWith" || !next) break;
      const isGroup = isOrderlessGroup(next) && next.phase !== "merge";
      if (!isGroup && !definitionOf(next).distributes) break;
      const each: Stage = isGroup ? { ...next, phase: "partial" } : next;
      const merging: Stage[] = isGroup && next.phase === "whole" ? [{ ...next, phase: "merge" }] : [];
      stages.splice(unionAt, 2, each, withInnerPipeline(union, [...union.pipeline, each]), ...merging);
    }
  }
  for (let at = stages.length - 2; at >= 0; at--) takeTops(stages, at);
  return stages;
}

/** Takes the top of each side of a `$unionWith` that a sort with a limit follows. */
function takeTops(stages: Stage[], at: number): void {
  const [union, sort] = stages.slice(at, at + 2);
  // A sort that knows its limit has been through the optimizer already.
  if (union.kind !== "unionWith" || sort.kind !== "sort" || sort.limit !== undefined) return;
  const limit = limitStages(demandOf(stages.slice(at + 2)));
  if (limit.length === 0 || sort.order.some(({ meta }) => meta)) return;
  stages.splice(at, 1, sort, ...limit, withInnerPipeline(union, [...union.pipeline, sort, ...limit]));
}

function withInnerPipeline(union: StageOf<"unionWith">, pipeline: Pipeline): Stage {
  const shown: Doc = new Map(union.collection && [["coll", union.collection.collection]]);
  return { ...union, pipeline, spec: stageSpec("$unionWith", shown.set("pipeline", describePipeline(pipeline))) };
}

/** Moves a `$sort` into a `$facet` whose pipelines each take a page or a total, so that nothing sorts all documents. */
export function sortWithinFacets(pipeline: Pipeline): Pipeline {
  const result: Stage[] = [];
  for (const stage of pipeline) {
    const sort = result.at(-1);
    const takesPart = (facet: Pipeline): boolean => isTotal(facet[0]) || demandOf(facet) !== undefined;
    if (stage.kind === "facet" && sort?.kind === "sort" && [...stage.facets.values()].every(takesPart)) {
      const sorted = (facet: Pipeline): Pipeline =>
        isTotal(facet[0]) ? facet : [{ ...sort, limit: demandOf(facet) }, ...facet];
      result[result.length - 1] = withFacets(stage, sorted);
    } else {
      result.push(stage);
    }
  }
  return result;
}

/** Returns true for one group that ignores order. Under a collation, the order decides how any other key is spelled. */
export function isTotal(stage: Stage | undefined): boolean {
  return isOrderlessGroup(stage) && stage.key.kind === "constant";
}

export function withFacets(
  stage: StageOf<"facet">,
  change: (facet: Pipeline, name: string) => Pipeline,
): StageOf<"facet"> {
  const facets = new Map(Array.from(stage.facets, ([name, facet]) => [name, change(facet, name)]));
  const shown: Doc = new Map(Array.from(facets, ([name, facet]) => [name, describePipeline(facet)]));
  return { ...stage, facets, spec: stageSpec("$facet", shown) };
}
