// Cuts a pipeline into the part that every shard runs and the part that runs once, on their merged output.

import { type Doc, doc } from "../../base/values.ts";
import { topLevelFields } from "../expression/analysis.ts";
import { inputPaths, needsInput } from "./analysis.ts";
import type { SplitPipeline } from "./definition.ts";
import { withFacets } from "./distribute.ts";
import { parsePipeline } from "./parse.ts";
import type { Pipeline, StageOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";
import { rankedGroup } from "./stages/group.ts";
import { projectStage } from "./stages/reshaping.ts";
import { limitStages } from "./stages/sort.ts";

/** The pipeline must be optimized. `isCollated` says that strings compare under a collation. */
export function splitPipeline(pipeline: Pipeline, isCollated: boolean): SplitPipeline {
  if (!needsInput(pipeline)) return { shardPart: [], mergePart: pipeline };
  for (const [at, given] of pipeline.entries()) {
    const ranked = given.kind === "sort" && !isCollated ? rankedGroup(given, pipeline[at + 1]) : undefined;
    const stage = ranked ?? given;
    const following = pipeline.slice(at + (ranked ? 2 : 1));
    if (stage.kind === "group" && stage.phase === "partial") continue;
    const { split, distributes } = definitionOf(stage);
    const halves = stage.kind === "facet" ? splitFacet(stage, isCollated) : split?.(stage, following);
    if (!halves && distributes) continue;
    const { shardPart, mergeSort, mergePart } = halves ?? { shardPart: [], mergePart: [stage] };
    const trimming =
      halves && (stage.kind === "group" || stage.kind === "facet") ? [] : trimmingStages(pipeline.slice(at));
    return {
      shardPart: [...pipeline.slice(0, at), ...shardPart, ...trimming],
      mergeSort,
      mergePart: [...mergePart, ...following],
    };
  }
  return { shardPart: pipeline, mergePart: [] };
}

/** Splits each pipeline of a `$facet`, provided that none would then send all of its input. */
function splitFacet(stage: StageOf<"facet">, isCollated: boolean): SplitPipeline | undefined {
  const splits = new Map(Array.from(stage.facets, ([name, facet]) => [name, splitPipeline(facet, isCollated)]));
  const reduces = ({ shardPart, mergeSort }: SplitPipeline): boolean =>
    shardPart.some(({ kind }) => kind === "group" || kind === "limit") && !mergeSort?.order.some(({ meta }) => meta);
  if (![...splits.values()].every(reduces) || [...splits.keys()].some((name) => name[0] === "$")) return undefined;
  const splitOf = (name: string): SplitPipeline => splits.get(name) as SplitPipeline;
  const merging = withFacets(stage, (_, name) => {
    const { mergeSort, mergePart } = splitOf(name);
    const own = parsePipeline([
      doc({ $match: new Map([[name, doc({ $exists: true })]]) }),
      doc({ $replaceWith: `$${name}` }),
    ]);
    return [...own, ...(mergeSort ? [mergeSort, ...limitStages(mergeSort.limit)] : []), ...mergePart];
  });
  const partial = withFacets(stage, (_, name) => splitOf(name).shardPart);
  return { shardPart: [{ ...partial, isPartial: true }], mergePart: [merging] };
}

/** Returns a `$project` of what the merging stages read, so that the shards decode and send no more. */
function trimmingStages(merging: Pipeline): Pipeline {
  const fields = topLevelFields(inputPaths(merging));
  if (!fields || Array.from(fields).some((field) => /^$|^\$|\./.test(field))) return [];
  const spec: Doc = new Map(Array.from(fields, (field) => [field, true]));
  if (!fields.has("_id")) spec.set("_id", fields.size === 0);
  return [projectStage(spec)];
}
