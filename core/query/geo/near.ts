// Parses what a search for the nearest documents asks for: `$near`, `$nearSphere` and `$geoNear` in a filter, and the
// options of the `$geoNear` stage. As conditions they always hold, since the plan's search does their work.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  type Doc,
  doc,
  firstName,
  isDoc,
  isNumeric,
  isTruthy,
  toNumber,
  typeName,
  type Value,
} from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { readsDocument } from "../expression/analysis.ts";
import { compileExpression } from "../expression/compile.ts";
import { parseExpression } from "../expression/parse.ts";
import type { Expression } from "../expression/tree.ts";
import { Options, requireDoc } from "../pipeline/options.ts";
import type { Position } from "./coordinates.ts";
import { badGeometry, membersOf, pairOf, readGeoJson, requireOnEarth } from "./geojson.ts";

export interface NearQuery {
  readonly path: string;
  readonly center: Position;
  /** Distances are in the plane's own unit, or in one of the sphere's. */
  readonly unit: "plane" | "radians" | "meters";
  readonly minDistance: number;
  readonly maxDistance: number;
}

/** What the `$geoNear` stage searches for. It always holds, and the plan's search does its work. */
export interface NearSearchCondition {
  readonly kind: "nearSearch";
  /** Undefined stands for the field of the collection's one geospatial index. */
  readonly key: string | undefined;
  readonly isSpherical: boolean;
  readonly near: Expression;
  readonly minDistance: Expression;
  readonly maxDistance: Expression;
}

export const NEAR_OPERATORS = ["$near", "$nearSphere", "$geoNear"];
/** These operators stand beside a near operator, and mean nothing alone. */
export const NEAR_MODIFIERS = ["$minDistance", "$maxDistance", "$uniqueDocs"];
/** The filter operator that the `$geoNear` stage becomes. */
export const NEAR_SEARCH = "$_near";
/** The `$meta` of a sort by ascending distance, which merges the shards' answers. */
export const NEAREST_FIRST = "$_nearest";

const DISTANCE_CODES = new Map([
  ["$minDistance", { type: 16893, sign: 16894 }],
  ["$maxDistance", { type: 16895, sign: 16896 }],
]);

export function startsWithNear(operators: Doc): boolean {
  return NEAR_OPERATORS.includes(firstName(operators) ?? "");
}

export function nearestFirst(): Doc {
  return doc({ distance: { $meta: NEAREST_FIRST } });
}

export function refuseNear(): never {
  return fail(5626500, "$geoNear, $near and $nearSphere are not allowed in this context: use the $geoNear stage");
}

export function parseNear(operator: string, path: string, operand: Value, siblings: Doc): NearQuery {
  if (firstName(siblings) !== operator) badGeometry(`${operator} must come first in ${formatValue(siblings)}`);
  const members = membersOf(operand) ?? badGeometry(`${operator} needs a point, but found ${formatValue(operand)}`);
  const distances = readModifiers(siblings);
  if (isDoc(operand) && firstName(operand)?.startsWith("$")) {
    if (siblings.size > 1) badGeometry(`With $geometry, $minDistance and $maxDistance go inside ${operator}`);
    return { path, ...readGeometryForm(operator, operand) };
  }
  if (pairOf(operand) && members.length === 3 && isNumeric(members[2])) {
    const maxDistance = readDistance("$maxDistance", members[2]);
    return { path, ...readCenter(members.slice(0, 2), operator === "$nearSphere"), ...distances, maxDistance };
  }
  return { path, ...readCenter(operand, operator === "$nearSphere"), ...distances };
}

type Distances = Pick<NearQuery, "minDistance" | "maxDistance">;

function readModifiers(siblings: Doc): Distances {
  for (const [name, value] of [...siblings].slice(1)) {
    if (!NEAR_MODIFIERS.includes(name)) fail(34413, `invalid argument in geo near query: ${name}`);
    const codes = DISTANCE_CODES.get(name);
    if (codes && !isNumeric(value)) fail(codes.type, `${name} must be a number`);
    if (codes && isNumeric(value) && !(toNumber(value) >= 0)) fail(codes.sign, `${name} must be non-negative`);
  }
  return readDistances(siblings);
}

