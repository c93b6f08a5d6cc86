// Window functions of numbers that are not accumulators of `$group`.
import { compareValues } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { DateTime, Decimal128, double, isNumeric, type Numeric, toNumber, type Value } from "../../../base/values.ts";
import { type Accumulator, compileArguments, namedInput } from "../../accumulator/accumulator.ts";
import { compileAccumulator } from "../../accumulator/operators.ts";
import { addToDate } from "../../calendar.ts";
import { namedShape, singleShape } from "../../expression/operator.ts";
import { inputOf } from "../../expression/row-inputs.ts";
import { argumentOf, callOf, constantOf, type Expression, type OperatorCall } from "../../expression/tree.ts";
import { add, divide, multiply, subtract } from "../../numbers/arithmetic.ts";
import { once, tabulate } from "../../slicing.ts";
import type { Window } from "../stage.ts";
import { compileBounds, readUnit, sortFieldReader } from "./bounds.ts";
import { accumulateOver, compileWindowed, type OverPartition, type WindowTable } from "./function.ts";
import type { Reader, WindowContext } from "./partition.ts";
import { type Coordinate, coordinateOf, distance } from "./positional.ts";
import { SlidingWindow } from "./sliding.ts";

/** The input as a function of the sort field. */
interface Curve {
  /** The length of the unit, or 1 if there is none. */
  readonly unitMs: number;
  readonly x: Reader<Coordinate>;
  readonly y: Reader<Coordinate>;
}

const curveShape = namedShape({ required: ["input"], optional: ["unit"], options: ["unit"], code: 9 });

function compileCurve(call: OperatorCall, context: WindowContext): Curve {
  const name = call.operator;
  const readY = context.readers.ahead(namedInput(call, "input"));
  const unit = readUnit(call.options?.get("unit"));
  if (unit === "month" || unit === "quarter" || unit === "year")
    fail(5490710, `${name}'s unit must be 'week' or smaller`);
  const readX = sortFieldReader(context, name, 9);
  return {
    unitMs: unit ? addToDate(0, unit, 1) : 1,
    x(partition, position) {
      const value = readX(partition, position);
      const x = value instanceof DateTime === (unit !== undefined) ? coordinateOf(value) : undefined;
      return (
        x ?? fail(5624900, `${name} sorts by dates if it has a unit, else by numbers, but found ${formatValue(value)}`)
      );
    },
    y(partition, position) {
      const value = readY(partition, position);
      const y = name === "$integral" && value instanceof DateTime ? undefined : coordinateOf(value);
      return y ?? fail("TypeMismatch", `${name}'s input must be a number, but is ${formatValue(value)}`);
    },
  };
}

function compileDerivative(call: OperatorCall, context: WindowContext, window?: Window): OverPartition {
  const { unitMs, x, y } = compileCurve(call, context);
  if (!window) fail("FailedToParse", "$derivative requires a 'window'");
  const bounds = compileBounds(window, context);
  return (partition) => {
    const spanAt = bounds.over(partition);
    return (position) => {
      const { start, end } = spanAt(position);
      if (start === end) return null;
      const run = distance(x(partition, start), x(partition, end - 1));
      const rise = distance(y(partition, start), y(partition, end - 1));
      if (toNumber(run) === 0) return null;
      return unitMs === 1 ? divide(rise, run) : multiply(divide(rise, run), unitMs);
    };
  };
}

function compileIntegral(call: OperatorCall, context: WindowContext, window?: Window): OverPartition {
  const { unitMs, x, y } = compileCurve(call, context);
  const bounds = compileBounds(window, context);
  const { create } = compileAccumulator(callOf("$sum", [constantOf(null)]), context);
  return (partition) => {
    const [xs, ys] = [partition.map(x), partition.map(y) as Numeric[]];
    const areas = tabulate(xs.length - 1, (i) =>
      divide(multiply(add(ys[i], ys[i + 1]), distance(xs[i], xs[i + 1])), 2),
    );
    const spanAt = bounds.over(partition);
    const sums = new SlidingWindow((position) => areas[position], {
      create: () => create({ bytes: 0 }, null),
      isQuick: true,
    });
    return (position) => {
      const { start, end } = spanAt(position);
      if (start === end) return null;
      const total = sums.resultOver(start, end - 1) as Numeric;
      return call.options?.has("unit") ? divide(total, unitMs) : total;
    };
  };
}

