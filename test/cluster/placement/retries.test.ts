// A retryable write applies once and gets its first answer again, whatever has happened to the cluster in between.

import { type Document, Long, UUID } from "bson";
import { describe, expect, test } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import { spyOnRequests } from "../../replication/requests.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { MAX, ManualClock, range, TestCluster, until } from "./support.ts";

const ns = "app.items";
const increment = { $inc: { n: 1 } };

/** The keys below 10 are on shard0, and the others on shard1, which is also the primary shard of "plain". */
async function prepare(cluster: TestCluster): Promise<void> {
  await cluster.numbered(0);
  await cluster.admin({ moveRange: ns, min: { k: 10 }, max: { k: MAX }, toShard: "shard1", waitForDelete: true });
  await cluster.admin({ enableSharding: "plain", primaryShard: "shard1" });
  await cluster.collection().insertMany([1, 1, 2, 2, 11, 11, 12, 12].map((k, _id) => ({ _id, k })));
}

const OUTSIDE_THE_ANSWER = ["retriedStmtId", "retriedStmtIds", "operationTime", "$clusterTime"];

/** A write of a session of its own, to be sent any number of times. */
function retryable(db: string, command: Document): (cluster: TestCluster) => Promise<Document> {
  const body = { ...command, lsid: { id: new UUID() }, txnNumber: Long.fromNumber(1) };
  return async ({ client }) => {
    const reply = await client.db(db).command(body);
    return Object.fromEntries(Object.entries(reply).filter(([name]) => !OUTSIDE_THE_ANSWER.includes(name)));
  };
}

const upsert = (q: Document, u: Document = increment): Document => ({ q, u, upsert: true });
const moveUp = { query: { k: 1 }, update: { $set: { k: 15 } } };

const WRITES: [string, Document][] = [
  ["app", { findAndModify: "items", ...moveUp, new: true, fields: { twice: { $multiply: ["$k", 2] } } }],
  ["app", { findAndModify: "items", query: { k: 11 }, update: { $set: { k: 5 } } }],
  [
    "app",
    {
      update: "items",
      updates: [
        { q: { k: 2 }, u: { $set: { k: 16 } } },
        { q: { k: 12 }, u: increment },
      ],
    },
  ],
  ["app", { update: "items", updates: [upsert({ k: 20 }), upsert({ k: 21 }), upsert({ k: 3 }, { $set: { k: 22 } })] }],
  ["app", { insert: "items", documents: [{ k: 4 }, { k: 30 }, { k: 31 }] }],
  ["app", { findAndModify: "items", query: { k: 12 }, remove: true }],
  ["plain", { update: "items", updates: [upsert({ _id: 1 }), upsert({ _id: 2 })] }],
  ["config", { update: "settings", updates: [upsert({ _id: "chunksize" }, { $inc: { value: 1 } })] }],
  ["config", { update: "collections", updates: [{ q: { _id: ns }, u: { $set: { enableAutoMerge: false } } }] }],
  [
    "admin",
    {
      bulkWrite: 1,
      nsInfo: [{ ns }, { ns: "plain.items" }],
      ops: [
        { update: 0, filter: { k: 4 }, updateMods: { $set: { k: 17 } } },
        { insert: 1, document: { n: 5 } },
        { delete: 0, filter: { k: { $gte: 30 } } },
      ],
    },
  ],
];

async function contents(cluster: TestCluster): Promise<unknown> {
  const collections = [cluster.collection(), cluster.collection("items", "plain")];
  const documents = await Promise.all(collections.map((each) => each.find().sort({ _id: 1 }).toArray()));
  return [documents, await cluster.collection("settings", "config").findOne({ _id: "chunksize" })];
}

async function removeShard1(cluster: TestCluster): Promise<void> {
  await cluster.admin({ moveChunk: ns, find: { k: 10 }, to: "shard0" });
  await cluster.admin({ movePrimary: "plain", to: "shard0" });
  await until(async () => (await cluster.admin({ removeShard: "shard1" })).state === "completed");
}

async function failOver(cluster: TestCluster): Promise<void> {
  for (const shard of cluster.shards) await shard.send({ kind: "control", control: { kind: "stepUp", member: 1 } });
}

