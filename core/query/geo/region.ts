// `$geoWithin` and `$geoIntersects`.
import { formatValue } from "../../base/format.ts";
import { lazy } from "../../base/lazy.ts";
import { type Doc, isDoc, isNumeric, toNumber, typeName, type Value } from "../../base/values.ts";
import { type Box, boxAround, boxesOfCap, isInBox, type Position, planeDistance, vectorOf } from "./coordinates.ts";
import { badGeometry, locationOf, membersOf, readLocation, readPair, requireOnEarth } from "./geojson.ts";
import {
  boxesOf,
  type Geometry,
  geometriesIntersect,
  isSinglePoint,
  isSpherical,
  isWithinCap,
  liesWithin,
} from "./geometry.ts";
import { type Outline, planeCircle, planePolygon, sphereCap, spherePolygon } from "./outline.ts";

/** Tells the planner where a region's matches are. */
export interface Coverage {
  /** The kinds of index that can find the matches. */
  readonly kinds: readonly string[];
  /** Every match has a point in one of these boxes. */
  readonly boxes: readonly Box[];
  /** A point matches if it is inside one of these. They are undefined if the region has no such form. */
  readonly outlines?: readonly Outline[];
}

interface Region extends Coverage {
  matches(location: Geometry): boolean;
}

type RegionReader = (operand: Value, isWithinAsked: boolean) => Region;

/** The engine tries each polygon of a region in turn. */
const MAX_OUTLINES = 16;

const SHAPES = new Map<string, RegionReader>([
  ["$box", planar(readBox)],
  ["$center", planar(readCircle)],
  ["$polygon", planar(readPlanePolygon)],
  ["$centerSphere", readCap],
  ["$geometry", readGeometry],
]);

export function parseRegion(name: string, operand: Value, siblings: Doc): Coverage & { operator: string; shape: Doc } {
  if (siblings.size > 1) badGeometry(`${name} cannot have other operators beside it: ${formatValue(siblings)}`);
  if (!isDoc(operand)) badGeometry(`${name} needs an object, but found ${typeName(operand)}`);
  if (operand.size !== 1) badGeometry(`${name} needs exactly one geometry, but found ${formatValue(operand)}`);
  const operator = name === "$within" ? "$geoWithin" : name;
  const { kinds, boxes, outlines } = readRegion(operator, operand);
  return { operator, shape: operand, kinds, boxes, outlines };
}

function readRegion(operator: string, [[specifier, spec]]: Doc): Region {
  const read = SHAPES.get(specifier) ?? badGeometry(`unknown geo specifier: ${specifier}`);
  return read(spec, operator === "$geoWithin");
}

export function regionTest(operator: string, shape: Doc): (value: Value | undefined) => boolean {
  const region = lazy(() => readRegion(operator, shape));
  return (value) => {
    const location = value === undefined ? undefined : locationOf(value);
    return location !== undefined && region().matches(location);
  };
}

/** Reads legacy coordinates in a query, which must be two numbers and nothing more. */
function readQueryPair(value: Value | undefined): Position {
  const pair = readPair(value);
  return membersOf(value)?.length === 2 ? pair : badGeometry(`A point has only two numbers: ${formatValue(value)}`);
}

function readMembers(operand: Value): readonly Value[] {
  return membersOf(operand) ?? badGeometry(`A shape must be an array or an object, but found ${typeName(operand)}`);
}

interface PlaneShape {
  readonly box: Box;
  readonly outline: Outline | undefined;
  holds(point: Position): boolean;
}

function planar(read: (members: readonly Value[]) => PlaneShape): RegionReader {
  return (operand, isWithinAsked) => {
    if (!isWithinAsked) badGeometry("$geoIntersects needs a $geometry");
    const { box, outline, holds } = read(readMembers(operand));
    return {
      kinds: ["2d"],
      boxes: [box],
      outlines: outline && [outline],
      matches: (location) => isSinglePoint(location) && holds(location.points[0]),
    };
  };
}

