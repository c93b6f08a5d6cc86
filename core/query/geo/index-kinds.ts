// The `2d` and `2dsphere` index kinds: the rules for their specs, and the keys that they hold for a document.
import { fail, hasCode } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import type { Key } from "../../base/keys.ts";
import {
  Binary,
  type Doc,
  double,
  isDoc,
  isNullish,
  isNumeric,
  type Numeric,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { type IndexDefinition, type IndexField, oncePerIndex } from "../indexes/definition.ts";
import { type Row, rowsOf } from "../indexes/rows.ts";
import { positionOf } from "../paths.ts";
import { badGeometry, membersOf, readLocation, requireOnEarth } from "./geojson.ts";
import { boxesOf, type Geometry, isSinglePoint, NO_PARTS } from "./geometry.ts";
import { type Cell, type GeoKind, Grid, keyOfCell, MAX_LEVEL, NO_CELL_KEY } from "./grid.ts";

const SPHERE_VERSION = "2dsphereIndexVersion";
const LATEST_SPHERE_VERSION = 4;
const DEFAULT_BITS = 26;
const MAX_S2_LEVEL = 30;
/** MongoDB's defaults, for a level that is not given. */
const LEVELS = { coarsestIndexedLevel: 0, finestIndexedLevel: 16 } as const;

export function completePlaneSpec(spec: Doc, given: Doc): void {
  const pattern = spec.get("key") as Doc;
  const values = [...pattern.values()];
  if (values.indexOf("2d") !== values.lastIndexOf("2d")) fail(16800, "An index can have only one 2d field");
  if (values[0] !== "2d") fail(16801, `The 2d field must be the first of its index: ${formatValue(pattern)}`);
  if (spec.has("collation")) {
    fail("CannotCreateIndex", "A 2d index cannot have a collation: create it with { locale: 'simple' }");
  }
  const { bits, min, max } = planeOptions(given);
  checkPlane(bits, min, max);
  for (const [name, value] of Object.entries({ bits, min: double(min), max: double(max) })) {
    if (given.has(name)) spec.set(name, value);
  }
}

function planeOptions(spec: Doc): { bits: number; min: number; max: number } {
  const bits = Math.trunc(numberIn(spec, "bits", DEFAULT_BITS));
  return { bits, min: numberIn(spec, "min", -180), max: numberIn(spec, "max", 180) };
}

export function completeSphereSpec(spec: Doc, given: Doc): void {
  spec.set(SPHERE_VERSION, checkVersion(numberIn(given, SPHERE_VERSION, LATEST_SPHERE_VERSION)));
  const levels = Object.entries(LEVELS).map(
    ([name, level]) => [name, Math.trunc(numberIn(given, name, level))] as const,
  );
  checkLevels(levels[0][1], levels[1][1]);
  for (const [name, level] of levels) if (given.has(name)) spec.set(name, level);
}

/** Returns a numeric option, whose type has been checked already. */
function numberIn(spec: Doc, name: string, fallback: number): number {
  return spec.has(name) ? toNumber(spec.get(name) as Numeric) : fallback;
}

function checkPlane(bits: number, min: number, max: number): void {
  if (!(bits >= 1 && bits <= MAX_LEVEL)) {
    fail("InvalidOptions", `The 'bits' of a 2d index must be from 1 to ${MAX_LEVEL}, but got ${bits}`);
  }
  if (!(max > min && Number.isFinite(max - min) && Number.isFinite(2 ** MAX_LEVEL / (max - min)))) {
    fail("InvalidOptions", `A 2d index needs a finite 'min' below its 'max', but got ${min} and ${max}`);
  }
}

function checkVersion(version: number): number {
  if (!Number.isInteger(version)) fail("BadValue", `${SPHERE_VERSION} must be an integer, but got ${version}`);
  if (version >= 1 && version <= LATEST_SPHERE_VERSION) return version;
  return fail("CannotCreateIndex", `${SPHERE_VERSION} must be from 1 to ${LATEST_SPHERE_VERSION}, but got ${version}`);
}

function checkLevels(coarsest: number, finest: number): void {
  if (!(coarsest >= 0)) fail(16747, "coarsestIndexedLevel must be at least 0");
  if (!(finest <= MAX_S2_LEVEL)) fail(16748, `finestIndexedLevel must be at most ${MAX_S2_LEVEL}`);
  if (finest < coarsest) fail(16749, "finestIndexedLevel must be at least coarsestIndexedLevel");
}

/** A line or a polygon gets up to this many cells, none finer than about 2 m. */
const CELLS_PER_PART = 6;
export const FINEST_SHAPE_LEVEL = 24;
const CANNOT_BUILD_KEYS = 201;
const MAX_KEYS = 100_000;
const FIRST_VERSION_TYPES = new Set(["pair", "Point", "LineString", "Polygon"]);

/** What differs between the plane of a `2d` index and the sphere of a `2dsphere` index. */
export interface Surface {
  readonly grid: Grid;
  /** True if the index holds lines and polygons beside points. */
  readonly holdsShapes: boolean;
  /** The units that a search for the nearest may measure in. */
  readonly units: readonly string[];
  cellsAt(value: Value, document: Doc): Cell[];
}

const SURFACES: Record<GeoKind, (spec: Doc) => Surface> = {
  "2d"(spec) {
    const { min, max, bits } = planeOptions(spec);
    const grid = new Grid(min, max, bits);
    return { grid, holdsShapes: false, units: ["plane", "radians"], cellsAt: (value) => planeCells(grid, value) };
  },
  "2dsphere"(spec) {
    const grid = new Grid(-180, 180, MAX_LEVEL);
    const cellsAt = (value: Value, document: Doc): Cell[] => sphereCells(spec, grid, value, document);
    return { grid, holdsShapes: true, units: ["meters", "radians"], cellsAt };
  },
};

/** Returns the surface of a geospatial index. */
export const surfaceOf = oncePerIndex(({ kind, spec }) => SURFACES[kind as GeoKind](spec));

export function isGeoField({ keyPattern, kind }: IndexDefinition, { path }: IndexField): boolean {
  return keyPattern.get(path) === kind;
}

/** A row has a cell's key for each location field. A field with a line or a polygon counts as having an array. */
export function geoRows(definition: IndexDefinition, document: Doc, arrayPaths: Set<string>): Row[] {
  let rows: Row[] = [[]];
  let isHeld = definition.spec.get(SPHERE_VERSION) === 1;
  for (const field of definition.fields) {
    let column: (Value | undefined)[];
    if (isGeoField(definition, field)) {
      const cells = cellsOf(definition, field, document, arrayPaths);
      isHeld ||= cells.length > 0;
      column = cells.length > 0 ? cells.map(keyOfCell) : [undefined];
    } else {
      column = rowsOf([field], document, arrayPaths).map(([value]) => value);
    }
    if (rows.length * column.length > MAX_KEYS) {
      fail(CANNOT_BUILD_KEYS, `A document cannot have more than ${MAX_KEYS} keys in the index ${definition.name}`);
    }
    if (column.length === 1) for (const row of rows) row.push(column[0]);
    else rows = rows.flatMap((row) => column.map((value) => [...row, value]));
  }
  return isHeld ? rows : [];
}

export function encodeCell(field: IndexField, cell: Value, definition: IndexDefinition): Key | undefined {
  return isGeoField(definition, field) ? ((cell as Key | null) ?? NO_CELL_KEY) : undefined;
}

export function describeCell(
  field: IndexField,
  cell: Value,
  definition: IndexDefinition,
): [string, Value][] | undefined {
  const isCell = isGeoField(definition, field) && typeof cell === "string";
  return isCell ? [[field.path, new Binary(Buffer.from(cell, "latin1"))]] : undefined;
}

function cellsOf(definition: IndexDefinition, field: IndexField, document: Doc, arrayPaths: Set<string>): Cell[] {
  const { grid, cellsAt } = surfaceOf(definition);
  const values = valuesAlong(document, field.parts);
  const cells =
    values.length === 1 ? cellsAt(values[0], document) : values.flatMap((value) => cellsAt(value, document));
  if (cells.length > 1 || cells[0]?.level < grid.depth) arrayPaths.add(field.path);
  return cells;
}

function planeCells(grid: Grid, value: Value): Cell[] {
  const members = membersOf(value) ?? [];
  return (isNumeric(members[0]) ? [value] : members).flatMap((location) => {
    const pair = membersOf(location);
    const refuse = (code: number, reason: string): never => fail(code, `${reason}: ${formatValue(value)}`);
    if (!pair) return refuse(16804, "location object expected, location array not in correct format");
    if (pair.length === 0) return [];
    if (pair.length === 1) refuse(13068, "A location of a 2d index has only one element");
    const [x, y] = pair;
    if (!isNumeric(x) || !isNumeric(y)) return refuse(13026, "A 2d index needs legacy pairs of numbers");
    const position = { x: toNumber(x), y: toNumber(y) };
    if (!grid.holds(position)) refuse(13027, `point not in interval of [ ${grid.min}, ${grid.max} ]`);
    return [grid.cellOf(position)];
  });
}

function sphereCells(spec: Doc, grid: Grid, value: Value, document: Doc): Cell[] {
  const isFirstVersion = spec.get(SPHERE_VERSION) === 1;
  if (!isFirstVersion && (isNullish(value) || isEmpty(value))) return [];
  const location = readIndexable(value, isFirstVersion, document);
  const cells = location.points.map((point) => grid.cellOf(point));
  if (isSinglePoint(location)) return cells;
  const boxes = boxesOf({ ...location, points: NO_PARTS });
  return [...cells, ...boxes.flatMap((box) => grid.cover(box, CELLS_PER_PART, FINEST_SHAPE_LEVEL))];
}

function isEmpty(value: Value): boolean {
  return isDoc(value) ? value.size === 0 : Array.isArray(value) && value.length === 0;
}

function readIndexable(value: Value, isFirstVersion: boolean, document: Doc): Geometry {
  try {
    const location = readLocation(value);
    if (location.type === "pair") requireOnEarth(location.points[0]);
    if (location.hasStrictWinding) badGeometry("A polygon with strict winding order cannot be indexed");
    if (isFirstVersion && !FIRST_VERSION_TYPES.has(location.type)) {
      badGeometry(`An index with ${SPHERE_VERSION} 1 cannot hold a ${location.type}`);
    }
    return location;
  } catch (error) {
    if (!hasCode(error, "BadValue")) throw error;
    return fail(16755, `Can't extract geo keys: ${formatValue(document)}  ${error.message}`);
  }
}

/** Returns the values that a filter would find at the path, with an array at its end left whole. */
export function valuesAlong(document: Doc, parts: readonly string[]): Value[] {
  const found: Value[] = [];
  const visit = (value: Value | undefined, depth: number): void => {
    if (value === undefined) return;
    if (depth === parts.length) {
      found.push(value);
    } else if (isDoc(value)) {
      visit(value.get(parts[depth]), depth + 1);
    } else if (Array.isArray(value)) {
      for (const element of value) if (isDoc(element)) visit(element, depth);
      visit(value[positionOf(parts[depth])], depth + 1);
    }
  };
  visit(document, 0);
  return found;
}
