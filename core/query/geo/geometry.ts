// Any location as points, lines and polygons on the sphere, and how two of them relate. S2 says which side of a ring is
// inside, and how far a ring or a line bulges toward a pole.
import type { s2 } from "s2js";
import { lazy } from "../../base/lazy.ts";
import { Chain } from "./chain.ts";
import {
  angleBetween,
  type Box,
  blend,
  boxesOfCap,
  cross,
  dot,
  earthBoxes,
  isOnEarth,
  type Position,
  scaled,
  TOUCH,
  unit,
  type Vector,
  vectorOf,
} from "./coordinates.ts";

export interface Geometry {
  /** The GeoJSON type, or "pair" for legacy coordinates. */
  readonly type: string;
  readonly points: readonly Position[];
  readonly lines: readonly Chain[];
  readonly polygons: readonly Polygon[];
  /** True if the geometry names the CRS of big polygons, which only a query may do. */
  readonly hasStrictWinding?: boolean;
}

export const NO_PARTS: readonly never[] = [];

/** Returns true for a pair or a Point, the only locations that exist on the plane. */
export function isSinglePoint({ type }: Geometry): boolean {
  return type === "pair" || type === "Point";
}

/** Returns false for a pair that is not a valid longitude and latitude. */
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

/** Returns true if each part of the geometry lies within one of the areas. */
export function liesWithin({ points, lines, polygons }: Geometry, areas: readonly Polygon[]): boolean {
  return (
    points.every((point) => areas.some((area) => area.placeOf(vectorOf(point)) !== OUTSIDE)) &&
    lines.every((line) => areas.some((area) => (area.placesOf([line]) & OUTSIDE) === 0)) &&
    polygons.every((polygon) => areas.some((area) => area.contains(polygon)))
  );
}

export function geometriesIntersect(left: Geometry, right: Geometry): boolean {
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

const library = lazy((): typeof s2 => (require("s2js") as typeof import("s2js")).s2);

/** Places that a point or a line can be in, as bits. */
const INSIDE = 1;
export const BORDER = 2;
export const OUTSIDE = 4;

/** S2's own index of a ring pays for itself after about this many questions. */
const QUESTIONS_BEFORE_INDEXING = 64;

function pointOf({ x, y, z }: Vector): s2.Point {
  return new (library().Point)(x, y, z);
}

function boxesOfRect({ lat, lng }: s2.Rect): Box[] {
  return earthBoxes({ west: lng.lo, east: lng.hi, south: lat.lo, north: lat.hi });
}

function boxesOfLine({ vertices }: Chain): Box[] {
  return boxesOfRect(new (library().Polyline)(vertices.map(pointOf)).rectBound());
}

/** Guesses a ring's winding. It is right for any ring of ordinary size, which spares building its loop twice. */
function seemsCounterclockwise(vertices: readonly Vector[]): boolean {
  const [first] = vertices;
  let area = 0;
  for (let i = 2; i < vertices.length; i++) {
    area += dot(first, cross(blend(vertices[i - 1], 1, first, -1), blend(vertices[i], 1, first, -1)));
  }
  return area >= 0;
}

/** A closed chain, and what is on its left. */
export class Ring {
  readonly chain: Chain;
  private readonly loop: s2.Loop;
  private questions = 0;

  /** The last vertex repeats the first. Unless the winding is strict, the inside is the smaller side. */
  constructor(vertices: readonly Vector[], hasStrictWinding: boolean) {
    const { Loop } = library();
    const likely = hasStrictWinding || seemsCounterclockwise(vertices) ? vertices : vertices.toReversed();
    const loop = new Loop(likely.slice(1).map(pointOf));
    const isRight = hasStrictWinding || loop.isNormalized();
    this.loop = isRight ? loop : new Loop(loop.vertices.toReversed());
    this.chain = new Chain(isRight ? likely : likely.toReversed());
  }

  /** Returns true if the point is inside. The result means nothing for a point on the border. */
  encloses(vector: Vector): boolean {
    const point = pointOf(vector);
    if (++this.questions > QUESTIONS_BEFORE_INDEXING) return this.loop.containsPoint(point);
    return this.loop.bound.containsPoint(point) && this.loop.bruteForceContainsPoint(point);
  }

  boxes(): Box[] {
    return boxesOfRect(this.loop.rectBound());
  }
}

export class Polygon {
  readonly borders: readonly Chain[];

  constructor(
    readonly shell: Ring,
    private readonly holes: readonly Ring[],
  ) {
    this.borders = [shell, ...holes].map(({ chain }) => chain);
  }

  placeOf(point: Vector): number {
    if (this.borders.some((border) => border.touches(point))) return BORDER;
    return this.shell.encloses(point) && !this.holes.some((hole) => hole.encloses(point)) ? INSIDE : OUTSIDE;
  }

  /** Returns the bits of every place (inside, border, outside) that some stretch of the chains is in. */
  placesOf(chains: readonly Chain[]): number {
    let places = 0;
    for (const { edges } of chains) {
      let isSettled = false;
      for (const edge of edges) {
        const meetings = this.borders.flatMap((border) => border.meetingsWith(edge));
        // A chain stays where it is until it meets the border.
        if (isSettled && meetings.length === 0) continue;
        let here = 0;
        for (const middle of middlesBetween(meetings, edge.length)) here |= this.placeOf(edge.pointAt(middle));
        isSettled = meetings.length === 0 && here !== BORDER;
        places |= here;
      }
    }
    return places;
  }

  contains(other: Polygon): boolean {
    const places = this.placesOf(other.borders);
    if (places & OUTSIDE || other.placesOf(this.borders) & INSIDE) return false;
    return places !== BORDER || this.placeOf(other.innerPoint()) !== OUTSIDE;
  }

  /** Polygons that only share some border do not intersect. */
  intersects(other: Polygon): boolean {
    const places = this.placesOf(other.borders);
    if (places & INSIDE || other.placesOf(this.borders) & INSIDE) return true;
    return (places & BORDER) !== 0 && this.placeOf(other.innerPoint()) === INSIDE;
  }

  distanceTo(point: Vector): number {
    if (this.placeOf(point) === INSIDE) return 0;
    return this.borders.reduce((nearest, border) => border.distanceTo(point, nearest), Math.PI);
  }

  private innerPoint(): Vector {
    const [edge] = this.shell.chain.edges;
    return unit(blend(edge.pointAt(edge.length / 2), 1, edge.normal, 4 * TOUCH));
  }
}

/** Returns the middle of each stretch that the cuts leave of a length. */
function middlesBetween(cuts: number[], length: number): number[] {
  const middles: number[] = [];
  let from = 0;
  for (const to of [...cuts.sort((a, b) => a - b), length]) {
    if (to - from > 4 * TOUCH) middles.push((from + to) / 2);
    from = Math.max(from, to);
  }
  return middles.length > 0 ? middles : [length / 2];
}
