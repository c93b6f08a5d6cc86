// Damage to a closed database, against reads, `check` and `repair`. `npm run test:damage` flips 20,000 bits.
import { isDeepStrictEqual } from "node:util";
import type { Document } from "bson";
import { beforeAll, expect, test } from "vitest";
import type { Disk } from "../../../bindings/host/disk.ts";
import { MemoryDisk } from "../../../bindings/host/memory.ts";
import { ClosedDirectory } from "../../../core/cluster/recovery/closed-directory.ts";
import { repairDirectory } from "../../../core/cluster/recovery/repair.ts";
import type { Client } from "../../../core/doors/api/client.ts";
import { Random } from "../../fuzz/random.mjs";
import { copyOf, openOn, overwrite, PAGE, problemsIn, readFile, SILENT, seeds } from "../../reliability/support.ts";
import { itemOf, prepare } from "../../reliability/workload.mjs";
import { range } from "../placement/support.ts";

const FILES = ["config", "shard0-0", "shard1-0"].map((name) => `/db/${name}.data`);
const closed = new MemoryDisk();
let answers: Document[][];

/** Through every tree of the users' collections. */
async function readAll(client: Client): Promise<Document[][]> {
  const found: Document[][] = [];
  for (const name of ["items", "accounts", "events"]) {
    const collection = client.db("app").collection(name);
    found.push(await collection.find().sort({ _id: 1 }).toArray());
    found.push(await collection.find().hint({ $natural: 1 }).sort({ _id: 1 }).toArray());
  }
  found.push(
    await client.db("app").collection("items").find({ tags: /^tag/ }).hint("tags_1").sort({ _id: 1 }).toArray(),
  );
  return found;
}

async function readCluster(disk: Disk, directory = "/db"): Promise<Document[][]> {
  const cluster = await openOn(disk, { directory });
  return readAll(cluster.client).finally(() => cluster.close());
}

async function repair(disk: Disk): Promise<{ losses: string[]; found: Document[][] }> {
  const { losses } = await repairDirectory(new ClosedDirectory("/db", disk), "/new", SILENT, disk);
  expect(await problemsIn(disk, "/new")).toEqual([]);
  return { losses, found: await readCluster(disk, "/new") };
}

beforeAll(async () => {
  const cluster = await openOn(closed, { shards: 2 });
  await prepare(cluster.client);
  await cluster.collection("items").insertMany(range(80).map((id) => itemOf(id, id + 1)));
  await cluster.collection("events").insertMany(range(1500).map((_id) => ({ _id, text: "event".repeat(8) })));
  answers = await readAll(cluster.client);
  await cluster.client.close();
});

test.each(seeds(25))("flipped bit %i gives the right answer, or an error that `check` foresees", async (seed) => {
  const random = new Random(seed);
  const disk = copyOf(closed);
  const path = random.pick(FILES);
  const bytes = readFile(disk, path);
  const at = random.chance(0.1) ? random.pick([0, 8192]) + random.integer(0, 63) : random.integer(0, bytes.length - 1);
  overwrite(disk, path, at, Uint8Array.of(bytes[at] ^ (1 << random.integer(0, 7))));
  const problems = await problemsIn(disk);
  for (const problem of problems) expect(problem).toContain(path);
  const outcome = await readCluster(disk).catch((error) => error);
  if (!(outcome instanceof Error)) return expect(isDeepStrictEqual(outcome, answers)).toBe(true);
  expect(outcome).toMatchObject({ codeName: "DataCorruptionDetected", message: expect.stringContaining(path) });
  expect(problems).not.toEqual([]);
});

test.each(seeds(80).filter((seed) => seed % 10 === 0))(
  "wreck %i is repaired into a sound cluster, which has nothing false and admits to what it lacks",
  async (seed) => {
    const random = new Random(seed);
    const disk = copyOf(closed);
    for (let left = random.integer(1, 4); left > 0; left--) {
      const path = random.pick(FILES);
      const page = random.integer(0, readFile(disk, path).length / PAGE - 1);
      if (random.chance(0.1)) disk.open(path, "write").truncate(Math.max(page, 1) * PAGE);
      else overwrite(disk, path, page * PAGE, Buffer.alloc(random.pick([4, 4096, PAGE]), random.pick([0, 0xa5])));
    }
    const { losses, found } = await repair(disk).catch((error) => {
      // The last read needs an index, which went with the catalog.
      if (error.codeName !== "BadValue") throw error;
      return { losses: ["the catalog"], found: [] };
    });
    if (losses.length === 0) expect(isDeepStrictEqual(found, answers)).toBe(true);
    for (const [at, documents] of found.entries()) {
      const isTrue = (document: Document): boolean => isDeepStrictEqual(document, answers[at][document._id]);
      expect(documents.every(isTrue)).toBe(true);
    }
  },
);

