// `$group`, its two halves, and the stages that are short for one.

import { compareValues, typeRank } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, firstName, isDoc, type Value } from "../../../base/values.ts";
import {
  type AccumulatorField,
  accumulatorDependencies,
  compileAccumulatedField,
  ORDERLESS,
  parseAccumulatedField,
} from "../../accumulator/operators.ts";
import type { QueryContext } from "../../context.ts";
import { type Dependencies, dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { formatExpression, parseExpression } from "../../expression/parse.ts";
import type { Expression } from "../../expression/tree.ts";
import { splitPath } from "../../paths.ts";
import { isFlag } from "../../projection/parse.ts";
import { type PipelineParser, type StageDefinition, stageSpec } from "../definition.ts";
import { Grouping } from "../group-table.ts";
import { partialGroups, wholeGroups } from "../grouping.ts";
import { requireDoc } from "../options.ts";
import { inexact, originWithin } from "../origin.ts";
import type { Buckets, Stage, StageNode, StageOf } from "../stage.ts";
import { StepSource } from "../steps.ts";

type Group = StageOf<"group">;

const RANKED_BY_END = new Map([
  ["$first", "$top"],
  ["$last", "$bottom"],
  ["$firstN", "$topN"],
  ["$lastN", "$bottomN"],
]);

function parseGroup(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $group specification", 15947);
  const fields: AccumulatorField[] = [];
  for (const [name, field] of spec) if (name !== "_id") fields.push(parseAccumulatedField(name, field));
  const id = spec.get("_id");
  if (id === undefined) fail(15955, "A $group specification must include an _id");
  const key = parseExpression(id);
  if (key.kind === "object" && [...(id as Doc).values()].some(isFlag)) {
    fail(17390, "$group does not support inclusion-style expressions in its _id");
  }
  return { kind: "group", phase: "whole", key, fields };
}

function parseCount(name: Value, parseInner: PipelineParser): Stage[] {
  if (typeof name !== "string" || name === "") fail(40156, "The $count field must be a non-empty string");
  if (name[0] === "$") fail(40158, "The $count field cannot start with '$'");
  if (name.includes("\0")) fail(40159, "The $count field cannot contain a null byte");
  if (name.includes(".")) fail(40160, "The $count field cannot contain '.'");
  if (name === "_id") fail(9039800, "The $count field cannot be '_id'");
  const group = doc({ _id: null }).set(name, doc({ $sum: 1 }));
  return parseInner([stageSpec("$group", group), doc({ $project: { _id: false } })]);
}

/** Returns true for a field path or an operator, which is what stages ask of a value to group by. */
export function isComputed(spec: Value): boolean {
  return (isDoc(spec) ? firstName(spec) : typeof spec === "string" ? spec : undefined)?.[0] === "$";
}

function parseSortByCount(operand: Value, parseInner: PipelineParser): Stage[] {
  if (!isComputed(operand)) fail(40149, "$sortByCount takes a $-prefixed path or an expression");
  return parseInner([doc({ $group: { _id: operand, count: { $sum: 1 } } }), doc({ $sort: { count: -1 } })]);
}

function checkBuckets({ boundaries: given, fallback }: Buckets, context: QueryContext): void {
  const constantValue = (expression: Expression, code: number): Value => {
    const { constant } = compileExpression(expression, context);
    if (constant) return constant.value ?? null;
    return fail(code, `$bucket needs a constant, but found ${formatValue(formatExpression(expression))}`);
  };
  const boundaries = given.map((boundary) => constantValue(boundary, 40191));
  for (let i = 1; i < boundaries.length; i++) {
    const [lower, upper] = [boundaries[i - 1], boundaries[i]];
    const pair = `${formatValue(lower)} and ${formatValue(upper)}`;
    if (typeRank(lower) !== typeRank(upper)) fail(40193, `$bucket's 'boundaries' must be of one type, unlike ${pair}`);
    if (compareValues(lower, upper, context.collator) >= 0) fail(40194, `$bucket's 'boundaries' must ascend: ${pair}`);
  }
  if (!fallback) return;
  const reaches = (at: number): boolean =>
    compareValues(constantValue(fallback, 40195), boundaries.at(at), context.collator) >= 0;
  if (reaches(0) && !reaches(-1)) fail(40199, "$bucket's 'default' must lie outside its 'boundaries'");
}

/** Adds what a stage reads that accumulates fields by a key. */
export function groupDependencies({ key, fields }: StageOf<"group" | "bucketAuto">, into: Dependencies): void {
  dependenciesOf(key, into);
  for (const { call } of fields) accumulatorDependencies(call, into);
}

export const GROUP: StageDefinition<Group> = {
  parsers: { $group: parseGroup, $count: parseCount, $sortByCount: parseSortByCount },
  reads: groupDependencies,
  replaces: () => "all",
  originOf({ key }, path) {
    const [field, ...below] = splitPath(path);
    return field === "_id" ? inexact(originWithin(key, below)) : undefined;
  },
  split: (stage) => ({ shardPart: [{ ...stage, phase: "partial" }], mergePart: [{ ...stage, phase: "merge" }] }),
  describe: ({ phase, spec }) => [
    phase === "merge" ? stageSpec("$group", new Map(spec.get("$group") as Doc).set("$doingMerge", true)) : spec,
  ],
  compile({ phase, key, fields: given, buckets }, context) {
    if (buckets) checkBuckets(buckets, context);
    const fields = given.map((field) => compileAccumulatedField(field, context));
    const grouping = phase === "merge" ? Grouping.merging(fields, context) : new Grouping(key, fields, context);
    const run = phase === "partial" ? partialGroups : wholeGroups;
    return (input, environment) => {
      if (!grouping.keepsLazy) input.allowReuse?.();
      return new StepSource(run(input, grouping, environment), input);
    };
  },
};

/**
 * Returns one group that stands for a `$sort` and a `$group` that only takes its first or last documents, so that nothing
 * sorts them all. It does not do under a collation, where the sort decides which spelling a group's `_id` has.
 */
export function rankedGroup(sort: StageOf<"sort">, group: Stage | undefined): Group | undefined {
  if (group?.kind !== "group" || sort.order.some(({ meta }) => meta)) return undefined;
  const ordered = group.fields.filter(({ call }) => !ORDERLESS.has(call.operator));
  if (ordered.length === 0 || !ordered.every(({ call }) => RANKED_BY_END.has(call.operator))) return undefined;
  const shown = new Map(group.spec.get("$group") as Doc);
  const fields = group.fields.map(({ name, call }): AccumulatorField => {
    const operator = RANKED_BY_END.get(call.operator);
    if (!operator) return { name, call };
    const names = (call.names ?? ["input"]).map((each) => (each === "input" ? "output" : each));
    const operand = doc({ sortBy: sort.spec.get("$sort") });
    for (const [i, argument] of call.args.entries()) operand.set(names[i], formatExpression(argument));
    shown.set(name, stageSpec(operator, operand));
    return { name, call: { ...call, operator, names, sortBy: sort.order } };
  });
  return { ...group, fields, spec: stageSpec("$group", shown) };
}
