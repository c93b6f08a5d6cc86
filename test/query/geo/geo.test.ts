import { describe, expect, test } from "vitest";
import { type Doc, type Numeric, toNumber } from "../../../core/base/values.ts";
import { getMetadata } from "../../../core/query/annotations.ts";
import { compileFilter } from "../../../core/query/filter/filter.ts";
import { parseFilter } from "../../../core/query/filter/parse.ts";
import { indexEntries } from "../../../core/query/indexes/keys.ts";
import { splitPipeline } from "../../../core/query/pipeline/split.ts";
import { Random } from "../../fuzz/random.mjs";
import { codeOf, define, parse } from "../../shard/read/support.ts";
import { IndexedCollection } from "../indexed-collection.ts";
import { checkedPipeline } from "../memory-environment.ts";

type Pair = [number, number];

const STRICT = { type: "name", properties: { name: "urn:x-mongodb:crs:strictwinding:EPSG:4326" } };
const RADIAN = Math.PI / 180;

const point = (x: number, y: number): object => ({ type: "Point", coordinates: [x, y] });
const polygon = (...rings: Pair[][]): object => ({ type: "Polygon", coordinates: rings });
const line = (...flat: number[]): object => ({ type: "LineString", coordinates: pairs(...flat) });
const within = ($geometry: object): object => ({ $geoWithin: { $geometry } });
const intersects = ($geometry: object): object => ({ $geoIntersects: { $geometry } });
const idsOf = (documents: Doc[]): unknown[] => documents.map((each) => each.get("_id"));

function pairs(...flat: number[]): Pair[] {
  return flat.flatMap((x, i): Pair[] => (i % 2 === 0 ? [[x, flat[i + 1]]] : []));
}

function square(west: number, south: number, east: number, north: number): Pair[] {
  return pairs(west, south, east, south, east, north, west, north, west, south);
}

const UNIT = polygon(square(0, 0, 2, 2));
const FRAME = polygon(square(0, 0, 9, 9), square(3, 3, 6, 6));
const ALL_BUT_UNIT = { ...polygon(square(0, 0, 2, 2).reverse()), crs: STRICT };

describe("matching", () => {
  test.each<[string, object, object, boolean]>([
    ["a vertex is within", point(2, 2), within(UNIT), true],
    ["a pair is a point", [1, 1], within(UNIT), true],
    ["winding is free", point(1, 1), within(polygon(square(0, 0, 2, 2).reverse())), true],
    ["edges are great circles", point(0, 51), within(polygon(square(-60, 50, 60, 70))), false],
    ["across the antimeridian", point(-179, 0), within(polygon(square(170, -5, -170, 5))), true],
    ["around a pole", point(33, 90), within(polygon(pairs(0, 70, 120, 70, -120, 70, 0, 70))), true],
    ["in a hole", point(4, 4), intersects(FRAME), false],
    ["a polygon over a hole", polygon(square(1, 1, 8, 8)), within(FRAME), false],
    ["a polygon that fills a hole", polygon(square(3, 3, 6, 6)), within(FRAME), false],
    ["a line over a hole", line(1, 4, 8, 4), within(FRAME), false],
    ["a polygon is within itself", UNIT, within(UNIT), true],
    ["a polygon intersects itself", UNIT, intersects(UNIT), true],
    ["neighbours do not intersect", polygon(square(2, 0, 4, 2)), intersects(UNIT), false],
    ["lines that share an end", line(0, 0, 1, 1), intersects(line(1, 1, 5, 0)), true],
    ["lines on opposite sides of the earth", line(-1, 0, 1, 0), intersects(line(180, -1, 180, 1)), false],
    ["the far side of a big polygon", point(-120, -40), within(ALL_BUT_UNIT), true],
    ["what a big polygon leaves out", point(1, 1), within(ALL_BUT_UNIT), false],
    ["all parts must be within", { type: "MultiPoint", coordinates: pairs(1, 1, 5, 5) }, within(UNIT), false],
    ["any location may be within", pairs(1, 1, 5, 5), within(UNIT), true],
    ["a line in a cap", line(0, 0, 3, 0), { $geoWithin: { $centerSphere: [[1, 0], 2.1 * RADIAN] } }, true],
    ["a line out of a cap", line(0, 0, 3, 0), { $geoWithin: { $centerSphere: [[1, 0], 1.9 * RADIAN] } }, false],
    ["a box's corners in any order", { a: 1, b: 2 }, { $geoWithin: { $box: pairs(2, 2, 0, 0) } }, true],
    ["a line is in no box", line(0, 0, 1, 1), { $geoWithin: { $box: pairs(-5, -5, 5, 5) } }, false],
    ["a circle's rim", [3, 4], { $within: { $center: [[0, 0], 5] } }, true],
    ["a plane polygon's edge", [1, 1], { $geoWithin: { $polygon: pairs(0, 0, 2, 0, 0, 2) } }, true],
    ["an invalid location", point(1, 100), within(ALL_BUT_UNIT), false],
  ])("%s", (_name, p, operators, expected) => {
    expect(compileFilter(parseFilter(parse({ p: operators })), {}).matches(parse({ p }))).toBe(expected);
  });
});

