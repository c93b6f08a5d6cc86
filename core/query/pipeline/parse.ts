// From a pipeline's text to its stages. This is the only place that reads the text.
import { fail } from "../../base/errors.ts";
import { type Doc, isDoc } from "../../base/values.ts";
import type { Pipeline, Stage } from "./stage.ts";
import { definitionOf, stageParsers } from "./stage-table.ts";

const MAX_STAGES = 1000;
const MAX_NESTING = 20;
/** The stages that have sub-pipelines, each with its code for a stage that is not allowed there. */
const NESTING_CODES = new Map([
  ["$lookup", 51047],
  ["$unionWith", 31441],
  ["$facet", 40600],
]);
const NEVER_NESTED = ["$out", "$merge", "$changeStream"];
const UPDATE_STAGES = ["$addFields", "$set", "$project", "$unset", "$replaceRoot", "$replaceWith"];

/** The positions of the outermost stages are left to `checkPositions`, because a view may put others before them. */
export function parsePipeline(specs: readonly Doc[], depth = 0): Stage[] {
  checkLength(specs.length);
  if (depth > MAX_NESTING) fail(232, `Sub-pipelines may nest at most ${MAX_NESTING} deep`);
  const stages: Stage[] = [];
  for (const spec of specs) {
    if (!isDoc(spec)) fail("TypeMismatch", "Each element of the 'pipeline' array must be an object");
    if (spec.size !== 1) fail(40323, "A pipeline stage specification object must contain exactly one field");
    const [[name, operand]] = spec;
    const parse = stageParsers().get(name) ?? fail(40324, `Unrecognized pipeline stage name: '${name}'`);
    const parsed = parse(operand, (inner) => parseInside(name, inner, depth));
    if (Array.isArray(parsed)) for (const part of parsed) stages.push({ ...part, name });
    else stages.push(Object.assign(parsed, { name, spec }));
  }
  return stages;
}

function parseInside(owner: string, specs: readonly Doc[], depth: number): Stage[] {
  const code = NESTING_CODES.get(owner);
  if (code === undefined) return parsePipeline(specs, depth);
  const refuse = (name: string): never => fail(code, `${name} is not allowed within ${owner}`);
  for (const name of owner === "$facet" ? [...NEVER_NESTED, "$geoNear"] : NEVER_NESTED) {
    if (specs.some((spec) => spec.has(name))) refuse(name);
  }
  const stages = parsePipeline(specs, depth + 1);
  checkPositions(stages);
  for (const stage of owner === "$facet" ? stages : []) {
    if (stage.kind === "facet" || definitionOf(stage).position) refuse(stage.name);
  }
  return stages;
}

/** Parses the stages of a pipeline update, each of which changes one document. */
export function parseUpdateStages(specs: readonly Doc[]): Pipeline {
  const stages = parsePipeline(specs);
  const other = stages.find(({ name }) => !UPDATE_STAGES.includes(name));
  return other ? fail("InvalidOptions", `${other.name} is not allowed to be used within an update`) : stages;
}

function checkLength(length: number): void {
  if (length > MAX_STAGES) fail(7749501, `A pipeline may have at most ${MAX_STAGES} stages`);
}

/** Refuses a stage that must be the first or the last and is not. */
export function checkPositions(pipeline: Pipeline): void {
  checkLength(pipeline.length);
  // A view, or a driver's builder, may put an empty `$match` in front of a `$geoNear`.
  const nearAt = pipeline[0]?.kind === "match" && pipeline[0].clauses.length === 0 ? 1 : 0;
  for (const [at, stage] of pipeline.entries()) {
    const { position } = definitionOf(stage);
    const search = stage.kind === "match" && stage.search;
    if (search === "text" && at > 0) fail(17313, "$match with $text is only allowed as the first pipeline stage");
    if (search === "near" && at > nearAt) fail(40603, "$geoNear is only valid as the first stage in a pipeline");
    if (position === "first" && at > 0) fail(40602, `${stage.name} is only valid as the first stage in a pipeline`);
    if (position === "last" && at < pipeline.length - 1) {
      fail(40601, `${stage.name} can only be the final stage in the pipeline`);
    }
  }
}
