import { readFileSync } from "node:fs";
import { EJSON, serialize } from "bson";
import fc from "fast-check";
import { expect, test } from "vitest";
import { kernel } from "../../../bindings/engine/kernel.ts";
import { describeBounds } from "../../../bindings/engine/programs.ts";
import { encodeBatch } from "../../../core/base/batch.ts";
import { compareValues } from "../../../core/base/compare.ts";
import { decode } from "../../../core/base/decode.ts";
import { AFTER, encodeKey, hashValue } from "../../../core/base/keys.ts";
import { DbPointer, ObjectId, UNDEFINED, type Value } from "../../../core/base/values.ts";
import { Partitioner, ShardKey } from "../../../core/shard/shard-key.ts";
import { nested, numbers, scalars } from "./values.ts";

const order = (left: string, right: string) => Number(left > right) - Number(left < right);

test.each([
  ["numbers", numbers],
  ["all values", nested(scalars, 2)],
])("keys of %s sort as the values do, and none is a prefix of another", (_, values) => {
  const sample = fc.sample(values, { seed: 1, numRuns: 6000 }).sort(compareValues);
  for (let i = 1; i < sample.length; i++) {
    const [lower, higher] = [sample[i - 1], sample[i]];
    const expected = Math.sign(compareValues(lower, higher)) || 0;
    expect(order(encodeKey(lower), encodeKey(higher)), fc.stringify([lower, higher])).toBe(expected);
    expect(order(encodeKey(higher, true), encodeKey(lower, true))).toBe(expected);
    expect(encodeKey(higher).startsWith(encodeKey(lower))).toBe(expected === 0);
  }
});

/** `bson` reads the two deprecated types as others, so they are made here. */
function parseValue(json): Value {
  if (json?.$undefined) return UNDEFINED;
  if (json?.$dbPointer) return new DbPointer(json.$dbPointer.$ref, new ObjectId(json.$dbPointer.$id.$oid));
  return decode(serialize(EJSON.deserialize({ value: json }, { relaxed: false }))).get("value");
}

const recorded = JSON.parse(readFileSync(new URL("../../scenarios/hashed-keys.json", import.meta.url), "utf8")).map(
  ({ value, hash }) => ({ name: JSON.stringify(value), value: parseValue(value), hash: BigInt(hash.$numberLong) }),
);

test("every hash is MongoDB's", () => {
  expect(recorded.length).toBeGreaterThan(150);
  for (const { name, value, hash } of recorded) expect(hashValue(value), name).toBe(hash);
});

test("bounds keep their meaning when more of them take turns than the engine keeps", () => {
  const partitioners = Array.from(
    { length: 200 },
    (_, bound) => new Partitioner(new ShardKey(new Map([["k", 1]])), ["", encodeKey(bound)], [7, 8]),
  );
  const { bytes } = encodeBatch([new Map([["k", 100]])]);
  for (const [bound, partitioner] of [...partitioners.entries(), ...partitioners.entries()]) {
    const owner = bound <= 100 ? 8 : 7;
    expect([partitioner.ownerOfValue(100), ...partitioner.ownersOf({ bytes, count: 1 })]).toEqual([owner, owner]);
  }
});

test("four at a time, in each lane, the hashes are the same", () => {
  for (const { name, value, hash } of recorded.filter(({ value }) => !Array.isArray(value))) {
    const placement = describeBounds([{ path: "k", hashed: true }], [encodeKey(hash), encodeKey(hash) + AFTER]);
    for (let lane = 0; lane < 4; lane++) {
      const batch = encodeBatch([0, 1, 2, 3].map((i) => new Map([["k", i === lane ? value : `other ${i}`]])));
      const isWithin = Array.from(kernel().placeDocuments(placement, batch.bytes), (place) => place === 1);
      expect(isWithin, name).toEqual([0, 1, 2, 3].map((i) => i === lane));
    }
  }
});
