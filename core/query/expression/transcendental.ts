// Powers, logarithms and trigonometry. A decimal operand gives a decimal; any other, a double.

import type { Decimal } from "decimal.js";
import { compareNumbers } from "../../base/compare.ts";
import { fail, unsupported } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { lazy } from "../../base/lazy.ts";
import {
  Decimal128,
  double,
  isInt32,
  isNotANumber,
  isNullish,
  isTruthy,
  type Numeric,
  toNumber,
} from "../../base/values.ts";
import { add, divide, fitsLong, isIntegerType, multiply } from "../numbers/arithmetic.ts";
import { decimalLibrary, fromDecimalJs, partsOf, toDecimal128 } from "../numbers/decimal.ts";
import { expectNumber, numeric, numericPair } from "./arithmetic.ts";
import { inEngine, type Operator, type OperatorTable, single, untilNull } from "./operator.ts";

interface Domain {
  readonly description: string;
  readonly code: number;
  has(value: Numeric): boolean;
}

type Curve = (value: Numeric) => Numeric;
/** The exponent that MongoDB's decimal library gives a result of zero, from the argument's. */
type ZeroExponent = (argumentExponent: number) => number;

const LEAST_EXPONENT = -6176;
const SAME: ZeroExponent = (exponent) => exponent;
const FORTY_LOWER: ZeroExponent = (exponent) => exponent - 40;
const LEAST: ZeroExponent = () => LEAST_EXPONENT;

const ALL_DIGITS = -Infinity;
/** decimal.js knows pi to about a thousand digits, which bounds the angles that it can reduce. */
const MAX_ANGLE_EXPONENT = 400;
/** Below this power of ten, the odd functions equal their argument to 34 digits. */
const NEGLIGIBLE_EXPONENT = -20;

/** Spare digits absorb the cancellation in the hyperbolic formulas. */
const wide = lazy((): Decimal.Constructor => decimalLibrary().clone({ precision: 60, maxE: 20_000, minE: -20_000 }));

function widen(value: Numeric): Decimal {
  return new (wide())(toDecimal128(value).toString());
}

const POSITIVE: Domain = { description: "positive", code: 28766, has: (value) => compareNumbers(value, 0) > 0 };
const NOT_NEGATIVE: Domain = { description: "at least 0", code: 28714, has: (value) => compareNumbers(value, 0) >= 0 };
const FROM_ONE: Domain = { description: "at least 1", code: 50989, has: (value) => compareNumbers(value, 1) >= 0 };
const UNIT: Domain = {
  description: "from -1 to 1",
  code: 50989,
  has: (value) => compareNumbers(value, -1) >= 0 && compareNumbers(value, 1) <= 0,
};
const FINITE: Domain = {
  description: "finite",
  code: 50989,
  has: (value) => (value instanceof Decimal128 ? partsOf(value) !== undefined : Number.isFinite(toNumber(value))),
};

function check(value: Numeric, domain: Domain, subject: string): void {
  if (!domain.has(value) && !isNotANumber(value)) {
    fail(domain.code, `${subject} must be ${domain.description}, but is ${formatValue(value)}`);
  }
}

function curve(
  doubles: (value: number) => number,
  decimals: (value: Decimal) => Decimal,
  zeroExponent: ZeroExponent = () => 0,
  exponent = ALL_DIGITS,
): Curve {
  return (value) => {
    if (!(value instanceof Decimal128)) return double(doubles(toNumber(value)));
    const result = decimals(widen(value));
    const isSaturated = isTruthy(value) && result.abs().eq(1);
    if (!result.isZero()) return fromDecimalJs(result, FINITE.has(value) && !isSaturated ? exponent : 0);
    const zeroAt = Math.max(zeroExponent(partsOf(value)?.exponent ?? 0), LEAST_EXPONENT);
    return Decimal128.fromString(`${result.isNegative() ? "-" : ""}0E${zeroAt}`);
  };
}

