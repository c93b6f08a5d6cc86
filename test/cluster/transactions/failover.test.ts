// Transactions whose shards change their primaries.

import type { Document } from "bson";
import { expect, onTestFinished, test, vi } from "vitest";
import type { Collection } from "../../../core/doors/index.ts";
import type { Item } from "../../doors/api/doors.ts";
import { spyOnRequests } from "../../replication/requests.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { TestCluster, until } from "../placement/support.ts";
import { add, balances, begin, expectTransient, expectWaiting, spreadAccounts } from "./support.ts";

async function setUp(): Promise<{ cluster: TestCluster; accounts: Collection<Item> }> {
  const cluster = await TestCluster.forTest({ members: 2 });
  const accounts = cluster.client.db("app").collection<Item>("items");
  await spreadAccounts(cluster.client, accounts);
  return { cluster, accounts };
}

test.each([[[1]], [[1, 11]]])("an open transaction on %j is lost, and holds nothing", async (keys) => {
  const { cluster, accounts } = await setUp();
  const writer = begin(cluster.client);
  for (const k of keys) await add(accounts, k, 10, writer);
  await cluster.shards[0].send({ kind: "control", control: { kind: "stepUp", member: 1 } });
  await expectTransient(writer.session.commitTransaction(), "NoSuchTransaction");
  await accounts.updateMany({}, { $inc: { balance: 1 } } as object);
  expect(await balances(accounts)).toEqual([101, 101, 101, 101]);
});

test("a new primary holds what is prepared, and commits it", async () => {
  const { cluster, accounts } = await setUp();
  const [first, second] = cluster.shards;
  const writer = begin(cluster.client);
  await add(accounts, 1, -10, writer);
  await accounts.deleteOne({ k: 2 }, writer);
  await accounts.insertOne({ _id: 3, k: 3, balance: 3 }, writer);
  await add(accounts, 11, 10, writer);
  await second.send({ kind: "control", control: { kind: "hold", member: 1 } });
  const commit = writer.session.commitTransaction();
  await until(async () => (await first.send({ kind: "listPreparedTransactions" })).length > 0);
  await expectWaiting(cluster.client, commit);
  await first.send({ kind: "control", control: { kind: "stepUp", member: 1 } });
  const waiter = add(accounts, 1, 1);
  await expectWaiting(cluster.client, waiter);
  await expectTransient(accounts.insertOne({ _id: 3, k: 3 }, begin(cluster.client)), "WriteConflict");
  await second.send({ kind: "control", control: { kind: "release", member: 1 } });
  await Promise.all([commit, waiter]);
  expect(await balances(accounts)).toEqual([91, 3, 110, 100]);
});

test("a new primary shows an acknowledged commit that it had only as prepared, before any read", async () => {
  const cluster = await TestCluster.forTest({ members: 3 });
  const accounts = cluster.client.db("app").collection<Item>("items");
  await spreadAccounts(cluster.client, accounts);
  const [first] = cluster.shards;
  const { session } = begin(cluster.client);
  await session.abortTransaction();
  session.startTransaction({ writeConcern: { w: 1 } });
  for (const k of [1, 11]) await add(accounts, k, 10, { session });
  const { config } = cluster.service.cluster.router;
  const decide = config.commit.bind(config);
  vi.spyOn(config, "commit").mockImplementationOnce(async (work) => {
    for (const member of [1, 2]) await first.send({ kind: "control", control: { kind: "hold", member } });
    return decide(work);
  });
  await session.commitTransaction();
  await first.send({ kind: "control", control: { kind: "crash", member: 0 } });
  // This read is the first to wait for the election.
  const read = accounts.findOne({ k: 1 });
  for (const member of [1, 2]) await first.send({ kind: "control", control: { kind: "release", member } });
  await first.send({ kind: "control", control: { kind: "elect", member: 1 } });
  expect(await read).toMatchObject({ balance: 110 });
});

