// Much work must be spread over many turns of the event loop. Here a slice ends after 50 looks at the stopwatch, so
// what one turn does is a count that does not depend on the machine.
import { MongoClient } from "mongodb";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import * as time from "../../../core/base/clock.ts";
import { nextSlice, nextTurn } from "../../../core/base/pace.ts";
import { type Client, type Collection, open } from "../../../core/doors/index.ts";
import { ManualClock, replicaSet } from "../../../core/doors/testing/index.ts";
import { ScriptSession } from "../../../core/query/javascript/session.ts";
import { LoggedMember } from "../../../core/replication/logged-member.ts";
import type { RequestKind } from "../../../core/replication/shard.ts";

import { type Item, numbered } from "./doors.ts";

const BURST = 1500;
const MOST_IN_A_TURN = 500;

let client: Client;
let clock: ManualClock;
let items: Collection<Item>;

async function start(members: number): Promise<void> {
  clock = new ManualClock();
  client = await open({ clock, members });
  items = client.db("app").collection<Item>("items");
  await items.insertOne({ _id: 0, n: 0 });
}

beforeEach(async () => {
  await start(1);
  let nowMs = time.elapsedMs();
  vi.spyOn(time, "elapsedMs").mockImplementation(() => {
    nowMs += 0.1;
    return nowMs;
  });
});

afterEach(async () => {
  await client.close();
  vi.restoreAllMocks();
  await nextTurn();
});

/** Returns the most by which `progress` rose in one turn, while the work ran. */
async function mostInATurn(progress: () => number, work: () => Promise<unknown>): Promise<number> {
  let [most, last] = [0, progress()];
  const look = (): void => {
    most = Math.max(most, progress() - last);
    last = progress();
  };
  const tick = (): void => {
    look();
    ticker = setImmediate(tick);
  };
  let ticker = setImmediate(tick);
  await work().finally(() => clearImmediate(ticker));
  look();
  return most;
}

function callsOf(kind: RequestKind): () => number {
  const { mock } = vi.spyOn(LoggedMember.prototype, "send");
  let seen = mock.calls.length;
  let count = 0;
  return () => {
    for (; seen < mock.calls.length; seen++) if (mock.calls[seen][0].kind === kind) count++;
    return count;
  };
}

/** Each update matches only if the one before it has been applied. */
function chain(): Promise<unknown> {
  // The filter is reused, so a call that waits must have taken its own copy.
  const filter = { _id: 0, n: 0 };
  return Promise.all(
    numbered(BURST).map(({ _id: n }) => items.updateOne(Object.assign(filter, { n }), { $inc: { n: 1 } })),
  );
}

async function expectPacedInOrder(work: () => Promise<unknown>): Promise<void> {
  expect(await mostInATurn(callsOf("update"), work)).toBeLessThan(MOST_IN_A_TURN);
  expect(await items.findOne()).toEqual({ _id: 0, n: BURST });
}

test("a burst of calls runs in slices, and in order", () => expectPacedInOrder(chain));

test("writes that an unlock lets go run in slices, and in order", async () => {
  const admin = client.db("admin");
  await admin.command({ fsync: 1, lock: true });
  await expectPacedInOrder(() => Promise.all([chain(), admin.command({ fsyncUnlock: 1 })]));
});

test("calls that an election lets go run in slices, and in order", async () => {
  await client.close();
  await start(3);
  await replicaSet(client, "shard0").crash(0);
  const elect = (): Promise<void> =>
    client
      .db("admin")
      .command({ ping: 1 })
      .then(() => clock.advance(10_000));
  await expectPacedInOrder(() => Promise.all([chain(), elect()]));
});

test("a burst of commands with scripts opens one sandbox in a turn", async () => {
  const { mock } = vi.spyOn(ScriptSession.prototype, "define");
  const work = (): Promise<unknown> => Promise.all(numbered(12).map(() => items.findOne({ $where: "true" })));
  expect(await mostInATurn(() => mock.calls.length, work)).toBe(1);
});

test("paused work wakes in slices, and in order", async () => {
  const woken: number[] = [];
  const work = (): Promise<unknown> =>
    Promise.all(numbered(BURST).map(({ _id }) => nextSlice().then(() => woken.push(_id))));
  expect(await mostInATurn(() => woken.length, work)).toBeLessThan(MOST_IN_A_TURN);
  expect(woken).toEqual(woken.toSorted((left, right) => left - right));
});

test("a large catalog is listed, measured and dropped in slices", async () => {
  const db = client.db("wide");
  for (let i = 0; i < 4000; i++) await db.collection(`c${i}`).insertOne({});
  const listings = callsOf("listCollections");
  const measured = callsOf("collectionStats");
  for (let i = 0; i < 20; i++) await client.db(`d${i}`).collection("c").insertOne({});
  expect(await mostInATurn(measured, () => db.admin().listDatabases())).toBeLessThan(3500);
  expect(listings()).toBeLessThan(5);
  expect(await mostInATurn(measured, () => db.stats())).toBeLessThan(3500);
  expect(await mostInATurn(callsOf("dropCollection"), () => db.dropDatabase())).toBeLessThan(3500);
});

test("a long bulk write is converted in slices, and a large batch is read in slices", async () => {
  const count = 40_000;
  let seen = 0;
  const filter = { toBSON: () => ({ _id: seen++ }) };
  const operations = [...Array(count).fill({ deleteOne: { filter } }), {}];
  const refused = (): Promise<void> => expect(items.bulkWrite(operations)).rejects.toThrow("only supports");
  expect(await mostInATurn(() => seen, refused)).toBeLessThan(count * 0.75);
  await items.insertMany(numbered(count).slice(1));
  const read = async (): Promise<void> => {
    for (const cursor = items.find(); await cursor.next(); ) seen++;
  };
  expect(await mostInATurn(() => seen, read)).toBeLessThan(count * 0.75);
});

test("a message with a long list of statements is read whole and in order", async () => {
  await using driver = await MongoClient.connect((await client.listen()).uri);
  const comment = "x".repeat(10_000);
  const updates = numbered(1000).map(({ _id: n }) => ({ q: { _id: 0, n }, u: { $inc: { n: 1 }, $set: { comment } } }));
  expect(await driver.db("app").command({ update: "items", updates })).toMatchObject({ nModified: 1000 });
});
