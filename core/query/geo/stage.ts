// The `$geoNear` stage. It is short for a `$match` that a search answers, and a stage that writes the distance.

import { readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { type Doc, doc, double, type Numeric, toNumber, type Value } from "../../base/values.ts";
import type { Metadata } from "../annotations.ts";
import { someCondition } from "../filter/analysis.ts";
import { parseSpecPath } from "../paths.ts";
import { makeStage, type StageDefinition, stageSpec } from "../pipeline/definition.ts";
import { Options, requireDoc } from "../pipeline/options.ts";
import { originBeside } from "../pipeline/origin.ts";
import { ExpandingRowSource } from "../pipeline/source.ts";
import type { Path, Stage, StageOf } from "../pipeline/stage.ts";
import { conditionOf, parseMatch } from "../pipeline/stages/filtering.ts";
import { DocumentEditor } from "../projection/editor.ts";
import { NO_ROWS, type RowSource, RowsBuilder } from "../rows/rows.ts";
import { shouldPause } from "../slicing.ts";
import { badGeometry } from "./geojson.ts";
import { NEAR_SEARCH, readMeasure, SEARCH_OPTIONS } from "./near.ts";

const FIELD_OPTIONS = ["distanceField", "distanceMultiplier", "includeLocs"];
const RETIRED_OPTIONS = new Map([
  ["start", 50856],
  ["num", 50857],
  ["limit", 50858],
  ["collation", 40227],
]);

function parseGeoNear(operand: Value): Stage[] {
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
  const match = parseMatch(query.size > 0 ? doc({ $and: [search, query] }) : search);
  if (someCondition(conditionOf(match), ({ kind }) => kind === "text"))
    badGeometry("$geoNear cannot be used with $text");
  const [distancePath, locationPath] = [
    options.string("distanceField", 16606),
    options.string("includeLocs", 16607),
  ].map((path) => (path === undefined ? undefined : parseSpecPath(path)));
  const given = options.get("distanceMultiplier");
  const multiplier = given === undefined ? 1 : readMeasure("distanceMultiplier", given);
  const fields = makeStage(
    { kind: "nearFields", distancePath, locationPath, multiplier },
    "$_nearFields",
    pick(FIELD_OPTIONS),
  );
  return distancePath || locationPath ? [match, fields] : [match];
}

/** Sets one field of each row, on its bytes, to a value that is made of the row's metadata. */
function setting(
  path: Path | undefined,
  valueFrom: (metadata: Metadata) => Value | undefined,
): (input: RowSource) => RowSource {
  if (!path) return (input) => input;
  const editor = new DocumentEditor("put").set(path);
  return (input) =>
    new ExpandingRowSource(input, function* (rows) {
      const { bytes, count, metadata } = rows.encoded();
      const builder = new RowsBuilder();
      for (let row = 0, at = 0; row < count; row++, at += readInt32(bytes, at)) {
        editor.write(builder.writer, bytes, at, [valueFrom(metadata[row] ?? {})]);
        builder.endRow(undefined, undefined, metadata[row]);
        if (shouldPause()) yield NO_ROWS;
      }
      return builder.finish();
    });
}

export const NEAR_FIELDS: StageDefinition<StageOf<"nearFields">> = {
  parsers: { $geoNear: parseGeoNear },
  distributes: true,
  originOf: ({ distancePath, locationPath }, path) => originBeside(path, [distancePath, locationPath]),
  isOneToOne: () => true,
  compile({ distancePath, locationPath, multiplier }) {
    const withDistance = setting(distancePath, ({ geoNearDistance = Number.NaN }) =>
      double(toNumber(geoNearDistance as Numeric) * multiplier),
    );
    const withLocation = setting(locationPath, ({ geoNearPoint }) => geoNearPoint);
    return (input) => withLocation(withDistance(input));
  },
};
