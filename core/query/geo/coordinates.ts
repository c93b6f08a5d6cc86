// Positions, points of the unit sphere, and bounding boxes. Distances on the sphere are angles, in radians.

/** Longitude and latitude in degrees, or a place on the plane. */
export interface Position {
  readonly x: number;
  readonly y: number;
}

export interface Vector {
  readonly x: number;
  readonly y: number;
  readonly z: number;
}

const RADIANS_PER_DEGREE = Math.PI / 180;
/** Things this close touch. It is about 3 mm on the earth. */
export const TOUCH = 5e-10;

export function isOnEarth({ x, y }: Position): boolean {
  return x >= -180 && x <= 180 && y >= -90 && y <= 90;
}

export function vectorOf({ x, y }: Position): Vector {
  const longitude = x * RADIANS_PER_DEGREE;
  const latitude = y * RADIANS_PER_DEGREE;
  const across = Math.cos(latitude);
  return { x: Math.cos(longitude) * across, y: Math.sin(longitude) * across, z: Math.sin(latitude) };
}

export function dot(a: Vector, b: Vector): number {
  return a.x * b.x + a.y * b.y + a.z * b.z;
}

export function cross(a: Vector, b: Vector): Vector {
  return { x: a.y * b.z - a.z * b.y, y: a.z * b.x - a.x * b.z, z: a.x * b.y - a.y * b.x };
}

export function blend(a: Vector, weightOfA: number, b: Vector, weightOfB: number): Vector {
  return {
    x: a.x * weightOfA + b.x * weightOfB,
    y: a.y * weightOfA + b.y * weightOfB,
    z: a.z * weightOfA + b.z * weightOfB,
  };
}

export function scaled({ x, y, z }: Vector, factor: number): Vector {
  return { x: x * factor, y: y * factor, z: z * factor };
}

export function unit(a: Vector): Vector {
  return scaled(a, 1 / (Math.sqrt(dot(a, a)) || 1));
}

export function angleBetween(a: Vector, b: Vector): number {
  const normal = cross(a, b);
  return Math.atan2(Math.sqrt(dot(normal, normal)), dot(a, b));
}

/** Returns the straight distance, through the sphere. */
export function chordBetween(a: Vector, b: Vector): number {
  return Math.sqrt((a.x - b.x) ** 2 + (a.y - b.y) ** 2 + (a.z - b.z) ** 2);
}

export interface Box {
  readonly west: number;
  readonly south: number;
  readonly east: number;
  readonly north: number;
}

/** This margin in degrees exceeds `TOUCH`, and is not round, so that rounding never decides which cells a box has. */
const MARGIN = 1.2345e-7;

/** Converts a box in radians to degrees, with a margin. One that crosses the antimeridian becomes two. */
export function earthBoxes(radians: Box): Box[] {
  const south = radians.south / RADIANS_PER_DEGREE - MARGIN;
  const north = radians.north / RADIANS_PER_DEGREE + MARGIN;
  if (south <= -90 || north >= 90) return [{ west: -180, east: 180, south, north }];
  const margin = MARGIN / Math.cos(Math.max(-south, north) * RADIANS_PER_DEGREE);
  const west = radians.west / RADIANS_PER_DEGREE - margin;
  const east = radians.east / RADIANS_PER_DEGREE + margin + (radians.east < radians.west ? 360 : 0);
  if (east - west >= 360) return [{ west: -180, east: 180, south, north }];
  if (west >= -180 && east <= 180) return [{ west, east, south, north }];
  const turn = west < -180 ? 360 : 0;
  return [
    { west: west + turn, east: 180, south, north },
    { west: -180, east: east + turn - 360, south, north },
  ];
}

/** Returns boxes around the points that are within an angle of the center. */
export function boxesOfCap(center: Position, radius: number): Box[] {
  const [x, y] = [center.x * RADIANS_PER_DEGREE, center.y * RADIANS_PER_DEGREE];
  const angle = Math.min(radius, Math.PI);
  const reach = Math.asin(Math.min(1, Math.sin(angle) / Math.cos(y)));
  return earthBoxes({ west: x - reach, east: x + reach, south: y - angle, north: y + angle });
}

export function boxAround(positions: readonly Position[]): Box {
  let [west, south, east, north] = [Infinity, Infinity, -Infinity, -Infinity];
  for (const { x, y } of positions) {
    [west, east] = [Math.min(west, x), Math.max(east, x)];
    [south, north] = [Math.min(south, y), Math.max(north, y)];
  }
  return { west, south, east, north };
}

export function isInBox({ x, y }: Position, { west, south, east, north }: Box): boolean {
  return x >= west && x <= east && y >= south && y <= north;
}

export function planeDistance(a: Position, b: Position): number {
  return Math.sqrt((a.x - b.x) ** 2 + (a.y - b.y) ** 2);
}

export function nearestOnPlane({ x, y }: Position, { west, south, east, north }: Box): number {
  return Math.sqrt(Math.max(west - x, x - east, 0) ** 2 + Math.max(south - y, y - north, 0) ** 2);
}

export function farthestOnPlane({ x, y }: Position, { west, south, east, north }: Box): number {
  return Math.sqrt(Math.max(x - west, east - x) ** 2 + Math.max(y - south, north - y) ** 2);
}

/** Returns a little less than the angle to the box's nearest point, or infinity if none of the box is on the earth. */
export function nearestOnEarth({ x, y }: Position, box: Box): number {
  const [south, north] = [Math.max(box.south, -90), Math.min(box.north, 90)];
  if (south > north || box.west > 180 || box.east < -180) return Infinity;
  const turn = (to: number): number => Math.min(Math.abs(x - to), 360 - Math.abs(x - to));
  const isAcross = x >= box.west && x <= box.east;
  const gap = isAcross ? 0 : Math.min(turn(Math.max(box.west, -180)), turn(Math.min(box.east, 180)));
  const cosine = Math.cos(y * RADIANS_PER_DEGREE);
  const sideways = cosine * haversine(gap);
  const to = (latitude: number): number => haversine(latitude - y) + sideways * Math.cos(latitude * RADIANS_PER_DEGREE);
  // Where the meridian of the box's nearer side comes closest.
  const closest = Math.atan2(Math.sin(y * RADIANS_PER_DEGREE), cosine * Math.cos(gap * RADIANS_PER_DEGREE));
  const latitude = closest / RADIANS_PER_DEGREE;
  const least = latitude > south && latitude < north ? to(latitude) : Math.min(to(south), to(north));
  return 2 * Math.asin(Math.sqrt(Math.min(least, 1))) * (1 - 1e-7) - 1e-12;
}

export function farthestOnEarth({ x, y }: Position, box: Box): number {
  return Math.PI - nearestOnEarth({ x: x > 0 ? x - 180 : x + 180, y: -y }, box);
}

function haversine(degrees: number): number {
  return Math.sin((degrees * RADIANS_PER_DEGREE) / 2) ** 2;
}