function readDistances(spec: Doc): Distances {
  const read = (name: string, fallback: number): number =>
    spec.has(name) ? readDistance(name, spec.get(name)) : fallback;
  return { minDistance: read("$minDistance", 0), maxDistance: read("$maxDistance", Infinity) };
}

function readDistance(name: string, value: Value | undefined): number {
  if (isNumeric(value) && toNumber(value) >= 0) return toNumber(value);
  return badGeometry(`${name} must be a non-negative number, but found ${formatValue(value)}`);
}

function readGeometryForm(operator: string, operand: Doc): Omit<NearQuery, "path"> {
  for (const name of operand.keys()) {
    if (name !== "$geometry" && !DISTANCE_CODES.has(name)) badGeometry(`invalid argument in ${operator}: ${name}`);
  }
  const center = readCenter(operand.get("$geometry") ?? badGeometry(`${operator} needs a $geometry`), true);
  if (center.unit !== "meters") badGeometry(`The $geometry of ${operator} must be a GeoJSON Point`);
  return { ...center, ...readDistances(operand) };
}

/** Reads a legacy pair, or a GeoJSON point whose type may be left out. */
function readCenter(value: Value, isSpherical: boolean): Pick<NearQuery, "center" | "unit"> {
  const pair = membersOf(value)?.length === 2 ? pairOf(value) : undefined;
  if (pair) return isSpherical ? { center: requireOnEarth(pair), unit: "radians" } : { center: pair, unit: "plane" };
  if (!isDoc(value) || !pairOf(value.get("coordinates"))) {
    badGeometry(`invalid point in geo near query: ${formatValue(value)}`);
  }
  return { center: readGeoJson(new Map(value).set("type", "Point")).points[0], unit: "meters" };
}

export const SEARCH_OPTIONS = ["near", "minDistance", "maxDistance", "spherical", "key"];

export function parseNearSearch(operand: Value): NearSearchCondition {
  const options = new Options("$geoNear", requireDoc(operand, NEAR_SEARCH), SEARCH_OPTIONS, "BadValue");
  const key = options.string("key", "TypeMismatch");
  if (key === "") badGeometry("The 'key' of $geoNear cannot be empty");
  const distance = (given: Value | undefined, fallback: number): Expression =>
    parseExpression(given === undefined ? fallback : given);
  return {
    kind: "nearSearch",
    key,
    isSpherical: isTruthy(options.get("spherical")),
    near: parseExpression(options.required("near", 5860400)),
    minDistance: distance(options.get("minDistance"), 0),
    maxDistance: distance(options.get("maxDistance"), Infinity),
  };
}

/** Evaluates the search's expressions. That waits for planning, as until then a `$lookup`'s variables are stand-ins. */
export function evaluateNearSearch(search: NearSearchCondition, path: string, context: QueryContext): NearQuery {
  const evaluate = (name: "near" | "minDistance" | "maxDistance", code: number): Value | undefined => {
    if (readsDocument(search[name])) fail(code, `The '${name}' of $geoNear must be constant`);
    return compileExpression(search[name], context)(new Map());
  };
  const center = evaluate("near", 5860402);
  if (!isDoc(center) && !Array.isArray(center)) fail(5860401, "The 'near' of $geoNear must be a point");
  return {
    path,
    ...readCenter(center, search.isSpherical),
    minDistance: readMeasure("minDistance", evaluate("minDistance", 7555701)),
    maxDistance: readMeasure("maxDistance", evaluate("maxDistance", 7555702)),
  };
}

export function readMeasure(name: string, value: Value | undefined): number {
  if (isNumeric(value)) return readDistance(name, value);
  return fail("TypeMismatch", `The '${name}' of $geoNear must be a number, but found ${typeName(value)}`);
}
