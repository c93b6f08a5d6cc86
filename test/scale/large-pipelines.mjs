// Pipelines far larger than their memory budget: the process stays small, no temporary file is left, and time is
// linear.
//
//   npm run check:pipelines
import assert from "node:assert/strict";
import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { elapsedMs, inTempFolder } from "../../bench/peers.mjs";
import { open } from "../../dist/index.mjs";

const scattered = (i, count) => (i * 7919) % count;

async function fill(collection, count, make) {
  for (let at = 0; at < count; at += 1000)
    await collection.insertMany(Array.from({ length: 1000 }, (_, i) => make(at + i)));
  return collection;
}

async function groupMs(db, count) {
  const collection = await fill(db.collection(`group${count}`), count, (_id) => ({ _id, k: scattered(_id, count) }));
  const pipeline = [{ $group: { _id: "$k", n: { $sum: 1 } } }, { $count: "groups" }];
  return elapsedMs(async () => assert.deepEqual(await collection.aggregate(pipeline).toArray(), [{ groups: count }]));
}

async function lookupMs(db, count) {
  const from = `lookup${count}`;
  const collection = await fill(db.collection(from), count, (_id) => ({ _id, k: scattered(_id, count) }));
  const pipeline = [
    { $lookup: { from, localField: "_id", foreignField: "k", as: "o" } },
    { $unwind: "$o" },
    { $count: "n" },
  ];
  return elapsedMs(async () => assert.deepEqual(await collection.aggregate(pipeline).toArray(), [{ n: count }]));
}

async function sortMs(db, count) {
  const text = "x".repeat(1000);
  const collection = await fill(db.collection("sort"), count, (_id) => ({ _id, k: scattered(_id, count), text }));
  return elapsedMs(async () => {
    let expected = 0;
    for await (const { k } of collection.aggregate([{ $sort: { k: 1 } }])) assert.equal(k, expected++);
    assert.equal(expected, count);
  });
}

await inTempFolder(async (folder) => {
  const temporary = join(folder, "temporary");
  mkdirSync(temporary);
  Object.assign(process.env, { TMPDIR: temporary, TEMP: temporary });
  const client = await open(join(folder, "data"));
  const db = client.db("large");
  for (const [stage, timeOf, count] of [
    ["$group", groupMs, 5_000_000],
    ["$lookup", lookupMs, 500_000],
  ]) {
    // Both sizes must outgrow the memory, since spilling costs several times more for each document.
    const [small, large] = [await timeOf(db, count / 5), await timeOf(db, count)];
    console.log(
      `${stage} of ${count}: ${(large / 1000).toFixed(1)} s, ${(large / small).toFixed(1)} times that of a fifth`,
    );
    assert.ok(large / small < 15, `${stage} must not be quadratic`);
  }
  console.log(`$sort of 2 GB: ${((await sortMs(db, 2_000_000)) / 1000).toFixed(1)} s`);
  await client.close();
  const peakMB = process.resourceUsage().maxRSS / 1024;
  console.log(`The process peaked at ${peakMB.toFixed(0)} MB`);
  assert.deepEqual(readdirSync(temporary), []);
  assert.ok(peakMB < 600, "the process must stay under 600 MB");
});
