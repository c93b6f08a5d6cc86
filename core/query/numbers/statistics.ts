// Deviations and percentiles, for the accumulators and for the expressions of the same names.

import { double, isNumeric, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { sorted } from "../merge-sort.ts";

const MAX_TYPED_SORT = 100_000;

/** Welford's running mean and sum of squared deviations. */
export class StandardDeviation {
  private count = 0;
  private mean = 0;
  private squares = 0;

  constructor(private readonly isSample: boolean) {}

  add(value: Value | undefined): void {
    if (!isNumeric(value)) return;
    const number = toNumber(value);
    const delta = number - this.mean;
    this.count++;
    if (delta === 0) return;
    this.mean += delta / this.count;
    this.squares += delta * (number - this.mean);
  }

  state(): Value {
    return [this.count, this.mean, this.squares];
  }

  merge(state: Value): void {
    const [count, mean, squares] = (state as Numeric[]).map(toNumber);
    if (count === 0) return;
    const total = this.count + count;
    const delta = mean - this.mean;
    this.squares += squares + (this.count === 0 ? 0 : delta * delta * ((this.count * count) / total));
    this.mean += delta * (count / total);
    this.count = total;
  }

  result(): Value {
    const degrees = this.isSample ? this.count - 1 : this.count;
    return degrees > 0 ? double(Math.sqrt(this.squares / degrees)) : null;
  }

  slidingResult(): Value {
    if (this.count !== 1 || this.isSample) return this.result();
    return Number.isFinite(this.mean) ? 0 : null;
  }
}

/** NaN for what a percentile skips. */
export function rankedNumber(value: Value | undefined): number {
  return isNumeric(value) ? toNumber(value) : Number.NaN;
}

/** One number for each fraction. Without fractions it is the median, which is no array. */
export function percentilesOf(numbers: readonly number[], fractions: readonly number[] | undefined): Value {
  // A typed array sorts sooner, but cannot pause, and puts -0 before 0, where MongoDB leaves them in their order.
  const sortsTyped = numbers.length <= MAX_TYPED_SORT && !numbers.some((number) => Object.is(number, -0));
  const ranked = sortsTyped ? Float64Array.from(numbers).sort() : sorted(numbers, (a, b) => a - b || 0);
  const at = (fraction: number): Value =>
    ranked.length === 0 ? null : double(ranked[Math.max(0, Math.ceil(fraction * ranked.length) - 1)]);
  return fractions ? fractions.map(at) : at(0.5);
}
