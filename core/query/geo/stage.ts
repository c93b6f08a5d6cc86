// The `$geoNear` stage. It is short for a `$match` that a search answers, and a stage that writes the distance.

import { fail } from "../../base/errors.ts";
import { type Doc, doc, double, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { editable, getMetadata } from "../annotations.ts";
import { parseFieldPath } from "../paths.ts";
import { setNested } from "../pipeline/fields.ts";
import { Options, requireDoc } from "../pipeline/options.ts";
import { mapDocuments } from "../pipeline/source.ts";
import { type StageBody, type StageContext, stageSpec } from "../pipeline/stage.ts";
import { parseStage } from "../pipeline/table.ts";
import { badGeometry } from "./geojson.ts";
import { NEAR_SEARCH } from "./near.ts";
import { readMeasure, SEARCH_OPTIONS } from "./near-options.ts";

const NEAR_FIELDS = "$_nearFields";

const FIELD_OPTIONS = ["distanceField", "distanceMultiplier", "includeLocs"];
const RETIRED_OPTIONS = new Map([
  ["start", 50856],
  ["num", 50857],
  ["limit", 50858],
  ["collation", 40227],
]);

export function parseGeoNear(operand: Value, context: StageContext): StageBody {
  const spec = Array.isArray(operand) ? new Map() : requireDoc(operand, "The $geoNear specification", 10065);
  for (const [name, code] of RETIRED_OPTIONS) {
    if (spec.has(name)) fail(code, `$geoNear does not take '${name}': use a stage or an option of the command`);
  }
  const options = new Options(
    "$geoNear",
    spec,
    [...SEARCH_OPTIONS, ...FIELD_OPTIONS, "query", "uniqueDocs"],
    "BadValue",
  );
  const pick = (names: readonly string[]): Doc => new Map([...spec].filter(([name]) => names.includes(name)));
  const query = options.document("query", "TypeMismatch") ?? new Map();
  const search = stageSpec(NEAR_SEARCH, pick(SEARCH_OPTIONS));
  const filter = query.size > 0 ? doc({ $and: [search, query] }) : search;
  const parts = [parseStage(stageSpec("$match", filter), context)];
  if (parseStage(stageSpec("$match", query), context).position) badGeometry("$geoNear cannot be used with $text");
  const fields = parseStage(stageSpec(NEAR_FIELDS, pick(FIELD_OPTIONS)), context);
  if (spec.has("distanceField") || spec.has("includeLocs")) parts.push(fields);
  return { parts, position: "first", run: fields.run };
}

export function parseNearFields(operand: Value): StageBody {
  const options = new Options("$geoNear", requireDoc(operand, NEAR_FIELDS), FIELD_OPTIONS, "BadValue");
  const [distancePath, locationPath] = [
    options.string("distanceField", 16606),
    options.string("includeLocs", 16607),
  ].map((path) => (path === undefined ? undefined : parseFieldPath(path)));
  const given = options.get("distanceMultiplier");
  const multiplier = given === undefined ? 1 : readMeasure("distanceMultiplier", given);
  const written = new Set([distancePath, locationPath].flatMap((path) => path?.[0] ?? []));
  const change = (document: Doc): Doc => {
    const result = editable(document);
    const distance = toNumber((getMetadata(document, "geoNearDistance") ?? Number.NaN) as Numeric);
    if (distancePath) setNested(result, distancePath, double(distance * multiplier));
    if (locationPath) setNested(result, locationPath, getMetadata(document, "geoNearPoint"));
    return result;
  };
  return {
    run: (input) => mapDocuments(input, change),
    needs: (after) => after,
    keeps: (field) => !written.has(field),
    oneToOne: true,
    distributes: true,
  };
}