/** Running means of pairs, and the sum of the products of their deviations. Other inputs are skipped. */
class Covariance implements Accumulator {
  private count = 0;
  /** Each of these is a double until a decimal comes, and a decimal from then on. */
  private meanX: Numeric = double(0);
  private meanY: Numeric = double(0);
  private products: Numeric = double(0);

  constructor(private readonly isSample: boolean) {}

  add(pair: Value | undefined): void {
    if (!Array.isArray(pair) || pair.length !== 2 || !pair.every(isNumeric)) return;
    const [x, y] = pair.map((value) => (value instanceof Decimal128 ? value : double(toNumber(value))));
    this.merge([1, x, y, double(0)]);
  }

  state(): Value {
    return [this.count, this.meanX, this.meanY, this.products];
  }

  merge(state: Value): void {
    const [count, meanX, meanY, products] = state as [number, Numeric, Numeric, Numeric];
    if (count === 0) return;
    const total = this.count + count;
    const shareOf = (value: Numeric): Numeric =>
      value instanceof Decimal128 ? divide(multiply(value, count), total) : multiply(value, double(count / total));
    const [deltaX, deltaY] = [subtract(meanX, this.meanX), subtract(meanY, this.meanY)];
    this.products = add(this.products, add(products, shareOf(multiply(multiply(deltaX, deltaY), this.count))));
    this.meanX = add(this.meanX, shareOf(deltaX));
    this.meanY = add(this.meanY, shareOf(deltaY));
    this.count = total;
  }

  result(): Value {
    const degrees = this.isSample ? this.count - 1 : this.count;
    return degrees > 0 ? divide(this.products, degrees) : null;
  }
}

function compileCovariance(call: OperatorCall, context: WindowContext, window?: Window): OverPartition {
  const create = (): Accumulator => new Covariance(call.operator === "$covarianceSamp");
  const read = context.readers.ahead(inputOf(call.args[0]));
  return accumulateOver(read, compileBounds(window, context), { create, isQuick: true });
}

function compileMinMaxScaler(call: OperatorCall, context: WindowContext, window?: Window): OverPartition {
  const { min: givenMin, max: givenMax } = compileArguments(call, context);
  if (!givenMin !== !givenMax) fail("FailedToParse", "$minMaxScaler takes both 'min' and 'max', or neither");
  const [low, high] = givenMin ? [givenMin.constant?.value, givenMax.constant?.value] : [0, 1];
  if (!isNumeric(low) || !isNumeric(high)) fail(9, "$minMaxScaler's 'min' and 'max' must be constant numbers");
  if (compareValues(low, high) >= 0) fail("FailedToParse", "$minMaxScaler's 'max' must be above its 'min'");
  if (!compileBounds(window, context).holdsCurrent) {
    fail("FailedToParse", "$minMaxScaler's window must include the current document");
  }
  const scaled = [argumentOf(call, "input") as Expression];
  const read = context.readers.ahead(inputOf(scaled[0]));
  const extremes = ["$min", "$max"].map((name) => compileWindowed(callOf(name, scaled), context, window));
  return (partition) => {
    const values = partition.map((_, position) => {
      const value = read(partition, position);
      return isNumeric(value) ? value : fail("TypeMismatch", `$minMaxScaler scales numbers, not ${formatValue(value)}`);
    });
    const [minAt, maxAt] = extremes.map((over) => over(partition));
    return (position) => {
      const [min, max] = [once(() => minAt(position)) as Numeric, maxAt(position) as Numeric];
      if (compareValues(min, max) === 0) return low;
      return add(multiply(divide(subtract(values[position], min), subtract(max, min)), subtract(high, low)), low);
    };
  };
}

export const ANALYTIC_FUNCTIONS: WindowTable = {
  $derivative: { parse: curveShape, compile: compileDerivative },
  $integral: { parse: curveShape, compile: compileIntegral },
  $covariancePop: { parse: singleShape, compile: compileCovariance },
  $covarianceSamp: { parse: singleShape, compile: compileCovariance },
  $minMaxScaler: {
    parse: namedShape({ required: ["input"], optional: ["min", "max"], code: 9 }),
    compile: compileMinMaxScaler,
  },
};
