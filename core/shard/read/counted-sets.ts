// Finds the sets of a `$group` of which later stages take only the `$size`, which is how a pipeline counts distinct values.
// The engine then puts out each group's count, and never the members.
import { doc } from "../../base/values.ts";
import { callOf, constantOf, type Expression, pathOf } from "../../query/expression/tree.ts";
import { firstPart } from "../../query/paths.ts";
import { inputPaths } from "../../query/pipeline/analysis.ts";
import { makeStage } from "../../query/pipeline/definition.ts";
import type { Pipeline, Stage, StageOf } from "../../query/pipeline/stage.ts";

export interface CountedSets {
  readonly names: ReadonlySet<string>;
  /** The later stages, for groups that have a count in place of each of those sets. */
  readonly later: Pipeline;
}

const PASSING = new Set<Stage["kind"]>(["match", "sort", "skip", "limit"]);

export function countedSets({ fields }: StageOf<"group">, later: Pipeline): CountedSets {
  const names = new Set<string>();
  let stages = later;
  for (const { name, call } of fields) {
    if (call.operator !== "$addToSet") continue;
    const otherwiseRead = inputPaths(replaceSizes(later, name, constantOf(0)));
    if ([...otherwiseRead].some((path) => path === "" || firstPart(path) === name)) continue;
    names.add(name);
    stages = replaceSizes(stages, name, pathOf(name));
  }
  return { names, later: stages };
}

/** Returns the stage that sets each of the fields, whose names are given, to what `expressionOf` returns for it. */
export function settingStage(names: Iterable<string>, expressionOf: (name: string) => Expression): Stage {
  const fields = Array.from(names, (path) => ({ kind: "compute" as const, path, expression: expressionOf(path) }));
  return makeStage({ kind: "project", projection: { kind: "addFields", fields } }, "$set", doc());
}

export function sizeOf(name: string): Expression {
  return callOf("$size", [pathOf(name)]);
}

/** Replaces the `$size` of the field in the first stage that changes documents, if that is a projection. */
function replaceSizes(stages: Pipeline, name: string, replacement: Expression): Pipeline {
  const at = stages.findIndex(({ kind }) => !PASSING.has(kind));
  const stage = stages[at];
  if (stage?.kind !== "project") return stages;
  const replace = (node: Expression): Expression => {
    if (!("args" in node)) return node;
    const [input] = node.args;
    const isSize = node.kind === "call" && node.operator === "$size" && input.kind === "path" && input.path === name;
    return isSize ? replacement : { ...node, args: node.args.map(replace) };
  };
  const fields = stage.projection.fields.map((field) =>
    field.kind === "compute" ? { ...field, expression: replace(field.expression) } : field,
  );
  return stages.with(at, { ...stage, projection: { ...stage.projection, fields } });
}
