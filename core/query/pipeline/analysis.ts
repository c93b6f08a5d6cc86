// What can be told from a pipeline's tree: what it reads, what it writes and where it can run.

import type { Doc } from "../../base/values.ts";
import { type Dependencies, noDependencies } from "../expression/analysis.ts";
import { checkMetadataUse } from "../filter/analysis.ts";
import { firstPart } from "../paths.ts";
import type { CollectionName } from "./options.ts";
import { allStages, type Pipeline, type Stage, subPipelinesOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";

/** Below this depth, objects are kept whole. */
const MAX_PARTS = 16;

/** Returns what the stages read, apart from their sub-pipelines. */
export function stageDependencies(stages: Pipeline): Dependencies {
  const dependencies = noDependencies();
  for (const stage of stages) definitionOf(stage).reads?.(stage, dependencies);
  return dependencies;
}

/** Returns the paths of the input on which these paths of the output depend. The empty path is the whole document. */
export function inputPaths(pipeline: Pipeline, outputPaths: ReadonlySet<string> = new Set([""])): ReadonlySet<string> {
  return pipeline.reduceRight(pathsBefore, outputPaths);
}

function pathsBefore(after: ReadonlySet<string>, stage: Stage): ReadonlySet<string> {
  if (stage.kind === "facet") return new Set(subPipelinesOf(stage).flatMap((facet) => [...inputPaths(facet)]));
  if (stage.kind === "group" && stage.phase === "merge") return new Set([""]);
  const { paths } = stageDependencies([stage]);
  const replaced = definitionOf(stage).replaces?.(stage);
  if (replaced === "all") return paths;
  const gone = new Set(replaced);
  for (const path of after) if (!gone.has(firstPart(path))) paths.add(path);
  return paths;
}

/** Returns the paths to trim a document to, none of them inside another, or undefined if it is needed whole. */
export function outermostPaths(given: ReadonlySet<string>): string[] | undefined {
  if (given.has("")) return undefined;
  const paths = new Set(Array.from(given, (path) => path.split(".", MAX_PARTS).join(".")));
  const isInside = (path: string): boolean =>
    Array.from(path.matchAll(/\./g)).some(({ index }) => paths.has(path.slice(0, index)));
  return [...paths].filter((path) => !path.includes(".") || !isInside(path));
}

/** Returns false if the first stage makes its own documents, as `$documents` and `$collStats` do. */
export function needsInput([first]: Pipeline): boolean {
  return !first || definitionOf(first).position !== "first";
}

/** Returns true if the pipeline needs nothing but its input, so that one shard can run the whole of it. */
export function isLocal(pipeline: Pipeline): boolean {
  return pipeline.every((stage) => !definitionOf(stage).reachesOut && subPipelinesOf(stage).every(isLocal));
}

/** Returns every collection or view that the stages name, at any depth. */
export function collectionsNamedBy(pipeline: Pipeline): CollectionName[] {
  return allStages(pipeline).flatMap((stage) => ("collection" in stage && stage.collection) || []);
}

/** Returns true if the pipeline ends with `$out` or `$merge`. */
export function writesOutput(pipeline: Pipeline): boolean {
  const last = pipeline.at(-1);
  return last !== undefined && definitionOf(last).position === "last";
}

/** Refuses a `$meta` that no stage provides. The sub-pipeline of a join has metadata of its own. */
export function checkPipelineMetadata(pipeline: Pipeline): void {
  const facets = pipeline.flatMap((stage) => (stage.kind === "facet" ? subPipelinesOf(stage).flat() : []));
  checkMetadataUse(stageDependencies([...pipeline, ...facets]));
}

/** Returns the stages as `explain` shows them. */
export function describePipeline(pipeline: Pipeline): Doc[] {
  return pipeline.flatMap((stage) => definitionOf(stage).describe?.(stage) ?? stage.spec);
}