describe.each<[string, number, (cluster: TestCluster) => Promise<unknown>]>([
  ["nothing else", 1, async () => {}],
  ["a failover", 2, failOver],
  ["the removal of a shard", 1, removeShard1],
  ["a failover and the removal of a shard", 2, (cluster) => failOver(cluster).then(() => removeShard1(cluster))],
  ["movePrimary", 1, (cluster) => cluster.admin({ movePrimary: "plain", to: "shard0" })],
  ["resharding", 1, (cluster) => cluster.admin({ reshardCollection: ns, key: { _id: "hashed" } })],
])("after %s", (_title, members, happen) => {
  test("retries change nothing and get the first answers, also after a restart", async () => {
    const options = { directory: "/data", disk: new FaultyDisk(1), cacheSizeMB: 8, shards: 2, members };
    const cluster = await TestCluster.forTest(options);
    await prepare(cluster);
    const writes = WRITES.map(([db, command]) => retryable(db, command));
    const sendAll = async (to: TestCluster): Promise<unknown> => {
      const answers: Document[] = [];
      for (const write of writes) answers.push(await write(to));
      return { answers, contents: await contents(to) };
    };
    const first = await sendAll(cluster);
    expect(JSON.stringify(first)).not.toContain("errmsg");
    await happen(cluster);
    expect(await sendAll(cluster)).toEqual(first);
    await cluster.close();
    expect(await sendAll(await TestCluster.forTest(options))).toEqual(first);
  });
});

test("a move of a document is retried once wherever the power is cut", async () => {
  for (let step = 1, wasCut = true; wasCut; step++) {
    const disk = new FaultyDisk(step);
    const options = { directory: "/data", cacheSizeMB: 8, shards: 2, clock: new ManualClock() };
    const cluster = await TestCluster.forTest({ ...options, disk });
    await prepare(cluster);
    for (const shard of cluster.shards) await shard.send({ kind: "sync" });
    const write = retryable("app", { findAndModify: "items", ...moveUp });
    disk.cutPower(step);
    await Promise.allSettled([write(cluster)]);
    wasCut = disk.isDown;
    const restarted = disk.restart();
    await cluster.close();
    const reopened = await TestCluster.forTest({ ...options, disk: restarted });
    expect((await write(reopened)).value).toEqual({ _id: 0, k: 1 });
    expect(await reopened.collection().countDocuments({ k: 15 })).toBe(1);
    await reopened.close();
  }
});

test("a retry waits for the commit that its first attempt has left running", async () => {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  await prepare(cluster);
  let resume = (): void => {};
  const sync = spyOnRequests(cluster.shards[0], "sync").mockImplementationOnce(
    () =>
      new Promise((resolve) => {
        resume = resolve;
      }),
  );
  const write = retryable("app", { findAndModify: "items", ...moveUp, maxTimeMS: 10 });
  const first = write(cluster).catch(({ codeName }) => codeName);
  await until(() => sync.mock.calls.length > 0);
  await clock.advance(11);
  expect(await first).toBe("MaxTimeMSExpired");
  const second = write(cluster);
  for (const _ of range(10)) await nextTurn();
  resume();
  expect((await second).value).toEqual({ _id: 0, k: 1 });
  expect(await cluster.collection().countDocuments({ k: 15 })).toBe(1);
});

test("the results of moves are dropped once they can no longer be retried", async () => {
  const clock = new ManualClock();
  const cluster = await TestCluster.forTest({ clock });
  await prepare(cluster);
  await retryable("app", { findAndModify: "items", ...moveUp })(cluster);
  await clock.advance(31 * 60_000);
  await retryable("app", { findAndModify: "items", ...moveUp })(cluster);
  expect(await cluster.shards[1].send({ kind: "collectionStats", ns: "config.transactedStatements" })).toMatchObject({
    count: 1,
  });
});

test("a statement for many documents cannot be retryable, and those beside it run", async () => {
  const cluster = await TestCluster.forTest();
  await prepare(cluster);
  const updates = [
    { q: {}, u: increment, multi: true },
    { q: { k: 1 }, u: increment },
  ];
  expect(await retryable("app", { update: "items", updates, ordered: false })(cluster)).toMatchObject({
    n: 1,
    writeErrors: [{ index: 0, code: 72, errmsg: "Cannot use (or request) retryable writes with multi=true" }],
  });
  expect(await retryable("app", { delete: "items", deletes: [{ q: {}, limit: 0 }] })(cluster)).toMatchObject({
    n: 0,
    writeErrors: [{ index: 0, code: 72, errmsg: "Cannot use (or request) retryable writes with limit=0" }],
  });
  const bulk = { bulkWrite: 1, nsInfo: [{ ns }], ops: [{ delete: 0, filter: {}, multi: true }] };
  expect(await retryable("admin", bulk)(cluster)).toMatchObject({
    nDeleted: 0,
    cursor: { firstBatch: [{ code: 72 }] },
  });
});
