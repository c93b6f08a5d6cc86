// Turns a `$group` on everyday expressions into the engine's grouping, and what the engine puts out into partial groups.
// For each group, the engine puts out a flat list: the values of the keys, and then the accumulators' states.

import type { Grouping, Operand } from "../../../bindings/engine/programs.ts";
import {
  BsonType,
  type Doc,
  double,
  integer,
  isInt32,
  type Numeric,
  toNumber,
  Undefined,
  type Value,
} from "../../base/values.ts";
import type { AccumulatorCall } from "../../query/accumulator/accumulator.ts";
import { compileExpression } from "../../query/expression/compile.ts";
import { lowerExpression } from "../../query/expression/lower.ts";
import { argumentOf, type Expression } from "../../query/expression/tree.ts";
import type { StageOf } from "../../query/pipeline/stage.ts";
import { periodOf } from "./periods.ts";
import { type PushedStages, pushSort } from "./pushdown.ts";

/** A Layout says how a value is put together from the engine's columns, since the engine builds no object. */
type Layout =
  | { readonly kind: "column" }
  | { readonly kind: "constant"; readonly value: Value }
  /** The column is the start of a period, which is the whole input of the expression. */
  | { readonly kind: "period"; readonly expression: Expression }
  | { readonly kind: "object"; readonly names: readonly string[]; readonly fields: readonly Layout[] };

/** A StateLayout says how an accumulator's state is made from the engine's. */
type StateLayout =
  /** The engine counts rows, each of which adds `step`. */
  | { readonly kind: "count"; readonly step: number }
  | { readonly kind: "sum" | "average" | "extreme" }
  /** Each member of a set is a key that makes a partial group of its own, and the merge unites them. */
  | { readonly kind: "member" }
  /** The engine keeps `width` columns of every row. */
  | { readonly kind: "list"; readonly item: Layout; readonly width: number }
  /** The engine keeps one row: `width` values to sort by, if any, and then the item. */
  | { readonly kind: "end"; readonly item: Layout; readonly width: number };

export interface PushedGroup {
  readonly grouping: Grouping;
  readonly key: Layout;
  readonly states: ReadonlyMap<string, StateLayout>;
}

/** Returns the next of the values that the engine put out. */
type Next = () => Value;

const ORDERED = new Set(["$push", "$first", "$last", "$top", "$bottom"]);
const COLUMN: Layout = { kind: "column" };

/** Returns undefined unless the engine can run the whole of the group. */
export function pushGroup({ key, fields }: StageOf<"group">, front: PushedStages): PushedGroup | undefined {
  const keepsOrder = fields.some(({ call }) => ORDERED.has(call.operator));
  const builder = new GroupingBuilder(front, keepsOrder);
  const keyLayout = builder.addKey(key);
  if (!keyLayout) return undefined;
  const states = new Map<string, StateLayout>();
  for (const { name, call } of fields) {
    const state = builder.addAccumulator(call);
    if (!state) return undefined;
    states.set(name, state);
  }
  return { grouping: { keys: builder.keys, accumulators: builder.accumulators }, key: keyLayout, states };
}

function layoutOf(expression: Expression, addField: (field: Expression) => Layout | undefined): Layout | undefined {
  if (expression.kind !== "object" || expression.args.length === 0) return undefined;
  const fields = expression.args.map(addField);
  return fields.every((field) => field !== undefined) ? { kind: "object", names: expression.names, fields } : undefined;
}

class GroupingBuilder {
  readonly keys: Operand[] = [];
  readonly accumulators: Grouping["accumulators"][number][] = [];

  constructor(
    private readonly front: PushedStages,
    /**
     * This is true if some accumulator depends on the order of a group's rows. No group may then be made of several.
     */
    private readonly keepsOrder: boolean,
  ) {}

  addKey(key: Expression): Layout | undefined {
    if (key.kind === "constant")
      return { kind: "constant", value: key.value instanceof Undefined ? null : (key.value ?? null) };
    return key.kind === "object" ? layoutOf(key, (field) => this.addKeyField(field)) : this.addKeyField(key);
  }

  addAccumulator(call: AccumulatorCall): StateLayout | undefined {
    const { operator } = call;
    const [input] = call.args;
    const step = operator === "$count" ? 1 : operator === "$sum" && input.kind === "constant" ? input.value : undefined;
    if (typeof step === "number" && isInt32(step) && Math.abs(step) <= 1000) {
      this.accumulators.push({ operator: "count" });
      return { kind: "count", step };
    }
    if (operator === "$first" || operator === "$top") return this.addKeptRows("first", call);
    if (operator === "$last" || operator === "$bottom") return this.addKeptRows("last", call);
    if (operator === "$push" || (operator === "$addToSet" && this.keepsOrder)) return this.addKeptRows("all", call);
    const operand = input && lowerExpression(input, this.front.resolve);
    if (!operand) return undefined;
    if (operator === "$addToSet") {
      this.keys.push(operand);
      return { kind: "member" };
    }
    if (operator === "$min" || operator === "$max") {
      this.accumulators.push({ operator: operator === "$min" ? "min" : "max", operand });
      return { kind: "extreme" };
    }
    if (operator !== "$sum" && operator !== "$avg") return undefined;
    this.accumulators.push({ operator: "sum", operand });
    return { kind: operator === "$sum" ? "sum" : "average" };
  }

