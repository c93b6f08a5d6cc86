// What a window function is, and the ones that are accumulators over a window.

import { fail } from "../../../base/errors.ts";
import type { Value } from "../../../base/values.ts";
import type { AccumulatorCall } from "../../accumulator/accumulator.ts";
import { compileAccumulator } from "../../accumulator/operators.ts";
import type { Evaluator, OperandShape } from "../../expression/operator.ts";
import type { DocumentStore } from "../../spill/document-store.ts";
import type { Window } from "../stage.ts";
import { compileBounds, type WindowBounds, type WindowContext } from "./bounds.ts";
import { type Accumulation, SlidingWindow } from "./sliding.ts";

/** Call the result with each position in turn. Each call, and this one, is an evaluation (slicing.ts). */
export type OverPartition = (partition: DocumentStore) => (position: number) => Value | undefined;

export interface WindowFunction {
  readonly parse: OperandShape;
  /** The code with which the function refuses a window, if it takes none. */
  readonly refusesWindow?: number;
  compile(call: AccumulatorCall, context: WindowContext, window?: Window): OverPartition;
}

export type WindowTable = Readonly<Record<string, WindowFunction>>;

const GROWING = new Set(["$push", "$addToSet", "$concatArrays", "$setUnion", "$percentile", "$median"]);

export function accumulateOver(input: Evaluator, bounds: WindowBounds, accumulation: Accumulation): OverPartition {
  return (partition) => {
    const inputs = partition.map((document) => input(document));
    const spanAt = bounds.over(partition);
    const window = new SlidingWindow(inputs, accumulation);
    return (position) => window.resultOver(spanAt(position));
  };
}

export function compileWindowed(call: AccumulatorCall, context: WindowContext, window?: Window): OverPartition {
  const { operator } = call;
  const { input, create } = compileAccumulator(call, context);
  const bounds = compileBounds(window, context);
  const { slides } = bounds;
  if (operator === "$mergeObjects" && slides) fail(5461500, "$mergeObjects needs a window that starts unbounded");
  return accumulateOver(input, bounds, {
    create: () => create({ bytes: 0 }, null),
    grows: GROWING.has(operator),
    slides,
  });
}