function within(domain: Domain, apply: Curve): Operator {
  return numeric((value, name) => {
    check(value, domain, `${name}'s argument`);
    return domain.has === POSITIVE.has && isNotANumber(value) ? Number.NaN : apply(value);
  });
}

/** Builds an odd function from its positive half. Near zero the result is the argument itself. */
function odd(apply: (value: Decimal) => Decimal): (value: Decimal) => Decimal {
  return (value) => (value.isZero() || value.e < NEGLIGIBLE_EXPONENT ? value : apply(value.abs()).times(value.s));
}

function angle(value: Decimal): Decimal {
  return value.e > MAX_ANGLE_EXPONENT ? unsupported(`trigonometry on decimals above 1E+${MAX_ANGLE_EXPONENT}`) : value;
}

function cosine(value: Decimal): Decimal {
  return value.e < NEGLIGIBLE_EXPONENT ? new (wide())(1) : angle(value).cos();
}

function exponential(value: Decimal): Decimal {
  return value.abs().gt(20_000) ? new (wide())(value.isNegative() ? 0 : Infinity) : value.exp();
}

function exp(value: Numeric): Numeric {
  if (!(value instanceof Decimal128)) return double(Math.exp(toNumber(value)));
  return fromDecimalJs(exponential(widen(value)), isTruthy(value) && FINITE.has(value) ? ALL_DIGITS : 0);
}

function squareRoot(value: Numeric): Numeric {
  if (!(value instanceof Decimal128)) return double(Math.sqrt(toNumber(value)));
  return fromDecimalJs(widen(value).sqrt(), Math.floor((partsOf(value)?.exponent ?? 0) / 2));
}

function logarithm(value: Numeric, base: Numeric): Numeric {
  check(value, { ...POSITIVE, code: 28758 }, "$log's argument");
  check(base, { ...POSITIVE, code: 28759 }, "$log's base");
  if (compareNumbers(base, 1) === 0) fail(28759, "$log's base must not be 1");
  if (isNotANumber(value) || isNotANumber(base)) return Number.NaN;
  if (value instanceof Decimal128 || base instanceof Decimal128) {
    return divide(fromDecimalJs(widen(value).ln()), fromDecimalJs(widen(base).ln()));
  }
  return double(Math.log(toNumber(value)) / Math.log(toNumber(base)));
}

/** Returns undefined when the power is a fraction or too large for a long. */
function wholePower(base: bigint, exponent: bigint): bigint | undefined {
  if (base >= -1n && base <= 1n) return exponent === 0n ? 1n : exponent % 2n === 0n ? base * base : base;
  const result = exponent >= 0n && exponent < 64n ? base ** exponent : undefined;
  return result !== undefined && fitsLong(result) ? result : undefined;
}

function decimalPower(base: Decimal, exponent: Decimal): Decimal128 {
  const isOne = base.abs().eq(1) && !exponent.isFinite() && (base.isPositive() || !exponent.isNaN());
  const result = isOne ? base.abs() : base.pow(exponent);
  // MongoDB loses the sign of a zero, and of an overflow.
  const isUnsigned = result.abs().lte("5e-6177") || (base.isFinite() && result.abs().gte("1e6145"));
  return fromDecimalJs(isUnsigned ? result.abs() : result, ALL_DIGITS);
}

function power(base: Numeric, exponent: Numeric): Numeric {
  if (!isTruthy(base) && toNumber(exponent) < 0) fail(28764, "$pow cannot take a base of 0 and a negative exponent");
  if (base instanceof Decimal128 || exponent instanceof Decimal128) return decimalPower(widen(base), widen(exponent));
  const whole = isIntegerType(base) && isIntegerType(exponent) ? wholePower(BigInt(base), BigInt(exponent)) : undefined;
  if (whole !== undefined) {
    return typeof base === "number" && typeof exponent === "number" && isInt32(Number(whole)) ? Number(whole) : whole;
  }
  const [x, y] = [toNumber(base), toNumber(exponent)];
  // C and JavaScript disagree on these.
  return double(x === 1 || (x === -1 && Math.abs(y) === Infinity) ? 1 : x ** y);
}

