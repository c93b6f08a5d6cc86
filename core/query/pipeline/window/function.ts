// What a window function is, and how an accumulator runs over a sliding window.
import { fail } from "../../../base/errors.ts";
import type { Value } from "../../../base/values.ts";
import type { Accumulator, AccumulatorCall } from "../../accumulator/accumulator.ts";
import { compileAccumulator } from "../../accumulator/operators.ts";
import type { Evaluator, OperandShape } from "../../expression/operator.ts";
import { fold, once } from "../../slicing.ts";
import type { DocumentStore } from "../../spill/document-store.ts";
import type { Window } from "../stage.ts";
import { compileBounds, type Span, type WindowBounds, type WindowContext } from "./bounds.ts";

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

export interface Accumulation {
  create(): Accumulator;
  /** True if the state grows with the window, so that the states of all suffixes would take quadratic memory. */
  readonly grows?: boolean;
  readonly slides?: boolean;
}

/** Up to this size a window is simply accumulated afresh. */
const SMALL_WINDOW = 12;

/**
 * An accumulator's result over a moving window, with nothing ever subtracted. The window is cut at a pivot: the state
 * of every suffix of the part before it is kept, and the part after it only grows. Once the window's start passes the
 * pivot, it is cut again, so each input is added about twice.
 */
export class SlidingWindow {
  private pivot = 0;
  private end = 0;
  /** `suffixes[k]` is the state of the `k + 1` inputs before the pivot. */
  private suffixes: Value[] = [];
  private tail: Accumulator;
  private last: (Span & { result: Value }) | undefined;

  constructor(
    private readonly inputs: readonly (Value | undefined)[],
    private readonly accumulation: Accumulation,
  ) {
    this.tail = accumulation.create();
  }

  resultOver(span: Span): Value {
    return once(() => {
      const { start, end } = span;
      if (this.last?.start !== start || this.last.end !== end) {
        const accumulator = this.accumulate(span);
        const { slides } = this.accumulation;
        const result = slides && accumulator.slidingResult ? accumulator.slidingResult() : accumulator.result();
        this.last = { start, end, result };
      }
      return this.last.result;
    });
  }

  private accumulate({ start, end }: Span): Accumulator {
    const { create, grows } = this.accumulation;
    if (start > 0 && (end - start <= SMALL_WINDOW || grows)) return this.addInputs(create, start, end);
    const from = once(() => {
      if (start > this.pivot) this.cut(start, end);
      return this.end;
    });
    this.addInputs(() => this.tail, from, end);
    this.end = Math.max(from, end);
    if (start === this.pivot) return this.tail;
    const whole = create();
    whole.merge(this.suffixes[this.pivot - start - 1]);
    whole.merge(this.tail.state());
    return whole;
  }

  private addInputs(to: () => Accumulator, start: number, end: number): Accumulator {
    return fold(to, (accumulator, index) => {
      if (start + index < end) accumulator.add(this.inputs[start + index]);
      return start + index + 1 < end;
    });
  }

  private cut(start: number, end: number): void {
    this.suffixes = fold<Value[]>(Array, (suffixes, index) => {
      const suffix = this.accumulation.create();
      suffix.add(this.inputs[end - 1 - index]);
      if (index > 0) suffix.merge(suffixes[index - 1]);
      return suffixes.push(suffix.state()) < end - start;
    });
    this.pivot = end;
    this.end = end;
    this.tail = this.accumulation.create();
  }
}
