// Any location as points, lines and polygons on the sphere, and how two of them relate.
import { type Box, boxesOfCap } from "./box.ts";
import type { Chain } from "./chain.ts";
import { boxesOfLine, OUTSIDE, type Polygon } from "./polygon.ts";
import { angleBetween, isOnEarth, type Position, scaled, TOUCH, type Vector, vectorOf } from "./vector.ts";

export interface Geometry {
  /** GeoJSON's name for it, or "pair" for legacy coordinates. */
  readonly type: string;
  readonly points: readonly Position[];
  readonly lines: readonly Chain[];
  readonly polygons: readonly Polygon[];
  /** It names the CRS of big polygons, which only a query may. */
  readonly hasStrictWinding?: boolean;
}

export const NO_PARTS: readonly never[] = [];

/** Only these have a place on the plane. */
export function isSinglePoint({ type }: Geometry): boolean {
  return type === "pair" || type === "Point";
}

/** A pair need not be a longitude and a latitude. */
export function isSpherical({ type, points }: Geometry): boolean {
  return type !== "pair" || isOnEarth(points[0]);
}

export function boxesOf({ points, lines, polygons }: Geometry): Box[] {
  return [
    ...points.flatMap((point) => boxesOfCap(point, 0)),
    ...lines.flatMap(boxesOfLine),
    ...polygons.flatMap(({ shell }) => shell.boxes()),
  ];
}

export function distanceTo({ points, lines, polygons }: Geometry, from: Vector): number {
  let nearest = Math.PI;
  for (const point of points) nearest = Math.min(nearest, angleBetween(from, vectorOf(point)));
  for (const line of lines) nearest = line.distanceTo(from, nearest);
  for (const polygon of polygons) nearest = Math.min(nearest, polygon.distanceTo(from));
  return nearest;
}

export function isWithinCap({ points, lines, polygons }: Geometry, center: Vector, radius: number): boolean {
  const reaches = (part: Chain | Polygon): boolean => Math.PI - part.distanceTo(scaled(center, -1)) <= radius;
  return (
    points.every((point) => angleBetween(center, vectorOf(point)) <= radius) &&
    lines.every(reaches) &&
    polygons.every(reaches)
  );
}

/** Each part must lie within one of the polygons. */
export function isWithin({ points, lines, polygons }: Geometry, areas: readonly Polygon[]): boolean {
  return (
    points.every((point) => areas.some((area) => area.placeOf(vectorOf(point)) !== OUTSIDE)) &&
    lines.every((line) => areas.some((area) => (area.placesOf([line]) & OUTSIDE) === 0)) &&
    polygons.every((polygon) => areas.some((area) => area.contains(polygon)))
  );
}

export function intersect(left: Geometry, right: Geometry): boolean {
  return (
    left.points.some((point) => touches(right, vectorOf(point))) ||
    (left.lines.length + left.polygons.length > 0 && right.points.some((point) => touches(left, vectorOf(point)))) ||
    left.lines.some((line) => right.lines.some((other) => linesMeet(line, other))) ||
    linesEnter(left, right) ||
    linesEnter(right, left) ||
    left.polygons.some((polygon) => right.polygons.some((other) => other.intersects(polygon)))
  );
}

function touches({ points, lines, polygons }: Geometry, point: Vector): boolean {
  return (
    points.some((other) => angleBetween(point, vectorOf(other)) <= TOUCH) ||
    lines.some((line) => line.touches(point)) ||
    polygons.some((polygon) => polygon.placeOf(point) !== OUTSIDE)
  );
}

function linesMeet(line: Chain, other: Chain): boolean {
  return other.touches(line.vertices[0]) || line.edges.some((edge) => other.meetingsWith(edge).length > 0);
}

function linesEnter({ lines }: Geometry, { polygons }: Geometry): boolean {
  return lines.length > 0 && polygons.some((polygon) => polygon.placesOf(lines) !== OUTSIDE);
}
