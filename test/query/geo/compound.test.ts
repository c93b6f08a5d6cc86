// The bounds of the other fields of a geospatial index, and the conditions that a search leaves to the engine.
import { expect, test } from "vitest";
import { Cluster, type Plain, range } from "../../cluster/router/cluster.ts";
import { Random } from "../../fuzz/random.mjs";

const random = new Random(3);
const DOCUMENTS = range(2000).map((_id) => ({
  _id,
  kind: `k${_id % 5}`,
  p: [random.fraction(), random.fraction()],
  size: _id % 11,
  other: _id % 3,
}));
const CENTER = [0.5, 0.5];
const distanceOf = ({ p }: Plain): number => Math.hypot(p[0] - CENTER[0], p[1] - CENTER[1]);

test.each<[Plain, Plain, (document: Plain) => boolean]>([
  [{ kind: -1, p: "2dsphere" }, { kind: { $gt: "k2" } }, ({ kind }) => kind > "k2"],
  [{ _id: 1, p: "2dsphere" }, { _id: { $gte: 500 } }, ({ _id }) => _id >= 500],
  [{ p: "2d", kind: 1, size: -1 }, { size: { $in: [2, 7] } }, ({ size }) => size === 2 || size === 7],
  [
    { kind: 1, p: "2dsphere", size: 1 },
    { kind: { $ne: "k1" }, size: { $lt: 4 } },
    (each) => each.kind !== "k1" && each.size < 4,
  ],
])("%j with %j reads few documents that do not match", async (key, filter, matches) => {
  const cluster = await Cluster.open({});
  await cluster.run({ insert: "items", documents: DOCUMENTS });
  await cluster.run({ createIndexes: "items", indexes: [{ key, name: "places" }] });
  const nearest = DOCUMENTS.filter(matches).sort((left, right) => distanceOf(left) - distanceOf(right));
  const examinedBy = async (find: Plain): Promise<number> =>
    (await cluster.run({ explain: find })).executionStats.totalDocsExamined;

  const near = { find: "items", filter: { ...filter, p: { $nearSphere: CENTER } }, limit: 10 };
  expect(await cluster.all(near)).toEqual(nearest.slice(0, 10));
  expect(await examinedBy(near)).toBe(10);
  // The engine decides the first of these conditions, and must leave the second to the host.
  for (const condition of [{ other: 1 }, { $expr: { $eq: [{ $pow: ["$other", 3] }, 1] } }]) {
    const found = await cluster.all({ ...near, filter: { ...near.filter, ...condition } });
    expect(found).toEqual(nearest.filter(({ other }) => other === 1).slice(0, 10));
  }

  const region = { $geoWithin: { $centerSphere: [CENTER, (0.15 * Math.PI) / 180] } };
  const within = { find: "items", filter: { ...filter, p: region }, sort: { _id: 1 }, hint: "places" };
  const inside = await cluster.all(within);
  expect(inside).toEqual(await cluster.all({ ...within, hint: { $natural: 1 } }));
  expect(await examinedBy(within)).toBeLessThan(4 * inside.length);
});
