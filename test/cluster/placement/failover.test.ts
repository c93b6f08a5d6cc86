// Crashes a shard's primary at each turn of a change to the cluster, while its secondaries lag behind.
import { describe, expect, test } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import { ManualClock, range, TestCluster, until } from "./support.ts";

const DOCUMENTS = 50;
const FAILOVER_ERRORS = [
  "InterruptedDueToReplStateChange",
  "PrimarySteppedDown",
  "Interrupted",
  "InterruptedAtShutdown",
];
const COMMANDS = {
  moveChunk: { moveChunk: "app.items", find: { k: 10 }, to: "shard1" },
  reshardCollection: { reshardCollection: "app.items", key: { _id: "hashed" } },
};

describe.each(Object.entries(COMMANDS))("%s", (_title, command) => {
  test.each(["shard0", "shard1"])("loses and doubles nothing when %s fails over", async (name) => {
    const outcomes = new Set<string>();
    for (let turns = 0, isOver = false; !isOver; turns++) {
      const setParameter = { orphanCleanupDelaySecs: 0 };
      const clock = new ManualClock();
      const cluster = await TestCluster.open({ shards: 2, members: 3, cacheSizeMB: 8, clock, setParameter });
      await cluster.prepare();
      await cluster.numbered(DOCUMENTS, [10]);
      const shard = cluster.service.topology.shard(name);
      await shard.send({ kind: "sync" });
      const changing = cluster.admin(command).then(
        () => "done",
        ({ codeName }) => codeName,
      );
      let hasEnded = false;
      void changing.then(() => (hasEnded = true));
      for (const _ of range(turns)) await nextTurn();
      isOver = hasEnded;
      for (const member of [1, 2]) await shard.send({ kind: "control", control: { kind: "hold", member } });
      await nextTurn();
      await shard.send({ kind: "control", control: { kind: "crash", member: 0 } });
      for (const member of [1, 2]) await shard.send({ kind: "control", control: { kind: "release", member } });
      await shard.send({ kind: "control", control: { kind: "elect" } });
      await until(() => clock.advance(100).then(() => hasEnded));
      const outcome = await changing;
      expect(["done", ...FAILOVER_ERRORS], `after ${turns} turns`).toContain(outcome);
      outcomes.add(outcome);

      await shard.send({ kind: "control", control: { kind: "restart", member: 0 } });
      const keys = async (): Promise<number[]> =>
        (await cluster.collection().find().sort({ k: 1 }).toArray()).map(({ k }) => k);
      expect(await keys(), `after ${turns} turns`).toEqual(range(DOCUMENTS));
      await cluster.admin(command);
      expect(await keys()).toEqual(range(DOCUMENTS));
      // Each round reviews a collection's undecided range deletions on one shard.
      await until(async () => {
        await clock.advance(2000);
        return (await shard.send({ kind: "listRangeDeletions", pending: true })).length === 0;
      });
      await cluster.expectSound();
      await cluster.close();
    }
    expect(outcomes.size, "some failovers came in time to stop it").toBeGreaterThan(1);
  });
});
