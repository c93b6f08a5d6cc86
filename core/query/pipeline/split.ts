// Cuts a pipeline into the part that every shard runs and the part that runs once, on their merged output.

import type { Doc } from "../../base/values.ts";
import { topLevelFields } from "../expression/analysis.ts";
import { inputPaths, needsInput } from "./analysis.ts";
import type { SplitPipeline } from "./definition.ts";
import type { Pipeline } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";
import { rankedGroup } from "./stages/group.ts";
import { projectStage } from "./stages/reshaping.ts";

/** The pipeline must be optimized. `isCollated` says that strings compare under a collation. */
export function splitPipeline(pipeline: Pipeline, isCollated: boolean): SplitPipeline {
  if (!needsInput(pipeline)) return { shardPart: [], mergePart: pipeline };
  for (const [at, given] of pipeline.entries()) {
    const ranked = given.kind === "sort" && !isCollated ? rankedGroup(given, pipeline[at + 1]) : undefined;
    const stage = ranked ?? given;
    const following = pipeline.slice(at + (ranked ? 2 : 1));
    const { split, distributes } = definitionOf(stage);
    const halves = split?.(stage, following);
    if (!halves && distributes) continue;
    const { shardPart, mergeSort, mergePart } = halves ?? { shardPart: [], mergePart: [stage] };
    const trimming = stage.kind === "group" ? [] : trimmingStages(pipeline.slice(at));
    return {
      shardPart: [...pipeline.slice(0, at), ...shardPart, ...trimming],
      mergeSort,
      mergePart: [...mergePart, ...following],
    };
  }
  return { shardPart: pipeline, mergePart: [] };
}

/** Returns a `$project` of what the merging stages read, so that the shards decode and send no more. */
function trimmingStages(merging: Pipeline): Pipeline {
  const fields = topLevelFields(inputPaths(merging));
  if (!fields || Array.from(fields).some((field) => /^$|^\$|\./.test(field))) return [];
  const spec: Doc = new Map(Array.from(fields, (field) => [field, true]));
  if (!fields.has("_id")) spec.set("_id", fields.size === 0);
  return [projectStage(spec)];
}
