// What a window function is, and the ones that are accumulators over a window.
import { fail } from "../../../base/errors.ts";
import { type Doc, isInt32, type Value } from "../../../base/values.ts";
import type { Accumulator, AccumulatorParser } from "../../accumulator/accumulator.ts";
import type { Fields } from "../stage.ts";
import { type Bounds, parseBounds, type WindowContext } from "./bounds.ts";
import { SlidingWindow } from "./sliding.ts";

export interface WindowFunction {
  /** The top-level fields that it reads. */
  readonly fields: Fields;
  /** Call the result with each position in turn. */
  over(partition: readonly Doc[]): (position: number) => Value | undefined;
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
  partition: readonly Doc[],
  inputs: readonly (Value | undefined)[],
  bounds: Bounds,
  create: () => Accumulator,
  hasSmallState = true,
): (position: number) => Value {
  const spanAt = bounds.over(partition);
  const window = new SlidingWindow(inputs, create, hasSmallState);
  return (position) => window.resultOver(spanAt(position));
}

/** MongoDB's sum over a sliding window is of the narrowest integer type that holds it. */
function narrowed(value: Value): Value {
  return typeof value === "bigint" && isInt32(Number(value)) ? Number(value) : value;
}

export function windowed(parse: AccumulatorParser): WindowParser {
  return ({ name, operand, window }, context) => {
    const { input, fields, create } = parse(operand, context, name);
    const bounds = parseBounds(window, context);
    const narrows = name === "$sum" && bounds.slides;
    const createOne = (): Accumulator => create({ bytes: 0 }, null);
    return {
      fields,
      over(partition) {
        const inputs = partition.map((document) => input(document));
        const resultAt = accumulateOver(partition, inputs, bounds, createOne, !GROWING.has(name));
        return narrows ? (position) => narrowed(resultAt(position)) : resultAt;
      },
    };
  };
}
