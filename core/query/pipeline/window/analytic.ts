// Window functions of numbers that are not accumulators of `$group`.
import { compareValues } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import {
  DateTime,
  Decimal128,
  type Doc,
  double,
  isNumeric,
  type Numeric,
  toNumber,
  type Value,
} from "../../../base/values.ts";
import { type Accumulator, compileArguments } from "../../accumulator/accumulator.ts";
import { compileAccumulator } from "../../accumulator/operators.ts";
import { addToDate } from "../../calendar.ts";
import { compileExpression } from "../../expression/compile.ts";
import { namedShape, singleShape } from "../../expression/operator.ts";
import { argumentOf, callOf, constantOf, type Expression, type OperatorCall } from "../../expression/tree.ts";
import { add, divide, multiply, subtract } from "../../numbers/arithmetic.ts";
import { tabulate } from "../../slicing.ts";
import type { Window } from "../stage.ts";
import { compileBounds, readUnit, sortFieldReader, type WindowContext } from "./bounds.ts";
import { accumulateOver, compileWindowed, type OverPartition, SlidingWindow, type WindowTable } from "./function.ts";
import { coordinateOf } from "./positional.ts";

/** The input as a function of the sort field. */
interface Curve {
  /** The length of the unit, or 1 if there is none. */
  readonly unitMs: number;
  x(document: Doc): Numeric;
  y(document: Doc): Numeric;
}

const curveShape = namedShape({ required: ["input"], optional: ["unit"], options: ["unit"], code: 9 });

function compileCurve(call: OperatorCall, context: WindowContext): Curve {
  const name = call.operator;
  const { input: evaluate } = compileArguments(call, context);
  const unit = readUnit(call.options?.get("unit"));
  if (unit === "month" || unit === "quarter" || unit === "year")
    fail(5490710, `${name}'s unit must be 'week' or smaller`);
  const readX = sortFieldReader(context, name, 9);
  return {
    unitMs: unit ? addToDate(0, unit, 1) : 1,
    x(document) {
      const value = readX(document);
      const x = value instanceof DateTime === (unit !== undefined) ? coordinateOf(value) : undefined;
      return (
        x ?? fail(5624900, `${name} sorts by dates if it has a unit, else by numbers, but found ${formatValue(value)}`)
      );
    },
    y(document) {
      const value = evaluate(document);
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
      const [first, last] = [partition.get(start), partition.get(end - 1)];
      const run = subtract(x(last), x(first));
      const rise = subtract(y(last), y(first));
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
    const [xs, ys] = [partition.map(x), partition.map(y)];
    const areas = tabulate(xs.length - 1, (i) =>
      divide(multiply(add(ys[i], ys[i + 1]), subtract(xs[i + 1], xs[i])), 2),
    );
    const spanAt = bounds.over(partition);
    const sums = new SlidingWindow(areas, { create: () => create({ bytes: 0 }, null) });
    return (position) => {
      const { start, end } = spanAt(position);
      if (start === end) return null;
      const total = sums.resultOver({ start, end: end - 1 }) as Numeric;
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
  return accumulateOver(compileExpression(call.args[0], context), compileBounds(window, context), { create });
}

function compileMinMaxScaler(call: OperatorCall, context: WindowContext, window?: Window): OverPartition {
  const { input, min: givenMin, max: givenMax } = compileArguments(call, context);
  if (!givenMin !== !givenMax) fail("FailedToParse", "$minMaxScaler takes both 'min' and 'max', or neither");
  const [low, high] = givenMin ? [givenMin.constant?.value, givenMax.constant?.value] : [0, 1];
  if (!isNumeric(low) || !isNumeric(high)) fail(9, "$minMaxScaler's 'min' and 'max' must be constant numbers");
  if (compareValues(low, high) >= 0) fail("FailedToParse", "$minMaxScaler's 'max' must be above its 'min'");
  if (!compileBounds(window, context).holdsCurrent) {
    fail("FailedToParse", "$minMaxScaler's window must include the current document");
  }
  const scaled = [argumentOf(call, "input") as Expression];
  const extremes = ["$min", "$max"].map((name) => compileWindowed(callOf(name, scaled), context, window));
  return (partition) => {
    const values = partition.map((document) => {
      const value = input(document);
      return isNumeric(value) ? value : fail("TypeMismatch", `$minMaxScaler scales numbers, not ${formatValue(value)}`);
    });
    const [minAt, maxAt] = extremes.map((over) => over(partition));
    return (position) => {
      const [min, max] = [minAt(position) as Numeric, maxAt(position) as Numeric];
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
