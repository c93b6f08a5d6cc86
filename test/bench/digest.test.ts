import { Decimal128 } from "bson";
import { expect, test } from "vitest";
import { Digest } from "../../bench/shapes/digest.ts";
import type { Order } from "../../bench/shapes/shape.ts";

function digestOf(order: Order, result: unknown): string {
  const digest = new Digest(order);
  digest.add(result);
  return digest.finish();
}

const cases: [name: string, order: Order, one: unknown, other: unknown, agree: boolean][] = [
  ["sums that differ in their last bits", "arrays", 0.1 + 0.2, 0.3, true],
  ["a sum that is almost whole", "arrays", 0.7 + 0.2 + 0.1, 1, true],
  ["amounts a cent apart", "arrays", 123_456.78, 123_456.79, false],
  ["large whole numbers", "arrays", 2 ** 50, 2 ** 50 + 1, false],
  ["unsorted results in another order", "arrays", [{ a: 1 }, { a: 2 }], [{ a: 2 }, { a: 1 }], true],
  ["sorted results in another order", "results", [{ a: 1 }, { a: 2 }], [{ a: 2 }, { a: 1 }], false],
  ["an array in another order", "arrays", [{ a: [1, 2] }], [{ a: [2, 1] }], false],
  ["a set in another order", "none", [{ a: [1, 2] }], [{ a: [2, 1] }], true],
  ["a repeated result", "none", [1, 1], [1], false],
  ["fields in another order", "none", { a: 1, b: 2 }, { b: 2, a: 1 }, false],
  ["a null and a missing field", "none", { a: null }, {}, false],
  ["a number and its text", "none", 1, "1", false],
  ["two dates", "none", new Date(1), new Date(2), false],
  ["two decimals", "none", new Decimal128("1.10"), new Decimal128("1.11"), false],
  ["two files", "none", Buffer.from("a"), Buffer.from("b"), false],
];

test.each(cases)("the digests of %s", (_name, order, one, other, agree) => {
  expect(digestOf(order, one) === digestOf(order, other)).toBe(agree);
});
