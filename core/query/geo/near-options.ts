// The options of the `$geoNear` stage that say what to search for.
import { fail } from "../../base/errors.ts";
import { isDoc, isNumeric, isTruthy, typeName, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { readsDocument } from "../expression/analysis.ts";
import { compileExpression } from "../expression/compile.ts";
import { parseExpression } from "../expression/parse.ts";
import type { Expression } from "../expression/tree.ts";
import { Options, requireDoc } from "../pipeline/options.ts";
import { badGeometry } from "./geojson.ts";
import type { NearSearchCondition } from "./near.ts";
import { NEAR_SEARCH, type NearQuery, readCenter, readDistance } from "./near.ts";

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