function readBox([corner, opposite]: readonly Value[]): PlaneShape {
  const box = boxAround([readQueryPair(corner), readQueryPair(opposite)]);
  const { west, south, east, north } = box;
  const outline = planePolygon([
    { x: west, y: south },
    { x: east, y: south },
    { x: east, y: north },
    { x: west, y: north },
  ]);
  return { box, outline, holds: (point) => isInBox(point, box) };
}

function readCenterAndRadius(members: readonly Value[]): [Position, number] {
  const center = readQueryPair(members[0]);
  const radius = isNumeric(members[1]) ? toNumber(members[1]) : Number.NaN;
  if (!(radius >= 0)) badGeometry(`A radius must be a non-negative number, but found ${formatValue(members[1])}`);
  if (members.length > 2) badGeometry("A circle has only a center and a radius");
  return [center, radius];
}

function readCircle(members: readonly Value[]): PlaneShape {
  const [center, radius] = readCenterAndRadius(members);
  const reach = radius * (1 + 1e-12);
  return {
    box: { west: center.x - reach, south: center.y - reach, east: center.x + reach, north: center.y + reach },
    outline: planeCircle(center, radius),
    holds: (point) => planeDistance(center, point) <= radius,
  };
}

function readPlanePolygon(members: readonly Value[]): PlaneShape {
  const vertices = members.map(readQueryPair);
  if (vertices.length < 3) badGeometry("A $polygon must have at least 3 points");
  const box = boxAround(vertices);
  return {
    box,
    outline: planePolygon(vertices),
    holds: (point) => isInBox(point, box) && isInPlanePolygon(point, vertices),
  };
}

/** Counts the edges that a ray to the east crosses. The border is inside. */
function isInPlanePolygon(point: Position, vertices: readonly Position[]): boolean {
  let isInside = false;
  let from = vertices[vertices.length - 1];
  for (const to of vertices) {
    const side = (to.x - from.x) * (point.y - from.y) - (to.y - from.y) * (point.x - from.x);
    if (side === 0 && isInBox(point, boxAround([from, to]))) return true;
    if (from.y > point.y !== to.y > point.y && side > 0 === to.y > from.y) isInside = !isInside;
    from = to;
  }
  return isInside;
}

function readCap(operand: Value, isWithinAsked: boolean): Region {
  const [position, radius] = readCenterAndRadius(readMembers(operand));
  const center = vectorOf(requireOnEarth(position));
  const outline = isWithinAsked ? sphereCap(center, radius) : undefined;
  return {
    kinds: ["2d", "2dsphere"],
    outlines: outline && [outline],
    boxes: boxesOfCap(position, radius),
    // MongoDB takes a cap for `$geoIntersects` too, and finds nothing.
    matches: (location) => isWithinAsked && isSpherical(location) && isWithinCap(location, center, radius),
  };
}

function readGeometry(operand: Value, isWithinAsked: boolean): Region {
  const geometry = readLocation(operand);
  const { points, polygons } = geometry;
  if (isWithinAsked && polygons.length === 0) {
    badGeometry(`$geoWithin needs a Polygon or a MultiPolygon, but found ${formatValue(operand)}`);
  }
  points.forEach(requireOnEarth);
  const boxes = boxesOf(geometry);
  const isBeyond = (location: Geometry): boolean =>
    isSinglePoint(location) && !boxes.some((box) => isInBox(location.points[0], box));
  const matches = (location: Geometry): boolean =>
    isSpherical(location) &&
    !isBeyond(location) &&
    (isWithinAsked ? liesWithin(location, polygons) : geometriesIntersect(location, geometry));
  return { kinds: ["2dsphere"], boxes, outlines: outlinesOf(geometry), matches };
}

function outlinesOf({ points, lines, polygons, hasStrictWinding }: Geometry): Outline[] | undefined {
  if (points.length + lines.length > 0 || hasStrictWinding || polygons.length > MAX_OUTLINES) return undefined;
  const outlines = polygons.map(({ borders }) => spherePolygon(borders.map(({ vertices }) => vertices)));
  return outlines.every((outline) => outline !== undefined) ? outlines : undefined;
}
