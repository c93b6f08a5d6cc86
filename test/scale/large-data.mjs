// Loads far more than the cache holds, reads it back, and checks the process's memory and the files' size.
//
//   npm run check:large -- [GIGABYTES]
import assert from "node:assert/strict";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { inTempFolder } from "../../bench/peers.mjs";
import { open } from "../../dist/index.mjs";

const DOCUMENT_BYTES = 1024;
const count = Math.round((Number(process.argv[2] ?? 5) * 1e9) / DOCUMENT_BYTES / 1000) * 1000;
const make = (_id) => ({ _id, text: String(_id).padEnd(DOCUMENT_BYTES - 25, "abcdefghij") });
const sizeOf = (folder) => readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);

await inTempFolder(async (folder) => {
  let client = await open(folder, { cacheSizeMB: 64 });
  for (let at = 0; at < count; at += 1000) {
    await client
      .db("large")
      .collection("c")
      .insertMany(Array.from({ length: 1000 }, (_, i) => make(at + i)));
  }
  const fileRatio = sizeOf(folder) / (count * DOCUMENT_BYTES);
  await client.close();

  client = await open(folder, { cacheSizeMB: 64 });
  const collection = client.db("large").collection("c");
  assert.equal(await collection.countDocuments({ text: { $type: "string" } }), count);
  for (let _id = count - 1; _id >= 0; _id -= 997) assert.deepEqual(await collection.findOne({ _id }), make(_id));
  await client.close();

  const peakMB = process.resourceUsage().maxRSS / 1024;
  console.log(
    `${count} documents: the process peaked at ${peakMB.toFixed(0)} MB; ` +
      `files were ${fileRatio.toFixed(2)} times the data`,
  );
  assert.ok(peakMB < 400, "the process must stay under 400 MB");
  assert.ok(fileRatio < 1.4, "the files must stay under 1.4 times the data");
});
