// Points of the unit sphere. Distances between them are angles, in radians.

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

export const RADIANS_PER_DEGREE = Math.PI / 180;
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

/** The straight distance, through the sphere. */
export function chordBetween(a: Vector, b: Vector): number {
  return Math.sqrt((a.x - b.x) ** 2 + (a.y - b.y) ** 2 + (a.z - b.z) ** 2);
}
