// What a window function is, and the ones that are accumulators over a window.

import { fail } from "../../../base/errors.ts";
import type { Value } from "../../../base/values.ts";
import { compileAccumulatedField, parseAccumulator } from "../../accumulator/table.ts";
import type { DocumentStore } from "../../spill/document-store.ts";
import type { Fields } from "../stage.ts";
import { type Bounds, parseBounds, type WindowContext } from "./bounds.ts";
import { type Accumulation, SlidingWindow } from "./sliding.ts";

export interface WindowFunction {
  /** The top-level fields that it reads. */
  readonly fields: Fields;
  /** Call the result with each position in turn. Each call, and this one, is an evaluation (slicing.ts). */
  over(partition: DocumentStore): (position: number) => Value | undefined;
}

export interface WindowCall {
  readonly name: string;
  readonly operand: Value;
  readonly window: Value | undefined;
}

export type WindowParser = (call: WindowCall, context: WindowContext) => WindowFunction;
export type WindowTable = Readonly<Record<string, WindowParser>>;

const GROWING = new Set(["$push", "$addToSet", "$concatArrays", "$setUnion", "$percentile", "$median"]);

export function refuseWindow({ name, window }: WindowCall): void {
  if (window !== undefined) fail("FailedToParse", `${name} does not take a 'window'`);
}

export function accumulateOver(
  partition: DocumentStore,
  inputs: readonly (Value | undefined)[],
  bounds: Bounds,
  accumulation: Accumulation,
): (position: number) => Value {
  const spanAt = bounds.over(partition);
  const window = new SlidingWindow(inputs, accumulation);
  return (position) => window.resultOver(spanAt(position));
}

export function windowed(): WindowParser {
  return ({ name, operand, window }, context) => {
    const call =
      (name !== "$accumulator" && parseAccumulator(name, operand)) ||
      fail("FailedToParse", `Unrecognized window function: ${name}`);
    const { input, fields, create } = compileAccumulatedField({ name, call }, context);
    const bounds = parseBounds(window, context);
    if (name === "$mergeObjects" && bounds.slides) fail(5461500, "$mergeObjects needs a window that starts unbounded");
    const accumulation = { create: () => create({ bytes: 0 }, null), grows: GROWING.has(name), slides: bounds.slides };
    return {
      fields,
      over(partition) {
        const inputs = partition.map((document) => input(document));
        return accumulateOver(partition, inputs, bounds, accumulation);
      },
    };
  };
}
