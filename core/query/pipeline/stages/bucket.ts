// `$bucket` and `$bucketAuto`.
import { fail } from "../../../base/errors.ts";
import { type Doc, doc, type Value } from "../../../base/values.ts";
import { parseAccumulatedField } from "../../accumulator/operators.ts";
import type { QueryContext } from "../../context.ts";
import { foldConstants } from "../../expression/compile.ts";
import { formatExpression, parseExpression } from "../../expression/parse.ts";
import type { Expression } from "../../expression/tree.ts";
import { compileBucketAuto } from "../auto-buckets.ts";
import { type PipelineParser, type StageDefinition, stageSpec } from "../definition.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import type { Pipeline, Stage, StageNode, StageOf } from "../stage.ts";
import { groupDependencies, isComputed } from "./group.ts";

function readGroupBy(options: Options, code: number): Value {
  const groupBy = options.required("groupBy", 40198);
  return isComputed(groupBy) ? groupBy : fail(code, "'groupBy' must be a $-prefixed path or an expression");
}

function readOutput(options: Options): Doc {
  return options.document("output", 40196) ?? doc({ count: { $sum: 1 } });
}

/** A `$bucket` is short for a `$group` by a `$switch`, and a `$sort`. */
export function parseBucket(operand: Value, parseInner: PipelineParser): Stage[] {
  const spec = requireDoc(operand, "The $bucket specification", 40201);
  const options = new Options("$bucket", spec, ["groupBy", "boundaries", "default", "output"], 40197);
  const groupBy = readGroupBy(options, 40202);
  const given = options.array("boundaries", 40200) ?? options.missing("boundaries", 40198);
  const boundaries = given.map((boundary) => parseExpression(boundary));
  if (boundaries.length < 2) fail(40192, "$bucket's 'boundaries' must have at least 2 values");
  const fallback = spec.has("default") ? parseExpression(options.required("default")) : undefined;
  const textOf = (each: Expression): Value =>
    each.kind === "constant" ? doc({ $literal: each.value ?? null }) : formatExpression(each);
  const branches = boundaries.slice(1).map((upper, i) => {
    const lower = textOf(boundaries[i]);
    return doc({ case: { $and: [{ $gte: [groupBy, lower] }, { $lt: [groupBy, textOf(upper)] }] } }).set("then", lower);
  });
  const output = readOutput(options);
  if (output.has("_id")) fail(15948, "$bucket's 'output' cannot have an _id");
  const group = new Map([["_id", doc({ $switch: { branches, default: fallback && textOf(fallback) } })], ...output]);
  const parts = parseInner([stageSpec("$group", group), doc({ $sort: { _id: 1 } })]);
  return parts.map((part) => (part.kind === "group" ? { ...part, buckets: { boundaries, fallback } } : part));
}

/** Works out the boundaries that are expressions, so that the engine can group by them. Without any, nothing is copied. */
export function foldBuckets(pipeline: Pipeline, context: QueryContext): Pipeline {
  if (!pipeline.some(hasComputedBuckets)) return pipeline;
  return pipeline.map((stage) =>
    stage.kind === "group" && stage.buckets ? { ...stage, key: foldConstants(stage.key, context) } : stage,
  );
}

function hasComputedBuckets(stage: Stage): boolean {
  if (stage.kind !== "group" || !stage.buckets) return false;
  const { boundaries, fallback } = stage.buckets;
  return [...boundaries, fallback].some((each) => each !== undefined && each.kind !== "constant");
}

function parseBucketAuto(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $bucketAuto specification", 40240);
  const options = new Options("$bucketAuto", spec, ["groupBy", "buckets", "output", "granularity"], 40245);
  const key = parseExpression(readGroupBy(options, 40239));
  const count = wholeNumber(options.required("buckets", 40246)) ?? 0;
  if (count < 1 || count >= 2 ** 31) fail(40243, "$bucketAuto's 'buckets' must be a positive 32-bit integer");
  const granularity = options.string("granularity", 40261);
  const output = readOutput(options).size > 0 ? readOutput(options) : doc({ count: { $sum: 1 } });
  const fields = Array.from(output, ([name, field]) => parseAccumulatedField(name, field));
  return { kind: "bucketAuto", key, fields, count, granularity };
}

export const BUCKET_AUTO: StageDefinition<StageOf<"bucketAuto">> = {
  parsers: { $bucketAuto: parseBucketAuto },
  reads: groupDependencies,
  replaces: () => "all",
  compile: compileBucketAuto,
};
