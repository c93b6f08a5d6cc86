import { readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { open } from "../../core/doors/index.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";

const nest = (depth: number): object => (depth === 0 ? { leaf: 1 } : { down: nest(depth - 1) });

test.each([
  ["a duplicate key", { _id: 1 }, 11000, /E11000 duplicate key error collection: a.b index: _id_ dup key: { _id: 1 }/],
  ["a document over 16 MB", { text: "x".repeat(16 * 2 ** 20) }, 2, /too large/],
  ["a document nested too deep", nest(180), 15, /180 levels of nesting/],
  ["an array as _id", { _id: [1] }, 53, /_id.*array/],
])("%s is refused, and changes nothing", async (_, document, code, message) => {
  const path = scratchDirectory();
  let client = await open(path);
  await client
    .db("a")
    .collection("b")
    .insertOne({ _id: 1, ...nest(179) });
  const refusal = await client
    .db("a")
    .collection("b")
    .insertOne(document)
    .catch((error) => error);
  expect(refusal).toMatchObject({ code, message: expect.stringMatching(message) });
  await client.close();
  client = await open(path);
  expect(await client.db("a").collection("b").find().toArray()).toEqual([{ _id: 1, ...nest(179) }]);
  await client.close();
});

test("a directory in use is refused until its owner closes it", async () => {
  const path = scratchDirectory();
  const owner = await open(path);
  await expect(open(path)).rejects.toMatchObject({ codeName: "DBPathInUse", message: expect.stringContaining(path) });
  await owner.close();
  await (await open(path)).close();
});

test("an open that fails on a server parameter leaves the directory free", async () => {
  const path = scratchDirectory();
  await expect(open(path, { setParameter: { cursorTimeoutMillis: 0 } })).rejects.toMatchObject({
    codeName: "BadValue",
  });
  await (await open(path)).close();
});

test.each([
  ["notes.txt", /not a Shardlite directory.*notes.txt/],
  ["config.data", /config.data is not a Shardlite data file/],
])("a directory with a foreign %s is refused, and left as it was", async (name, message) => {
  const path = scratchDirectory();
  writeFileSync(join(path, name), "someone else's");
  await expect(open(path)).rejects.toThrow(message);
  expect(readdirSync(path).filter((entry) => !entry.startsWith("shardlite."))).toEqual([name]);
});

test("a directory that has lost a shard's data file does not open as if the shard were empty", async () => {
  const path = scratchDirectory();
  const client = await open(path, { shards: 2 });
  await client.db("a").collection("b").insertOne({});
  await client.close();
  rmSync(join(path, "shard0-0.data"));
  await expect(open(path)).rejects.toThrow(/shard0-0.data is missing/);
});
