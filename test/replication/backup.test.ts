import { spawnSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { open } from "../../core/doors/index.ts";
import { backUp } from "../../core/tools/cli/recovery.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";
import { until } from "../cluster/placement/support.ts";
import { Ledger } from "../reliability/ledger.mjs";
import { openOn, problemsIn, seeds } from "../reliability/support.ts";
import { prepare, work } from "../reliability/workload.mjs";
import { FaultyDisk } from "../support/faulty-disk.ts";

function contentOf(directory: string): [string, string][] {
  return readdirSync(directory).map((name) => [name, readFileSync(join(directory, name), "base64")]);
}

test.each(seeds(1).flatMap((seed) => [1, 3].map((members) => [members, seed])))(
  "backups and clones are of one moment while work goes on, with %i member(s), seed %i",
  async (members, seed) => {
    const disk = new FaultyDisk(seed);
    const { client } = await openOn(disk, { shards: 2, members });
    const ledger = new Ledger();
    let isOver = false;
    await prepare(client);
    const working = work(client, seed + 1, ledger.note, () => isOver);
    for (let round = 0; round < 3; round++) {
      const target = ledger.acknowledged + 30;
      await until(() => ledger.acknowledged >= target);
      const promised = ledger.freeze();
      const [clone, { directory }] = await Promise.all([client.clone(), client.backup(`/backup${round}`)]);
      const ledgers = [promised(), promised()];
      await ledgers[0].verify(clone, "acknowledged");
      await clone.close();
      expect(await problemsIn(disk, directory)).toEqual([]);
      const restored = await openOn(disk, { directory });
      await ledgers[1].verify(restored.client, "acknowledged");
      await restored.client.close();
    }
    isOver = true;
    expect(await working).toEqual([]);
    await ledger.verify(client, "acknowledged");
    await client.close();
  },
);

test("shards on threads are frozen at one moment too", async () => {
  const root = scratchDirectory();
  await using client = await open({ shards: 2, threads: 2, setParameter: { orphanCleanupDelaySecs: 0 } });
  const ledger = new Ledger();
  let isOver = false;
  await prepare(client);
  const working = work(client, 1, ledger.note, () => isOver);
  for (const round of seeds(5)) {
    const target = ledger.acknowledged + 30;
    await until(() => ledger.acknowledged >= target);
    const promised = ledger.freeze();
    const { directory } = await client.backup(join(root, `${round}`));
    const asOfBackup = promised();
    expect(await problemsIn(undefined, directory)).toEqual([]);
    await using restored = await open(directory);
    await asOfBackup.verify(restored, "acknowledged");
  }
  isOver = true;
  expect(await working).toEqual([]);
});

test("a clone shares nothing with its original, and outlives it", async () => {
  const original = await open({ shards: 2, cacheSizeMB: 0.25 });
  const items = (client: typeof original) => client.db("app").collection<{ _id: number; n?: number }>("items");
  await original.sh.shardCollection("app.items", { _id: "hashed" });
  await items(original).insertMany(Array.from({ length: 20_000 }, (_, _id) => ({ _id })));
  await using clone = await original.clone();
  await items(original).deleteMany({ _id: { $lt: 500 } });
  await items(clone).updateMany({}, { $set: { n: 1 } });
  expect(await items(original).countDocuments({ n: 1 })).toBe(0);
  await original.close();
  await using second = await clone.clone();
  expect(await items(second).countDocuments({ n: 1 })).toBe(20_000);
  expect(await second.db("app").command({ validate: "items", full: true })).toMatchObject({ valid: true });
  await expect(original.clone()).rejects.toThrow(/closed/);
});

test("a clone leaves its original's log file alone", async () => {
  const root = scratchDirectory();
  await using original = await open({ logpath: join(root, "log") });
  const before = contentOf(root);
  await using clone = await original.clone();
  await clone.db("admin").command({ logRotate: 1 });
  expect((await clone.db("admin").command({ getLog: "global" })).log.join()).toContain("Log rotation");
  expect(contentOf(root)).toEqual(before);
});

test("a backup that fails leaves nothing that opens, and the cluster goes on", async () => {
  const disk = new FaultyDisk();
  const cluster = await openOn(disk, { shards: 2 });
  disk.inject({ code: "ENOSPC", path: "/backup", after: 3 });
  await expect(cluster.client.backup("/backup")).rejects.toMatchObject({ codeName: "OutOfDiskSpace" });
  expect(disk.list("/backup")).toEqual([]);
  await expect(cluster.client.backup("/db")).rejects.toThrow(/\/db is not empty/);
  await expect(cluster.client.backup("")).rejects.toThrow(/takes the path/);
  await cluster.collection().insertOne({ _id: 1 }, { writeConcern: { j: true } });
  await cluster.client.backup("/backup");
  await cluster.client.close();
  const restored = await openOn(disk.restart("powerLoss"), { directory: "/backup" });
  expect(await restored.collection().countDocuments()).toBe(1);
  await restored.client.close();
});

test("a served cluster is backed up by its address, by those who may read all of it", async () => {
  const root = scratchDirectory();
  await using client = await open({ shards: 2 });
  const documents = Array.from({ length: 12 }, (_, n) => ({ n, padding: "x".repeat(1 << 20) }));
  await client.db("app").collection("items").insertMany(documents);
  for (const role of ["backup", "readAnyDatabase", "hostManager"]) {
    await client.db("admin").command({ createUser: role, pwd: "secret", roles: [role], mechanisms: ["SCRAM-SHA-1"] });
  }
  const { uri } = await client.listen({ port: 0, auth: true });
  const as = (user: string): string => uri.replace("//", `//${user}:secret@`);
  for (const user of ["readAnyDatabase", "hostManager"]) {
    await expect(backUp(as(user), join(root, "copy"))).rejects.toMatchObject({ codeName: "Unauthorized" });
  }
  await backUp(as("backup"), join(root, "copy"));
  await using copy = await open(join(root, "copy"));
  expect(await copy.db("app").collection("items").find().toArray()).toEqual(documents);
});

test("the program backs up, checks and repairs a directory, and changes nothing in it", async () => {
  const root = scratchDirectory();
  const [data, copy, salvaged, foreign] = ["data", "copy", "salvaged", "foreign"].map((name) => join(root, name));
  const run = (...args: string[]): [number | null, string] => {
    const { status, stdout, stderr } = spawnSync(process.execPath, ["dist/cli.cjs", ...args], { encoding: "utf8" });
    return [status, stderr + stdout];
  };
  const client = await open(data);
  await client.db("app").collection("items").insertOne({ text: "precious" });
  await expect(problemsIn(undefined, data)).rejects.toThrow(/is in use/);
  await client.close();
  const before = contentOf(data);
  expect(run("backup", data, copy)).toEqual([0, expect.stringContaining("Wrote a backup")]);
  expect(run("check", data)).toEqual([0, expect.stringContaining("is sound")]);
  expect(contentOf(data)).toEqual(before);

  const file = join(copy, "shard0-0.data");
  writeFileSync(file, readFileSync(file, "latin1").replace("precious", "precioux"), "latin1");
  expect(run("check", copy)).toEqual([2, expect.stringMatching(/shard0-0.data: app.items: page \d+ is not/)]);
  expect(run("repair", copy, salvaged)).toEqual([2, expect.stringContaining("app.items in shard0-0: 1 document lost")]);
  rmSync(file);
  await expect(open(copy)).rejects.toThrow(/shard0-0.data is missing/);
  mkdirSync(foreign);
  await expect(problemsIn(undefined, foreign)).rejects.toThrow(/There is no database/);
});
