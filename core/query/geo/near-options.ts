// The options of the `$geoNear` stage that say what to search for.
import { fail } from "../../base/errors.ts";
import { isDoc, isNumeric, isTruthy, typeName, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileExpression } from "../expression/expression.ts";
import type { Condition } from "../filter/condition.ts";
import type { IndexDefinition } from "../indexes/definition.ts";
import { Options, requireDoc } from "../pipeline/options.ts";
import { badGeometry } from "./geojson.ts";
import { NEAR_SEARCH, type NearQuery, readCenter, readDistance } from "./near.ts";

export const SEARCH_OPTIONS = ["near", "minDistance", "maxDistance", "spherical", "key"];

/** Its expressions are evaluated when the search is planned: until then, a `$lookup`'s variables are stand-ins. */
export function parseNearSearch(operand: Value, context: QueryContext): Condition {
  const options = new Options("$geoNear", requireDoc(operand, NEAR_SEARCH), SEARCH_OPTIONS, "BadValue");
  const key = options.string("key", "TypeMismatch");
  if (key === "") badGeometry("The 'key' of $geoNear cannot be empty");
  const compile = (name: string, spec: Value, code: number): (() => Value | undefined) => {
    const { fields, evaluate } = compileExpression(spec, context);
    return () => (fields?.size === 0 ? evaluate(new Map()) : fail(code, `The '${name}' of $geoNear must be constant`));
  };
  const distance = (name: string, fallback: number, code: number): (() => number) => {
    const given = options.get(name);
    const evaluate = compile(name, given === undefined ? fallback : given, code);
    return () => readMeasure(name, evaluate());
  };
  const point = compile("near", options.required("near", 5860400), 5860402);
  const [least, most] = [distance("minDistance", 0, 7555701), distance("maxDistance", Infinity, 7555702)];
  const near = (indexes: readonly IndexDefinition[]): NearQuery => {
    const path = key ?? soleLocationPath(indexes);
    const center = point();
    if (!isDoc(center) && !Array.isArray(center)) fail(5860401, "The 'near' of $geoNear must be a point");
    const isSpherical = isTruthy(options.get("spherical"));
    return { path, ...readCenter(center, isSpherical), minDistance: least(), maxDistance: most() };
  };
  return { kind: "documentTest", operator: NEAR_SEARCH, operand, test: () => true, fields: new Set(), near };
}

export function readMeasure(name: string, value: Value | undefined): number {
  if (isNumeric(value)) return readDistance(name, value);
  return fail("TypeMismatch", `The '${name}' of $geoNear must be a number, but found ${typeName(value)}`);
}

function soleLocationPath(indexes: readonly IndexDefinition[]): string {
  for (const kind of ["2d", "2dsphere"]) {
    const [index, other] = indexes.filter((each) => each.kind === kind && !each.hidden);
    if (other) fail("IndexNotFound", `There is more than one ${kind} index: give $geoNear a 'key'`);
    for (const [path, value] of index?.keyPattern ?? []) if (value === kind) return path;
  }
  return fail("IndexNotFound", "$geoNear requires a 2d or 2dsphere index, but none were found");
}
