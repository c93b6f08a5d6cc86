// Opens, uses and closes clusters of every kind in one process: `npm run test:leaks -- 200`. The default is 1,000.
import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { open } from "../../dist/index.mjs";
import { measureResources, show } from "./resources.mjs";

const count = Number(process.argv[2] ?? 1000);
const root = mkdtempSync(join(tmpdir(), "shardlite-"));
const KINDS = [
  () => open(),
  () => open({ shards: 3 }),
  () => open(join(root, "single")),
  () => open(join(root, "sharded"), { shards: 2 }),
  () => open({ members: 3 }),
];
/** Compiled code and the allocator's own pools keep growing a little. One leaked cluster takes over a MiB. */
const ALLOWED_GROWTH = { heap: 6, external: 2, resident: 80, descriptors: 0, handles: 0, listeners: 0 };

/** It leaves a cursor, a transaction, a change stream and a port for `close` to end. */
async function useOne(number) {
  const client = await KINDS[number % KINDS.length]();
  const items = client.db("app").collection("items");
  await items.deleteMany();
  await items.insertMany(Array.from({ length: 20 }, (_, n) => ({ n, at: new Date() })));
  await items.createIndex({ at: 1 }, { expireAfterSeconds: 3600 });
  await items.find().batchSize(2).next();
  const session = client.startSession();
  session.startTransaction();
  await items.insertOne({ n: -1 }, { session });
  if (number % 3 === 0) await items.watch([], { maxAwaitTimeMS: 1 }).tryNext();
  if (number % 4 === 0) await client.listen({ port: 0 });
  if (number % 7 === 0) await (await client.clone()).close();
  await client.close();
}

try {
  const warmUp = Math.max(Math.ceil(count / 10), KINDS.length);
  for (let number = 0; number < warmUp; number++) await useOne(number);
  const before = await measureResources();
  for (let number = 0; number < count; number++) await useOne(number);
  const after = await measureResources();
  show("before", before);
  show(`after ${count} more`, after);
  for (const [name, allowed] of Object.entries(ALLOWED_GROWTH)) {
    assert(after[name] - before[name] <= allowed, `${name} grew from ${before[name]} to ${after[name]}`);
  }
} finally {
  rmSync(root, { recursive: true, force: true });
}
