import { expect, test } from "vitest";
import { Engine } from "../../../bindings/engine/engine.ts";
import { encodeKey, type KeyRange } from "../../../core/base/keys.ts";
import { doc } from "../../../core/base/values.ts";
import { Ownerships } from "../../../core/shard/ranges/ownership.ts";

const between = (low: number, high: number): KeyRange => ({ low: encodeKey(low), high: encodeKey(high) });

test.each([
  ["an older version", 1, [between(0, 5)], "order of its versions"],
  ["ranges that overlap", 3, [between(0, 5), between(4, 9)], "ascend apart"],
])("ownership with %s is a bug, and leaves the shard as it was", (_, version, ranges, fact) => {
  const ownerships = new Ownerships(new Engine(2 ** 20));
  const keyPattern = doc({ k: 1 });
  ownerships.set("app.items", { version: 2, keyPattern, ranges: [between(0, 9)] });
  expect(() => ownerships.set("app.items", { version, keyPattern, ranges })).toThrow(fact);
  expect(ownerships.get("app.items")).toMatchObject({ version: 2, isOutdated: false });
});
