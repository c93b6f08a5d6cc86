import { expect, test } from "vitest";
import { LITERAL } from "../../../core/query/prepared/parameters.ts";
import { ShapeCache, ShapeWalk } from "../../../core/query/prepared/shape-cache.ts";

/** Returns how many shapes the cache takes before it forgets the first. They differ only in their last value. */
function capacityFor(length: number): number {
  const cache = new ShapeCache<true>();
  const { root } = cache;
  const start = new Array(length).fill("same");
  let count = 0;
  while (cache.root === root) new ShapeWalk(cache).value([...start, count++], LITERAL);
  return count;
}

test("a shape counts in full against the cache's bound, however much of it other shapes have", () => {
  expect(capacityFor(300)).toBeLessThan(200);
  expect(capacityFor(15)).toBeGreaterThan(2000);
});
