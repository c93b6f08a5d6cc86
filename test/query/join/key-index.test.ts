// Past its budget, a join knows its keys by their digests, which must tell them apart just as their values do.
import fc from "fast-check";
import { expect, test } from "vitest";
import { BSONSymbol, DateTime, doc, double, Regex, UNDEFINED } from "../../../core/base/values.ts";
import { ValueIndex } from "../../../core/query/accumulator/value-index.ts";
import { makeCollator } from "../../../core/query/collation/collator.ts";
import { KeyIndex, NONE } from "../../../core/query/pipeline/join/key-index.ts";
import type { JoinKey } from "../../../core/query/pipeline/join/keys.ts";

const NUMBERS = [0, double(-0), 1, 1n, double(1), 1.5, Number.NaN, double(2 ** 53), 2n ** 53n, 2n ** 53n + 1n];
const TEXTS = ["", "a", "A", "é", "a\0", new BSONSymbol("a"), new Regex("a", "")];
const OTHERS = [
  null,
  UNDEFINED,
  true,
  new DateTime(1),
  [],
  [1],
  [1n],
  doc({ a: "a" }),
  doc({ a: "A" }),
  doc({ b: "a" }),
];

test.each([undefined, "en"])("digests number keys as values do, with the locale %s", (locale) => {
  const collator = locale === undefined ? undefined : makeCollator(doc({ locale, strength: 2 }));
  const part = fc.constantFrom<JoinKey>(undefined, ...NUMBERS, ...TEXTS, ...OTHERS);
  const keys = fc.array(fc.oneof(part, fc.tuple(part, part) as fc.Arbitrary<JoinKey>), {
    minLength: 80,
    maxLength: 80,
  });
  const property = fc.property(keys, fc.nat(1000), (list, budgetBytes) => {
    const [index, values] = [new KeyIndex(collator, budgetBytes), new ValueIndex(collator)];
    expect(list.map((key) => [index.find(key), index.add(key)])).toEqual(
      list.map((key) => [values.find(key), values.add(key)]),
    );
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

test("the tables of digests keep their keys as they grow", () => {
  const index = new KeyIndex(undefined, 0);
  const keys = Array.from({ length: 6000 }, (_, i) => i);
  expect(keys.map((key) => index.add(key))).toEqual(keys);
  expect([...keys, 6000].map((key) => index.find(key))).toEqual([...keys, NONE]);
});
