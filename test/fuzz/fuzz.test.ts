import { expect, test } from "vitest";
import { makeCase } from "./cases.mjs";
import { firstDifference } from "./compare.mjs";
import { shrink } from "./shrink.mjs";

test("a seed always makes the same case", () => {
  expect(makeCase(5, { pipelines: true })).toEqual(makeCase(5, { pipelines: true }));
  expect(makeCase(5).steps).not.toEqual(makeCase(6).steps);
});

test.each([
  [{}, [1, 2], [2, 1], true],
  [{ order: "any" }, [1, 2], [2, 1], false],
  [{ order: "any" }, [1], [{ $numberLong: "1" }], true],
  [{ anyNumberType: true }, [1], [{ $numberLong: "1" }], false],
  [{}, [{ a: 1, b: 1 }], [{ b: 1, a: 1 }], true],
])("under %j, %j against %j differs: %s", (promises, expected, actual, differs) => {
  const { difference } = firstDifference(
    [{ run: { find: "c" }, ...promises }],
    [{ docs: expected }],
    [{ docs: actual }],
  );
  expect(difference !== undefined).toBe(differs);
});

test("shrinking keeps only what the difference needs", async () => {
  const culprit = { run: { find: "c", filter: { $or: [{ a: 1 }, { b: { $gt: 1, $size: 2 } }] }, limit: 3 } };
  const steps = [...makeCase(1).steps, culprit];
  const differenceOf = async (tried: object[]): Promise<object | undefined> =>
    /"b":\{.*"\$size":2/.test(JSON.stringify(tried.at(-1)))
      ? { at: tried.length - 1, expected: {}, actual: {} }
      : undefined;
  const small = await shrink(steps, await differenceOf(steps), differenceOf);
  expect(small.steps).toEqual([{ run: { find: "c", filter: { b: { $size: 2 } } } }]);
});
