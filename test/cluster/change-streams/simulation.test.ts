// A stream is replayed into a map while writers, migrations, failovers, restarts and power cuts go on.
// It must equal the collection.

import type { Document } from "bson";
import { describe, expect, test } from "vitest";
import { nextTurn } from "../../../core/base/pace.ts";
import { replicaSet } from "../../../core/doors/testing/index.ts";
import { seededRandom } from "../../fuzz/random.mjs";
import { deterministically, expectSameRunTwice } from "../../simulation/deterministic.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { range, TestCluster } from "../placement/support.ts";

const SEEDS = Number(process.env.SEEDS ?? 3);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 0);
const LIVES = 4;
const IDS = 30;
const KEYS = 60;
const WRITES = 25;

type Random = (below: number) => number;

class Replay {
  readonly documents = new Map<string, Document>();
  token: unknown;
  eventCount = 0;
  private last = "";

  /** Reads until the stream is quiet after `isOver`. */
  async follow(cluster: TestCluster, isOver: () => boolean): Promise<void> {
    const options = { resumeAfter: this.token, fullDocumentBeforeChange: "required", maxAwaitTimeMS: 1, batchSize: 5 };
    const stream = cluster.collection().watch([], options);
    for (let isQuiet = false; !isQuiet; ) {
      const wasOver = isOver();
      const event = await stream.tryNext();
      if (event) this.apply(event);
      this.token = stream.resumeToken;
      isQuiet = wasOver && !event;
    }
    await stream.close();
  }

  /** Each event must follow from the one before it on its document. */
  private apply(event: Document): void {
    const { _id, operationType, documentKey, fullDocument, fullDocumentBeforeChange, updateDescription } = event;
    expect(_id._data > this.last).toBe(true);
    this.last = _id._data;
    this.eventCount++;
    const key = keyOf(documentKey);
    const before = this.documents.get(key);
    expect(before, `before the ${operationType} of ${key}`).toEqual(fullDocumentBeforeChange);
    this.documents.delete(key);
    const after = operationType === "update" ? { ...before, ...updateDescription.updatedFields } : fullDocument;
    if (after) this.documents.set(keyOf(after), after);
  }
}

function keyOf({ _id }: Document): string {
  return String(_id);
}

/** A writer has `_id`s of its own, so that no two shards get the same one. */
async function writeOnce(cluster: TestCluster, random: Random, writer: number): Promise<void> {
  const items = cluster.collection();
  const _id = writer * IDS + random(IDS);
  const found = await items.findOne({ _id });
  if (!found) return void (await items.insertOne({ _id, k: random(KEYS), n: 0 }));
  const key = { _id, k: found.k };
  const transfer = (): Promise<unknown> =>
    cluster.client.withSession(async (session) => {
      session.startTransaction();
      await items.updateOne(key, { $inc: { n: -1 } }, { session });
      await items.updateOne({ k: { $gte: random(KEYS) } }, { $inc: { n: 1 } }, { session });
      await (random(4) === 0 ? session.abortTransaction() : session.commitTransaction());
    });
  const writes = [
    transfer,
    () => items.updateOne(key, { $inc: { n: 1 } }),
    () => items.updateOne(key, { $set: { k: random(KEYS) } }),
    () => items.updateMany({ k: { $gte: found.k, $lt: found.k + 15 } }, { $inc: { n: 1 } }),
    () => items.replaceOne(key, { k: found.k, n: random(100) }),
    // A power cut could undo a delete on one shard, and keep the next insert of its `_id` on another.
    () => items.deleteOne(key, { writeConcern: { w: "majority" } }),
  ];
  await writes[random(writes.length)]();
}

function moveOnce(cluster: TestCluster, random: Random): Promise<unknown> {
  const reshard = { reshardCollection: "app.items", key: { k: 1 }, forceRedistribution: true, numInitialChunks: 3 };
  const move = { moveChunk: "app.items", find: { k: random(KEYS) }, to: `shard${random(3)}`, _waitForDelete: true };
  return cluster.admin(random(6) === 0 ? reshard : move);
}

