// What a pinned moment must notice about the changes that happen beside it.
import { expect, onTestFinished, test } from "vitest";
import { type Client, type Collection, open } from "../../../core/doors/index.ts";
import { ManualClock } from "../../../core/doors/testing/index.ts";
import { range } from "../router/cluster.ts";

/** shard0 has 30 documents in three chunks, and keeps orphans for ten seconds. */
async function sharded(): Promise<{
  client: Client;
  rows: Collection<{ _id: number; u?: number }>;
  clock: ManualClock;
}> {
  const clock = new ManualClock();
  const client = await open({ shards: 2, clock, setParameter: { orphanCleanupDelaySecs: 10 } });
  onTestFinished(() => client.close());
  const rows = client.db("app").collection<{ _id: number; u?: number }>("rows");
  await client.sh.enableSharding("app", "shard0");
  await client.sh.stopBalancer();
  await client.sh.shardCollection("app.rows", { _id: 1 });
  await rows.insertMany(range(30).map((_id) => ({ _id })));
  for (const _id of [10, 20]) await client.sh.splitAt("app.rows", { _id });
  return { client, rows, clock };
}

test("a snapshot hides the orphans that it holds, after they have been deleted from the present", async () => {
  const { client, rows, clock } = await sharded();
  await client.sh.moveChunk("app.rows", { _id: 10 }, "shard1");
  const session = client.startSession({ snapshot: true });
  expect(await rows.countDocuments({}, { session })).toBe(30);
  await clock.advance(11_000);
  const deletions = client.member("shard0").db("config").collection("rangeDeletions");
  await expect.poll(() => deletions.countDocuments(), { interval: 1 }).toBe(0);
  expect(await rows.countDocuments({}, { session })).toBe(30);
});

test("a transaction cannot write to a range that has left its shard, though the shard keeps another", async () => {
  const { client, rows } = await sharded();
  await client.sh.moveChunk("app.rows", { _id: 10 }, "shard1");
  const session = client.startSession();
  session.startTransaction();
  await rows.findOne({ _id: 0 }, { session });
  await client.sh.moveChunk("app.rows", { _id: 20 }, "shard1");
  await expect(rows.updateOne({ _id: 25 }, { $set: { u: 1 } }, { session })).rejects.toMatchObject({ code: 272 });
});

test("a plain update to a unique key that a transaction holds waits, and then finds it taken", async () => {
  const { client } = await sharded();
  const users = client.db("app").collection<{ _id: number; name: string }>("users");
  await users.createIndex({ name: 1 }, { unique: true });
  await users.insertOne({ _id: 1, name: "ada" });
  const session = client.startSession();
  session.startTransaction();
  await users.insertOne({ _id: 2, name: "grace" }, { session });
  const renaming = users.updateOne({ _id: 1 }, { $set: { name: "grace" } }).catch(({ code }) => code);
  await session.commitTransaction();
  expect(await renaming).toBe(11000);
  expect(await users.distinct("name")).toEqual(["ada", "grace"]);
});
