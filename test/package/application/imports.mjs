import assert from "node:assert/strict";
import { createRequire } from "node:module";
import * as imported from "shardlite";
import MemoryServer, { MongoMemoryServer } from "shardlite/memory-server";
import exercise from "./exercise.cjs";

const require = createRequire(import.meta.url);
const named = new Map(Object.entries(imported));
for (const [name, value] of Object.entries(require("shardlite"))) assert.equal(named.get(name), value, name);
assert.equal(require("shardlite/memory-server").MongoMemoryServer, MongoMemoryServer);
const client = await imported.open();
// Only strict code notices that the _id cannot be set.
await assert.rejects(client.db().collection("c").insertOne(Object.freeze({})), TypeError);
await client.close();
assert.equal(MemoryServer, MongoMemoryServer);
assert.deepEqual(
  Object.keys(require.cache).filter((path) => /re2js|decimal\.js|commander/.test(path)),
  [],
);
console.log(await exercise(imported, "imported-data"));
