// `npm run simulate` runs 2,000 seeds, and `npm run simulate -- 500` runs 500. FIRST_SEED sets the first.
import { expect, test, vi } from "vitest";
import * as config from "../../core/replication/set/config.ts";
import { range } from "../cluster/router/cluster.ts";
import { deterministically, expectSameRunTwice } from "./deterministic.ts";
import { faults } from "./faults.ts";
import { World } from "./world.ts";
import { writes } from "./writes.ts";

const SEEDS = Number(process.env.SEEDS ?? 6);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 1);
const STEPS = 150;

function simulate(seed: number): Promise<void> {
  const world = new World(seed, { members: 3 + (seed % 3) });
  return world.run(STEPS, [faults(world), writes(world)]);
}

function replay(seed: number): Promise<void> {
  return deterministically(seed, () => simulate(seed));
}

test.each(range(SEEDS).map((i) => FIRST_SEED + i))("seed %i keeps the promises of replication", replay);

test("a seed replays the same run", () => expectSameRunTwice(FIRST_SEED, () => simulate(FIRST_SEED)));

test("it finds lost writes when a primary commits without a majority", async ({ onTestFinished }) => {
  const broken = vi.spyOn(config, "writeMajority").mockReturnValue(1);
  onTestFinished(() => broken.mockRestore());
  const search = async (): Promise<void> => {
    for (const seed of range(20)) await replay(seed + 1);
  };
  await expect(search()).rejects.toThrow("committed writes were lost");
});
