// `$near`, `$nearSphere` and `$geoNear` in a filter. They hold for every document: the plan's search does their work.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, firstName, isDoc, isNumeric, toNumber, type Value } from "../../base/values.ts";
import type { Expression } from "../expression/tree.ts";
import { badGeometry, membersOf, pairOf, readGeoJson, requireOnEarth } from "./geojson.ts";
import type { Position } from "./vector.ts";

export interface NearQuery {
  readonly path: string;
  readonly center: Position;
  /** The plane's own, or one of the sphere's. */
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
/** They stand beside a near operator, and mean nothing alone. */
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

export function readDistance(name: string, value: Value | undefined): number {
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

/** A legacy pair, or a GeoJSON point, whose type may be left out. */
export function readCenter(value: Value, isSpherical: boolean): Pick<NearQuery, "center" | "unit"> {
  const pair = membersOf(value)?.length === 2 ? pairOf(value) : undefined;
  if (pair) return isSpherical ? { center: requireOnEarth(pair), unit: "radians" } : { center: pair, unit: "plane" };
  if (!isDoc(value) || !pairOf(value.get("coordinates"))) {
    badGeometry(`invalid point in geo near query: ${formatValue(value)}`);
  }
  return { center: readGeoJson(new Map(value).set("type", "Point")).points[0], unit: "meters" };
}
