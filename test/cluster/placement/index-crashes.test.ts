// A crash amid an index build or drop must not leave the index on only some shards: migrations would then be refused.
import { expect, test } from "vitest";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { range, TestCluster } from "./support.ts";

const open = (disk: FaultyDisk) => TestCluster.open({ directory: "/data", disk, shards: 2, cacheSizeMB: 8 });
const CREATE = { createIndexes: "items", indexes: [{ key: { n: 1 }, name: "n" }] };
const DROP = { dropIndexes: "items", index: "n" };

test.each([
  ["build", [], CREATE, true],
  ["drop", [CREATE], DROP, false],
])("after a power loss at any step of a %s, all shards agree", async (_, before, command, ends) => {
  for (let step = 0, isDone = false; !isDone; step++) {
    const disk = new FaultyDisk(step);
    let cluster = await open(disk);
    await cluster.client.sh.shardCollection("app.items", { _id: "hashed" });
    const app = cluster.client.db("app");
    await app.collection("items").insertMany(range(20).map((_id) => ({ _id })));
    for (const each of before) await app.command({ ...each, writeConcern: { j: true } });
    disk.cutPower(step);
    isDone = await app.command(command).then(
      () => true,
      () => false,
    );
    const restarted = disk.restart();
    await cluster.close();

    cluster = await open(restarted);
    const has = (shard: string) => cluster.client.member(shard, 0).db("app").collection("items").indexExists("n");
    const [first, second] = [await has("shard0"), await has("shard1")];
    expect(second, `step ${step}`).toBe(first);
    if (isDone) expect(first).toBe(ends);
    await cluster.client.close();
  }
});
