// What a window function is, and how an accumulator becomes one.
import { fail } from "../../../base/errors.ts";
import type { Value } from "../../../base/values.ts";
import type { AccumulatorCall } from "../../accumulator/accumulator.ts";
import { compileAccumulator } from "../../accumulator/operators.ts";
import type { OperandShape } from "../../expression/operator.ts";
import type { Window } from "../stage.ts";
import { compileBounds, type WindowBounds } from "./bounds.ts";
import type { Partition, Reader, WindowContext } from "./partition.ts";
import { type Accumulation, SlidingWindow } from "./sliding.ts";

/** Call the result with each position in turn. Each call, and this one, is an evaluation (slicing.ts). */
export type OverPartition = (partition: Partition) => (position: number) => Value | undefined;

export interface WindowFunction {
  readonly parse: OperandShape;
  /** The code with which the function refuses a window, if it takes none. */
  readonly refusesWindow?: number;
  compile(call: AccumulatorCall, context: WindowContext, window?: Window): OverPartition;
}

export type WindowTable = Readonly<Record<string, WindowFunction>>;

const GROWING = new Set(["$push", "$addToSet", "$concatArrays", "$setUnion", "$percentile", "$median"]);
/** These hold one value or a few numbers, and never suspend an evaluation. */
export const QUICK = new Set([
  "$sum",
  "$avg",
  "$count",
  "$min",
  "$max",
  "$stdDevPop",
  "$stdDevSamp",
  "$first",
  "$last",
]);

export function accumulateOver(read: Reader, bounds: WindowBounds, accumulation: Accumulation): OverPartition {
  return (partition) => {
    const spanAt = bounds.over(partition);
    const window = new SlidingWindow(
      (position) => read(partition, position),
      partition.holdsAll ? accumulation : { ...accumulation, isQuick: false },
    );
    return (position) => {
      const { start, end } = spanAt(position);
      return window.resultOver(start, end);
    };
  };
}

export function compileWindowed(call: AccumulatorCall, context: WindowContext, window?: Window): OverPartition {
  const { operator } = call;
  const { input, create } = compileAccumulator(call, context);
  const read = context.readers.ahead(input);
  const bounds = compileBounds(window, context);
  const { slides } = bounds;
  if (operator === "$mergeObjects" && slides) fail(5461500, "$mergeObjects needs a window that starts unbounded");
  const meter = { bytes: 0 };
  return accumulateOver(read, bounds, {
    create: () => create(meter, null),
    grows: GROWING.has(operator),
    slides,
    isQuick: QUICK.has(operator),
  });
}
