// Cuts a pipeline into the part that every shard runs and the part that runs once, on their merged output.

import type { Doc } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { rankedGroup } from "./ranked-group.ts";
import { neededFields, type Pipeline, type SplitPipeline, type Stage, stageSpec, unionOf } from "./stage.ts";
import { mergeStageOf } from "./stages/group.ts";

export function splitPipeline({ stages, specs, needsInput }: Pipeline, context: QueryContext): SplitPipeline {
  if (!needsInput) return { shardPart: [], mergePart: specs };
  const at = stages.findIndex((stage) => !stage.distributes);
  if (at < 0) return { shardPart: specs, mergePart: [] };
  const ranked = rankedGroup(specs[at].get("$sort") as Doc | undefined, specs[at + 1], context);
  if (ranked) {
    const shardPart = [...specs.slice(0, at), stageSpec("$_partialGroup", ranked)];
    return { shardPart, mergePart: [mergeStageOf(ranked), ...specs.slice(at + 2)] };
  }
  const halves = stages[at].split?.(stages.slice(at + 1)) ?? { shardPart: [], mergePart: [specs[at]] };
  const shardPart = [...specs.slice(0, at), ...halves.shardPart];
  const mergePart = [...halves.mergePart, ...specs.slice(at + 1)];
  const { mergeSort } = halves;
  if (halves.shardPart.some((spec) => spec.has("$_partialGroup"))) return { shardPart, mergePart };
  shardPart.push(...trimmingStages(stages.slice(at)));
  return { shardPart, mergeSort, mergePart };
}

/** A `$project` of what the merging stages read, so that the shards decode and send no more. */
function trimmingStages(merging: readonly Stage[]): Doc[] {
  const fields = unionOf(neededFields(merging));
  if (!fields || Array.from(fields).some((field) => /^$|^\$|\./.test(field))) return [];
  const projection: Doc = new Map(Array.from(fields, (field) => [field, true]));
  if (!fields.has("_id")) projection.set("_id", fields.size === 0);
  return [stageSpec("$project", projection)];
}
