// A member that catches up or rolls back lets the event loop turn, however much each entry makes it do.
import { expect, onTestFinished, test, vi } from "vitest";
import * as pace from "../../core/base/pace.ts";
import { range } from "../cluster/router/cluster.ts";
import { type Setup, setUp } from "./support.ts";

const ALONE = { writeConcern: { w: 1 } };
const COUNT = 8;

async function withLargeDocuments(): Promise<Setup> {
  const setup = await setUp();
  await setup.items.insertMany(range(COUNT).map((_id) => ({ _id, n: 0, text: "x".repeat(2 ** 20) })));
  return setup;
}

/** Counts the turns of the event loop that the work takes if every slice ends at its first chance. */
async function turnsOf(work: () => Promise<unknown>): Promise<number> {
  const spy = vi.spyOn(pace, "mustYield").mockReturnValue(true);
  onTestFinished(() => spy.mockRestore());
  let isDone = false;
  let turns = 0;
  const done = work().finally(() => (isDone = true));
  for (; !isDone; turns++) await new Promise(setImmediate);
  spy.mockRestore();
  await done;
  return turns;
}

test.each(["updates", "deletes"])("small entries of %s of large documents are applied in slices", async (kind) => {
  const { set, items, on } = await withLargeDocuments();
  await set.hold(1);
  await (kind === "updates" ? items.updateMany({}, { $inc: { n: 1 } }) : items.deleteMany({}));
  expect(await turnsOf(() => set.release(1))).toBeGreaterThanOrEqual(COUNT - 1);
  expect(await on(1).countDocuments({ n: 0 })).toBe(0);
});

test("a rollback of large documents runs in slices", async () => {
  const { set, items, on } = await withLargeDocuments();
  await set.partition([0]);
  await items.updateMany({}, { $inc: { n: 1 } }, ALONE);
  await set.elect();
  expect(await turnsOf(() => set.heal())).toBeGreaterThanOrEqual(3 * COUNT);
  expect(await on(0).countDocuments({ n: 0 })).toBe(COUNT);
});
