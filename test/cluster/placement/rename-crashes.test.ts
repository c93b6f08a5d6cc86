// A rename over an existing collection must leave the old documents or the new ones under the name, never neither.
import { expect, test } from "vitest";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { range, TestCluster } from "./support.ts";

function open(disk: FaultyDisk): Promise<TestCluster> {
  return TestCluster.open({ directory: "/data", disk, shards: 2, cacheSizeMB: 8 });
}

test.each([[["items"]], [["next"]]])("with %j sharded, wherever the power is cut", async (sharded) => {
  const seen = new Set<string>();
  for (let step = 1, wasCut = true; wasCut; step += 2) {
    const disk = new FaultyDisk(step);
    const first = await open(disk);
    for (const name of sharded) await first.admin({ shardCollection: `app.${name}`, key: { _id: "hashed" } });
    const documents = (age: string): object[] => range(8).map((_id) => ({ _id, age }));
    await first.collection("items").insertMany(documents("old"), { writeConcern: { j: true } });
    await first.collection("next").insertMany(documents("new"));
    disk.cutPower(step);
    await Promise.allSettled([first.admin({ renameCollection: "app.next", to: "app.items", dropTarget: true })]);
    wasCut = disk.isDown;
    const left = disk.restart();
    await first.close();
    const again = await open(left);
    const found = await again.collection("items").find().sort({ _id: 1 }).toArray();
    expect([documents("old"), documents("new")], `step ${step}`).toContainEqual(found);
    seen.add(found[0].age);
    await again.close();
  }
  expect([...seen].sort()).toEqual(["new", "old"]);
});
