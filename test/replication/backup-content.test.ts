// A backup must hold no byte of a deleted document, or of an earlier version of one.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Document } from "bson";
import { expect, test } from "vitest";
import { encodeBatch } from "../../core/base/batch.ts";
import { doc } from "../../core/base/values.ts";
import { type Client, open } from "../../core/doors/index.ts";
import { replicaSet } from "../../core/doors/testing/index.ts";
import { backUp } from "../../core/tools/cli/recovery.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";
import { range, TestCluster, until } from "../cluster/placement/support.ts";
import { problemsIn } from "../reliability/support.ts";

const ERASED = "erased";
const people = (client: Client) => client.db("app").collection<{ _id: number } & Document>("people");

function filesWithErased(directory: string): string[] {
  return readdirSync(directory).filter((name) => readFileSync(join(directory, name)).includes(ERASED));
}

/** Leaves the even documents, and remains of the others in all the places that can have them. */
async function writeAndErase(client: Client): Promise<void> {
  const db = client.db("app");
  await people(client).createIndexes([{ key: { note: 1 } }, { key: { _id: 1, note: 1 }, unique: true }]);
  await db.command({ collMod: "people", changeStreamPreAndPostImages: { enabled: true } });
  const noteOf = (_id: number): string => (_id % 2 ? ERASED : "kept").repeat(_id < 6 ? 4000 : 20) + _id;
  await people(client).insertMany(range(600).map((_id) => ({ _id, note: noteOf(_id), former: ERASED })));
  await db.collection("dropped").insertOne({ note: ERASED });
  await db.collection("dropped").drop();
  await client.withSession(async (session) => {
    await people(client).findOneAndDelete({ _id: 1 }, { session });
  });
  await people(client).deleteMany({ _id: { $mod: [2, 1] } });
  await people(client).updateMany({}, { $unset: { former: 1 } });
}

async function expectClean(directory: string, original: Client | Document[]): Promise<void> {
  expect(filesWithErased(directory)).toEqual([]);
  expect(await problemsIn(undefined, directory)).toEqual([]);
  const documentsOf = (client: Client): Promise<Document[]> => people(client).find().sort({ _id: 1 }).toArray();
  await using restored = await open(directory);
  expect(await documentsOf(restored)).toEqual(Array.isArray(original) ? original : await documentsOf(original));
  await people(restored).insertOne({ _id: -1 }, { writeConcern: { w: "majority" } });
}

test("neither form of the backup command copies remains", async () => {
  const [live, root] = [scratchDirectory(), scratchDirectory()];
  const client = await open(live);
  await people(client).watch([], { maxAwaitTimeMS: 1 }).tryNext();
  await writeAndErase(client);
  const documents = await people(client).find().toArray();
  await backUp((await client.listen()).uri, join(root, "served"));
  await client.close();
  expect(filesWithErased(live)).not.toEqual([]);
  await backUp(live, join(root, "closed"));
  for (const name of ["served", "closed"]) await expectClean(join(root, name), documents);
});

test("a member that lags gets the primary's data", async () => {
  await using client = await open({ members: 3 });
  await people(client).insertOne({ _id: 1001, note: ERASED });
  await replicaSet(client).hold(2);
  await writeAndErase(client);
  const { directory } = await client.backup(scratchDirectory());
  expect(readdirSync(directory)).toContain("shard0-2.data");
  await expectClean(directory, client);
});

test.each([false, true])("orphans of deleted documents are left out, with threads=%s", async (threads) => {
  await using client = await open({ shards: 2, threads });
  const admin = client.db("admin");
  await admin.command({ enableSharding: "app", primaryShard: "shard0" });
  await client.sh.shardCollection("app.people", { _id: 1 });
  await people(client).watch([], { maxAwaitTimeMS: 1 }).tryNext();
  await people(client).createIndex({ note: 1 });
  await people(client).insertMany(range(100).map((_id) => ({ _id, note: _id < 70 ? "kept" : ERASED })));
  await admin.command({ moveRange: "app.people", min: { _id: 50 }, toShard: "shard1" });
  await people(client).deleteMany({ _id: { $gte: 70 } });
  expect(await people(client.member("shard0")).countDocuments({ note: ERASED })).toBe(30);
  await expectClean((await client.backup(scratchDirectory())).directory, client);
});

test("a running migration's copies are left out", async () => {
  const setParameter = { migrateCloneInsertionBatchSize: 1, migrateCloneInsertionBatchDelayMS: 3_600_000 };
  await using client = await open({ shards: 2, setParameter });
  await client.db("admin").command({ enableSharding: "app", primaryShard: "shard0" });
  await client.sh.shardCollection("app.people", { _id: 1 });
  await people(client).insertMany([{ _id: 1, note: ERASED }, { _id: 2 }]);
  client.sh.moveChunk("app.people", { _id: 1 }, "shard1").catch(() => undefined);
  await until(async () => (await people(client.member("shard1")).countDocuments()) > 0);
  await people(client).deleteOne({ _id: 1 });
  await expectClean((await client.backup(scratchDirectory())).directory, [{ _id: 2 }]);
});

test("a resharding's copy is left out until it has been committed to", async () => {
  const { client, service } = await TestCluster.forTest();
  const temporary = "app.system.resharding.1";
  await service.topology.shards[0].send({
    kind: "insert",
    ns: temporary,
    documents: encodeBatch([doc({ _id: ERASED })]),
    ordered: true,
  });
  const backUpFiles = async (): Promise<string[]> =>
    filesWithErased((await client.backup(scratchDirectory())).directory);
  expect(await backUpFiles()).toEqual([]);
  service.cluster.router.config
    .documents("reshardingOperations")
    .put(doc({ _id: "app.people", copies: [{ temporary }] }));
  expect(await backUpFiles()).toEqual(["shard0-0.data"]);
});

test("a change stream resumes in a backup after the last delete, and before it reports the loss", async () => {
  await using client = await open();
  const stream = people(client).watch([], { maxAwaitTimeMS: 1 });
  await stream.tryNext();
  await people(client).insertOne({ _id: 1 });
  await people(client).deleteOne({ _id: 1 });
  await people(client).insertMany([{ _id: 2 }, { _id: 3 }]);
  const [first, , third] = [await stream.next(), await stream.next(), await stream.next()];
  await using restored = await open((await client.backup(scratchDirectory())).directory);
  expect(await people(restored).watch([], { resumeAfter: third._id }).next()).toMatchObject({
    documentKey: { _id: 3 },
  });
  const lost = people(restored).watch([], { resumeAfter: first._id }).next();
  await expect(lost).rejects.toMatchObject({ codeName: "ChangeStreamHistoryLost" });
});

test("a shard whose members are all down fails the backup", async () => {
  await using client = await open({ members: 2 });
  for (const member of [0, 1]) await replicaSet(client).stop(member);
  await expect(client.backup(scratchDirectory())).rejects.toThrow(/all its members are down/);
});
