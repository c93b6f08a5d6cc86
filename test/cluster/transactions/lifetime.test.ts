// How long transactions and snapshots last, and commits that are repeated.
import { Timestamp, UUID } from "bson";
import mongoose from "mongoose";
import { expect, onTestFinished, test } from "vitest";
import type { Reply } from "../../../core/base/request.ts";
import { doc } from "../../../core/base/values.ts";
import type { Collection } from "../../../core/doors/index.ts";
import { MongoMemoryReplSet } from "../../../core/doors/memory-server/index.ts";
import { failure, type Item } from "../../doors/api/doors.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { ManualClock, TestCluster } from "../placement/support.ts";
import { add, balances, begin, expectTransient, expectWaiting, spreadAccounts } from "./support.ts";

async function setUp(): Promise<{ cluster: TestCluster; clock: ManualClock; accounts: Collection<Item> }> {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  const accounts = cluster.client.db("app").collection<Item>("items");
  await spreadAccounts(cluster.client, accounts);
  return { cluster, clock, accounts };
}

test("a forgotten transaction is aborted at its limit, and its waiters go on", async () => {
  const { cluster, clock, accounts } = await setUp();
  await cluster.admin({ setParameter: 1, transactionLifetimeLimitSeconds: 5 });
  const forgotten = begin(cluster.client);
  await add(accounts, 1, 10, forgotten);
  const waiter = add(accounts, 1, 1);
  await clock.advance(4000);
  await expectWaiting(cluster.client, waiter);
  await clock.advance(1000);
  await waiter;
  await expectTransient(forgotten.session.commitTransaction(), "NoSuchTransaction");
  expect(await balances(accounts)).toEqual([101, 100, 100, 100]);
});

test.each(["endSessions", "killSessions"])("%s aborts a transaction and closes its cursors", async (name) => {
  const { cluster, accounts } = await setUp();
  const open = begin(cluster.client);
  await add(accounts, 1, 10, open);
  await accounts.find({}, { ...open, batchSize: 1 }).next();
  await cluster.admin({ [name]: [open.session.id] });
  await add(accounts, 1, 1);
  expect(await Promise.all(cluster.shards.map((shard) => shard.send({ kind: "listCursors" })))).toEqual([[], [], []]);
  await expectTransient(add(accounts, 2, 1, open), "NoSuchTransaction");
});

test("closing the database ends what waits for a transaction", async () => {
  const { cluster, accounts } = await setUp();
  await add(accounts, 11, 1, begin(cluster.client));
  const waiters = [add(accounts, 11, 1), accounts.drop()].map(failure);
  await expectWaiting(cluster.client, Promise.race(waiters));
  await cluster.service.close();
  for (const { codeName } of await Promise.all(waiters)) expect(codeName).toMatch(/^Interrupted/);
});

test("a snapshot session reads its moment after chunks and orphans have gone, for five minutes", async () => {
  const { cluster, clock, accounts } = await setUp();
  const reader = { session: cluster.client.startSession({ snapshot: true }) };
  await accounts.findOne({ k: 1 }, reader);
  await add(accounts, 11, 1);
  await cluster.admin({ moveChunk: "app.items", find: { k: 11 }, to: "shard0", _waitForDelete: true });
  expect(await cluster.stored()).toEqual([3, 0, 1]);
  await clock.advance(299_000);
  expect(await balances(accounts, reader)).toEqual([100, 100, 100, 100]);
  expect(await accounts.findOne({ k: 11 }, reader)).toMatchObject({ balance: 100 });
  expect(await failure(add(accounts, 1, 1, reader))).toMatchObject({ code: 72 });
  const cursor = accounts.find({ k: { $lt: 10 } }, { ...reader, batchSize: 1 });
  await cursor.next();
  await clock.advance(1000);
  expect(await failure(cursor.toArray())).toMatchObject({ codeName: "SnapshotTooOld" });
  expect(await failure(balances(accounts, reader))).toMatchObject({ codeName: "SnapshotTooOld" });
  const readConcern = { level: "snapshot", atClusterTime: new Timestamp({ t: 2 ** 32 - 1, i: 1 }) };
  expect(await failure(cluster.client.db("app").command({ find: "items", readConcern }))).toMatchObject({ code: 72 });
});