/** Now and then the primary is first cut off, so that it has writes to roll back. */
async function failOver(cluster: TestCluster, random: Random): Promise<void> {
  const set = replicaSet(cluster.client, `shard${random(3)}`);
  const primary = (await set.primary()) as number;
  for (let turns = random(40); turns > 0; turns--) await nextTurn();
  if (random(2) === 0) await set.partition([primary]);
  for (let turns = random(10); turns > 0; turns--) await nextTurn();
  await set.failover();
  await set.heal();
  await set.restart(primary);
}

/** What the cluster refuses, or a power cut ends, need not happen. It must only show in the stream if it did. */
async function repeatedly(count: number, disk: FaultyDisk, work: () => Promise<unknown>): Promise<void> {
  for (let done = 0; done < count && !disk.isDown; done++) {
    await work().catch((error) => {
      if (!disk.isDown && typeof error.code !== "number") throw error;
    });
    await nextTurn();
  }
}

async function live(cluster: TestCluster, disk: FaultyDisk, replay: Replay, random: Random): Promise<void> {
  let isOver = false;
  const writers = range(2).map((writer) => repeatedly(WRITES, disk, () => writeOnce(cluster, random, writer)));
  const failovers = repeatedly(cluster.service.options.members === 1 ? 0 : 2, disk, () => failOver(cluster, random));
  const work = Promise.all([...writers, failovers, repeatedly(4, disk, () => moveOnce(cluster, random))]);
  // In some lives nobody reads, so nothing is synced for a stream's sake.
  const reading = (random(2) === 0 ? replay.follow(cluster, () => isOver) : Promise.resolve()).catch((error) => {
    if (!disk.isDown || error.name === "AssertionError") throw error;
  });
  // The process ends with the power, and so does all that waits for a disk.
  let hasEnded = false;
  const closeOnPowerCut = async (): Promise<void> => {
    while (!hasEnded && !disk.isDown) await nextTurn();
    if (disk.isDown) await cluster.close();
  };
  const lived = Promise.all([work.finally(() => (isOver = true)), reading]).finally(() => (hasEnded = true));
  await Promise.all([lived, closeOnPowerCut()]);
}

async function simulate(seed: number, members: number): Promise<void> {
  const random = seededRandom(seed + 1);
  const setParameter = { orphanCleanupDelaySecs: 0 };
  const options = { directory: "/data", shards: 3, members, cacheSizeMB: 16, setParameter };
  let disk = new FaultyDisk(seed);
  let cluster = await TestCluster.open({ ...options, disk });
  await cluster.prepare();
  await cluster.client.db("app").createCollection("items", { changeStreamPreAndPostImages: { enabled: true } });
  await cluster.numbered(0, [15, 30, 45]);
  const replay = new Replay();
  await replay.follow(cluster, () => true);
  for (let life = 0; life < LIVES; life++) {
    const isCut = life > 0 && random(3) > 0;
    if (isCut) disk.cutPower(1 + random(200));
    await live(cluster, disk, replay, random);
    if (!isCut) await cluster.close();
    disk = disk.restart();
    await cluster.close();
    cluster = await TestCluster.open({ ...options, disk });
  }
  await replay.follow(cluster, () => true);
  const stored = await cluster.collection().find().toArray();
  await cluster.close();
  expect(replay.documents).toEqual(new Map(stored.map((document) => [keyOf(document), document])));
  expect(replay.eventCount).toBeGreaterThan(WRITES);
}

describe.each([1, 3])("shards of %i member(s)", (members) => {
  test.each(range(SEEDS).map((i) => FIRST_SEED + i))("a replayed stream equals the collection (seed %i)", (seed) =>
    deterministically(seed, () => simulate(seed, members)),
  );
});

test("a seed replays the same run", () => expectSameRunTwice(FIRST_SEED, () => simulate(FIRST_SEED, 3)));
