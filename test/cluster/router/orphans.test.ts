import { expect, test } from "vitest";
import { open } from "../../../core/doors/index.ts";
import { parseDeleteStatement } from "../../../core/query/query.ts";

test("the range deleter passes over orphans that someone else has deleted meanwhile", async () => {
  const client = await open(":memory:", {
    shards: 2,
    setParameter: { rangeDeleterBatchSize: 10, rangeDeleterBatchDelayMS: 20 },
  });
  const things = client.db("a").collection("things");
  await client.sh.enableSharding("a", "shard0");
  await client.sh.shardCollection("a.things", { _id: 1 });
  await things.createIndex({ "$**": 1 });
  await things.insertMany(Array.from({ length: 50 }, (_, _id) => ({ _id, n: 1 })));
  const moved = client
    .db("admin")
    .command({ moveChunk: "a.things", find: { _id: 0 }, to: "shard1", _waitForDelete: true });
  const onDonor = client.member("shard0", 0).db("a").collection("things");
  await expect.poll(() => onDonor.countDocuments(), { interval: 1 }).toBeLessThan(50);
  const deleted = await client.topology
    .shard("shard0")
    .send({ kind: "delete", ns: "a.things", ...parseDeleteStatement({ filter: new Map(), multi: true }) });
  expect(deleted.matched).toBeGreaterThan(0);
  await moved;
  expect(await things.countDocuments()).toBe(50);
  await client.close();
});
