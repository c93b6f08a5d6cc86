// A document's events come in the order in which they happened, also where a transaction takes it from shard to shard.

import type { Document } from "bson";
import { describe, expect, onTestFinished, test } from "vitest";
import type { ClientSession } from "../../../core/doors/index.ts";
import { replicaSet } from "../../../core/doors/testing/index.ts";
import { spyOnRequests } from "../../replication/requests.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { type Items, range, TestCluster } from "../placement/support.ts";
import { drain, streamOf, watch } from "./support.ts";

const IMAGES = { fullDocument: "required", fullDocumentBeforeChange: "required" } as const;

type Work = (items: Items, options: { session: ClientSession }) => Promise<unknown>;

/** Shard N owns the keys from 10 N on. "a" starts on shard0, and "b" on shard1. */
async function prepare(cluster: TestCluster): Promise<Items> {
  await cluster.client.db("app").createCollection("items", { changeStreamPreAndPostImages: { enabled: true } });
  await cluster.numbered(0, [10, 20]);
  for (const shard of [1, 2])
    await cluster.admin({ moveChunk: "app.items", find: { k: 10 * shard }, to: `shard${shard}` });
  await cluster.collection().insertMany([
    { _id: "a", k: 0 },
    { _id: "b", k: 10 },
  ]);
  return cluster.collection();
}

function transact(cluster: TestCluster, work: Work): Promise<unknown> {
  return cluster.client.withSession((session) =>
    session.withTransaction(() => work(cluster.collection(), { session })),
  );
}

function travel(_id: string, ...keys: number[]): Work {
  return async (items, options) => {
    for (const at of range(keys.length - 1))
      await items.updateOne({ _id, k: keys[at] }, { $set: { k: keys[at + 1] } }, options);
  };
}

function inTurn(...works: Work[]): Work {
  return async (items, options) => {
    for (const work of works) await work(items, options);
  };
}

/** Each document's events, with the shard key before and after each. */
function stories(events: Document[]): Record<string, string> {
  const told: Record<string, string[]> = {};
  for (const { documentKey, operationType, fullDocumentBeforeChange: before, fullDocument: after } of events) {
    told[documentKey._id] ??= [];
    told[documentKey._id].push(`${operationType} ${[before?.k, after?.k].filter((k) => k !== undefined).join(">")}`);
  }
  return Object.fromEntries(Object.entries(told).map(([_id, steps]) => [_id, steps.join(", ")]));
}

const SWAP = inTurn(travel("a", 0, 11), travel("b", 10, 1));
const SWAPPED = { a: "delete 0, insert 11", b: "delete 10, insert 1" };

const CASES: [string, Work, Record<string, string>][] = [
  ["a swap", SWAP, SWAPPED],
  [
    "a round trip with updates",
    travel("b", 10, 11, 20, 21, 0, 22, 12, 13),
    {
      b: "update 10>11, delete 11, insert 20, update 20>21, delete 21, insert 0, delete 0, insert 22, delete 22, insert 12, update 12>13",
    },
  ],
  [
    "deletes and inserts of the application's own",
    async (items, options) => {
      await items.deleteMany({}, options);
      const documents = [20, 1, 2].map((k, at) => ({ _id: "abc"[at], k }));
      await items.insertMany(documents, options);
      await items.deleteOne({ _id: "a" }, options);
    },
    { a: "delete 0, insert 20, delete 20", b: "delete 10, insert 1", c: "insert 2" },
  ],
  [
    "a swap in a large transaction",
    inTurn(SWAP, (items, options) => items.insertOne({ _id: "c", k: 5, text: "x".repeat(2 ** 20) }, options)),
    { ...SWAPPED, c: "insert 5" },
  ],
];

describe.each([{ members: 1 }, { members: 3 }])("with %o", (options) => {
  test.each(CASES)("%s is told in order, and resumes after each event", async (_name, work, expected) => {
    const cluster = await TestCluster.forTest(options);
    const items = await prepare(cluster);
    const stream = await watch(items, IMAGES);
    await transact(cluster, work);
    const events = await drain(stream);
    expect(stories(events)).toEqual(expected);
    for (const [at, { _id }] of events.entries()) {
      expect(await drain(streamOf(items, { ...IMAGES, resumeAfter: _id }))).toEqual(events.slice(at + 1));
    }
  });
});

test("shards on threads tell a swap in order", async () => {
  const cluster = await TestCluster.forTest({ threads: 2 });
  const stream = await watch(await prepare(cluster), IMAGES);
  await transact(cluster, SWAP);
  expect(stories(await drain(stream))).toEqual(SWAPPED);
});

test("a member's own port tells what happened on its shard", async () => {
  const cluster = await TestCluster.forTest();
  await prepare(cluster);
  const stream = await watch(cluster.client.member("shard0", 0).db("app").collection("items"), IMAGES);
  await transact(cluster, SWAP);
  expect(stories(await drain(stream))).toEqual({ a: "delete 0", b: "insert 1" });
});

test("the order holds if the shard that a document leaves commits again after a failover", async () => {
  const cluster = await TestCluster.forTest({ members: 3 });
  const stream = await watch(await prepare(cluster), IMAGES);
  const [donor] = cluster.shards;
  const set = replicaSet(cluster.client, donor.name);
  const end = donor.send.bind(donor);
  spyOnRequests(donor, "endTransaction").mockImplementationOnce(async (request) => {
    await set.failover();
    return end(request);
  });
  await transact(cluster, travel("a", 0, 11));
  expect(stories(await drain(stream))).toEqual({ a: SWAPPED.a });
});

test("the order holds if the next open finishes the commit", async () => {
  const disk = new FaultyDisk(1);
  const options = { directory: "/data", shards: 3 };
  const before = await TestCluster.forTest({ ...options, disk });
  const resumeAfter = (await watch(await prepare(before))).resumeToken;
  spyOnRequests(before.shards[0], "endTransaction").mockImplementationOnce(() => disk.cutPower());
  await transact(before, SWAP).catch(() => undefined);
  await before.close();
  const after = await TestCluster.open({ ...options, disk: disk.restart() });
  onTestFinished(() => after.close());
  expect(stories(await drain(streamOf(after.collection(), { ...IMAGES, resumeAfter })))).toEqual(SWAPPED);
});
