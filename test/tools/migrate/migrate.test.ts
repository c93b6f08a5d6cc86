import { expect, test } from "vitest";
import { type Client, Long, MaxKey } from "../../../core/doors/index.ts";
import { migrate } from "../../../core/tools/migrate/migrate.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { namesIn, recorder, served } from "../support.ts";

async function fill(client: Client, name: string, count: number): Promise<void> {
  await client
    .db("d")
    .collection(name)
    .insertMany(Array.from({ length: count }, (_, n) => ({ n })));
}

async function describeCluster(client: Client): Promise<unknown> {
  const [db, config] = [client.db("d"), client.db("config")];
  const collections = [];
  for (const { name, options, type } of await db.listCollections().toArray()) {
    const entry = await config.collection<{ _id: string; uuid: unknown }>("collections").findOne({ _id: `d.${name}` });
    const chunks = config
      .collection("chunks")
      .find({ uuid: entry?.uuid ?? 0 }, { projection: { _id: 0, min: 1, shard: 1 } });
    collections.push({
      name,
      options,
      documents: await db.collection(name).find().sort({ n: 1 }).toArray(),
      indexes:
        type === "view" ? [] : (await db.collection(name).indexes()).map((index) => JSON.stringify(index)).sort(),
      chunks: await chunks.sort({ min: 1 }).toArray(),
    });
  }
  return {
    collections: collections.sort((a, b) => a.name.localeCompare(b.name)),
    zones: await config
      .collection("tags")
      .find({}, { projection: { _id: 0 } })
      .toArray(),
  };
}

test("a cluster goes to a directory and back to an address", async () => {
  const { client, uri } = await served({ shards: 2 });
  const [db, admin] = [client.db("d"), client.db("admin")];
  await client.sh.shardCollection("d.hashed", { n: "hashed" });
  await admin.command({ split: "d.hashed", middle: { n: Long.fromString("4611686018427387905") } });
  await client.sh.shardCollection("d.ranged", { n: 1 }, true);
  await client.sh.splitAt("d.ranged", { n: 10 });
  await client.sh.moveChunk("d.ranged", { n: 10 }, "shard1");
  await client.sh.addShardToZone("shard1", "high");
  await client.sh.updateZoneKeyRange("d.ranged", { n: 10 }, { n: new MaxKey() }, "high");
  await db.createCollection("plain", { collation: { locale: "en", strength: 2 } });
  await db.collection("plain").createIndex({ n: -1 }, { collation: { locale: "simple" }, sparse: true });
  for (const name of ["hashed", "ranged", "plain"]) await fill(client, name, 20);
  await db.command({ collMod: "plain", validator: { n: { $gt: 5 } } });
  await db.createCollection("view", { viewOn: "ranged", pipeline: [{ $match: { n: 1 } }] });

  const [directory, back, reporter] = [scratchDirectory(), await served({ shards: 2 }), recorder()];
  await migrate(uri, directory, {}, reporter);
  await migrate(directory, back.uri, {}, reporter);
  expect(reporter.problems).toEqual([]);
  expect(await describeCluster(back.client)).toEqual(await describeCluster(client));
  expect(await namesIn(back.client)).toEqual(["hashed", "plain", "ranged", "view"]);
});

test("a collection is restored from a backup of the same cluster", async () => {
  const { client, uri } = await served();
  await fill(client, "a", 3);
  const { directory } = await client.backup(scratchDirectory());
  await client.db("d").collection("a").deleteMany({});
  await migrate(directory, uri, { drop: true, only: ["d.a"] }, recorder());
  expect(await client.db("d").collection("a").countDocuments()).toBe(3);
});

test("nothing is overwritten unasked", async () => {
  const [from, to] = [await served(), await served()];
  await Promise.all([fill(from.client, "a", 1), fill(from.client, "b", 2), fill(to.client, "b", 5)]);
  for (const options of [{}, { resume: true }]) {
    await expect(migrate(from.uri, to.uri, options, recorder())).rejects.toThrow("already has d.b");
  }
  expect(await to.client.db("d").listCollections().toArray()).toHaveLength(1);
  const alias = `mongodb://${new URL(from.uri).host}/?appName=other`;
  await expect(migrate(from.uri, alias, { drop: true }, recorder())).rejects.toThrow("same UUID");
  await migrate(from.uri, to.uri, { drop: true, only: ["d.b"] }, recorder());
  expect(await to.client.db("d").collection("b").countDocuments()).toBe(2);
});

test.each([false, true])("an interrupted migration resumes; a changed source is noticed: %s", async (changes) => {
  const [{ client, uri }, directory] = [await served(), scratchDirectory()];
  await fill(client, "c", 6000);
  const interrupting = recorder((_label, _fraction, documents) => {
    if (documents > 1000) throw new Error("interrupted");
  });
  expect(await migrate(uri, directory, {}, interrupting)).toEqual([]);
  await expect(migrate(uri, directory, {}, recorder())).rejects.toThrow("--resume");
  if (changes)
    await client
      .db("d")
      .collection("c")
      .updateOne({ n: 0 }, { $set: { n: -1 } });
  const counts: number[] = [];
  const reporter = recorder((label, _fraction, documents) => label.startsWith("Copying") && counts.push(documents));
  const results = await migrate(uri, directory, { resume: true }, reporter);
  expect(counts[0]).toBeGreaterThan(1000);
  expect(results).toMatchObject(changes ? [] : [{ documents: 6000 }]);
  expect(reporter.problems).toEqual(changes ? [expect.stringContaining("documents differ")] : []);
});
