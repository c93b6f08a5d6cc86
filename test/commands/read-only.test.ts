import { cpSync, existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import type { Document } from "bson";
import { MongoClient } from "mongodb";
import { expect, test } from "vitest";
import { type Client, open } from "../../core/doors/index.ts";
import { ManualClock } from "../../core/doors/testing/index.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";
import { range } from "../cluster/placement/support.ts";

const COUNT = 200;
const items = (client: Client) => client.db("app").collection<{ _id: number } & Document>("items");

function stateOf(directory: string): unknown[] {
  return ["", ...readdirSync(directory, { recursive: true, encoding: "utf8" }).sort()].map((name) => {
    const path = join(directory, name);
    const stats = statSync(path, { bigint: true });
    return [name, stats.mtimeNs, stats.isFile() && readFileSync(path, "latin1")];
  });
}

/** Makes a directory that was not closed. It has expired documents, and orphans on shard0. */
async function crashedDirectory(members: number): Promise<string> {
  const [live, crashed] = [scratchDirectory(), scratchDirectory()];
  await using client = await open(live, { shards: 2, members });
  const admin = client.db("admin");
  await admin.command({ enableSharding: "app", primaryShard: "shard0" });
  await admin.command({ shardCollection: "app.items", key: { _id: 1 } });
  await items(client).createIndex({ at: 1 }, { expireAfterSeconds: 1 });
  await items(client).insertMany(range(COUNT).map((_id) => ({ _id, at: new Date(0), text: "x".repeat(2000) })));
  await admin.command({ moveRange: "app.items", min: { _id: 100 }, toShard: "shard1" });
  cpSync(live, crashed, { recursive: true, filter: (path) => !path.includes("shardlite.") });
  return crashed;
}

test.each([
  { members: 1, threads: false },
  { members: 3, threads: 2 },
])("reading, backing up and cloning change nothing, with %o", async ({ members, threads }) => {
  const directory = await crashedDirectory(members);
  const before = stateOf(directory);
  {
    await using client = await open(directory, { readOnly: true, threads });
    await using second = await open(directory, { readOnly: true });
    for (const reader of [client, second]) expect(await items(reader).countDocuments()).toBe(COUNT);
    await using restored = await open((await client.backup(scratchDirectory())).directory);
    await using clone = await client.clone();
    for (const copy of [restored, clone]) expect((await items(copy).deleteMany({})).deletedCount).toBe(COUNT);
  }
  expect(stateOf(directory)).toEqual(before);
});

test("no document expires, no orphan is deleted and no balancer round runs", async () => {
  const clock = new ManualClock();
  await using client = await open(await crashedDirectory(1), { readOnly: true, clock });
  await clock.advance(2 * 3600_000);
  expect(await items(client).countDocuments()).toBe(COUNT);
  expect(await items(client.member("shard0")).countDocuments()).toBe(COUNT);
  expect((await client.db("admin").command({ balancerStatus: 1 })).numBalancerRounds).toBe(0);
});

test("every change is refused through both doors", async () => {
  await using embedded = await open(await crashedDirectory(1), { readOnly: true });
  await using driver = await open((await embedded.listen()).uri);
  for (const client of [embedded, driver]) {
    const admin = client.db("admin");
    expect(await admin.command({ hello: 1 })).toMatchObject({ readOnly: true });
    expect(await items(client).findOne({ _id: 1 })).toMatchObject({ _id: 1 });
    for (const change of [
      () => items(client).insertOne({ _id: -1 }),
      () => items(client).updateOne({ _id: 1 }, { $set: { text: "y" } }),
      () => items(client).aggregate().out("copy").toArray(),
      () => items(client).drop(),
      () => items(embedded.member("shard0")).deleteMany({}),
      () => embedded.member("shard0").db("app").command({ profile: 2 }),
      () => client.withSession((session) => session.withTransaction(() => items(client).deleteOne({}, { session }))),
      () => client.db("app").command({ compact: "items" }),
      () => admin.command({ createUser: "ann", pwd: "secret", roles: [] }),
      () => admin.command({ split: "app.items", middle: { _id: 5 } }),
      () => admin.command({ addShard: "more" }),
      () => admin.command({ balancerStop: 1 }),
    ]) {
      await expect(change()).rejects.toMatchObject({ code: 371, message: expect.stringContaining("read-only") });
    }
    const counted = client.withSession((session) =>
      session.withTransaction(() => items(client).countDocuments({ text: /x/ }, { session })),
    );
    expect(await counted).toBe(COUNT);
  }
});

test("a reader is refused beside a writer, and fails once one has come", async () => {
  const directory = await crashedDirectory(1);
  await using reader = await open(directory, { readOnly: true });
  expect(await items(reader).findOne({ _id: 1 })).toMatchObject({ _id: 1 });
  const inUse = { codeName: "DBPathInUse" };
  {
    await using writer = await open(directory);
    await items(writer).deleteMany({});
    await expect(open(directory, { readOnly: true })).rejects.toMatchObject(inUse);
  }
  await expect(items(reader).findOne({ _id: 1 })).rejects.toMatchObject(inUse);
  await expect(reader.backup(scratchDirectory())).rejects.toMatchObject(inUse);
});

test("a client must log in before its command is read, or told of the directory", async () => {
  const directory = scratchDirectory();
  {
    await using writer = await open(directory);
    await writer.db("admin").command({ createUser: "root", pwd: "secret", roles: ["root"] });
  }
  await using reader = await open(directory, { readOnly: true });
  const { uri } = await reader.listen({ port: 0, auth: true });
  await using stranger = new MongoClient(uri);
  await using user = new MongoClient(uri, { auth: { username: "root", password: "secret" } });
  for (const [command, codeForUser] of [
    [{ aggregate: "items", pipeline: [{ $unknown: 1 }], cursor: {} }, 40324],
    [{ aggregate: "items", pipeline: [{ $out: "copy" }], cursor: {} }, 371],
    [{ insert: "items", documents: [{}] }, 371],
  ] as const) {
    await expect(stranger.db("app").command(command)).rejects.toMatchObject({ codeName: "Unauthorized" });
    await expect(user.db("app").command(command)).rejects.toMatchObject({ code: codeForUser });
  }
});

test("a location without a database is refused", async () => {
  const missing = join(scratchDirectory(), "missing");
  await expect(open(missing, { readOnly: true })).rejects.toThrow(/no database in/);
  expect(existsSync(missing)).toBe(false);
  await expect(open({ readOnly: true })).rejects.toThrow(/needs a directory/);
});
