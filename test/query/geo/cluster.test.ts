// Near queries on a sharded collection, where each answer is merged from all the shards.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Collection, open } from "../../../core/doors/index.ts";

type Client = Awaited<ReturnType<typeof open>>;

const point = (x: number): object => ({ type: "Point", coordinates: [x, 0] });
const near = (x: number): object => ({ p: { $near: { $geometry: point(x) } } });
const METERS_PER_DEGREE = (6_378_100 * Math.PI) / 180;

let client: Client;
const places = (): Collection<{ _id: number; [name: string]: unknown }> => client.db("geo").collection("places");
const idsOf = (documents: { _id?: unknown }[]): unknown[] => documents.map(({ _id }) => _id);

beforeAll(async () => {
  client = await open(":memory:", { shards: 3 });
  await client.sh.shardCollection("geo.places", { _id: "hashed" });
  await places().createIndex({ p: "2dsphere" });
  await places().insertMany(Array.from({ length: 150 }, (_, _id) => ({ _id, p: point(_id), odd: _id % 2 })));
});

afterAll(() => client.close());

test("find merges by distance, across batches, and then skips and limits", async () => {
  const all = await places()
    .find(near(-1), { batchSize: 7, projection: { _id: 1 } })
    .toArray();
  expect(idsOf(all)).toEqual(Array.from({ length: 150 }, (_, i) => i));
  expect(idsOf(await places().find(near(50.1)).skip(1).limit(4).toArray())).toEqual([51, 49, 52, 48]);
});

test("$geoNear merges by distance, and later stages see its fields", async () => {
  const stage = { near: point(50.1), distanceField: "d", distanceMultiplier: 1 / METERS_PER_DEGREE, includeLocs: "at" };
  const pipeline = [{ $geoNear: stage }, { $match: { odd: 1, d: { $gt: 1 } } }, { $limit: 3 }];
  const found = await places().aggregate(pipeline).toArray();
  expect(idsOf(found)).toEqual([49, 53, 47]);
  expect(found[0]).toEqual({ _id: 49, p: point(49), odd: 1, d: expect.closeTo(1.1, 9), at: point(49) });
});

test("$geoNear takes its point from a $lookup's variable", async () => {
  const pipeline = [{ $geoNear: { near: "$$from", minDistance: 1, query: { odd: 0 } } }, { $limit: 1 }];
  const lookup = { from: "places", let: { from: "$p" }, pipeline, as: "next" };
  const found = await places()
    .aggregate([{ $match: { _id: { $in: [0, 149] } } }, { $lookup: lookup }, { $sort: { _id: 1 } }])
    .toArray();
  expect(found.map(({ next }) => idsOf(next))).toEqual([[2], [148]]);
});

test("a write to one document takes the nearest", async () => {
  for (const x of [10, 11, 12, 13]) await places().updateOne(near(x + 0.2), { $set: { seen: true } });
  expect(idsOf(await places().find({ seen: true }).sort({ _id: 1 }).toArray())).toEqual([10, 11, 12, 13]);
});

test("explain names the search, and a distance needs a near query", async () => {
  expect(JSON.stringify(await places().find(near(0)).explain())).toContain("GEO_NEAR_2DSPHERE");
  const projection = { d: { $meta: "geoNearDistance" } };
  await expect(places().findOne({}, { projection })).rejects.toMatchObject({ code: 40218 });
});
