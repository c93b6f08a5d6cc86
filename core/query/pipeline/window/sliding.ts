// An accumulator's result over a window that moves through a partition.
import type { Value } from "../../../base/values.ts";
import type { Accumulator } from "../../accumulator/accumulator.ts";
import type { Result } from "../../expression/operands.ts";
import { fold } from "../../slicing.ts";

export interface Accumulation {
  create(): Accumulator;
  /** True if the state grows with the window, so that the states of all suffixes would take quadratic memory. */
  readonly grows?: boolean;
  readonly slides?: boolean;
  /** True if neither an input nor the accumulator can suspend an evaluation, so that one step may take many inputs. */
  readonly isQuick?: boolean;
}

/** Up to this size a window is simply accumulated afresh. */
const SMALL_WINDOW = 12;
const QUICK_STRIDE = 256;

/**
 * Nothing is ever subtracted. The window is cut at a pivot: the state of every suffix of the part before it is kept, and
 * the part after it only grows. Once the window's start passes the pivot, it is cut again, so each input is added about
 * twice. All progress is in the fields, so that a suspended evaluation goes on where it stopped.
 */
export class SlidingWindow {
  private start = 0;
  private end = 0;
  private pivot = 0;
  /** `suffixes[k]` is the state of the `k + 1` inputs before the pivot. */
  private suffixes: Value[] = [];
  /** Holds the inputs from the pivot up to `tailEnd`. */
  private tail: Accumulator;
  private tailEnd = 0;
  private result: Value | undefined = undefined;

  constructor(
    private readonly inputAt: (position: number) => Result,
    private readonly accumulation: Accumulation,
  ) {
    this.tail = accumulation.create();
  }

  /** Neither end may move back. This must be the last loop of its evaluation, or else be called through `once`. */
  resultOver(start: number, end: number): Value {
    if (start !== this.start || end !== this.end) this.moveTo(start, end);
    if (this.result === undefined) {
      if (this.accumulation.isQuick && this.inputsLeft <= QUICK_STRIDE) this.step(QUICK_STRIDE + 1);
      else this.finishInSteps();
    }
    return this.result as Value;
  }

  private get inputsLeft(): number {
    return Math.max(0, this.pivot - this.suffixes.length - this.start) + this.end - this.tailEnd;
  }

  private moveTo(start: number, end: number): void {
    this.start = start;
    this.end = end;
    this.result = undefined;
    if (start <= this.pivot) return;
    this.pivot = this.tailEnd = end - start <= SMALL_WINDOW || this.accumulation.grows ? start : end;
    if (this.suffixes.length > 0) this.suffixes = [];
    this.tail = this.accumulation.create();
  }

  private finishInSteps(): void {
    const stride = this.accumulation.isQuick ? QUICK_STRIDE : 1;
    fold(Object, () => this.step(stride));
  }

  /** Takes some of the inputs that are left, or else works out the result. Returns true if there is no result yet. */
  private step(stride: number): boolean {
    for (let left = stride; left > 0; left--) {
      if (this.pivot - this.suffixes.length > this.start) {
        this.addSuffix();
      } else if (this.tailEnd < this.end) {
        this.tail.add(this.inputAt(this.tailEnd));
        this.tailEnd++;
      } else {
        const whole = this.whole();
        this.result = this.accumulation.slides && whole.slidingResult ? whole.slidingResult() : whole.result();
        return false;
      }
    }
    return true;
  }

  private addSuffix(): void {
    const { suffixes } = this;
    const suffix = this.accumulation.create();
    suffix.add(this.inputAt(this.pivot - 1 - suffixes.length));
    if (suffixes.length > 0) suffix.merge(suffixes[suffixes.length - 1]);
    suffixes.push(suffix.state());
  }

  private whole(): Accumulator {
    if (this.start === this.pivot) return this.tail;
    const whole = this.accumulation.create();
    whole.merge(this.suffixes[this.pivot - this.start - 1]);
    whole.merge(this.tail.state());
    return whole;
  }
}
