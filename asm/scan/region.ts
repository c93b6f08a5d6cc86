// Tests whether a point lies in a circle or a polygon. It answers only for plain points that are clear of the border.
// core/query/geo/outline.ts makes a region, as a list of doubles:
//
//    0  the margin: a point that is nearer to the border than this is left to the host
//    1  a circle's radius, around the origin, or -1 for a polygon
//    2  1 on the sphere, and 0 on the plane
//    3  on the sphere, three unit vectors: the x and y axes of the tangent plane onto which points are projected from the
//       sphere's center, and the point where it touches. On the plane, the origin's x and y, and seven zeros.
//   12  a polygon's edges, each as the x and y of one end and of the other
import { equalBytes } from "../base/memory";
import { lengthOf } from "../base/program";
import {
  ARRAY,
  DOUBLE,
  elementField,
  elementValue,
  Field,
  fieldType,
  fieldValue,
  firstElement,
  INT32,
  MISSING,
  nextElement,
  OBJECT,
  STRING,
  typeOf,
} from "../bson/walk";

const MARGIN = 0;
const RADIUS = 1;
const IS_SPHERICAL = 2;
const FRAME = 3;
const EDGES = 12;
const RADIANS_PER_DEGREE = Math.PI / 180;
/** The cosine of an angle from the tangent point that no region reaches. */
const HORIZON = 0.25;
/** The name "coordinates", and the name "type" with the string "Point", as BSON has them. */
const COORDINATES_NAME = memory.data<u8>([0x63, 0x6f, 0x6f, 0x72, 0x64, 0x69, 0x6e, 0x61, 0x74, 0x65, 0x73, 0]);
const TYPE_POINT = memory.data<u8>([0x74, 0x79, 0x70, 0x65, 0, 6, 0, 0, 0, 0x50, 0x6f, 0x69, 0x6e, 0x74, 0]);

function figureAt(region: usize, index: i32): f64 {
  return load<f64>(region + (index as usize) * 8);
}

/** Returns 1 if the value is a point inside the region, -1 if it is outside or no location, and 0 if it cannot tell. */
export function sideOfRegion(type: u32, value: usize, region: usize): i32 {
  if (type != ARRAY && type != OBJECT) return -1;
  const first = firstElement(type == OBJECT ? pairIn(value) : value);
  if (typeOf(first) == MISSING || typeOf(nextElement(first)) == MISSING) return 0;
  const second = nextElement(first);
  const x = coordinateOf(elementField(first));
  const y = coordinateOf(elementField(second));
  if (typeOf(nextElement(second)) != MISSING || !(abs(x) + abs(y) < Infinity)) return 0;
  const isOnEarth = abs(x) <= 180 && abs(y) <= 90;
  const isSpherical = figureAt(region, IS_SPHERICAL) != 0;
  if (!isOnEarth && (isSpherical || type == OBJECT)) return 0;
  if (isSpherical) return sideOnSphere(x * RADIANS_PER_DEGREE, y * RADIANS_PER_DEGREE, region);
  return sideOnPlane(x - figureAt(region, FRAME), y - figureAt(region, FRAME + 1), region);
}

/** Returns the coordinates of a plain GeoJSON point, and any other object as it is, since that may be a pair itself. */
function pairIn(object: usize): usize {
  const first = firstElement(object);
  if (typeOf(first) != STRING || !equalBytes(first + 1, TYPE_POINT, 15)) return object;
  const second = nextElement(first);
  const isPlain = typeOf(second) == ARRAY && equalBytes(second + 1, COORDINATES_NAME, 12);
  return isPlain && typeOf(nextElement(second)) == MISSING ? elementValue(second) : object;
}

function coordinateOf(field: Field): f64 {
  if (fieldType(field) == INT32) return load<i32>(fieldValue(field)) as f64;
  return fieldType(field) == DOUBLE ? load<f64>(fieldValue(field)) : NaN;
}

/** The projection turns great circles into straight lines. */
function sideOnSphere(longitude: f64, latitude: f64, region: usize): i32 {
  const across = Math.cos(latitude);
  const x = Math.cos(longitude) * across;
  const y = Math.sin(longitude) * across;
  const z = Math.sin(latitude);
  const height = along(region, 2, x, y, z);
  if (height < HORIZON) return -1;
  return sideOnPlane(along(region, 0, x, y, z) / height, along(region, 1, x, y, z) / height, region);
}

function along(region: usize, axis: i32, x: f64, y: f64, z: f64): f64 {
  const at = FRAME + axis * 3;
  return figureAt(region, at) * x + figureAt(region, at + 1) * y + figureAt(region, at + 2) * z;
}

/** For a polygon, it counts the edges that a ray to the east crosses. */
function sideOnPlane(x: f64, y: f64, region: usize): i32 {
  const margin = figureAt(region, MARGIN);
  if (figureAt(region, RADIUS) >= 0) {
    const depth = figureAt(region, RADIUS) - sqrt(x * x + y * y);
    return depth > margin ? 1 : depth < -margin ? -1 : 0;
  }
  let side = -1;
  for (let at = EDGES, end = (lengthOf(region) / 8) as i32; at < end; at += 4) {
    const fromX = figureAt(region, at);
    const fromY = figureAt(region, at + 1);
    const toY = figureAt(region, at + 3);
    if (y < min(fromY, toY) - margin || y > max(fromY, toY) + margin) continue;
    const width = figureAt(region, at + 2) - fromX;
    const turn = width * (y - fromY) - (toY - fromY) * (x - fromX);
    if (!(abs(turn) > margin * (abs(width) + abs(toY - fromY)))) return 0;
    if (fromY > y != toY > y && turn > 0 == toY > fromY) side = -side;
  }
  return side;
}
