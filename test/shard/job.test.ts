import { setImmediate } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { systemClock } from "../../core/base/clock.ts";
import { Job } from "../../core/shard/job.ts";

// A write met a transaction that could never end, on a store that had failed. Its rejection ended the process.
test("a job whose commit fails leaves no rejection behind of what it meant to wait for", async () => {
  const unhandled = vi.fn();
  process.once("unhandledRejection", unhandled);
  function* steps() {
    yield Promise.reject(new Error("the wait failed"));
  }
  const commit = (): never => {
    throw new Error("the commit failed");
  };
  expect(() => new Job({}, systemClock, new Set()).run(steps(), commit)).toThrow("the commit failed");
  await setImmediate();
  process.off("unhandledRejection", unhandled);
  expect(unhandled).not.toHaveBeenCalled();
});
