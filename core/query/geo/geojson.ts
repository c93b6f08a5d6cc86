// Reads and checks locations: GeoJSON, and legacy pairs of coordinates.
import { fail, hasCode } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, isNumeric, toNumber, typeName, type Value } from "../../base/values.ts";
import { Chain } from "./chain.ts";
import { chordBetween, isOnEarth, type Position, scaled, type Vector, vectorOf } from "./coordinates.ts";
import { BORDER, type Geometry, NO_PARTS, OUTSIDE, Polygon, Ring } from "./geometry.ts";

const STRICT_WINDING = "urn:x-mongodb:crs:strictwinding:EPSG:4326";
const CRS_NAMES = ["EPSG:4326", "urn:ogc:def:crs:OGC:1.3:CRS84", STRICT_WINDING];
const ANTIPODAL_CHORD = 1e-15;

export function badGeometry(message: string): never {
  return fail("BadValue", message);
}

/** Returns the elements of an array or the values of a document: coordinates may be written as either. */
export function membersOf(value: Value | undefined): readonly Value[] | undefined {
  return Array.isArray(value) ? value : isDoc(value) ? [...value.values()] : undefined;
}

/** Returns the first two members, if they are finite numbers. */
export function pairOf(value: Value | undefined): Position | undefined {
  const members = membersOf(value);
  if (!members || !isNumeric(members[0]) || !isNumeric(members[1])) return undefined;
  const [x, y] = [toNumber(members[0]), toNumber(members[1])];
  return Number.isFinite(x) && Number.isFinite(y) ? { x, y } : undefined;
}

export function readPair(value: Value | undefined): Position {
  return pairOf(value) ?? badGeometry(`A point must have two finite numbers, but found ${formatValue(value)}`);
}

export function requireOnEarth(position: Position): Position {
  if (isOnEarth(position)) return position;
  return badGeometry(`longitude/latitude is out of bounds, lng: ${position.x} lat: ${position.y}`);
}

/** Reads a location as a document holds it. Throws BadValue if the value is not one. */
export function readLocation(value: Value): Geometry {
  if (isDoc(value) && !isNumeric(value.values().next().value)) return readGeoJson(value);
  // A GeoJSON object may start with a number of its own.
  const geoJson = isDoc(value) && value.has("type") ? unlessInvalid(() => readGeoJson(value)) : undefined;
  return geoJson ?? { type: "pair", points: [readPair(value)], lines: NO_PARTS, polygons: NO_PARTS };
}

/** Returns undefined for a value that is no valid location. */
export function locationOf(value: Value | undefined): Geometry | undefined {
  // Most such values are told without the cost of an exception.
  const isCandidate = Array.isArray(value) ? isNumeric(value[0]) : isDoc(value) && (value.has("type") || pairOf(value));
  const location = isCandidate ? unlessInvalid(() => readLocation(value as Value)) : undefined;
  return location?.hasStrictWinding ? undefined : location;
}

function unlessInvalid(read: () => Geometry): Geometry | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, "BadValue")) return undefined;
    throw error;
  }
}

export function readGeoJson(spec: Doc): Geometry {
  const type = spec.get("type");
  if (typeof type !== "string") return badGeometry(`unknown GeoJSON type: ${formatValue(spec)}`);
  const hasStrictWinding = spec.has("crs") && readCrs(spec.get("crs")) === STRICT_WINDING;
  if (hasStrictWinding && type !== "Polygon") badGeometry("Strict winding order is only supported by Polygon");
  const coordinates = spec.get("coordinates");
  if (type === "Point") {
    return { type, points: [requireOnEarth(readPair(coordinates))], lines: NO_PARTS, polygons: NO_PARTS };
  }
  const whole: Geometry = { type, points: NO_PARTS, lines: NO_PARTS, polygons: NO_PARTS, hasStrictWinding };
  const parts = (): Value[] => nonEmptyList(coordinates, `${type} coordinates`);
  switch (type) {
    case "MultiPoint":
      return { ...whole, points: parts().map(readPosition) };
    case "LineString":
      return { ...whole, lines: [readLine(coordinates)] };
    case "MultiLineString":
      return { ...whole, lines: parts().map(readLine) };
    case "Polygon":
      return { ...whole, polygons: [readPolygon(coordinates, hasStrictWinding)] };
    case "MultiPolygon":
      return { ...whole, polygons: parts().map((each) => readPolygon(each, false)) };
    case "GeometryCollection":
      return readCollection(spec);
    default:
      return badGeometry(`unknown GeoJSON type: ${formatValue(spec)}`);
  }
}

function readCrs(crs: Value | undefined): string {
  const properties = isDoc(crs) && crs.get("type") === "name" ? crs.get("properties") : undefined;
  const name = isDoc(properties) ? properties.get("name") : undefined;
  if (typeof name !== "string") badGeometry('A GeoJSON CRS must be { type: "name", properties: { name: <string> } }');
  return CRS_NAMES.includes(name) ? name : badGeometry(`Unknown CRS name: ${name}`);
}

