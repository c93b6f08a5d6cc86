import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { Decimal128, double, type Numeric } from "../../core/base/values.ts";
import { add, divide, modulo, multiply, subtract } from "../../core/query/numbers/arithmetic.ts";
import {
  addDecimals,
  DecimalSum,
  decimalLibrary,
  fromDecimalJs,
  toDecimal128,
} from "../../core/query/numbers/decimal.ts";
import { percentilesOf, Sum } from "../../core/query/numbers/statistics.ts";

const decimal = (text: string): Decimal128 => Decimal128.fromString(text);
const MAX_LONG = 2n ** 63n - 1n;
const OPERATIONS = { add, subtract, multiply, divide, modulo };

function sumOf(values: Numeric[]): Sum {
  const sum = new Sum();
  for (const value of values) sum.add(value);
  return sum;
}

describe("arithmetic", () => {
  it.each<[keyof typeof OPERATIONS, Numeric, Numeric, Numeric]>([
    ["add", 2147483647, 1, 2147483648n],
    ["add", 1n, 1, 2n],
    ["add", MAX_LONG, 1, 2 ** 63],
    ["add", 0.5, 0.5, double(1)],
    ["add", decimal("2.50"), 1, decimal("3.50")],
    ["add", decimal("1"), 0.1, decimal("1.100000000000000")],
    ["add", decimal("9".repeat(34)), decimal("0.5"), decimal(`1${"0".repeat(33)}E+1`)],
    ["subtract", -2147483648, 1, -2147483649n],
    ["subtract", decimal("Infinity"), decimal("Infinity"), decimal("NaN")],
    ["multiply", 0, -1, 0],
    ["multiply", 2147483647, 2147483647, 4611686014132420609n],
    ["multiply", decimal("1E+6144"), 10, decimal("Infinity")],
    ["multiply", decimal("1E-6176"), decimal("0.5"), decimal("0E-6176")],
    ["divide", 6, 3, double(2)],
    ["divide", decimal("1.00"), 4, decimal("0.25")],
    ["divide", decimal("2"), 3, decimal(`0.${"6".repeat(33)}7`)],
    ["modulo", -6, 3, 0],
    ["modulo", -7n, 2, -1n],
    ["modulo", decimal("5.50"), 2, decimal("1.50")],
  ])("%s(%s, %s) is %s", (name, left, right, expected) => {
    expect(OPERATIONS[name](left, right)).toStrictEqual(expected);
  });

  it("refuses a zero divisor", () => {
    expect(() => divide(1, decimal("0.0"))).toThrow("by zero");
    expect(() => modulo(1n, 0)).toThrow("by zero");
  });
});

describe("decimals", () => {
  it("gives a double fifteen digits", () => {
    expect(toDecimal128(2.5).toString()).toBe("2.50000000000000");
  });

  it("takes the preferred exponent back from decimal.js", () => {
    const root = new (decimalLibrary())("6.25").sqrt();
    expect([0, -3].map((exponent) => fromDecimalJs(root, exponent).toString())).toEqual(["2.5", "2.500"]);
  });
});

describe("Sum", () => {
  it.each<[Numeric[], Numeric]>([
    [[], 0],
    [[2147483647, 1, -1], 2147483647],
    [[MAX_LONG, 5, -6], MAX_LONG - 1n],
    [[MAX_LONG, MAX_LONG], 2 ** 64],
    [Array(10).fill(0.1), double(1)],
    [[1, Infinity, 1], Infinity],
    [[decimal("1"), Infinity], decimal("Infinity")],
    [[decimal("1.10"), 2n], decimal("3.10")],
  ])("totals %s, whole or in two parts", (values, expected) => {
    expect(sumOf(values).result()).toStrictEqual(expected);
    const merged = sumOf(values.slice(0, 1));
    merged.merge(sumOf(values.slice(1)).state());
    expect(merged.result()).toStrictEqual(expected);
  });
});

it("a running total of decimals is that of adding them one by one", () => {
  const texts = [
    "0",
    "-0.00",
    "1.50",
    "-1.5",
    "19.99",
    "3E+4",
    "1E-20",
    "9007199254740991",
    "1E+6000",
    "9".repeat(34),
    "NaN",
  ];
  const property = fc.property(fc.array(fc.constantFrom(...texts).map(decimal), { maxLength: 5 }), (values) => {
    const sum = new DecimalSum();
    for (const value of values) sum.add(value);
    expect(sum.total.toString()).toBe(values.reduce(addDecimals, decimal("0")).toString());
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

it.each([1, 3, 5000])("percentiles of many numbers, %i of them distinct, are those of the sorted list", (distinct) => {
  const numbers = Array.from({ length: 3000 }, (_, i) => ((i * 7919) % distinct) + 0.5);
  const ascending = numbers.toSorted((a, b) => a - b);
  const expected = [0, 749, 1499, 2969, 2999].map((rank) => ascending[rank]);
  expect(percentilesOf(numbers, [0, 0.25, 0.5, 0.99, 1])).toEqual(expected);
});
