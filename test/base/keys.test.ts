import fc from "fast-check";
import { expect, test } from "vitest";
import { compareKeys, comparePackedKeys, encodeKey, KeyWriter, packKeys, unpackKeys } from "../../core/base/keys.ts";
import { DateTime, Decimal128, doc, double, MAX_KEY, Regex, UNDEFINED, type Value } from "../../core/base/values.ts";

const VALUES: Value[] = [
  ...[null, UNDEFINED, MAX_KEY, true, 0, -7, double(7), 0.5, Number.NaN, 2n ** 60n + 1n, new Decimal128("0.1")],
  ...["", "a\0b", "é".repeat(200), new DateTime(-1), new Regex("a", "i"), [], [1, [2]], doc({ a: { b: "c" } })],
];

test("the keys of a batch are those of its values, joined", () => {
  const rows = fc.array(fc.tuple(fc.constantFrom(...VALUES), fc.constantFrom(...VALUES)));
  const writer = new KeyWriter(2);
  const property = fc.property(rows, (pairs) => {
    for (const [first, second] of pairs) {
      writer.add(first, false);
      writer.add(second, true);
    }
    expect(unpackKeys(writer.take())).toEqual(pairs.map(([a, b]) => encodeKey(a) + encodeKey(b, true)));
  });
  fc.assert(property, { seed: 1 });
});

test("packed keys compare as their strings do", () => {
  const key = fc.string({ unit: fc.constantFrom("\0", "a", "\xff"), maxLength: 3 });
  const property = fc.property(key, key, (left, right) => {
    const packed = packKeys([left, right]);
    expect(Math.sign(comparePackedKeys(packed, 0, packed, 4 + left.length))).toBe(compareKeys(left, right));
  });
  fc.assert(property, { seed: 1 });
});
