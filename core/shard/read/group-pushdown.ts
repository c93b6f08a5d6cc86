// Turns a `$group` on everyday expressions into the engine's grouping. The engine puts out the same documents as the stage
// would: finished groups, or partial ones that hold the accumulators' states.

import { type Accumulator, type Grouping, keepsOrder, type Operand } from "../../../bindings/engine/programs.ts";
import { BsonType, type Doc, double, integer, isInt32, isNullish, type Value } from "../../base/values.ts";
import type { AccumulatorCall } from "../../query/accumulator/accumulator.ts";
import type { AccumulatorField } from "../../query/accumulator/operators.ts";
import { lowerConstant, lowerExpression } from "../../query/expression/lower.ts";
import { argumentOf, type Expression, pathOf } from "../../query/expression/tree.ts";
import type { StageOf } from "../../query/pipeline/stage.ts";
import { periodOf } from "./periods.ts";
import { type PushedStages, pushSort } from "./pushdown.ts";

export interface PushedGroup {
  readonly grouping: Grouping;
  /** Set if the engine groups by the start of a period. It makes the real `_id` of a group that the engine put out. */
  readonly id?: Expression;
  /** Whether several of the engine's groups may turn out to have one `_id`. */
  readonly needsMerge: boolean;
}

const OPERATORS: Readonly<Record<string, Accumulator["operator"]>> = {
  $sum: "sum",
  $avg: "average",
  $stdDevPop: "deviation",
  $stdDevSamp: "sampleDeviation",
  $addToSet: "set",
  $min: "min",
  $minN: "min",
  $max: "max",
  $maxN: "max",
  $push: "all",
  $first: "first",
  $firstN: "first",
  $top: "first",
  $topN: "first",
  $last: "last",
  $lastN: "last",
  $bottom: "last",
  $bottomN: "last",
};

const ADDING = new Set(["$sum", "$avg", "$count"]);

/** With a larger step, a count times the step might not be exact. */
const MAX_STEP = 1000;
/** The engine keeps a group's first or last few in a sorted list, which suits only a short one. */
const MAX_KEPT = 100;

/** Returns undefined unless the engine can run the whole of the group. It only counts the sets that are `counted`. */
export function pushGroup(
  { key, fields }: StageOf<"group">,
  front: PushedStages,
  counted: ReadonlySet<string>,
): PushedGroup | undefined {
  const accumulators = fields.map((field) => pushAccumulator(field, front, counted.has(field.name)));
  if (!accumulators.every((accumulator) => accumulator !== undefined)) return undefined;
  const names = key.kind === "object" ? key.names : [];
  const parts = key.kind === "object" && names.length > 0 ? key.args : [key];
  const ids = parts.map((_, i) => pathOf(names.length > 0 ? `_id.${names[i]}` : "_id"));
  const periods = parts.map((part, i) => {
    const period = periodOf(part, front.resolve, ids[i]);
    // The rows of merged groups could not be put back in order.
    return period?.isOneToOne || !keepsOrder({ accumulators }) ? period : undefined;
  });
  const keys = parts.map((part, i) => periods[i]?.operand ?? lowerValue(part, front));
  if (!keys.every((operand) => operand !== undefined)) return undefined;
  const grouping = { keys, names, takesMissingAsNull: parts.length === 1, accumulators };
  if (!periods.some(Boolean)) return { grouping, needsMerge: false };
  const needsMerge = periods.some((period) => period?.isOneToOne === false);
  const args = periods.map((period, i) => period?.expression ?? ids[i]);
  return { grouping, id: names.length > 0 ? { kind: "object", names, args } : args[0], needsMerge };
}

/**
 * Under a collation the engine groups by the bytes of strings, and the host merges the groups that are equal. That is right
 * for a group that compares nothing but its keys.
 */
export function pushCollatedGroup(stage: StageOf<"group">, front: PushedStages): PushedGroup | undefined {
  const { key, fields } = stage;
  const read = [...(key.kind === "object" ? key.args : [key]), ...fields.flatMap(({ call }) => call.args)];
  const onlyReads = read.every(({ kind }) => kind === "path" || kind === "constant");
  const onlyAdds = fields.every(({ call }) => ADDING.has(call.operator));
  const isPlain = onlyReads && onlyAdds && !front.isReshaped && !front.rows.condition;
  const group = isPlain ? pushGroup(stage, front, new Set()) : undefined;
  return group && { grouping: { ...group.grouping, keepsKeyOrder: true }, needsMerge: true };
}

function pushAccumulator(
  { name, call }: AccumulatorField,
  front: PushedStages,
  isCounted: boolean,
): Accumulator | undefined {
  const step = stepOf(call);
  if (step !== undefined) return { name, operator: "count", operand: lowerConstant(step) };
  const operator = isCounted ? "setSize" : OPERATORS[call.operator];
  const limit = limitOf(call);
  if (!operator || limit === undefined) return undefined;
  const operand = lowerValue(argumentOf(call, "output") ?? argumentOf(call, "input") ?? call.args[0], front);
  const sort = pushSort(call.sortBy ?? [], front);
  return operand && sort && { name, operator, operand, sort, limit };
}

/** Returns what each row adds, if the accumulator only counts rows. */
function stepOf({ operator, args: [input] }: AccumulatorCall): number | undefined {
  const step = operator === "$count" ? 1 : operator === "$sum" && input.kind === "constant" ? input.value : undefined;
  return typeof step === "number" && isInt32(step) && Math.abs(step) <= MAX_STEP ? step : undefined;
}

/** Returns zero for an accumulator that has no `n`, and undefined for an `n` that the engine does not take. */
function limitOf(call: AccumulatorCall): number | undefined {
  const n = argumentOf(call, "n");
  if (!n) return 0;
  const limit: Value | undefined = n.kind === "constant" ? n.value : undefined;
  return typeof limit === "number" && isInt32(limit) && limit > 0 && limit <= MAX_KEPT ? limit : undefined;
}

/** Lowers an expression that may build an object. Only a group may, because its objects keep no placeholders. */
function lowerValue(value: Expression, front: PushedStages): Operand | undefined {
  if (value.kind !== "object") return lowerExpression(value, front.resolve);
  const operands = value.args.map((field) => lowerValue(field, front));
  if (!operands.every((operand) => operand !== undefined)) return undefined;
  return { operator: "object", names: value.names, operands };
}

export function onlyCounts({ key, fields }: StageOf<"group">): boolean {
  return key.kind === "constant" && fields.every(({ call }) => stepOf(call) !== undefined);
}

/** Returns the one group of a `$group` that only counts. */
export function countedGroup({ key, fields, phase }: StageOf<"group">, count: number): Doc {
  const id = key.kind === "constant" && !isNullish(key.value) ? key.value : null;
  const group: Doc = new Map<string, Value>().set("_id", id);
  for (const { name, call } of fields) {
    const total = (stepOf(call) as number) * count + 0;
    group.set(name, phase === "partial" ? [BsonType.int, double(total), double(0)] : integer(total));
  }
  return group;
}
