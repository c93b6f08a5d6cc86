import { expect, test } from "vitest";
import { encodeKey } from "../../../core/base/keys.ts";
import { doc, MAX_KEY, MIN_KEY } from "../../../core/base/values.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { Cluster, type Plain, range } from "./cluster.ts";

const documents = range(90).map((k) => ({ _id: k, k }));

async function fill(cluster: Cluster): Promise<Cluster> {
  await cluster.shard("items", "k", 1, [30, 60]);
  await cluster.run({ insert: "items", documents });
  return cluster;
}

const names = (entries: Plain[]): string[] => entries.map(({ name }) => name).sort();

test("a directory remembers its topology, routing and views, whatever shape it is opened with", async () => {
  const directory = scratchDirectory();
  const first = await fill(await Cluster.open({ directory, shards: 3 }));
  await first.run({ create: "low", viewOn: "items", pipeline: [{ $match: { k: { $lt: 40 } } }] });
  await first.service.close();
  const again = await Cluster.open({ directory, shards: 2, members: 2 });
  expect((await again.run({ hello: 1 })).msg).toBe("isdbgrid");
  await again.run({ insert: "items", documents: [{ k: 45 }] });
  expect(await again.stored("items")).toEqual([30, 31, 30]);
  expect((await again.run({ count: "low" })).n).toBe(40);
});

test.each([
  [{ _id: "app.items" }, []],
  [{ _id: "app.items", to: "app.moved" }, ["moved"]],
])("opening finishes the interrupted change %j", async (change, left) => {
  const directory = scratchDirectory();
  const first = await fill(await Cluster.open({ directory, shards: 3 }));
  first.service.cluster.router.config.documents("pendingDdl").put(doc(change));
  await first.run({ insert: "tmp.agg_out.1", documents });
  await first.service.close();
  const again = await Cluster.open({ directory });
  expect(names(await again.all({ listCollections: 1 }))).toEqual(left);
  expect(await again.stored("items")).toEqual([0, 0, 0]);
  expect(await again.all({ find: "moved" })).toHaveLength(90 * left.length);
});

test("opening adopts a database that the config store has lost", async () => {
  const directory = scratchDirectory();
  const first = await Cluster.open({ directory, shards: 3 });
  await first.on("shard2").run({ insert: "notes", documents });
  first.service.cluster.router.config.removeDatabase("app");
  await first.service.close();
  expect(await (await Cluster.open({ directory })).all({ find: "notes" })).toHaveLength(90);
});

test("chunk versions follow splits and moves, and only a move changes the routing version", async () => {
  const cluster = await Cluster.open();
  await cluster.shard("items", "k", 1, []);
  const { config } = cluster.service.cluster.router;
  const versions = async (): Promise<number[][]> =>
    (await cluster.all({ find: "chunks", sort: { min: 1 } }, "config")).map(({ lastmod }) => [lastmod.t, lastmod.i]);
  const lower = { min: doc({ k: MIN_KEY }), max: doc({ k: 46 }), shard: "shard0" };
  const upper = { min: doc({ k: 46 }), max: doc({ k: MAX_KEY }), shard: "shard0" };
  const { version } = config.shardedTable("app.items");
  expect((await config.replaceChunks("app.items", [lower, upper])).version).toBe(version);
  expect(await versions()).toEqual([
    [1, 1],
    [1, 2],
  ]);
  expect((await config.replaceChunks("app.items", [{ ...upper, shard: "shard1" }])).version).toBeGreaterThan(version);
  expect(await versions()).toEqual([
    [2, 1],
    [2, 0],
  ]);
  await expect(config.replaceChunks("app.items", [{ ...upper, min: doc({ k: 50 }) }])).rejects.toThrow(/gap/);
  expect(await versions()).toEqual([
    [2, 1],
    [2, 0],
  ]);
});

test("a table of many chunks finds each key's owner", async () => {
  const cluster = await Cluster.open();
  await cluster.shard("items", "k", 1, range(999));
  const table = cluster.service.cluster.router.config.shardedTable("app.items");
  expect(range(999).map((k) => table.chunkAt(encodeKey(k + 0.5)).shard)).toEqual(
    range(999).map((k) => `shard${(k + 1) % 3}`),
  );
  expect(table.shardsIn([{ low: encodeKey(3), high: encodeKey(5) }])).toEqual(["shard1", "shard2"]);
});

test("dropping a database leaves nothing on any shard or in the config store", async () => {
  const cluster = await fill(await Cluster.open());
  await cluster.run({ create: "view", viewOn: "items" });
  await cluster.run({ dropDatabase: 1 });
  expect(await cluster.stored("items")).toEqual([0, 0, 0]);
  expect(await cluster.all({ listCollections: 1 })).toEqual([]);
  for (const name of ["databases", "collections", "chunks", "pendingDdl"]) {
    expect(await cluster.all({ find: name }, "config")).toEqual([]);
  }
});

test("an index that fails on one shard is left on none", async () => {
  const cluster = await fill(await Cluster.open());
  await cluster.run({ insert: "items", documents: [{ k: 70 }] });
  const indexes = [{ key: { k: 1, x: 1 }, name: "pair", unique: true }];
  await expect(cluster.run({ createIndexes: "items", indexes })).rejects.toMatchObject({ code: 11000 });
  expect(names(await cluster.on("shard0").all({ listIndexes: "items" }))).toEqual(["_id_", "k_1"]);
});

test.each<[Plain, number, string?]>([
  [{ createIndexes: "items", indexes: [{ key: { x: 1 }, name: "x", unique: true }] }, 67],
  [{ dropIndexes: "items", index: "k_1" }, 370],
  [{ collMod: "items", index: { name: "k_1", hidden: true } }, 72],
  [{ create: "items", validator: { k: 1 } }, 48],
  [{ create: "system.mine" }, 73],
  [{ create: "loop", viewOn: "loop" }, 5],
  [{ create: "checked", validator: { $where: "true" } }, 2],
  [{ create: "twin" }, 13297, "APP"],
  [{ find: "items" }, 73, "a.b"],
  [{ find: 5 }, 73],
  [{ find: "items", limit: -1 }, 2],
  [{ find: "items", filter: [] }, 14],
  [{ find: "items", colour: "red" }, 40415],
  [{ distinct: "items" }, 40414],
  [{ constructor: 1 }, 59],
  [{ listShards: 1 }, 13],
  [{ insert: "items", documents: [{}], writeConcern: { w: -1 } }, 9],
  [{ insert: "chunks", documents: [{}] }, 20, "config"],
  [{ renameCollection: "app.none", to: "app.other" }, 26, "admin"],
  [{ aggregate: "items", pipeline: [{ $out: "items" }], cursor: {} }, 28769],
])("%j fails with %i", async (command, code, db) => {
  const cluster = await fill(await Cluster.open());
  await expect(cluster.run(command, db)).rejects.toMatchObject({ code });
});