function pageWith(disk: Disk, path: string, isWanted: (page: Buffer) => boolean): number {
  const bytes = readFile(disk, path);
  const pages = range(bytes.length / PAGE).filter((at) => isWanted(bytes.subarray(at * PAGE, (at + 1) * PAGE)));
  expect(pages).not.toEqual([]);
  return pages.at(-1) as number;
}

const isBranchOfRecords = (page: Buffer): boolean => page.readUInt16LE(12) === 1 && page.readUInt16LE(70) <= 6;

test.each<[string, string, (page: Buffer) => boolean, number, RegExp | undefined]>([
  ["an index's leaf", FILES[1], (page) => page.includes("tag 3") && !page.includes("padding"), PAGE, undefined],
  ["the node above a collection's leaves", FILES[1], isBranchOfRecords, PAGE, undefined],
  ["both headers", FILES[1], (page) => page.includes("Shardlite store"), PAGE, /last checkpoint is lost/],
  [
    "the catalog's checksum",
    FILES[1],
    (page) => page.readUInt16LE(70) === 17 && page.includes("hasStrays"),
    4,
    /catalog is damaged/,
  ],
  ["the chunks", FILES[0], (page) => page.includes("onCurrentShardSince"), PAGE, /routing is lost/],
])("the loss of %s costs no document", async (_, path, isWanted, length, loss) => {
  const disk = copyOf(closed);
  overwrite(disk, path, pageWith(disk, path, isWanted) * PAGE, Buffer.alloc(length));
  expect(await problemsIn(disk)).not.toEqual([]);
  const { losses, found } = await repair(disk);
  expect(losses.join("\n")).toMatch(loss ?? /^$/);
  expect(isDeepStrictEqual(found, answers)).toBe(true);
});

test("a damaged leaf costs its own documents, which are counted, and the journal is applied past it", async () => {
  const running = copyOf(closed);
  const cluster = await openOn(running);
  await cluster.collection("events").deleteOne({ _id: 0 });
  await cluster.collection("events").insertOne({ _id: 1500 });
  const disk = copyOf(running);
  await cluster.client.close();
  overwrite(
    disk,
    FILES[1],
    pageWith(disk, FILES[1], (page) => page.includes("eventevent")) * PAGE + 500,
    Buffer.alloc(9, 1),
  );
  const { losses, found } = await repair(disk);
  const events = found[4].map(({ _id }) => _id);
  expect(losses).toEqual([expect.stringContaining(`app.events in shard0-0: ${1500 - events.length} documents lost`)]);
  expect([events[0], events.at(-1), events.length > 1200]).toEqual([1, 1500, true]);
});

test("a lost journal is an error, even of a store that has never had a checkpoint", async () => {
  const running = new MemoryDisk();
  const cluster = await openOn(running);
  await cluster.collection().insertOne({ _id: 1 });
  const disk = copyOf(running);
  await cluster.client.close();
  disk.remove("/db/shard0-0.journal0");
  await expect(openOn(disk)).rejects.toThrow(/its journal shard0-0.journal0 is missing/);
});

test("a shard of several members is repaired from a whole one", async () => {
  const disk = new MemoryDisk();
  const cluster = await openOn(disk, { members: 3 });
  await cluster.collection().insertOne({ _id: "precious" }, { writeConcern: { w: 3 } });
  await cluster.client.close();
  const bytes = readFile(disk, FILES[1]);
  overwrite(disk, FILES[1], 0, Buffer.from(bytes.toString("latin1").replaceAll("precious", "precioux"), "latin1"));
  expect((await repairDirectory(new ClosedDirectory("/db", disk), "/new", SILENT, disk)).documents).toBe(1);
  const repaired = await openOn(disk, { directory: "/new" });
  await repaired.collection().insertOne({ _id: "more" }, { writeConcern: { w: 3 } });
  expect(await repaired.collection().distinct("_id")).toEqual(["more", "precious"]);
  await repaired.client.close();
});
