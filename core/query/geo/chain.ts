// A line of great-circle edges, with a tree of bounding balls so that a long one is not read whole for each question.
import { angleBetween, blend, chordBetween, cross, dot, TOUCH, unit, type Vector } from "./coordinates.ts";

const EDGES_PER_LEAF = 8;
/** Nearer to a great circle than this, rounding decides which side a point is on. */
const ROUNDING = 1e-15;

/** The shorter great-circle arc from one point to another. */
class ChainEdge {
  readonly length: number;
  /** The pole of the edge's great circle, on its left. */
  readonly normal: Vector;
  /** The edge's direction at its start. */
  private readonly heading: Vector;

  constructor(
    readonly start: Vector,
    readonly end: Vector,
  ) {
    // The sum and the difference stay at right angles, however short the edge.
    this.normal = unit(cross(blend(start, 1, end, 1), blend(start, -1, end, 1)));
    this.heading = cross(this.normal, start);
    this.length = angleBetween(start, end);
  }

  pointAt(along: number): Vector {
    return blend(this.start, Math.cos(along), this.heading, Math.sin(along));
  }

  distanceTo(point: Vector): number {
    const along = this.along(point);
    if (along <= 0 || along >= this.length) {
      return Math.min(angleBetween(point, this.start), angleBetween(point, this.end));
    }
    return this.sideOf(point) === 0 ? 0 : angleBetween(point, this.pointAt(along));
  }

  /** Adds how far along it the other edge crosses it, or touches it with an end. */
  addMeetings({ start, end }: ChainEdge, meetings: number[]): void {
    const [startSide, endSide] = [dot(this.normal, start), dot(this.normal, end)];
    const add = (point: Vector): void => {
      const along = this.along(point);
      if (along >= -TOUCH && along <= this.length + TOUCH) meetings.push(along);
    };
    if (Math.abs(startSide) <= TOUCH) add(start);
    if (Math.abs(endSide) <= TOUCH) add(end);
    if (startSide * endSide < 0) add(blend(start, Math.abs(endSide), end, Math.abs(startSide)));
  }

  /** Returns true if each edge passes from one side of the other to its other side. */
  crosses(other: ChainEdge): boolean {
    return (
      this.isStraddledBy(other) && other.isStraddledBy(this) && this.sideOf(other.start) !== other.sideOf(this.start)
    );
  }

  private isStraddledBy({ start, end }: ChainEdge): boolean {
    return this.sideOf(start) * this.sideOf(end) < 0;
  }

  private sideOf(point: Vector): number {
    const side = dot(this.normal, point);
    return Math.abs(side) <= ROUNDING ? 0 : Math.sign(side);
  }

  private along(point: Vector): number {
    return Math.atan2(dot(this.heading, point), dot(this.start, point));
  }
}

/** Holds the edges from `from` up to `to`. */
interface Ball {
  readonly center: Vector;
  readonly radius: number;
  readonly from: number;
  readonly to: number;
  readonly halves: readonly Ball[];
}

export class Chain {
  readonly edges: readonly ChainEdge[];
  private readonly root: Ball;

  constructor(readonly vertices: readonly Vector[]) {
    this.edges = vertices.slice(1).map((end, i) => new ChainEdge(vertices[i], end));
    this.root = ballOf(vertices, 0, this.edges.length);
  }

  /** Returns the distance to the point, or `limit` if nothing is nearer than that. */
  distanceTo(point: Vector, limit = Math.PI): number {
    let nearest = limit;
    const visit = (ball: Ball): void => {
      // A chord is no longer than its arc.
      if (chordBetween(point, ball.center) - ball.radius > nearest) return;
      for (const half of ball.halves) visit(half);
      if (ball.halves.length > 0) return;
      for (let i = ball.from; i < ball.to; i++) nearest = Math.min(nearest, this.edges[i].distanceTo(point));
    };
    visit(this.root);
    return nearest;
  }

  touches(point: Vector): boolean {
    return this.distanceTo(point, 2 * TOUCH) <= TOUCH;
  }

  /** Returns false only if the two chains, and the smaller areas that they enclose, lie apart. */
  mayMeet({ root }: Chain): boolean {
    return chordBetween(root.center, this.root.center) <= root.radius + this.root.radius + TOUCH;
  }

  /** Returns the chain's edges that may meet the given edge. */
  edgesNear(edge: ChainEdge): ChainEdge[] {
    const found: ChainEdge[] = [];
    const middle = edge.pointAt(edge.length / 2);
    const visit = (ball: Ball): void => {
      const reach = ball.radius + TOUCH;
      if (chordBetween(middle, ball.center) > reach + edge.length / 2) return;
      if (Math.abs(dot(edge.normal, ball.center)) > reach) return;
      if (ball.halves.length === 0) found.push(...this.edges.slice(ball.from, ball.to));
      for (const half of ball.halves) visit(half);
    };
    visit(this.root);
    return found;
  }

  /** Returns how far along the edge this chain crosses or touches it. */
  meetingsWith(edge: ChainEdge): number[] {
    const meetings: number[] = [];
    for (const near of this.edgesNear(edge)) edge.addMeetings(near, meetings);
    return meetings;
  }
}

function ballOf(vertices: readonly Vector[], from: number, to: number): Ball {
  const middle = (from + to) >> 1;
  const center = vertices[middle];
  let radius = 0;
  for (let i = from; i <= to; i++) radius = Math.max(radius, chordBetween(center, vertices[i]));
  const halves = to - from > EDGES_PER_LEAF ? [ballOf(vertices, from, middle), ballOf(vertices, middle, to)] : [];
  // Beyond a hemisphere, an edge can leave a ball that holds its ends.
  return { center, radius: radius < Math.SQRT2 ? radius : 2, from, to, halves };
}
