import type { Value } from "../../../base/values.ts";
import type { Accumulator } from "../../accumulator/accumulator.ts";
import type { Span } from "./bounds.ts";

export interface Accumulation {
  create(): Accumulator;
  /** Its state grows with the window, so the states of all suffixes would take the window's size squared. */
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

  resultOver({ start, end }: Span): Value {
    if (this.last?.start !== start || this.last.end !== end) {
      const accumulator = this.accumulate({ start, end });
      const { slides } = this.accumulation;
      const result = slides && accumulator.slidingResult ? accumulator.slidingResult() : accumulator.result();
      this.last = { start, end, result };
    }
    return this.last.result;
  }

  private accumulate({ start, end }: Span): Accumulator {
    if (start > 0 && (end - start <= SMALL_WINDOW || this.accumulation.grows)) {
      const accumulator = this.accumulation.create();
      for (let at = start; at < end; at++) accumulator.add(this.inputs[at]);
      return accumulator;
    }
    if (start > this.pivot) this.cut(start, end);
    for (; this.end < end; this.end++) this.tail.add(this.inputs[this.end]);
    if (start === this.pivot) return this.tail;
    const whole = this.accumulation.create();
    whole.merge(this.suffixes[this.pivot - start - 1]);
    whole.merge(this.tail.state());
    return whole;
  }

  private cut(start: number, end: number): void {
    this.suffixes = [];
    for (let at = end - 1; at >= start; at--) {
      const suffix = this.accumulation.create();
      suffix.add(this.inputs[at]);
      if (at < end - 1) suffix.merge(this.suffixes[this.suffixes.length - 1]);
      this.suffixes.push(suffix.state());
    }
    this.pivot = end;
    this.end = end;
    this.tail = this.accumulation.create();
  }
}