function readCollection(spec: Doc): Geometry {
  const members = nonEmptyList(spec.get("geometries"), "GeometryCollection geometries").map((member) => {
    if (!isDoc(member)) badGeometry(`A member of a GeometryCollection must be an object: ${formatValue(member)}`);
    if (member.get("type") === "GeometryCollection") badGeometry("GeometryCollections cannot be nested");
    return readGeoJson(member);
  });
  return {
    type: "GeometryCollection",
    points: members.flatMap(({ points }) => points),
    lines: members.flatMap(({ lines }) => lines),
    polygons: members.flatMap(({ polygons }) => polygons),
    hasStrictWinding: members.some(({ hasStrictWinding }) => hasStrictWinding),
  };
}

function nonEmptyList(value: Value | undefined, what: string): Value[] {
  if (!Array.isArray(value)) badGeometry(`${what} must be an array, but found ${typeName(value)}`);
  return value.length > 0 ? value : badGeometry(`${what} must have at least 1 element`);
}

function readPosition(value: Value): Position {
  if (!Array.isArray(value)) badGeometry(`GeoJSON coordinates must be an array, but found ${formatValue(value)}`);
  return requireOnEarth(readPair(value));
}

function isSame(a: Vector, b: Vector): boolean {
  return a.x === b.x && a.y === b.y && a.z === b.z;
}

/** Returns the vertices, without those that repeat the one before. */
function readVertices(value: Value | undefined, what: string): Vector[] {
  const given = nonEmptyList(value, what).map((each) => vectorOf(readPosition(each)));
  for (let i = 1; i < given.length; i++) {
    if (chordBetween(given[i - 1], scaled(given[i], -1)) < ANTIPODAL_CHORD) {
      badGeometry(`${what} are not valid: vertices ${i - 1} and ${i} are antipodal`);
    }
  }
  return given.filter((vertex, i) => i === 0 || !isSame(vertex, given[i - 1]));
}

function readLine(value: Value | undefined): Chain {
  const vertices = readVertices(value, "LineString coordinates");
  if (vertices.length < 2) badGeometry(`GeoJSON LineString must have at least 2 vertices: ${formatValue(value)}`);
  return new Chain(vertices);
}

function readRing(value: Value, hasStrictWinding: boolean): Ring {
  const refuse = (reason: string): never => badGeometry(`${reason}: ${formatValue(value)}`);
  const vertices = readVertices(value, "The coordinates of a loop");
  if (!isSame(vertices[0], vertices[vertices.length - 1])) refuse("Loop is not closed");
  if (vertices.length < 4) refuse("Loop must have at least 3 different vertices");
  if (hasRepeats(vertices.slice(1))) refuse("Loop is not valid: it has duplicate vertices");
  const ring = new Ring(vertices, hasStrictWinding);
  const { chain } = ring;
  const crossesItself = chain.edges.some((edge) => chain.edgesNear(edge).some((other) => edge.crosses(other)));
  return crossesItself ? refuse("Loop is not valid: its edges cross") : ring;
}

function hasRepeats(vertices: Vector[]): boolean {
  vertices.sort((a, b) => a.x - b.x || a.y - b.y || a.z - b.z);
  return vertices.some((vertex, i) => i > 0 && isSame(vertex, vertices[i - 1]));
}

function readPolygon(value: Value | undefined, hasStrictWinding: boolean): Polygon {
  const rings = nonEmptyList(value, "Polygon coordinates");
  if (hasStrictWinding && rings.length > 1) badGeometry("A polygon with strict winding order can have only one loop");
  const [shell, ...holes] = rings.map((ring) => readRing(ring, hasStrictWinding));
  if (holes.length > 0) checkHoles(new Polygon(shell, []), holes);
  return new Polygon(shell, holes);
}

function checkHoles(whole: Polygon, holes: readonly Ring[]): void {
  const areas = holes.map((hole) => new Polygon(hole, []));
  for (const [i, hole] of areas.entries()) {
    const places = whole.placesOf(hole.borders);
    if (places & OUTSIDE) badGeometry(`Secondary loops must be holes, but loop ${i + 1} is not inside the first`);
    if (places & BORDER) badGeometry(`Loop ${i + 1} shares an edge with the first`);
    for (const other of areas.slice(0, i)) {
      if (!other.shell.chain.mayMeet(hole.shell.chain)) continue;
      if ((other.placesOf(hole.borders) | hole.placesOf(other.borders)) !== OUTSIDE) {
        badGeometry(`The holes of a polygon cannot overlap, nest or share an edge, but loop ${i + 1} does`);
      }
    }
  }
}