describe("refusals", () => {
  test.each<[string, object]>([
    ["out of bounds", point(181, 0)],
    ["an open ring", polygon(pairs(0, 0, 1, 0, 1, 1, 0, 1))],
    ["two vertices", polygon(pairs(0, 0, 1, 0, 1, 0, 0, 0))],
    ["a bow tie", polygon(pairs(0, 0, 2, 2, 2, 0, 0, 2, 0, 0))],
    ["a repeated vertex", polygon(pairs(0, 0, 1, 1, 2, 0, 2, 2, 1, 1, 0, 2, 0, 0))],
    ["a hole outside", polygon(square(0, 0, 2, 2), square(5, 5, 6, 6))],
    ["a hole on the border", polygon(square(0, 0, 2, 2), square(0, 0, 1, 1))],
    ["nested holes", polygon(square(0, 0, 9, 9), square(1, 1, 8, 8), square(3, 3, 4, 4))],
    ["a line of one place", line(1, 1, 1, 1)],
    ["an unknown type", { type: "Circle", coordinates: [0, 0] }],
    ["an unknown CRS", { ...UNIT, crs: { type: "name", properties: { name: "EPSG:3857" } } }],
    ["an empty collection", { type: "GeometryCollection", geometries: [] }],
  ])("%s, in a query and in an index", (_name, p) => {
    expect(codeOf(() => compileFilter(parseFilter(parse({ p: intersects(p) })), {}))).toBe(2);
    expect(codeOf(() => indexEntries(define({ p: "2dsphere" }), parse({ p })))).toBe(16755);
  });

  test.each<[unknown, number | undefined]>([
    [[200, 0], 13027],
    [[1], 13068],
    [[1, "a"], 13026],
    [point(1, 1), 16804],
    ["elsewhere", undefined],
  ])("%j in a 2d index", (p, code) => {
    expect(codeOf(() => indexEntries(define({ p: "2d" }), parse({ p })))).toBe(code);
  });

  test.each<[object, object, number]>([
    [{ a: 1, p: "2d" }, {}, 16801],
    [{ p: "2d", q: "2d" }, {}, 16800],
    [{ p: "2d" }, { bits: 33 }, 72],
    [{ p: "2d" }, { min: 200 }, 72],
    [{ p: "2d" }, { collation: { locale: "fr" } }, 67],
    [{ p: "2dsphere" }, { "2dsphereIndexVersion": 5 }, 67],
    [{ p: "2dsphere" }, { coarsestIndexedLevel: 9, finestIndexedLevel: 8 }, 16749],
  ])("the index %j with %j", (key, options, code) => {
    expect(codeOf(() => define(key, options))).toBe(code);
  });

  const near = { $near: [0, 0] };
  test.each<[object, number]>([
    [{ q: near }, 291],
    [{ p: { $near: { $geometry: point(0, 0) } } }, 291],
    [{ p: { $near: [500, 0] } }, 16433],
    [{ p: { ...near, $maxDistance: -1 } }, 16896],
    [{ p: { ...near, $exists: true } }, 34413],
    [{ p: { $maxDistance: 1 } }, 2],
    [{ p: { $not: near } }, 2],
    [{ $or: [{ p: near }, { a: 1 }] }, 2],
    [{ p: near, q: near }, 2],
    [{ p: within(point(0, 0)) }, 2],
  ])("the filter %j", (filter, code) => {
    expect(codeOf(() => new IndexedCollection([], [define({ p: "2d" })]).find(parse(filter)))).toBe(code);
  });
});

