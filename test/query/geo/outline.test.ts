// The engine's test of a point against a region agrees with the matcher, and leaves few points to it.
import { Long } from "bson";
import { expect, test, vi } from "vitest";
import { Scan } from "../../../bindings/engine/scan.ts";
import { compileFilter } from "../../../core/query/filter/filter.ts";
import { parseFilter } from "../../../core/query/filter/parse.ts";
import { Cluster, type Plain, range, toDoc } from "../../cluster/router/cluster.ts";
import { Random } from "../../fuzz/random.mjs";

type Pair = [number, number];

const random = new Random(5);
const wrapped = (x: number): number => ((x + 540) % 360) - 180;
const point = (coordinates: unknown): Plain => ({ type: "Point", coordinates });
/** Whole degrees put many points on borders and level with vertices. */
const anywhere = (): Pair =>
  random.chance(0.3)
    ? [random.integer(-18, 18) * 10, random.integer(-9, 9) * 10]
    : [random.fraction() * 360 - 180, random.fraction() * 180 - 90];
const ODD_VALUES = [
  ...[null, 5, "here", [], {}, [1], [200, 10], [Number.NaN, 0], [1, 2, [10, 10]], [Long.fromInt(10), 10]],
  ...[point([200, 10]), point([10, 10, 5]), { ...point([10, 10]), crs: 1 }, { coordinates: [10, 10], type: "Point" }],
  ...[
    { type: "Pointy", coordinates: [10, 10] },
    { type: 10, y: 10 },
    [
      [10, 10],
      [-170, 0],
    ],
    [point([10, 10])],
  ],
];
const VALUES = [
  ...ODD_VALUES,
  ...range(600)
    .map(anywhere)
    .map((pair) => random.pick([pair, point(pair), { x: pair[0], y: pair[1] }])),
];

/** Returns a ring with a notch, which may cross the antimeridian. */
function notched(size: number): Pair[] {
  const [x, y] = [random.integer(-18, 17) * 10, random.integer(-8, 8 - size / 10) * 10];
  const corners = [
    [0, 0],
    [1, 0],
    [1, 1],
    [0.5, 0.5],
    [0, 1],
    [0, 0],
  ];
  return corners.map(([right, up]) => [wrapped(x + right * size), y + up * size]);
}

const square = (from: number, to: number): Pair[] => [
  [from, from],
  [to, from],
  [to, to],
  [from, to],
  [from, from],
];
const polygon = (...coordinates: Pair[][]): Plain => ({ $geometry: { type: "Polygon", coordinates } });

test.each<[string, () => Plain]>([
  ["$box", () => ({ $box: [anywhere(), anywhere()] })],
  ["$center", () => ({ $center: [anywhere(), random.integer(1, 9) * 10] })],
  ["$polygon", () => ({ $polygon: random.list(3, 7, anywhere) })],
  ["$centerSphere", () => ({ $centerSphere: [anywhere(), random.fraction()] })],
  ["a concave polygon", () => polygon(notched(40))],
  ["a polygon with a hole", () => polygon(square(-30, 30), square(-10, random.integer(0, 20)))],
  [
    "a polygon around a pole",
    () =>
      polygon([
        [0, 40],
        [120, random.integer(40, 80)],
        [-120, 50],
        [0, 40],
      ]),
  ],
  [
    "overlapping polygons",
    () => ({ $geometry: { type: "MultiPolygon", coordinates: [[square(0, 40)], [square(-20, 20)]] } }),
  ],
])("%s", async (_name, shapeOf) => {
  const cluster = await Cluster.open({});
  const documents = VALUES.map((p, _id) => ({ _id, p }));
  const decoded = documents.map(toDoc);
  await cluster.run({ insert: "items", documents });
  const runs = vi.spyOn(Scan.prototype, "run");
  let found = 0;
  for (const _ of range(8)) {
    const filter = { p: { $geoWithin: shapeOf() } };
    const { matches } = compileFilter(parseFilter(toDoc(filter)), {});
    const ids = (await cluster.all({ find: "items", filter, batchSize: 1000 })).map(({ _id }) => _id);
    expect(ids, JSON.stringify(filter)).toEqual(range(documents.length).filter((at) => matches(decoded[at])));
    found += ids.length;
  }
  const doubts = runs.mock.results.reduce((sum, { value }) => sum + value.doubts.length, 0);
  runs.mockRestore();
  expect(found).toBeGreaterThan(40);
  expect(doubts / 8).toBeLessThan(VALUES.length / 10);
});
