// Stages that bring in documents from elsewhere.

import { fail } from "../../../base/errors.ts";
import { type Doc, isDoc, typeName, type Value } from "../../../base/values.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { parseExpression } from "../../expression/parse.ts";
import type { RowSource, Rows } from "../../rows/rows.ts";
import type { PipelineParser, StageDefinition, StageParser } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { openForeign } from "../join/foreign.ts";
import { Options, parseCollectionName, requireDoc, requireStages } from "../options.ts";
import { type Batches, batchesOf, generate } from "../source.ts";
import type { StageNode, StageOf } from "../stage.ts";
import { forEachBatch, type StageSteps, StepSource, waitFor } from "../steps.ts";

const SERVER_STATE_STAGES = [
  "$collStats",
  "$currentOp",
  "$indexStats",
  "$listLocalSessions",
  "$listSessions",
  "$planCacheStats",
  "$shardedDataDistribution",
  "$listClusterCatalog",
];

export const SPLIT_EVENTS = "$changeStreamSplitLargeEvent";

export const DOCUMENTS: StageDefinition<StageOf<"documents">> = {
  parsers: { $documents: (operand) => ({ kind: "documents", list: parseExpression(operand) }) },
  position: "first",
  reachesOut: true,
  reads: ({ list }, into) => dependenciesOf(list, into),
  compile(stage, context) {
    const evaluate = compileExpression(stage.list, context);
    async function* read(): Batches {
      const list = evaluate(new Map());
      if (!Array.isArray(list)) fail(5858203, `$documents takes an array, but found ${typeName(list)}`);
      const other = list.find((item) => !isDoc(item));
      if (other !== undefined) fail(40228, `$documents takes an array of objects, but found ${typeName(other)} in it`);
      yield list as Doc[];
    }
    return (input) => generate(read(), input);
  },
};

function serverStateParser(name: string): [string, StageParser] {
  return [name, (operand) => ({ kind: "serverState", options: requireDoc(operand, `The ${name} specification`) })];
}

async function* readServerState({ name, options }: StageOf<"serverState">, environment: PipelineEnvironment): Batches {
  yield* batchesOf(environment.serverState(name, options));
}

/** The environment checks the options. */
export const SERVER_STATE: StageDefinition<StageOf<"serverState">> = {
  parsers: Object.fromEntries(SERVER_STATE_STAGES.map(serverStateParser)),
  position: "first",
  reachesOut: true,
  compile: (stage) => (input, environment) => generate(readServerState(stage, environment), input),
};

export const CHANGE_STREAM: StageDefinition<StageOf<"changeStream">> = {
  parsers: {
    $changeStream: (operand) => ({ kind: "changeStream", options: requireDoc(operand, "$changeStream", 6188500) }),
    [SPLIT_EVENTS]: (options) =>
      isDoc(options) && options.size === 0
        ? { kind: "changeStream", options }
        : fail(7182800, `${SPLIT_EVENTS} spec should be an empty object`),
  },
  compile: ({ name }) =>
    name === SPLIT_EVENTS
      ? fail(20, `${SPLIT_EVENTS} can only follow $changeStream`)
      : fail(40602, "$changeStream is only valid as the first stage of an aggregate command"),
};

function parseUnionWith(operand: Value, parseInner: PipelineParser): StageNode {
  const spec = typeof operand === "string" ? new Map([["coll", operand]]) : operand;
  const options = new Options("$unionWith", requireDoc(spec, "The $unionWith specification"), ["coll", "pipeline"]);
  const pipeline = parseInner(requireStages(options.array("pipeline", "TypeMismatch") ?? [], "$unionWith's pipeline"));
  const name = options.string("coll");
  if (pipeline[0]?.kind === "documents") return { kind: "unionWith", pipeline };
  if (name === undefined) fail(9, "$unionWith without 'coll' needs a pipeline that starts with $documents");
  return { kind: "unionWith", collection: parseCollectionName(name, "$unionWith"), pipeline };
}

function* passOn(rows: Rows): StageSteps {
  yield rows;
}

export const UNION_WITH: StageDefinition<StageOf<"unionWith">> = {
  parsers: { $unionWith: parseUnionWith },
  reachesOut: true,
  compile({ collection, pipeline, paths }, context, compileInner) {
    compileInner(pipeline, context);
    const foreign = { collection, paths, context, compileInner };
    function* union(input: RowSource, environment: PipelineEnvironment): StageSteps {
      yield* forEachBatch(input, passOn);
      yield* forEachBatch(yield* waitFor(openForeign(foreign, pipeline, environment)), passOn);
    }
    return (input, environment) => new StepSource(union(input, environment), input);
  },
};
