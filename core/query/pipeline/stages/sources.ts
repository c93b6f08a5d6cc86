// Stages that bring in documents from elsewhere.

import { fail } from "../../../base/errors.ts";
import { type Doc, isDoc, typeName, type Value } from "../../../base/values.ts";
import { compileExpression } from "../../expression/expression.ts";
import type { RowSource } from "../../rows/rows.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { namespaceOf, parseCollectionName } from "../namespaces.ts";
import { Options, requireDoc, requireStages } from "../options.ts";
import { runPipeline } from "../run.ts";
import { type Batches, batchesOf, generate } from "../source.ts";
import { NO_FIELDS, type Pipeline, type StageBody, type StageContext, type StageParser } from "../stage.ts";

const NOT_ALLOWED_CODES = { $lookup: 51047, $unionWith: 31441, $facet: 40600 };

export function parseSubPipeline(specs: Doc[], owner: keyof typeof NOT_ALLOWED_CODES, context: StageContext): Pipeline {
  const refuse = (name: string): never => fail(NOT_ALLOWED_CODES[owner], `${name} is not allowed within ${owner}`);
  for (const name of ["$out", "$merge", "$changeStream"]) {
    if (specs.some((spec) => spec.has(name))) refuse(name);
  }
  if (owner === "$facet" && specs.some((spec) => spec.has("$geoNear"))) refuse("$geoNear");
  const pipeline = context.parse(specs, { ...context, within: [...(context.within ?? []), owner] });
  for (const { name, position } of owner === "$facet" ? pipeline.stages : []) {
    if (name === "$facet" || (position === "first" && name !== "$match")) refuse(name);
  }
  return pipeline;
}

function sourceStage(read: (environment: PipelineEnvironment) => Batches): StageBody {
  return {
    run: (input, environment) => generate(read(environment), input),
    needs: () => NO_FIELDS,
    position: "first",
    isSource: true,
    reachesOut: true,
  };
}

export function parseDocuments(operand: Value, context: StageContext): StageBody {
  const { evaluate } = compileExpression(operand, context);
  return sourceStage(async function* () {
    const list = evaluate(new Map());
    if (!Array.isArray(list)) fail(5858203, `$documents takes an array, but found ${typeName(list)}`);
    const other = list.find((item) => !isDoc(item));
    if (other !== undefined) fail(40228, `$documents takes an array of objects, but found ${typeName(other)} in it`);
    yield list as Doc[];
  });
}

/** A stage whose documents come from the environment, which also checks its options. */
export function serverStateStage(name: string): StageParser {
  return (operand) => {
    const options = requireDoc(operand, `The ${name} specification`);
    return sourceStage(async function* (environment) {
      yield* batchesOf(environment.serverState(name, options));
    });
  };
}

export function parseUnionWith(operand: Value, context: StageContext): StageBody {
  const spec = typeof operand === "string" ? new Map([["coll", operand]]) : operand;
  const options = new Options("$unionWith", requireDoc(spec, "The $unionWith specification"), ["coll", "pipeline"]);
  const specs = requireStages(options.array("pipeline", "TypeMismatch") ?? [], "$unionWith's pipeline");
  const pipeline = parseSubPipeline(specs, "$unionWith", context);
  const collection = options.string("coll");
  const makesDocuments = pipeline.stages[0]?.name === "$documents";
  if (collection === undefined && !makesDocuments) {
    fail("FailedToParse", "$unionWith without 'coll' needs a pipeline that starts with $documents");
  }
  const from = collection === undefined || makesDocuments ? undefined : parseCollectionName(collection, "$unionWith");

  async function* union(input: RowSource, environment: PipelineEnvironment): Batches {
    yield* batchesOf(input);
    yield* batchesOf(
      from
        ? environment.aggregate(namespaceOf(from, environment.db), specs, context.variables)
        : runPipeline(pipeline, undefined, environment),
    );
  }

  return {
    run: (input, environment) => generate(union(input, environment), input),
    needs: (after) => after,
    reachesOut: true,
  };
}
