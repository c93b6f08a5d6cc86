// `npm run test:threads` also replays the conformance cases and the scenarios with shards on worker threads.

import { execFileSync } from "node:child_process";
import type { Worker } from "node:worker_threads";
import { expect, test } from "vitest";
import { Decimal128, Long, open } from "../../core/doors/index.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";

const documents = Array.from({ length: 2000 }, (_, _id) => ({
  _id,
  group: _id % 7,
  price: new Decimal128(`${_id}.5`),
}));

async function exercise(path: string, threads: number | false) {
  const client = await open(path, { shards: 3, threads });
  const things = client.db("a").collection("things");
  await client.sh.shardCollection("a.things", { _id: "hashed" });
  const changes = things.watch([{ $project: { operationType: 1, documentKey: 1 } }]);
  await changes.tryNext();
  await things.insertOne({ _id: -1 });
  await things.insertMany(documents);
  await things.createIndex({ group: 1 });
  await client.withSession((session) =>
    session.withTransaction(() =>
      things.updateMany({ _id: { $lt: 10 } }, { $set: { n: Long.MAX_VALUE } }, { session }),
    ),
  );
  await client.db("admin").command({ moveChunk: "a.things", find: { _id: 5 }, to: "shard1", _waitForDelete: true });
  const clone = await client.clone();
  const answers = {
    change: (await changes.next()).documentKey,
    duplicate: await things.insertOne({ _id: 5 }).catch(({ code, keyValue }) => ({ code, keyValue })),
    sorted: await things.find({ group: 3 }).sort({ price: -1 }).batchSize(50).toArray(),
    groups: await things
      .aggregate([{ $group: { _id: "$group", sum: { $sum: "$price" } } }, { $sort: { _id: 1 } }])
      .toArray(),
    scripted: await things.countDocuments({
      $expr: { $function: { body: "function (id) { return id < 4; }", args: ["$_id"], lang: "js" } },
    }),
    unsharded: await client.db("a").collection("absent").find({ $where: "true" }).toArray(),
    cloned: await clone.db("a").collection("things").countDocuments({ n: Long.MAX_VALUE }),
  };
  await Promise.all([changes.close(), clone.close()]);
  await client.close();
  return answers;
}

test("shards on threads answer as shards on this thread do, and write the same files", async () => {
  const path = scratchDirectory();
  const answers = await exercise(path, 2);
  expect(answers).toEqual(await exercise(scratchDirectory(), false));
  expect(answers).toMatchObject({ change: { _id: -1 }, duplicate: { code: 11000 }, scripted: 5, cloned: 11 });
  const client = await open(path);
  expect(await client.db("a").collection("things").countDocuments()).toBe(2001);
  await client.close();
});

test("a thread that dies gives errors, not a hang, and loses nothing acknowledged", async () => {
  const path = scratchDirectory();
  const started = new Promise<Worker>((resolve) => process.once("worker", resolve));
  let client = await open(path, { threads: 1 });
  await client.db("a").createCollection("log", { capped: true, size: 4096 });
  await client.db("a").collection("log").insertOne({ _id: 1 });
  const tail = client.db("a").collection("log").find({}, { tailable: true, awaitData: true, maxAwaitTimeMS: 60_000 });
  await tail.next();
  const waiting = tail.next().catch((error) => error);
  await (await started).terminate();
  expect((await waiting).message).toMatch(/The thread of shard0 has ended/);
  await expect(client.db("a").collection("log").findOne()).rejects.toThrow(/Reopen the database/);
  await client.close();
  client = await open(path);
  expect(await client.db("a").collection("log").findOne()).toEqual({ _id: 1 });
  await client.close();
});

test("idle threads do not keep the process alive", () => {
  const program = `require("shardlite").open(":memory:", { threads: 2, shards: 2 })
    .then((client) => client.db("a").collection("b").insertOne({})).then(() => console.log("written"))`;
  expect(execFileSync(process.execPath, ["-e", program], { encoding: "utf8", timeout: 30_000 })).toBe("written\n");
});

test.each([false, 1] as const)(
  "a shard that becomes a set keeps its cursors and its ranges (threads: %s)",
  async (threads) => {
    const client = await open(scratchDirectory(), { shards: 2, threads });
    const things = client.db("a").collection("things");
    await client.sh.shardCollection("a.things", { _id: "hashed" });
    await things.insertMany(documents);
    const cursor = things.find().sort({ _id: 1 }).batchSize(2);
    await cursor.hasNext();
    await client.rs.of("shard0").add();
    expect(await cursor.toArray()).toHaveLength(documents.length);
    await things.insertOne({ _id: -1 }, { writeConcern: { w: "majority" } });
    // A secondary that had not been told what the shard owns would refuse the routing version.
    expect(await things.countDocuments({}, { readPreference: "secondaryPreferred" })).toBe(documents.length + 1);
    await client.close();
  },
);
