// Accumulators of numbers. They skip everything else.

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
import { percentileShape, readFractions } from "../expression/accumulating.ts";
import { inputOf } from "../expression/row-inputs.ts";
import { constantOf } from "../expression/tree.ts";
import { divide } from "../numbers/arithmetic.ts";
import { percentilesOf, rankedNumber, StandardDeviation, Sum } from "../numbers/statistics.ts";
import {
  type Accumulator,
  type AccumulatorOperator,
  type AccumulatorTable,
  compileArguments,
  type MemoryMeter,
  namedInput,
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

/** Keeps every number, so that its answer is exact where MongoDB's is an estimate. */
class Percentiles implements Accumulator {
  private readonly numbers: number[] = [];

  constructor(
    private readonly meter: MemoryMeter,
    /** The fractions are undefined for the median, whose result is no array. */
    private readonly fractions: number[] | undefined,
  ) {}

  add(value: Value | undefined): void {
    const number = rankedNumber(value);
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
    return percentilesOf(this.numbers, this.fractions);
  }
}

const percentiles: AccumulatorOperator = {
  parse: percentileShape,
  compile(call, context) {
    const fractions = readFractions(compileArguments(call, context).p);
    return { input: namedInput(call, "input"), create: (meter) => new Percentiles(meter, fractions) };
  },
};

export const NUMERIC_ACCUMULATORS: AccumulatorTable = {
  $sum: ofExpression(() => new Total()),
  $avg: ofExpression(() => new Average()),
  $stdDevPop: ofExpression(() => new StandardDeviation(false)),
  $stdDevSamp: ofExpression(() => new StandardDeviation(true)),
  $percentile: percentiles,
  $median: percentiles,
  $count: {
    parse(operand, operator) {
      requireEmptyOperand(operand, operator, "TypeMismatch");
      return { kind: "call", operator, args: [], names: [] };
    },
    compile: () => ({ input: inputOf(constantOf(1)), create: () => new Total() }),
  },
};