function arcTangent2(y: Numeric, x: Numeric): Numeric {
  if (!(y instanceof Decimal128 || x instanceof Decimal128)) return double(Math.atan2(toNumber(y), toNumber(x)));
  const angle = wide().atan2(widen(y), widen(x));
  // MongoDB's zero has the least exponent.
  return angle.isZero()
    ? Decimal128.fromString(`${angle.isNegative() ? "-" : ""}0E-6176`)
    : fromDecimalJs(angle, ALL_DIGITS);
}

function scaling(factor: number, decimalFactor: string): Operator {
  return numeric((value) =>
    value instanceof Decimal128
      ? multiply(value, Decimal128.fromString(decimalFactor))
      : double(toNumber(value) * factor),
  );
}

const sinh = odd((x) => exponential(x).minus(exponential(x.neg())).div(2));
const cosh = (x: Decimal): Decimal => exponential(x).plus(exponential(x.neg())).div(2);
const tanh = odd((x) => (x.gt(100) ? new (wide())(1) : sinh(x).div(cosh(x))));
const asinh = odd((x) => x.times(x).plus(1).sqrt().plus(x).ln());
const acosh = (x: Decimal): Decimal => x.times(x).minus(1).sqrt().plus(x).ln();
const atanh = odd((x) => x.plus(1).div(x.neg().plus(1)).ln().div(2));
const sin = odd((x) => angle(x).sin());
const tan = odd((x) => sin(x).div(cosine(x)));
const ln = (x: Decimal): Decimal => x.ln();
const log10 = (x: Decimal): Decimal => x.log(10);
const acos = (x: Decimal): Decimal => x.acos();
const asin = odd((x) => x.asin());
const atan = odd((x) => x.atan());

export const TRANSCENDENTAL_OPERATORS: OperatorTable = {
  $sqrt: { ...within(NOT_NEGATIVE, squareRoot), lower: inEngine("squareRoot") },
  $exp: numeric(exp),
  $ln: within(POSITIVE, curve(Math.log, ln)),
  $log10: within({ ...POSITIVE, code: 28761 }, curve(Math.log10, log10, undefined, 0)),
  $log: numericPair(28756, logarithm),
  $pow: numericPair(28762, power),
  $sigmoid: single((value, name) =>
    isNullish(value) ? null : divide(1, add(1, exp(multiply(-1, expectNumber(value, "TypeMismatch", name))))),
  ),
  $sin: within(FINITE, curve(Math.sin, sin, SAME)),
  $cos: within(FINITE, curve(Math.cos, cosine)),
  $tan: within(FINITE, curve(Math.tan, tan, FORTY_LOWER)),
  $asin: within(UNIT, curve(Math.asin, asin, FORTY_LOWER)),
  $acos: within(UNIT, curve(Math.acos, acos, LEAST)),
  $atan: numeric(curve(Math.atan, atan, SAME)),
  $atan2: untilNull(2, 2, ([y, x], name) =>
    isNullish(y) || isNullish(x) ? null : arcTangent2(expectNumber(y, 51044, name), expectNumber(x, 51045, name)),
  ),
  $sinh: numeric(curve(Math.sinh, sinh, FORTY_LOWER)),
  $cosh: numeric(curve(Math.cosh, cosh)),
  $tanh: numeric(curve(Math.tanh, tanh, SAME)),
  $asinh: numeric(curve(Math.asinh, asinh, LEAST)),
  $acosh: within(FROM_ONE, curve(Math.acosh, acosh)),
  $atanh: within(UNIT, curve(Math.atanh, atanh, LEAST)),
  $degreesToRadians: scaling(Math.PI / 180, "0.01745329251994329576923690768488613"),
  $radiansToDegrees: scaling(180 / Math.PI, "57.29577951308232087679815481410517"),
};
