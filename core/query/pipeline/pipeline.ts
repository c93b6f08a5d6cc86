// Aggregation pipelines: what the router, the shard and pipeline updates call.
import { fail } from "../../base/errors.ts";
import { type Doc, firstName, isDoc, isNumeric, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { optimize } from "./optimize.ts";
import {
  type Fields,
  leadingPage,
  mentions,
  neededFields,
  type Pipeline,
  type Stage,
  type StageContext,
  stageSpec,
} from "./stage.ts";
import { parseStage } from "./table.ts";

export { namespacesOf, outputNamespaceOf } from "./namespaces.ts";
export { runPipeline } from "./run.ts";
export { drain, sourceOf } from "./source.ts";
export { splitPipeline } from "./split.ts";
export type { Pipeline, SplitPipeline } from "./stage.ts";
export { mergeStageOf } from "./stages/group.ts";

const MAX_STAGES = 1000;
const MAX_NESTING = 20;
const FILLING_STAGES = new Set([
  "$set",
  "$addFields",
  "$facet",
  "$lookup",
  "$graphLookup",
  "$unwind",
  "$setWindowFields",
  "$fill",
]);
const PASSING_STAGES = new Set(["$match", "$sort", "$skip", "$limit", "$sample", "$unset"]);

/** The front of a pipeline that a find can do. It skips first, then limits. */
export interface LeadingQuery {
  readonly filter: Doc;
  readonly sort?: Doc;
  readonly skip?: number;
  readonly limit?: number;
  /** The top-level fields that `rest` reads; undefined when it may read any. */
  readonly fields: Fields;
  readonly rest: Pipeline;
}

/** Validates and optimizes. */
export function parsePipeline(specs: Doc[], context: QueryContext): Pipeline {
  return parse(specs, { ...context, parse });
}

function parse(specs: Doc[], context: StageContext): Pipeline {
  if (specs.length > MAX_STAGES) fail(7749501, `A pipeline may have at most ${MAX_STAGES} stages`);
  if ((context.within?.length ?? 0) > MAX_NESTING) fail(232, `Sub-pipelines may nest at most ${MAX_NESTING} deep`);
  const stages = specs.map((spec, at) => parseStage(spec, contextAt(specs, at, context)));
  // A view, or a driver's builder, may put an empty `$match` in front of a `$geoNear`.
  if (stages[1]?.name === "$geoNear" && stages[0].name === "$match" && !(stages[0].operand as Doc).size) stages.shift();
  for (const [at, stage] of stages.entries()) checkPosition(stage, at, stages.length);
  return pipelineOf(optimize(stages, context));
}

/** Vacant places cost time, so they are kept only where a later stage may fill them. */
function contextAt(specs: readonly Doc[], at: number, context: StageContext): StageContext {
  const nameOf = (spec: Doc): string => (isDoc(spec) && firstName(spec)) || "";
  const isFilledLater = specs
    .slice(at + 1)
    .some((spec) => FILLING_STAGES.has(nameOf(spec)) || mentions(spec, (word) => word === "$setField"));
  if (!isFilledLater || nameOf(specs[at]) === "$group")
    return context.vacancies ? { ...context, vacancies: undefined } : context;
  // MongoDB drops fields from a document that is still as it was stored without leaving a trace.
  const isAsStored = specs.slice(0, at).every((spec) => PASSING_STAGES.has(nameOf(spec)) || isPlainProject(spec));
  return { ...context, vacancies: isAsStored ? "computed" : "all" };
}

function isPlainProject(spec: Doc): boolean {
  const isPlain = (value: Value | undefined): boolean =>
    isDoc(value)
      ? [...value].every(([name, inner]) => name[0] !== "$" && isPlain(inner))
      : typeof value === "boolean" || isNumeric(value);
  return isPlain(spec.get("$project"));
}

function checkPosition({ name, position }: Stage, at: number, count: number): void {
  if (position === "first" && at > 0) {
    if (name === "$match") fail(17313, "$match with $text is only allowed as the first pipeline stage");
    if (name === "$geoNear") fail(40603, "$geoNear is only valid as the first stage in a pipeline");
    fail(40602, `${name} is only valid as the first stage in a pipeline`);
  }
  if (position === "last" && at < count - 1) fail(40601, `${name} can only be the final stage in the pipeline`);
}

function pipelineOf(stages: readonly Stage[]): Pipeline {
  return {
    specs: stages.map(({ name, operand }) => stageSpec(name, operand)),
    stages,
    needsInput: !stages[0]?.isSource,
    isLocal: !stages.some((stage) => stage.reachesOut),
  };
}

export function leadingQuery({ stages }: Pipeline): LeadingQuery {
  let at = 0;
  const take = (name: string): Doc | undefined =>
    stages[at]?.name === name ? (stages[at++].operand as Doc) : undefined;
  const filter = take("$match") ?? new Map();
  const sort = take("$sort");
  const { skip, limit, length } = leadingPage(stages.slice(at));
  const rest = stages.slice(at + length);
  return { filter, sort, skip: skip || undefined, limit, fields: neededFields(rest), rest: pipelineOf(rest) };
}

/** The stages of a pipeline update, as one function. */
export function compileDocumentStages(specs: Doc[], context: QueryContext): (document: Doc) => Doc {
  const changes = specs.map((spec, at) => {
    if (!isDoc(spec)) fail("TypeMismatch", "Each element of an update's pipeline must be an object");
    const { name, change } = parseStage(spec, contextAt(specs, at, { ...context, parse, defersErrors: true }));
    return change ?? fail("InvalidOptions", `${name} is not allowed to be used within an update`);
  });
  return (document) => changes.reduce((result, change) => change(result), document);
}
