// Streams of every scope are read by fits and starts from oplogs that hold only a few entries.
import type { Document } from "bson";
import { expect, test } from "vitest";
import { seededRandom } from "../../fuzz/random.mjs";
import { ManualClock, range, TestCluster } from "../placement/support.ts";
import { drain, watch } from "./support.ts";

const SEEDS = Number(process.env.SEEDS ?? 2);
const STEPS = 120;
const OPLOG_BYTES = 4000;
const NAMESPACES = ["app.items", "app.plain", "other.plain"];
const SCOPES = ["", "app", ...NAMESPACES];

function describeEvent({ ns, documentKey }: Document): string {
  return `${ns.db}.${ns.coll} ${documentKey._id}`;
}

test.each(range(SEEDS))("each gets all of its events once, in order (seed %i)", async (seed) => {
  const random = seededRandom(seed);
  const members = seed % 2 === 0 ? 1 : 3;
  const cluster = await TestCluster.forTest({ shards: 2, members, clock: new ManualClock() });
  const { client, shards } = cluster;
  await cluster.numbered(0, [10]);
  const written: string[] = [];
  const write = async (ns: string, count: number): Promise<void> => {
    const [db, name] = ns.split(".");
    const k = random(20);
    const documents = range(count).map((at) => ({ _id: written.length + at, k }));
    await cluster.collection(name, db).insertMany(documents);
    written.push(...documents.map(({ _id }) => `${ns} ${_id}`));
  };
  const followers = [];
  for (const scope of SCOPES) {
    const [db, name] = scope.split(".");
    const target = name ? cluster.collection(name, db) : db ? client.db(db) : client;
    const stream = await watch(target, { maxAwaitTimeMS: 0, batchSize: 1 + random(20) });
    const expected = (): string[] => written.filter((each) => each.startsWith(scope));
    followers.push({ stream, expected, seen: [] as string[] });
  }
  // A stream is asked only for events that exist, so it never gets the empty batch after which less is kept for it.
  const readSome = async ({ stream, expected, seen }: (typeof followers)[number], count: number): Promise<void> => {
    for (const _ of range(Math.min(count, expected().length - seen.length)))
      seen.push(describeEvent(await stream.next()));
  };
  for (const ns of NAMESPACES) await write(ns, 1);
  for (const follower of followers) await readSome(follower, 1);
  for (const shard of shards) {
    for (const member of range(members))
      await shard.send({ kind: "control", control: { kind: "resizeOplog", bytes: OPLOG_BYTES, member } });
  }
  for (const _ of range(STEPS)) {
    const choice = random(20);
    if (choice < 10) await write(NAMESPACES[random(NAMESPACES.length)], 1 + random(random(3) === 0 ? 60 : 3));
    else if (choice < 18) await readSome(followers[random(followers.length)], random(80));
    else if (choice === 18) await moveChunk(random(20), random(2));
    else if (members > 1)
      await shards[random(2)].send({ kind: "control", control: { kind: "stepUp", member: random(members) } });
  }
  for (const { stream, expected, seen } of followers) {
    expect([...seen, ...(await drain(stream)).map(describeEvent)]).toEqual(expected());
  }

  function moveChunk(k: number, to: number): Promise<unknown> {
    return cluster.admin({ moveChunk: "app.items", find: { k }, to: `shard${to}`, _waitForDelete: true });
  }
});
