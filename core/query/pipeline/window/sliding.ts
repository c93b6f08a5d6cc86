import type { Value } from "../../../base/values.ts";
import type { Accumulator } from "../../accumulator/accumulator.ts";
import type { Span } from "./bounds.ts";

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
    private readonly create: () => Accumulator,
    /** A state that grows with the window would make the suffixes take its size squared. */
    private readonly hasSmallState: boolean,
  ) {
    this.tail = create();
  }

  resultOver(span: Span): Value {
    if (this.last?.start !== span.start || this.last.end !== span.end)
      this.last = { ...span, result: this.compute(span) };
    return this.last.result;
  }

  private compute({ start, end }: Span): Value {
    if (start > 0 && (end - start <= SMALL_WINDOW || !this.hasSmallState)) {
      const accumulator = this.create();
      for (let at = start; at < end; at++) accumulator.add(this.inputs[at]);
      return accumulator.result();
    }
    if (start > this.pivot) this.cut(start, end);
    for (; this.end < end; this.end++) this.tail.add(this.inputs[this.end]);
    if (start === this.pivot) return this.tail.result();
    const whole = this.create();
    whole.merge(this.suffixes[this.pivot - start - 1]);
    whole.merge(this.tail.state());
    return whole.result();
  }

  private cut(start: number, end: number): void {
    this.suffixes = [];
    for (let at = end - 1; at >= start; at--) {
      const suffix = this.create();
      suffix.add(this.inputs[at]);
      if (at < end - 1) suffix.merge(this.suffixes[this.suffixes.length - 1]);
      this.suffixes.push(suffix.state());
    }
    this.pivot = end;
    this.end = end;
    this.tail = this.create();
  }
}
