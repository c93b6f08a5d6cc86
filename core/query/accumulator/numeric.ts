// Accumulators of numbers. They skip everything else.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  BsonType,
  Decimal128,
  double,
  integer,
  isInt32,
  isNumeric,
  type Numeric,
  toNumber,
  type Value,
} from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/expression.ts";
import { readNamed } from "../expression/operands.ts";
import { divide } from "../numbers/arithmetic.ts";
import { Sum } from "../numbers/sum.ts";
import {
  type Accumulator,
  type AccumulatorDefinition,
  type AccumulatorTable,
  type Meter,
  ofExpression,
  requireEmptyOperand,
} from "./accumulator.ts";

const INT32_SUM_LIMIT = 2 ** 52;

/** Int32s, the common case, add up in a plain number. A `Sum` is made only when something else comes. */
class Total implements Accumulator {
  protected count = 0;
  private integers = 0;
  private others: Sum | undefined = undefined;

  add(value: Value | undefined): void {
    if (typeof value === "number" && isInt32(value) && !this.others && Math.abs(this.integers) < INT32_SUM_LIMIT) {
      this.integers += value;
    } else if (isNumeric(value)) {
      this.sum().add(value);
    } else {
      return;
    }
    this.count++;
  }

  state(): Value {
    return this.others ? this.others.state() : this.integerState();
  }

  merge(state: Value): void {
    const [type, high, low] = state as Numeric[];
    const total = this.integers + toNumber(high);
    const isSmall = type === BsonType.int && toNumber(low) === 0 && Math.abs(total) < INT32_SUM_LIMIT;
    if (isSmall && !this.others) this.integers = total;
    else this.sum().merge(state);
  }

  result(): Value {
    return this.others ? this.others.result() : integer(this.integers);
  }

  slidingResult(): Value {
    const total = this.result();
    return typeof total === "bigint" && isInt32(Number(total)) ? Number(total) : total;
  }

  private integerState(): Value {
    return [BsonType.int, double(this.integers), double(0)];
  }

  private sum(): Sum {
    if (!this.others) {
      this.others = new Sum();
      this.others.merge(this.integerState());
    }
    return this.others;
  }
}

class Average extends Total {
  override state(): Value {
    return [super.state(), integer(this.count)];
  }

  override merge(state: Value): void {
    const [sum, count] = state as [Value, Numeric];
    super.merge(sum);
    this.count += toNumber(count);
  }

  override result(): Value {
    if (this.count === 0) return null;
    const total = super.result() as Numeric;
    return total instanceof Decimal128 ? divide(total, BigInt(this.count)) : double(toNumber(total) / this.count);
  }
}

/** Welford's running mean and sum of squared deviations. */
class StandardDeviation implements Accumulator {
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
    return this.count === 1 && !this.isSample ? 0 : this.result();
  }
}

/** Keeps every number, so that its answer is exact where MongoDB's is an estimate. */
class Percentiles implements Accumulator {
  private readonly numbers: number[] = [];

  constructor(
    private readonly meter: Meter,
    /** Undefined for the median, whose result is no array. */
    private readonly fractions: number[] | undefined,
  ) {}

  add(value: Value | undefined): void {
    const number = isNumeric(value) ? toNumber(value) : Number.NaN;
    if (Number.isNaN(number)) return;
    this.numbers.push(number);
    this.meter.bytes += 8;
  }

  state(): Value {
    return this.numbers.slice();
  }

  merge(state: Value): void {
    for (const value of state as Value[]) this.add(value);
  }

  result(): Value {
    const sorted = Float64Array.from(this.numbers).sort();
    const at = (fraction: number): Value =>
      sorted.length === 0 ? null : double(sorted[Math.max(0, Math.ceil(fraction * sorted.length) - 1)]);
    return this.fractions ? this.fractions.map(at) : at(0.5);
  }
}

function parseFractions(spec: Value, context: QueryContext): number[] {
  const { constant } = compileExpression(spec, context);
  const list = (constant ?? fail(7750300, "$percentile's 'p' must be a constant")).value;
  const isFraction = (item: Value): boolean => isNumeric(item) && toNumber(item) >= 0 && toNumber(item) <= 1;
  if (Array.isArray(list) && list.length > 0 && list.every(isFraction)) return (list as Numeric[]).map(toNumber);
  return fail(7750301, `$percentile's 'p' must be an array of numbers from 0 to 1, but is ${formatValue(list)}`);
}

function parsePercentiles(operand: Value, context: QueryContext, name: string): AccumulatorDefinition {
  const required = name === "$median" ? (["input", "method"] as const) : (["input", "method", "p"] as const);
  const { input, method, p } = readNamed(operand, name, { required, code: 40414 });
  if (typeof method !== "string") fail("TypeMismatch", `${name}'s 'method' must be a string`);
  if (method !== "approximate") fail("BadValue", `Only 'approximate' can be used as ${name}'s 'method'`);
  const fractions = p === undefined ? undefined : parseFractions(p, context);
  return ofExpression((meter) => new Percentiles(meter, fractions))(input, context, name);
}

export const NUMERIC_ACCUMULATORS: AccumulatorTable = {
  $sum: ofExpression(() => new Total()),
  $avg: ofExpression(() => new Average()),
  $stdDevPop: ofExpression(() => new StandardDeviation(false)),
  $stdDevSamp: ofExpression(() => new StandardDeviation(true)),
  $percentile: parsePercentiles,
  $median: parsePercentiles,
  $count(operand, _context, name) {
    requireEmptyOperand(operand, name, "TypeMismatch");
    return { input: () => 1, fields: new Set(), create: () => new Total() };
  },
};
