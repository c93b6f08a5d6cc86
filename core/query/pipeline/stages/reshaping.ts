// Stages that turn each document into one other.

import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { hasFields } from "../../../base/raw.ts";
import { BsonType, type Doc, isDoc, typeName, type Value } from "../../../base/values.ts";
import { holdsPlaceholders } from "../../annotations.ts";
import type { QueryContext } from "../../context.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { generateProgram } from "../../expression/generated/program.ts";
import type { Result } from "../../expression/operands.ts";
import { parseExpression } from "../../expression/parse.ts";
import type { Expression } from "../../expression/tree.ts";
import { firstPart, isPathWithin, pathsOverlap, splitPath } from "../../paths.ts";
import {
  type ProjectionTree,
  parseAddFields,
  parseProjection,
  projectionDependencies,
} from "../../projection/parse.ts";
import { compileProjection } from "../../projection/projection.ts";
import type { BytesChange } from "../../rows/rows.ts";
import { abandon } from "../../slicing.ts";
import { makeStage, type StageDefinition } from "../definition.ts";
import { mappingStage } from "../on-bytes.ts";
import { Options, requireDoc } from "../options.ts";
import { inexact, type Origin, originBeside, originWithin } from "../origin.ts";
import type { Stage, StageNode, StageOf } from "../stage.ts";

export function compileReshaping(
  stage: StageOf<"project" | "replaceRoot">,
  context: QueryContext,
): (document: Doc) => Doc {
  if (stage.kind === "project") return compileProjection(stage.projection, context).apply;
  const evaluate = compileExpression(stage.root, context);
  return (document) => {
    const root = evaluate(document);
    return isDoc(root) ? root : fail(40228, `The new root must be an object, but is ${formatValue(root)}`);
  };
}

function replacementOnBytes(root: Expression, context: QueryContext): BytesChange | undefined {
  const program = generateProgram([root], context, [true]);
  if (!program) return undefined;
  return (writer, bytes, at) => {
    const values: Result[] = [undefined];
    program(bytes, at, values);
    const [value] = values;
    if (!hasFields(value) || (context.placeholders && holdsPlaceholders(value))) abandon();
    writer.value(BsonType.object, value);
  };
}

const RESHAPING: Omit<StageDefinition<StageOf<"project" | "replaceRoot">>, "parsers"> = {
  distributes: true,
  isOneToOne: () => true,
  compile(stage, context) {
    if (stage.kind === "replaceRoot") {
      return mappingStage(compileReshaping(stage, context), () => replacementOnBytes(stage.root, context));
    }
    const { apply, onBytes } = compileProjection(stage.projection, context);
    return mappingStage(apply, onBytes);
  },
};

export function projectStage(spec: Doc): Stage {
  return makeStage({ kind: "project", projection: parseProjection(spec) }, "$project", spec);
}

function parseProject(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $project specification", 15969);
  if (spec.size === 0) fail(51272, "The $project specification must have at least one field");
  return { kind: "project", projection: parseProjection(spec) };
}

function parseUnset(operand: Value): StageNode {
  const paths = typeof operand === "string" ? [operand] : operand;
  if (!Array.isArray(paths)) fail(31002, `$unset takes a string or an array, but found ${typeName(operand)}`);
  if (paths.length === 0) fail(31119, "$unset must name at least one field");
  const spec: Doc = new Map();
  for (const path of paths) {
    if (typeof path !== "string") fail(31120, `$unset takes only strings, but found ${typeName(path)}`);
    if (spec.has(path)) fail(31250, `Invalid $unset: path collision at ${path}`);
    spec.set(path, false);
  }
  return parseProject(spec);
}

function parseSet(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $addFields or $set specification", 40272);
  return { kind: "project", projection: parseAddFields(spec) };
}

/** Returns the test for the top-level fields that a projection leaves as they are. */
export function unchangedFields({ kind, fields }: ProjectionTree): (field: string) => boolean {
  const includes = kind === "include";
  const named = includes ? fields.filter((field) => field.kind === "keep") : fields;
  const names = new Set(named.map(({ path }) => (includes ? path : firstPart(path))));
  return (field) => names.has(field) === includes;
}

function projectedOrigin({ kind, fields }: ProjectionTree, path: string): Origin | undefined {
  const holder = fields.find((field) => isPathWithin(path, field.path));
  if (holder?.kind === "compute") {
    const target = splitPath(holder.path);
    const origin = originWithin(holder.expression, splitPath(path).slice(target.length));
    return target.length === 1 ? origin : inexact(origin);
  }
  const isKept = kind === "include" ? holder !== undefined : !fields.some((field) => pathsOverlap(path, field.path));
  const computed = fields.filter((field) => field.kind === "compute").map((field) => splitPath(field.path));
  return isKept ? originBeside(path, computed) : undefined;
}

export const PROJECT: StageDefinition<StageOf<"project">> = {
  ...RESHAPING,
  parsers: { $project: parseProject, $unset: parseUnset, $set: parseSet, $addFields: parseSet },
  reads: ({ projection }, into) => projectionDependencies(projection, into),
  replaces: ({ projection: { kind, fields } }) =>
    kind === "include" ? "all" : fields.flatMap((field) => (field.kind === "compute" ? field.path : [])),
  originOf: ({ projection }, path) => projectedOrigin(projection, path),
};

function parseReplaceRoot(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $replaceRoot specification", 40229);
  return {
    kind: "replaceRoot",
    root: parseExpression(new Options("$replaceRoot", spec, ["newRoot"]).required("newRoot")),
  };
}

export const REPLACE_ROOT: StageDefinition<StageOf<"replaceRoot">> = {
  ...RESHAPING,
  parsers: {
    $replaceRoot: parseReplaceRoot,
    $replaceWith: (operand) => ({ kind: "replaceRoot", root: parseExpression(operand) }),
  },
  reads: ({ root }, into) => dependenciesOf(root, into),
  replaces: () => "all",
};
