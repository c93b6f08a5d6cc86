// Accumulators that pick some of their values: by position, by size, or by a sort order.

import { type Collator, compareValues } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { decoded, opened, retained } from "../../base/raw.ts";
import { isDoc, isNullish, typeName, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { expectInteger } from "../expression/operands.ts";
import { constant, type Evaluator, namedShape } from "../expression/operator.ts";
import type { RowInput } from "../expression/row-inputs.ts";
import { argumentOf, type Expression } from "../expression/tree.ts";
import { sorted } from "../merge-sort.ts";
import { once } from "../slicing.ts";
import { compareSortValues, compileSort, parseSort, type Sort } from "../sort.ts";
import { heapSize } from "../spill/budget.ts";
import {
  type Accumulator,
  type AccumulatorOperator,
  type AccumulatorTable,
  compileArguments,
  fieldsOfId,
  type MemoryMeter,
  namedInput,
  ofExpression,
} from "./accumulator.ts";
import { checkGroupSize } from "./collecting.ts";

type Order = (left: Value, right: Value) => number;

class Extreme implements Accumulator {
  private best: Value = null;

  constructor(
    private readonly meter: MemoryMeter,
    private readonly sign: number,
    private readonly collator: Collator | undefined,
  ) {}

  add(value: Value | undefined): void {
    if (typeof value !== "number" && isNullish(value)) return;
    if (this.best === null) this.meter.bytes += heapSize(value);
    else if (compareValues(value, this.best, this.collator) * this.sign <= 0) return;
    this.best = value;
  }

  state(): Value {
    return this.best;
  }

  merge(state: Value): void {
    this.add(state);
  }

  result(): Value {
    return this.best;
  }
}

/** Keeps the first value or the last. */
class FirstOrLast implements Accumulator {
  private value: Value | undefined = undefined;

  constructor(
    private readonly meter: MemoryMeter,
    private readonly isLast: boolean,
  ) {}

  add(value: Value | undefined): void {
    if (this.value === undefined) this.meter.bytes += heapSize(value);
    else if (!this.isLast) return;
    this.value = value ?? null;
  }

  state(): Value {
    return this.value === undefined ? [] : [this.value];
  }

  merge(state: Value): void {
    for (const value of opened(state) as Value[]) this.add(value);
  }

  result(): Value {
    return this.value ?? null;
  }

  retain(): void {
    this.value = retained(this.value);
  }
}

/** The rule by which an accumulator keeps `n` of its values. */
interface Selection {
  /** Without an order, values stay as they came. */
  readonly order?: Order;
  /** If true, the end of the order is kept, not its start. */
  readonly fromEnd?: boolean;
  readonly skipsNull?: boolean;
  /** Returns a value of another accumulator's state, which may be lazy, in the form that `order` needs. */
  readonly open?: (value: Value) => Value;
  readonly finish?: (kept: Value[]) => Value;
}

/** Gathers up to twice its count before it sorts and drops any, so that a large count costs no more for each value. */
class TopN implements Accumulator {
  private kept: Value[] = [];
  private bytes = 0;
  /** The worst value that the last trim kept. A value that does not beat it is not wanted. */
  private cutoff: Value | undefined;

  constructor(
    private readonly meter: MemoryMeter,
    private readonly count: number,
    private readonly selection: Selection,
  ) {}

  add(value: Value | undefined): void {
    if (this.selection.skipsNull && isNullish(value)) return;
    this.trimIfFull();
    this.keep(value ?? null);
  }

  state(): Value[] {
    return once(() => this.trim()).slice();
  }

  merge(state: Value): void {
    this.trimIfFull();
    const { open } = this.selection;
    for (const value of opened(state) as Value[]) this.keep(open ? open(value) : value);
  }

  retain(): void {
    this.kept = this.kept.map(retained);
    this.cutoff = retained(this.cutoff);
  }

  result(): Value {
    return this.selection.finish ? this.selection.finish(this.state()) : this.state();
  }

  private keep(value: Value): void {
    const { cutoff, selection } = this;
    // Among equals, the later value is the nearer to the end.
    if (cutoff !== undefined && (selection.order?.(cutoff, value) ?? 0) <= 0 !== Boolean(selection.fromEnd)) return;
    if (this.kept.push(value) > this.count) return;
    const size = heapSize(value);
    this.meter.bytes += size;
    this.bytes += size;
    checkGroupSize(this.bytes, "An accumulator with an 'n'");
  }

  private trimIfFull(): void {
    if (this.kept.length >= 2 * this.count) this.trim();
  }

  private trim(): Value[] {
    const { count } = this;
    const { order, fromEnd } = this.selection;
    const all = order && this.kept.length > 1 ? sorted(this.kept, order) : this.kept;
    this.kept = all.length <= count ? all : fromEnd ? all.slice(-count) : all.slice(0, count);
    if (this.kept.length === count) this.cutoff = this.kept[fromEnd ? 0 : count - 1];
    return this.kept;
  }
}

/** `n` may depend on the fields of the group's `_id`. */
function compileCount(n: Evaluator, name: string): (groupId: Value) => number {
  const checked = (value: Value | undefined): number => {
    const count = expectInteger(value, 5787902, `${name}'s 'n'`);
    return count > 0 ? count : fail(5787908, `${name}'s 'n' must be greater than 0, but is ${count}`);
  };
  if (!n.constant) return (groupId) => checked(n(fieldsOfId(groupId)));
  const count = checked(n.constant.value);
  return () => count;
}

function topNOfInput(choose: (context: QueryContext) => Selection): AccumulatorOperator {
  return {
    parse: namedShape({ required: ["input", "n"], code: 5787901 }),
    compile(call, context) {
      const countOf = compileCount(compileArguments(call, context).n, call.operator);
      const selection = choose(context);
      const keepsLazy = !selection.order;
      return {
        input: namedInput(call, "input", keepsLazy),
        keepsLazy,
        create: (meter, groupId) => new TopN(meter, countOf(groupId), selection),
      };
    },
  };
}

function bySize(sign: number): AccumulatorOperator {
  return topNOfInput(({ collator }) => ({
    order: (left, right) => sign * compareValues(left, right, collator),
    skipsNull: true,
  }));
}

function entryInput({ input, fields }: Sort, output: Expression): RowInput {
  const { operands, combine } = input;
  return {
    operands: [...operands, output],
    isLazy: [...operands.map((_, i) => i >= fields.length), true],
    combine(values, from) {
      const entry = combine(values, from);
      entry.push(values[from + operands.length] ?? null);
      return entry;
    },
  };
}

/** Returns `$top`, `$bottom` or their `N` forms. For each document it keeps the sort's values, then the output. */
function bySort(fromEnd: boolean, takesCount: boolean): AccumulatorOperator {
  const required = takesCount ? ["output", "sortBy", "n"] : ["output", "sortBy"];
  return {
    parse(operand, name, parse) {
      const call = namedShape({ required, options: ["sortBy"], code: 5788002 })(operand, name, parse);
      const sortBy = call.options?.get("sortBy");
      if (!isDoc(sortBy)) fail(5788604, `${name}'s 'sortBy' must be an object, but found ${typeName(sortBy)}`);
      if (sortBy.size === 0) fail(9657900, `${name}'s 'sortBy' must have at least one field`);
      return { ...call, sortBy: parseSort(sortBy) };
    },
    compile(call, context) {
      const sort = compileSort(call.sortBy ?? [], context);
      const { n = constant(1) } = compileArguments(call, context);
      const countOf = compileCount(n, call.operator);
      const outputOf = (entry: Value): Value => (entry as Value[])[sort.fields.length];
      const selection: Selection = {
        fromEnd,
        open: (entry) =>
          (opened(entry) as Value[]).map((value, i) => (i < sort.fields.length ? decoded(value) : value)),
        order: (left, right) => compareSortValues(left as Value[], right as Value[], sort.fields, context.collator),
        finish: (kept) => (takesCount ? kept.map(outputOf) : kept.length > 0 ? outputOf(kept[0]) : null),
      };
      return {
        input: entryInput(sort, argumentOf(call, "output") as Expression),
        keepsLazy: true,
        create: (meter, groupId) => new TopN(meter, countOf(groupId), selection),
      };
    },
  };
}

export const PICKING_ACCUMULATORS: AccumulatorTable = {
  $min: ofExpression((meter, { collator }) => new Extreme(meter, -1, collator)),
  $max: ofExpression((meter, { collator }) => new Extreme(meter, 1, collator)),
  $first: ofExpression((meter) => new FirstOrLast(meter, false), true),
  $last: ofExpression((meter) => new FirstOrLast(meter, true), true),
  $firstN: topNOfInput(() => ({})),
  $lastN: topNOfInput(() => ({ fromEnd: true })),
  $minN: bySize(1),
  $maxN: bySize(-1),
  $top: bySort(false, false),
  $topN: bySort(false, true),
  $bottom: bySort(true, false),
  $bottomN: bySort(true, true),
};
