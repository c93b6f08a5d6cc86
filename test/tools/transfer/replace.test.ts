// `--drop` and `--resume` never cost a collection that is not replaced by a whole one.
import { readdirSync, readFileSync, renameSync, rmSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { DatabaseError } from "../../../core/base/errors.ts";
import { type Doc, doc, firstName } from "../../../core/base/values.ts";
import { type Endpoint, readAll, withEndpoint } from "../../../core/doors/endpoint.ts";
import type { Client } from "../../../core/doors/index.ts";
import { exportFile } from "../../../core/tools/export/export.ts";
import { importFile } from "../../../core/tools/import/import.ts";
import { migrate } from "../../../core/tools/migrate/migrate.ts";
import { Load } from "../../../core/tools/transfer/load.ts";
import { openEndpoint } from "../../../core/tools/transfer/locations.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { fileOf, namesIn, recorder, served } from "../support.ts";

const DROP = { drop: true };

function add(client: Client, name: string, ...ids: (number | string)[]): Promise<unknown> {
  return client.db("d").command({ insert: name, documents: ids.map((_id) => ({ _id, same: 1 })) });
}

async function idsOf(client: Client, name = "c"): Promise<unknown[]> {
  return (await client.db("d").collection(name).find().sort({ _id: 1 }).toArray()).map(({ _id }) => _id);
}

async function dumpOf(uri: string): Promise<string> {
  const dump = join(scratchDirectory(), "dump/");
  await exportFile(uri, "d", dump, {}, recorder());
  return join(dump, "d");
}

test("a dump that is not whole replaces nothing, and leaves nothing behind", async () => {
  const { client, uri } = await served();
  await add(client, "c", 1, 2);
  const metadata = (fields: object) => (folder: string) =>
    writeFileSync(join(folder, "c.metadata.json"), JSON.stringify(fields));
  const damages: [RegExp, (folder: string) => void][] = [
    [/impossible size/, (folder) => writeFileSync(join(folder, "c.bson"), "not a dump at all")],
    [/1 row could not be stored/, (folder) => truncateSync(join(folder, "c.bson"), 30)],
    [/1 of the 2 documents/, (folder) => truncateSync(join(folder, "c.bson"), 24)],
    [/no \.bson file/, (folder) => rmSync(join(folder, "c.bson"))],
    [/metadata file is empty/, (folder) => truncateSync(join(folder, "c.metadata.json"))],
    [/clusteredIndex/, metadata({ options: { clusteredIndex: { key: { _id: 1 }, unique: true } } })],
    [/1 index could not/, metadata({ indexes: [{ key: { same: 1 }, name: "same", unique: true }] })],
    [/options are not a document/, metadata({ options: "capped" })],
    [/indexes are not a list/, metadata({ indexes: { key: { same: 1 } } })],
    [/cycle/i, metadata({ options: { viewOn: "c", pipeline: [] } })],
  ];
  for (const [cause, damage] of damages) {
    const folder = await dumpOf(uri);
    damage(folder);
    await add(client, "c", "live");
    await expect(importFile(uri, "d", folder, DROP, recorder())).rejects.toThrow(cause);
    expect([await idsOf(client), await namesIn(client)]).toEqual([[1, 2, "live"], ["c"]]);
    await client.db("d").command({ delete: "c", deletes: [{ q: { _id: "live" }, limit: 1 }] });
  }
});

test("a file replaces a sharded collection only if all its rows are stored", async () => {
  const { client, uri } = await served({ shards: 2 });
  await client.sh.shardCollection("d.c", { _id: "hashed" });
  await add(client, "c", "live");
  const options = { ...DROP, shardKey: doc({ k: 1 }) };
  for (const content of ['{"_id":1}\n{"_id":', '{"_id":1}\n{"_id":2,"k":[]}']) {
    await expect(importFile(uri, "d.c", fileOf(content), options, recorder())).rejects.toThrow("d.c is unchanged");
    expect(await idsOf(client)).toEqual(["live"]);
  }
  await importFile(uri, "d.c", fileOf("_id,k,note\n1,1,a\n2,2,b\nTotal,3,\n"), options, recorder());
  expect([await idsOf(client), await namesIn(client)]).toEqual([[1, 2], ["c"]]);
  expect(await client.db("config").collection("collections").find().toArray()).toMatchObject([
    { _id: "d.c", key: { k: 1 } },
  ]);
});

test("a renamed file goes by its name, and a damaged one does not stop the others", async () => {
  const { client, uri } = await served();
  await add(client, "c", 1);
  const folder = await dumpOf(uri);
  for (const file of readdirSync(folder)) renameSync(join(folder, file), join(folder, file.replace("c", "old")));
  writeFileSync(join(folder, "c.metadata.json"), readFileSync(join(folder, "old.metadata.json")));
  await add(client, "c", 2);
  const reporter = recorder();
  await importFile(uri, "d", folder, DROP, reporter);
  expect([await idsOf(client), await idsOf(client, "old")]).toEqual([[1, 2], [1]]);
  expect(reporter.problems).toEqual([expect.stringContaining("d.c is unchanged")]);
});

/** Passes on this many commands, and then acts as if the process had been killed. */
function dyingAfter(commands: number, endpoint: Endpoint): Endpoint {
  let left = commands;
  return {
    ...endpoint,
    async run(db, body, documents): Promise<Doc> {
      if (left-- <= 0) throw new Error(`killed before ${firstName(body)}`);
      return endpoint.run(db, body, documents);
    },
  };
}

test.each([
  ["collection", "collection"],
  ["collection", "view"],
  ["view", "collection"],
  ["view", "view"],
])("wherever the swap of a %s for a %s is killed, the next run finds one of them", async (old, next) => {
  const target = { db: "d", name: "c" };
  await withEndpoint(openEndpoint(scratchDirectory(), { writes: true }), async (endpoint) => {
    const run = (fields: Parameters<typeof doc>[0]): Promise<Doc> => endpoint.run("d", doc(fields));
    const seen = new Set<unknown>();
    for (let commands = 0, isDone = false; !isDone; commands++) {
      await run({ dropDatabase: 1 });
      for (const _id of ["old", "new"]) await run({ insert: _id, documents: [{ _id }] });
      await run(old === "view" ? { create: "c", viewOn: "old" } : { insert: "c", documents: [{ _id: "old" }] });
      const dying = dyingAfter(commands, endpoint);
      try {
        const load = await Load.begin(dying, target, doc(next === "view" ? { viewOn: "new" } : {}));
        if (next !== "view") await dying.run("d", doc({ insert: load.namespace.name, documents: [{ _id: "new" }] }));
        await load.swap();
        await load.forget();
        isDone = true;
      } catch (error) {
        expect(String(error)).toContain("killed");
      }
      await Load.cleanUp(endpoint, target);
      const ids = (await run({ distinct: "c", key: "_id" })).get("values");
      expect([["old"], ["new"]], `after ${commands} commands`).toContainEqual(ids);
      const listed = await readAll(
        endpoint,
        "d",
        doc({ listCollections: 1, filter: { name: { $ne: "system.views" } } }),
      );
      expect(listed.map((entry) => entry.get("name")).sort()).toEqual(["c", "new", "old"]);
      seen.add(String(ids));
    }
    expect([...seen]).toEqual(["old", "new"]);
  });
});

test("stored functions are replaced without a rename", async () => {
  const { client, uri } = await served();
  await add(client, "system.js", "kept", "gone");
  await importFile(uri, "d.system.js", fileOf('{"_id":"kept"}\n{"_id":"new"}'), DROP, recorder());
  expect(await client.db("d").collection("system.js").find().toArray()).toEqual([{ _id: "kept" }, { _id: "new" }]);
  expect(await namesIn(client)).toEqual(["system.js"]);
});

test("zones that bar the rename are taken off, and put back if it fails all the same", async () => {
  const [{ client, uri }, target] = [await served({ shards: 2 }), { db: "d", name: "c" }];
  await client.sh.shardCollection("d.c", { k: 1 });
  await client.sh.addShardToZone("shard1", "high");
  await client.sh.updateZoneKeyRange("d.c", { k: 1 }, { k: 2 }, "high");
  const countZones = (): Promise<number> => client.db("config").collection("tags").countDocuments();
  const zonesAtRename: number[] = [];
  await withEndpoint(openEndpoint(uri), async (endpoint) => {
    const run: Endpoint["run"] = async (db, body) => {
      if (firstName(body) !== "renameCollection") return endpoint.run(db, body);
      zonesAtRename.push(await countZones());
      throw new DatabaseError("CommandFailed", "refused");
    };
    const load = await Load.begin({ run, read: endpoint.read.bind(endpoint), close: async () => {} }, target, doc());
    await expect(load.abandoningOnFailure(() => load.swap())).rejects.toThrow("refused");
    expect(load.outcome).toBe("is unchanged");
  });
  expect([zonesAtRename, await countZones(), await namesIn(client)]).toEqual([[1, 0], 1, ["c"]]);
});

test("of two loads at once, the one that lost its collection replaces nothing", async () => {
  const [{ client, uri }, target] = [await served(), { db: "d", name: "c" }];
  await add(client, "c", "live");
  await withEndpoint(openEndpoint(uri), async (endpoint) => {
    const first = await Load.begin(endpoint, target, doc());
    await Load.begin(endpoint, target, doc());
    await add(client, first.namespace.name, "the last rows");
    await expect(first.swap()).rejects.toThrow("was dropped");
  });
  expect(await idsOf(client)).toEqual(["live"]);
});

const interrupting = (): ReturnType<typeof recorder> =>
  recorder((label) => {
    if (label.startsWith("Copying")) throw new Error("interrupted");
  });

test("an interrupted migration keeps the old collection, and swaps it when resumed", async () => {
  const [from, to] = [await served(), await served()];
  await Promise.all([add(from.client, "c", 1, 2), add(to.client, "c", "live")]);
  await migrate(from.uri, to.uri, DROP, interrupting());
  expect(await idsOf(to.client)).toEqual(["live"]);
  expect(readdirSync(await dumpOf(to.uri))).toEqual(["c.bson", "c.metadata.json"]);
  await migrate(from.uri, to.uri, { resume: true }, recorder());
  expect([await idsOf(to.client), await namesIn(to.client)]).toEqual([[1, 2], ["c"]]);
});

test.each([false, true])("--resume leaves alone a collection that was made meanwhile; --drop: %s", async (drop) => {
  const [from, to] = [await served(), await served()];
  await add(from.client, "c", 1, 2);
  if (drop) await add(to.client, "c", "former");
  await migrate(from.uri, to.uri, { drop }, interrupting());
  await to.client.db("d").dropCollection("c");
  await add(to.client, "c", "mine");
  await expect(migrate(from.uri, to.uri, { resume: true }, recorder())).rejects.toThrow("already has d.c");
  expect(await idsOf(to.client)).toEqual(["mine"]);
  await migrate(from.uri, to.uri, DROP, recorder());
  expect(await namesIn(to.client)).toEqual(["c"]);
});

test("a collection that appears during a migration is not replaced unasked", async () => {
  const [from, to] = [await served(), await served()];
  await Promise.all([add(from.client, "a", 1), add(from.client, "c", 1)]);
  let adding: Promise<unknown> | undefined;
  const reporter = recorder(() => {
    adding ??= add(to.client, "c", "mine");
  });
  await migrate(from.uri, to.uri, {}, reporter);
  await adding;
  expect([await idsOf(to.client), reporter.problems]).toEqual([["mine"], [expect.stringContaining("meanwhile")]]);
});

test("a database is not migrated onto itself, by any name", async () => {
  const { client, uri } = await served();
  await client.db("d").createCollection("v", { viewOn: "c", pipeline: [] });
  const alias = `mongodb://${new URL(uri).host}/?appName=other`;
  await expect(migrate(uri, alias, { ...DROP, only: ["d.v"] }, recorder())).rejects.toThrow("the same");
  const directory = scratchDirectory();
  const link = join(scratchDirectory(), "link");
  symlinkSync(directory, link);
  for (const to of [link, `${directory}/.`, join(link, "inner")]) {
    await expect(migrate(directory, to, DROP, recorder())).rejects.toThrow("the same");
  }
});
