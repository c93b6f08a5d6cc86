// Rewrites a `$push` of which only the first few items are ever read, as in "the latest three orders of each customer",
// to a `$firstN`. That keeps no other item, and after a `$sort` it needs no sort of all the rows (`rankedGroup`).
import { type Doc, doc } from "../../base/values.ts";
import type { AccumulatorField } from "../accumulator/operators.ts";
import { formatExpression } from "../expression/parse.ts";
import { constantOf, type Expression } from "../expression/tree.ts";
import { firstPart } from "../paths.ts";
import { inputPaths, stageDependencies } from "./analysis.ts";
import { stageSpec } from "./definition.ts";
import type { Pipeline, StageOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";

export function limitPushes(pipeline: Pipeline): Pipeline {
  return pipeline.map((stage, at) => {
    const mayLimit = stage.kind === "group" && stage.phase === "whole" && stage.fields.some(pushesEveryRow);
    return mayLimit ? limitGroup(stage, pipeline.slice(at + 1)) : stage;
  });
}

/** `$push` skips a missing value, where `$firstN` takes a null. */
function pushesEveryRow({ call: { operator, args } }: AccumulatorField): boolean {
  if (operator !== "$push") return false;
  const [input] = args;
  return input.kind === "object" || input.kind === "array" || (input.kind === "path" && input.path === "");
}

function limitGroup(group: StageOf<"group">, following: Pipeline): StageOf<"group"> {
  const shown = new Map(group.spec.get("$group") as Doc);
  const fields = group.fields.map((field): AccumulatorField => {
    const n = pushesEveryRow(field) ? itemsRead(field.name, following) : 0;
    if (n === 0) return field;
    const [input] = field.call.args;
    shown.set(field.name, doc({ $firstN: { input: formatExpression(input), n } }));
    return {
      ...field,
      call: { kind: "call", operator: "$firstN", names: ["input", "n"], args: [input, constantOf(n)] },
    };
  });
  return { ...group, fields, spec: stageSpec("$group", shown) };
}

/** Returns how many leading items of the field the first stage reads, or 0 if any stage may read more. */
function itemsRead(name: string, [next, ...later]: Pipeline): number {
  if (next?.kind !== "project") return 0;
  let most = 0;
  const withoutLeadingReads = (node: Expression): Expression => {
    const count = leadingCount(node, name);
    most = Math.max(most, count);
    if (count > 0) return constantOf(null);
    return "args" in node ? { ...node, args: node.args.map(withoutLeadingReads) } : node;
  };
  const fields = next.projection.fields.map((field) =>
    field.kind === "compute" ? { ...field, expression: withoutLeadingReads(field.expression) } : field,
  );
  const readsField = (paths: ReadonlySet<string>): boolean => paths.has("") || [...paths].map(firstPart).includes(name);
  const isRead = readsField(stageDependencies([{ ...next, projection: { ...next.projection, fields } }]).paths);
  const replaced = definitionOf(next).replaces?.(next);
  const isGone = replaced === "all" || replaced?.includes(name);
  return isRead || (!isGone && readsField(inputPaths(later))) ? 0 : most;
}

/** Returns how many leading items of the field the expression reads, or 0 if it is no such read. */
function leadingCount(node: Expression, name: string): number {
  if (node.kind !== "call") return 0;
  const [array, ...others] = node.args;
  if (array?.kind !== "path" || array.path !== name || name === "") return 0;
  let count = node.operator === "$slice" ? 0 : node.operator === "$first" || node.operator === "$arrayElemAt" ? 1 : NaN;
  for (const other of others) {
    const value = other.kind === "constant" ? other.value : undefined;
    count += typeof value === "number" && value >= 0 ? value : NaN;
  }
  return (count | 0) === count ? count : 0;
}
