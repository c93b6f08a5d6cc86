// The series of preferred numbers, to which the `granularity` of `$bucketAuto` rounds boundaries.
import { fail } from "../../base/errors.ts";
import { Decimal128, double, integer, type Numeric, toNumber } from "../../base/values.ts";
import { toDecimal128 } from "./decimal.ts";

/** Returns the nearest number of the series that is strictly above (1) or below (-1). Zero stays zero. */
export type Rounder = (value: Numeric, direction: 1 | -1) => Numeric;

function geometric(count: number): number[] {
  // The standard has 920 where the formula gives 919.
  return Array.from({ length: count }, (_, i) => Math.round(100 * 10 ** (i / count))).map((n) => (n === 919 ? 920 : n));
}

/** One decade of each series, as MongoDB has it. */
const SERIES = new Map(
  Object.entries({
    R5: "10 16 25 40 63",
    R10: "100 125 160 200 250 315 400 500 630 800",
    R20: "100 112 125 140 160 180 200 224 250 280 315 355 400 450 500 560 630 710 800 900",
    R40:
      "100 106 112 118 125 132 140 150 160 170 180 190 200 212 224 236 250 265 280 300 " +
      "315 355 375 400 425 450 475 500 530 560 600 630 670 710 750 800 850 900 950",
    R80:
      "103 109 115 122 128 136 145 155 165 175 185 195 206 218 230 243 258 272 290 307 " +
      "325 345 365 387 412 437 462 487 515 545 575 615 650 690 730 775 825 875 925 975",
    "1-2-5": "10 20 50",
    E6: "10 15 22 33 47 68",
    E12: "10 12 15 18 22 27 33 39 47 56 68 82",
    E24: "10 11 12 13 15 16 18 20 22 24 27 30 33 36 39 43 47 51 56 62 68 75 82 91",
  }),
);
/** The finer E series follow a formula, and are named for their number of steps. */
const GEOMETRIC_SERIES = ["E48", "E96", "E192"];

function roundToSeries(series: number[], number: number, direction: 1 | -1): number {
  const decade = Math.floor(Math.log10(number / series[0]));
  const near = [decade - 1, decade, decade + 1].flatMap((power) => series.map((step) => step * powerOfTen(power)));
  return (direction > 0 ? near.find((step) => step > number) : near.findLast((step) => step < number)) ?? number;
}

/** Multiplies or divides by ten repeatedly, so that the result rounds as MongoDB's does. */
function powerOfTen(power: number): number {
  let result = 1;
  for (let i = 0; i < Math.abs(power); i++) result = power > 0 ? result * 10 : result / 10;
  return result;
}

function roundToPowerOfTwo(number: number, direction: 1 | -1): number {
  return 2 ** (direction > 0 ? Math.floor(Math.log2(number)) + 1 : Math.ceil(Math.log2(number)) - 1);
}

export function rounderOf(name: string): Rounder {
  const series = GEOMETRIC_SERIES.includes(name)
    ? geometric(Number(name.slice(1)))
    : SERIES.get(name)?.split(" ").map(Number);
  if (!series && name !== "POWERSOF2") fail(40257, `Unknown rounding granularity '${name}'`);
  return (value, direction) => {
    const number = toNumber(value);
    if (number === 0 || !Number.isFinite(number)) return value;
    const rounded = series ? roundToSeries(series, number, direction) : roundToPowerOfTwo(number, direction);
    if (value instanceof Decimal128) return toDecimal128(rounded);
    const isWhole = !series && rounded >= 1 && rounded < 2 ** 63;
    return isWhole ? integer(rounded) : double(rounded);
  };
}
