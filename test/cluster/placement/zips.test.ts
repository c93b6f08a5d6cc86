// Real zip codes on three shards give the answers of plain JavaScript, after splits, moves and a reopen.
// ZIPS_FILE names a file of JSON lines with _id, city, state and pop to use in place of the `zipcodes` package.

import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import zipcodes from "zipcodes";
import { open } from "../../../core/doors/index.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";

const zips = process.env.ZIPS_FILE
  ? readFileSync(process.env.ZIPS_FILE, "utf8")
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line))
  : Object.values(zipcodes.codes)
      .filter(({ country }) => country === "US")
      .map(({ zip, city, state, latitude }) => ({ _id: zip, city, state, pop: Math.round(latitude * 1000) % 5000 }));
const byId = (left, right) => (left._id < right._id ? -1 : 1);

async function expectPlainAnswers(collection) {
  const ids = (found) => found.map(({ _id }) => _id).join();
  const inState = zips.filter(({ state }) => state === "NY");
  const largest = zips.toSorted((left, right) => right.pop - left.pop || byId(left, right)).slice(10, 30);
  const totals = {};
  for (const { state, pop } of zips) totals[state] = (totals[state] ?? 0) + pop;

  expect(ids(await collection.find().sort({ _id: 1 }).toArray())).toBe(ids(zips.toSorted(byId)));
  expect(await collection.find({ state: "NY" }).sort({ _id: 1 }).toArray()).toEqual(inState.toSorted(byId));
  expect(await collection.findOne({ _id: inState[7]._id })).toEqual(inState[7]);
  expect(await collection.find().sort({ pop: -1, _id: 1 }).skip(10).limit(20).toArray()).toEqual(largest);
  expect(await collection.countDocuments({ pop: { $gt: 1000 } })).toBe(zips.filter(({ pop }) => pop > 1000).length);
  const groups = await collection.aggregate([{ $group: { _id: "$state", pop: { $sum: "$pop" } } }]).toArray();
  expect(Object.fromEntries(groups.map(({ _id, pop }) => [_id, pop]))).toEqual(totals);
}

test.each([[{ _id: "hashed" }], [{ state: 1, _id: 1 }]])("sharded by %j", async (key) => {
  const path = scratchDirectory();
  let client = await open(path, { shards: 3 });
  await client.sh.stopBalancer();
  await client.sh.shardCollection("cities.zips", key);
  await client.db("cities").collection("zips").insertMany(zips);
  for (const { _id, state } of [zips[100], zips[12_000], zips[25_000]]) {
    const find = "state" in key ? { state, _id } : { _id };
    await client.sh.splitFind("cities.zips", find);
    const { queryPlanner } = await client.db("cities").collection("zips").find(find).explain();
    const [{ shardName }] = queryPlanner.winningPlan.shards;
    const to = `shard${(Number(shardName.at(-1)) + 1) % 3}`;
    await client.db("admin").command({ moveChunk: "cities.zips", find, to, _waitForDelete: _id !== zips[25_000]._id });
  }
  await expectPlainAnswers(client.db("cities").collection("zips"));
  await client.close();
  client = await open(path);
  await expectPlainAnswers(client.db("cities").collection("zips"));
  await client.close();
});