test("a prepared transaction that a crash has left gives the change events of its updates", async () => {
  const disk = new FaultyDisk(1);
  const cluster = await TestCluster.forTest({ disk, directory: "/db" });
  const accounts = cluster.collection();
  await spreadAccounts(cluster.client, cluster.client.db("app").collection<Item>("items"));
  const name = "x".repeat(100);
  await accounts.updateMany({}, { $set: { tags: [1, 2], owner: { name, age: 1 } } });
  const stream = accounts.watch([], { maxAwaitTimeMS: 1 });
  await stream.tryNext();
  await stream.close();
  // A comparison of each document's two versions would describe these changes differently.
  const updates: Document[] = [{ owner: { name, age: 2 } }, { "tags.1": 3 }];
  const writer = begin(cluster.client);
  for (const [at, k] of [1, 11].entries()) await accounts.updateOne({ k }, { $set: updates[at] }, writer);
  const { config } = cluster.service.cluster.router;
  const decide = config.commit.bind(config);
  vi.spyOn(config, "commit").mockImplementationOnce((work) => decide(work).finally(() => disk.cutPower(0)));
  await expect(writer.session.commitTransaction()).rejects.toThrow();
  const reopened = await TestCluster.open({ disk: disk.restart(), directory: "/db" });
  onTestFinished(() => reopened.close());
  const resumed = reopened.collection().watch([], { resumeAfter: stream.resumeToken });
  const events: Document[] = [await resumed.next(), await resumed.next()];
  expect(events.map(({ updateDescription }) => updateDescription.updatedFields)).toEqual(updates);
  expect(events[1].clusterTime).toEqual(events[0].clusterTime);
});

test("a snapshot read shows nothing that a failover has taken back since it read it", async () => {
  const cluster = await TestCluster.forTest({ shards: 1, members: 3 });
  const [shard] = cluster.shards;
  await cluster.collection().insertOne({ _id: 0 });
  for (const member of [1, 2]) await shard.send({ kind: "control", control: { kind: "hold", member } });
  await cluster.collection().insertOne({ _id: 1 }, { writeConcern: { w: 1 } });
  const find = shard.send.bind(shard);
  spyOnRequests(shard, "find").mockImplementationOnce(async (request) => {
    const found = await find(request);
    await shard.send({ kind: "control", control: { kind: "crash", member: 0 } });
    for (const member of [1, 2]) await shard.send({ kind: "control", control: { kind: "release", member } });
    await shard.send({ kind: "control", control: { kind: "elect", member: 1 } });
    return found;
  });
  const read = cluster.client.db("app").command({ find: "items", readConcern: { level: "snapshot" } });
  await expect(read).rejects.toMatchObject({ codeName: expect.stringMatching(/SnapshotTooOld|Interrupted/) });
});

test("a recipient that loses its record of a migration takes no documents of it", async () => {
  const cluster = await TestCluster.forTest({ members: 3 });
  const accounts = cluster.client.db("app").collection<Item>("items");
  await spreadAccounts(cluster.client, accounts);
  const [donor, recipient] = cluster.shards;
  const startDonation = donor.send.bind(donor);
  spyOnRequests(donor, "startDonation").mockImplementationOnce(async (request) => {
    await recipient.send({ kind: "control", control: { kind: "crash", member: 0 } });
    for (const member of [1, 2]) await recipient.send({ kind: "control", control: { kind: "release", member } });
    await recipient.send({ kind: "control", control: { kind: "elect", member: 1 } });
    return startDonation(request);
  });
  await recipient.send({ kind: "sync" });
  for (const member of [1, 2]) await recipient.send({ kind: "control", control: { kind: "hold", member } });
  const move = cluster.admin({ moveChunk: "app.items", find: { k: 1 }, to: "shard1" });
  await expect(move).rejects.toMatchObject({ codeName: "InterruptedDueToReplStateChange" });
  expect(await balances(accounts)).toEqual([100, 100, 100, 100]);
});