describe("indexes", () => {
  const random = new Random(7);
  const between = (low: number, high: number): number => low + (high - low) * random.fraction();
  const wrapped = (x: number): number => ((x + 540) % 360) - 180;
  const anywhere = (): Pair => [between(-180, 180), between(-90, 90)];
  const patch = (size: number): Pair[] => {
    const [x, y] = [between(-180, 180), between(-89, 89 - size)];
    return square(x, y, wrapped(x + size), y + size);
  };
  const corners = ([x, y]: Pair): Pair[] => pairs(x, y, x + 20, y + 20);
  const places = Array.from({ length: 3000 }, anywhere);
  const points = places.map((p, _id) => parse({ _id, k: _id % 3, p }));
  const shapes = Array.from({ length: 200 }, (_, _id) => {
    const ring = patch(between(0.01, 20));
    return parse({ _id, p: [polygon(ring), line(...ring[0], ...ring[2]), point(...ring[0])][_id % 3] });
  });
  const plane = new IndexedCollection(points, [define({ p: "2d", k: 1 }, { bits: 20 })]);
  const sphere = new IndexedCollection(points, [define({ k: -1, p: "2dsphere" })]);

  test.each<[string, IndexedCollection, Doc[], () => object]>([
    ["$box", plane, points, () => ({ p: { $geoWithin: { $box: corners(anywhere()) } } })],
    ["$centerSphere on 2d", plane, points, () => ({ p: { $geoWithin: { $centerSphere: [anywhere(), 0.2] } } })],
    ["a polygon after $in", sphere, points, () => ({ k: { $in: [0, 2] }, p: within(polygon(patch(25))) })],
    [
      "stored shapes",
      new IndexedCollection(shapes, [define({ p: "2dsphere" })]),
      shapes,
      () => ({ p: intersects(polygon(patch(15))) }),
    ],
  ])("narrow the scan, and miss nothing: %s", (_name, indexed, documents, filterOf) => {
    let [fetched, found] = [0, 0];
    for (let round = 0; round < 25; round++) {
      const filter = parse(filterOf());
      const ids = idsOf(indexed.find(filter));
      expect(ids).toEqual(idsOf(new IndexedCollection(documents).find(filter)));
      fetched += indexed.fetched;
      found += ids.length;
    }
    expect(found).toBeGreaterThan(20);
    expect(fetched).toBeLessThan((25 * documents.length) / 8);
  });

  const arc = ([x1, y1]: Pair, [x2, y2]: Pair): number => {
    const half = (degrees: number): number => Math.sin((degrees * RADIAN) / 2) ** 2;
    return 2 * Math.asin(Math.sqrt(half(y2 - y1) + Math.cos(y1 * RADIAN) * Math.cos(y2 * RADIAN) * half(x2 - x1)));
  };
  const straight = (a: Pair, b: Pair): number => Math.hypot(a[0] - b[0], a[1] - b[1]);

  test.each([
    ["$near", "2d", plane, straight, 30],
    ["$nearSphere", "2d", plane, arc, 0],
    ["$nearSphere", "2dsphere", sphere, arc, 0.5],
  ])("%s on %s gives the nearest first, and reads little", (operator, _kind, indexed, distance, $minDistance) => {
    for (const center of [...pairs(180, 0, -179.9, 40, 10, 90, 0, -89), ...Array.from({ length: 20 }, anywhere)]) {
      const expected = places
        .map((place, id) => ({ id, away: distance(center, place) }))
        .filter(({ id, away }) => id % 3 === 1 && away >= $minDistance)
        .sort((a, b) => a.away - b.away)
        .slice(0, 10);
      const found = indexed.find(parse({ k: 1, p: { [operator]: center, $minDistance } }), 10);
      expect(idsOf(found)).toEqual(expected.map(({ id }) => id));
      expect(toNumber(getMetadata(found[9], "geoNearDistance") as Numeric)).toBeCloseTo(expected[9].away, 9);
      expect(indexed.fetched).toBeLessThan(30);
    }
  });

  test("a document comes once, at its nearest location, and a polygon is at no distance from its inside", () => {
    const documents = [
      { _id: 0, a: [{ p: point(40, 0) }, { p: point(6, 4) }] },
      { _id: 1, a: { p: FRAME } },
      { _id: 2, a: { p: line(2, -20, 2, 20) } },
      { _id: 3 },
    ].map(parse);
    const collection = new IndexedCollection(documents, [define({ "a.p": "2dsphere" })]);
    const found = collection.find(parse({ "a.p": { $near: { $geometry: point(1, 4) } } }));
    const kilometers = found.map((each) =>
      Math.round(toNumber(getMetadata(each, "geoNearDistance") as Numeric) / 1000),
    );
    expect([idsOf(found), kilometers]).toEqual([
      [1, 2, 0],
      [0, 111, 555],
    ]);
  });
});

describe("$geoNear", () => {
  const stage = { $geoNear: { near: [0, 0], distanceField: "d" } };

  test("each shard applies the limit, and their answers merge by ascending distance", () => {
    const { shardPart, mergeSort } = splitPipeline(checkedPipeline([stage, { $limit: 3 }].map(parse)), false);
    expect(shardPart[1].spec).toEqual(parse({ $limit: 3 }));
    expect(mergeSort?.order).toMatchObject([{ meta: "geoNearDistance", descending: false }]);
  });

  test.each<[object[], number]>([
    [[{ $limit: 1 }, stage], 40603],
    [[{ $facet: { a: [stage] } }], 40600],
    [[{ $geoNear: { distanceField: "d" } }], 5860400],
    [[{ $geoNear: { near: [0, 0], num: 5 } }], 50857],
    [[{ $geoNear: { near: [0, 0], distanceMultiplier: -1 } }], 2],
    [[{ $geoNear: { near: [0, 0], query: { p: { $near: [0, 0] } } } }], 5626500],
  ])("refuses %j", (pipeline, code) => {
    expect(codeOf(() => checkedPipeline(pipeline.map(parse)))).toBe(code);
  });
});
