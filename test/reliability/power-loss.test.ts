// Cuts the power under mixed work, twice for each seed, and sometimes again during recovery.
// `npm run test:power-loss` runs 5,000 seeds, which come to 10,000 losses.
import { afterAll, expect, test } from "vitest";
import { Random } from "../fuzz/random.mjs";
import { FaultyDisk } from "../support/faulty-disk.ts";
import { Ledger } from "./ledger.mjs";
import { openOn, problemsIn, seeds } from "./support.ts";
import { prepare, work } from "./workload.mjs";

const LOSSES_PER_SEED = 2;
let survived = 0;

afterAll(() => {
  if (process.env.SEEDS) console.info(`${survived.toLocaleString("en-US")} power losses, each recovered and verified`);
});

test.each(seeds(6))("seed %i: what was promised is there, and nothing is half done", async (seed) => {
  const random = new Random(seed);
  const ledger = new Ledger();
  let disk = new FaultyDisk(seed);
  let cluster = await openOn(disk, { shards: 2, members: seed % 6 === 5 ? 3 : 1 });
  await prepare(cluster.client);
  for (let life = 1; life <= LOSSES_PER_SEED; life++) {
    const [running, { service, client }] = [disk, cluster];
    disk.cutPower(random.integer(1, random.pick([40, 400, 1200])));
    let firstFailure: unknown;
    const stop = (error: unknown): void => {
      if (!running.isDown) firstFailure ??= error;
      // Whoever waits for an election, or retries a transaction, would go on for minutes.
      for (const each of [service, client]) each.close().catch(() => {});
    };
    const watch = setInterval(() => running.isDown && stop(undefined), 5);
    await work(cluster.client, life, ledger.note, () => running.isDown, stop);
    clearInterval(watch);
    await cluster.close();
    if (firstFailure) throw firstFailure;

    // The process may die first, and the power go only during the next recovery.
    disk = disk.restart(random.chance(0.2) ? "processDeath" : "powerLoss");
    do {
      disk.cutPower(random.integer(1, 60));
      await openOn(disk).then(
        (opened) => opened.close(),
        (error) => expect(disk.isDown, error.stack).toBe(true),
      );
      disk = disk.restart();
    } while (random.chance(0.2));
    expect(await problemsIn(disk)).toEqual([]);
    cluster = await openOn(disk);
    await ledger.verify(cluster.client, "synced");
    survived++;
  }
  await cluster.client.close();
});