test("many single snapshot reads do not push a session's moment out", async () => {
  const { cluster, accounts } = await setUp();
  const reader = { session: cluster.client.startSession({ snapshot: true }) };
  await balances(accounts, reader);
  await balances(accounts, reader);
  for (let read = 1; read <= 1100; read++) {
    await add(accounts, 1, 1);
    expect(await accounts.findOne({ k: 1 }, { readConcern: "snapshot" })).toMatchObject({ balance: 100 + read });
  }
  expect(await balances(accounts, reader)).toEqual([100, 100, 100, 100]);
});

test.each([[[1, 2]], [[1, 11]]])("a repeated commit of %j has one effect, also after a restart", async (keys) => {
  const options = { directory: "/data", disk: new FaultyDisk(), shards: 3 };
  let cluster = await TestCluster.open(options);
  onTestFinished(() => cluster.close());
  await spreadAccounts(cluster.client, cluster.client.db("app").collection<Item>("items"));
  const lsid = { id: new UUID() };
  const send = async (db: string, command: object, txnNumber: bigint): Promise<Reply> =>
    cluster.service
      .connect({ client: "client" })
      .run({ db, body: doc({ ...command, lsid, txnNumber, autocommit: false }) });
  const updates = keys.map((k) => ({ q: { k }, u: { $inc: { balance: 1 } } }));
  const commit = (txnNumber: bigint): Promise<Reply> => send("admin", { commitTransaction: 1 }, txnNumber);
  await send("app", { update: "items", updates, startTransaction: true }, 5n);
  await Promise.all([commit(5n), commit(5n)]);
  await commit(5n);
  expect(await failure(send("admin", { abortTransaction: 1 }, 5n))).toMatchObject({ code: 256 });
  expect(await failure(send("app", { find: "items", startTransaction: true }, 5n))).toMatchObject({ code: 117 });
  expect(await failure(commit(4n))).toMatchObject({ code: 225 });
  await send("app", { update: "items", updates, startTransaction: true }, 6n);
  await cluster.close();
  cluster = await TestCluster.open(options);
  await commit(5n);
  expect(await failure(commit(6n))).toMatchObject({ code: 251, labels: ["TransientTransactionError"] });
  expect(await cluster.collection().countDocuments({ balance: 101 })).toBe(2);
});

test("a transaction across shards may be larger than a document", async () => {
  const { cluster, accounts } = await setUp();
  const writer = begin(cluster.client);
  const padding = "x".repeat(9 * 2 ** 20);
  for (const k of [1, 2, 11]) await accounts.updateOne({ k }, { $set: { padding } }, writer);
  await writer.session.commitTransaction();
  expect(await accounts.countDocuments({ padding: { $exists: true } })).toBe(3);
});

test("Mongoose's connection.transaction() commits and rolls back on the memory server", async () => {
  await using server = await MongoMemoryReplSet.create();
  const connection = await mongoose.createConnection(server.getUri("app")).asPromise();
  try {
    const User = connection.model("User", new mongoose.Schema({ name: { type: String, unique: true } }));
    await connection.transaction((session) => new User({ name: "kept" }).save({ session }));
    await User.init();
    const failing = connection.transaction(async (session) => {
      await new User({ name: "undone" }).save({ session });
      expect(await User.countDocuments().session(session)).toBe(2);
      await new User({ name: "kept" }).save({ session });
    });
    expect(await failure(failing)).toMatchObject({ code: 11000 });
    expect(await User.distinct("name")).toEqual(["kept"]);
  } finally {
    await connection.close();
  }
});
