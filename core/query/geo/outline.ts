// A circle or a polygon in the form in which the engine tests points against it. asm/scan/region.ts has the layout.
import { blend, cross, dot, type Position, unit, type Vector } from "./coordinates.ts";

export type Outline = readonly number[];

const POLYGON = -1;
/** The margin on the sphere exceeds `TOUCH`, however the projection stretches that. On the plane it is relative. */
const MARGIN = 1e-8;
/** The projection serves shapes that reach no farther than this from their middle. */
const MAX_ANGLE = Math.PI / 3;
/** The engine tries every edge, while the host's index of a ring does not. */
const MAX_EDGES = 1000;

export function planeCircle(center: Position, radius: number): Outline | undefined {
  return onPlane(center, radius, [], Math.abs(center.x) + Math.abs(center.y) + radius);
}

export function planePolygon(vertices: readonly Position[]): Outline | undefined {
  const size = vertices.reduce((most, { x, y }) => Math.max(most, Math.abs(x), Math.abs(y)), 0);
  return vertices.length <= MAX_EDGES ? onPlane({ x: 0, y: 0 }, POLYGON, edgesOf(vertices), size) : undefined;
}

export function sphereCap(center: Vector, angle: number): Outline | undefined {
  return angle <= MAX_ANGLE ? onSphere(frameAt(center), Math.tan(angle), []) : undefined;
}

/** The rings are a shell and its holes. The inside of each is its smaller side. */
export function spherePolygon(rings: readonly (readonly Vector[])[]): Outline | undefined {
  const vertices = rings.flat();
  const middle = unit(vertices.reduce((sum, vertex) => blend(sum, 1, vertex, 1)));
  if (vertices.length > MAX_EDGES || vertices.some((vertex) => dot(vertex, middle) < Math.cos(MAX_ANGLE)))
    return undefined;
  const frame = frameAt(middle);
  const project = (vertex: Vector): Position => {
    const [x, y, height] = frame.map((axis) => dot(axis, vertex));
    return { x: x / height, y: y / height };
  };
  return onSphere(
    frame,
    POLYGON,
    rings.flatMap((ring) => edgesOf(ring.map(project))),
  );
}

/** At sizes beyond these, products of coordinates could overflow or vanish. */
function onPlane({ x, y }: Position, radius: number, edges: readonly number[], size: number): Outline | undefined {
  return size > 1e-100 && size < 1e100 ? [MARGIN * size, radius, 0, x, y, 0, 0, 0, 0, 0, 0, 0, ...edges] : undefined;
}

function onSphere(frame: readonly Vector[], radius: number, edges: readonly number[]): Outline {
  return [MARGIN, radius, 1, ...frame.flatMap(({ x, y, z }) => [x, y, z]), ...edges];
}

function frameAt(point: Vector): Vector[] {
  const first = unit(cross(point, Math.abs(point.z) < 0.5 ? { x: 0, y: 0, z: 1 } : { x: 1, y: 0, z: 0 }));
  return [first, cross(point, first), point];
}

function edgesOf(ring: readonly Position[]): number[] {
  return ring.flatMap((to, at) => {
    const from = ring.at(at - 1) as Position;
    return [from.x, from.y, to.x, to.y];
  });
}
