import { expect, test } from "vitest";
import { MaxKey, open } from "../../../core/doors/index.ts";
import { failure, numbered, throughBothDoors } from "./doors.ts";

throughBothDoors("sh", (door) => {
  test("shards, splits, moves and reports", async () => {
    const { client, db, items } = door;
    const { sh } = client;
    const { namespace } = items;
    await items.insertMany(numbered(10));
    expect(await failure(items.getShardDistribution())).toMatchObject({ codeName: "NamespaceNotSharded" });
    await sh.shardCollection(namespace, { _id: 1 });
    await sh.disableBalancing(namespace);
    await sh.splitAt(namespace, { _id: 4 });
    const [{ shard: home }] = (await items.getShardDistribution()).shards;
    const other = (await sh.listShards()).map(({ _id }) => _id).find((name) => name !== home);
    await sh.moveChunk(namespace, { _id: 4 }, other);
    await sh.addShardToZone(other, db.databaseName);
    await sh.updateZoneKeyRange(namespace, { _id: 4 }, { _id: new MaxKey() }, db.databaseName);

    const distribution = await items.getShardDistribution();
    expect(distribution.totals).toMatchObject({ docs: 10, chunks: 2 });
    expect(distribution.shards.find(({ shard }) => shard === other)).toMatchObject({
      docs: 6,
      chunks: 1,
      docsPercent: 60,
    });
    expect(String(distribution)).toMatch(new RegExp(`${other} +6 +60.0%`));
    const status = await sh.status();
    expect(
      status.databases.find(({ database }) => database._id === db.databaseName)?.collections[namespace],
    ).toMatchObject({
      shardKey: { _id: 1 },
      balancing: false,
      chunks: [
        { max: { _id: 4 }, "on shard": home },
        { min: { _id: 4 }, "on shard": other },
      ],
      tags: [{ tag: db.databaseName, min: { _id: 4 } }],
    });
    expect(String(status)).toContain(`{ _id: 4 } to { _id: new MaxKey() }  on ${other}`);
    await sh.removeRangeFromZone(namespace, { _id: 4 }, { _id: new MaxKey() });
    await sh.removeShardFromZone(other, db.databaseName);
  });
});

test("rs reaches each shard's replica set", async () => {
  const client = await open({ shards: 2 });
  try {
    await expect(client.rs.status()).rejects.toThrow('rs.of("shard0")');
    expect(await failure(client.rs.of("nowhere").status())).toMatchObject({ codeName: "ShardNotFound" });
    const rs = client.rs.of("shard1");
    expect((await rs.status()).members).toMatchObject([{ stateStr: "PRIMARY" }]);
    expect((await rs.conf()).members).toHaveLength(1);
    expect(await rs.printSecondaryReplicationInfo()).toEqual([]);
    expect((await client.member("shard1").rs.hello()).isWritablePrimary).toBe(true);
  } finally {
    await client.close();
  }
});