  private addKeyField(field: Expression): Layout | undefined {
    const period = periodOf(field, this.front.resolve);
    const operand = period?.operand ?? lowerExpression(field, this.front.resolve);
    if (!operand || (this.keepsOrder && period?.isOneToOne === false)) return undefined;
    this.keys.push(operand);
    return period ? { kind: "period", expression: period.expression } : COLUMN;
  }

  private addColumns(value: Expression, columns: Operand[]): Layout | undefined {
    if (value.kind === "object") return layoutOf(value, (field) => this.addColumns(field, columns));
    const operand = lowerExpression(value, this.front.resolve);
    if (operand) columns.push(operand);
    return operand && COLUMN;
  }

  private addKeptRows(operator: "first" | "last" | "all", call: AccumulatorCall): StateLayout | undefined {
    const sort = pushSort(call.sortBy ?? [], this.front);
    const columns = sort?.map(({ operand }) => operand) ?? [];
    const item = this.addColumns(argumentOf(call, "output") ?? call.args[0], columns);
    if (!sort || !item) return undefined;
    this.accumulators.push({ operator, sort, columns });
    return operator === "all"
      ? { kind: "list", item, width: columns.length }
      : { kind: "end", item, width: sort.length };
  }
}

function readerOf(items: Value, from = 0): Next {
  let at = from;
  return () => (items as Value[])[at++];
}

/** The engine gives a missing value as `undefined`. */
function takeColumn(column: Next): Value | undefined {
  const value = column();
  return value instanceof Undefined ? undefined : value;
}

function compileLayout(layout: Layout): (column: Next) => Value | undefined {
  if (layout.kind === "column") return takeColumn;
  if (layout.kind === "constant") return () => layout.value;
  if (layout.kind === "period") {
    const evaluate = compileExpression(layout.expression, {});
    return (column) => evaluate(new Map([["start", column()]]));
  }
  const fields = layout.fields.map(compileLayout);
  return (column) => {
    const object: Doc = new Map();
    for (let i = 0; i < fields.length; i++) {
      const value = fields[i](column);
      if (value !== undefined) object.set(layout.names[i], value);
    }
    return object;
  };
}

function compileState(layout: StateLayout): (state: Next, key: Next) => Value {
  switch (layout.kind) {
    case "count":
      return (state) => [BsonType.int, double(layout.step * toNumber(state() as Numeric) + 0), double(0)];
    case "sum":
      return (state) => [state(), state(), state(), state()].slice(0, 3);
    case "average":
      return (state) => [[state(), state(), state()], state()];
    case "extreme":
      return (state) => state();
    case "member":
      return (_, key) => [key()].filter((member) => !(member instanceof Undefined));
  }
  const { kind, width } = layout;
  const assemble = compileLayout(layout.item);
  return (state) => {
    const kept = state() as Value[];
    const column = readerOf(kept);
    if (kind === "list") {
      return Array.from({ length: kept.length / width }, () => assemble(column)).filter((item) => item !== undefined);
    }
    if (width === 0) return [assemble(column) ?? null];
    const entry = kept.slice(0, width).map(() => takeColumn(column) ?? null);
    return [[...entry, assemble(column) ?? null]];
  };
}

/** Returns the function that makes a partial group from the engine's list for it. */
export function compilePartialGroup({ grouping, key: layout, states }: PushedGroup): (items: Value[]) => Doc {
  const assembleKey = compileLayout(layout);
  const lone = layout.kind === "object" && layout.names.length === 1 ? layout.names[0] : undefined;
  const makers = Array.from(states, ([name, state]) => ({ name, make: compileState(state) }));
  return (items) => {
    const key = readerOf(items);
    const state = readerOf(items, grouping.keys.length);
    const id = assembleKey(key) ?? null;
    // A lone field that is missing counts as null.
    if (lone !== undefined && (id as Doc).size === 0) (id as Doc).set(lone, null);
    const group: Doc = new Map<string, Value>().set("_id", id);
    for (const { name, make } of makers) group.set(name, make(state, key));
    return group;
  };
}

export function onlyCounts({ key, states }: PushedGroup): boolean {
  return key.kind === "constant" && [...states.values()].every(({ kind }) => kind === "count");
}

/** Returns the one group of a `$group` that only counts. A whole one needs no merging, so it is finished here. */
export function countedGroup(pushed: PushedGroup, count: number, isPartial: boolean): Doc {
  const group = compilePartialGroup(pushed)(pushed.grouping.accumulators.map(() => double(count)));
  for (const [name, state] of isPartial ? [] : pushed.states) {
    if (state.kind === "count") group.set(name, integer(state.step * count + 0));
  }
  return group;
}
