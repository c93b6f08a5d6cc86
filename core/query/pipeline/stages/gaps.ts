// Stages that fill gaps. `$densify` makes the documents that a range lacks, and `$fill` sets missing values, as a
// shorthand for window functions and `$ifNull`.
import { compareValues } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import {
  DateTime,
  type Doc,
  doc,
  isDoc,
  isNumeric,
  type Numeric,
  toNumber,
  typeOf,
  type Value,
} from "../../../base/values.ts";
import type { TimeUnit } from "../../calendar.ts";
import { parseFieldPath, pathsOverlap } from "../../paths.ts";
import { type PipelineParser, type StageDefinition, stageSpec } from "../definition.ts";
import { compileDensify, type Point } from "../densifier.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import type { Densify, Stage, StageNode, StageOf } from "../stage.ts";
import { readUnit } from "../window/bounds.ts";

function readBounds(bounds: Value, step: Numeric, unit: TimeUnit | undefined): Densify["bounds"] {
  if (bounds === "full" || bounds === "partition") return bounds;
  if (!Array.isArray(bounds) || bounds.length !== 2) {
    fail(5733403, `$densify's bounds are "full", "partition" or an array of two, but found ${formatValue(bounds)}`);
  }
  if (!bounds.every((bound) => (unit ? bound instanceof DateTime : isNumeric(bound)))) {
    fail(5733406, "$densify's bounds must be two dates if there is a unit, and two numbers if there is none");
  }
  if (compareValues(bounds[0], bounds[1]) > 0) fail(5733402, "$densify's bounds must ascend");
  if (!unit && bounds.some((bound) => typeOf(bound) !== typeOf(step))) {
    fail(5876900, "$densify's bounds and step must be numbers of one type");
  }
  return bounds as [Point, Point];
}

function parseDensify(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $densify specification");
  const options = new Options("$densify", spec, ["field", "partitionByFields", "range"]);
  const field = options.string("field") ?? options.missing("field");
  const partitionFields = readPartitionFields(options) ?? [];
  if (partitionFields.some((path) => pathsOverlap(path, field))) {
    fail(8993000, `$densify cannot partition by the field that it fills: ${field}`);
  }

  const rangeSpec = options.document("range") ?? options.missing("range");
  const range = new Options("$densify's range", rangeSpec, ["step", "unit", "bounds"]);
  const step = range.required("step");
  if (!isNumeric(step)) fail("TypeMismatch", `$densify's step must be a number, but is ${formatValue(step)}`);
  if (!(toNumber(step) > 0)) fail(5733401, "$densify's step must be positive");
  const unit = readUnit(range.get("unit"));
  if (unit && wholeNumber(step) === undefined) fail(6586400, "$densify's step must be whole when there is a unit");
  const bounds = readBounds(range.required("bounds"), step, unit);
  if (bounds === "partition" && partitionFields.length === 0) {
    fail(5733408, "$densify's bounds of \"partition\" need 'partitionByFields'");
  }
  const partitionPaths = partitionFields.map(parseFieldPath);
  return { kind: "densify", path: parseFieldPath(field), partitionPaths, step, unit, bounds };
}

export const DENSIFY: StageDefinition<StageOf<"densify">> = {
  parsers: { $densify: parseDensify },
  reads({ path, partitionPaths }, into) {
    for (const parts of [path, ...partitionPaths]) into.paths.add(parts.join("."));
  },
  compile: compileDensify,
};

const WINDOW_FUNCTIONS = new Map<Value, string>([
  ["locf", "$locf"],
  ["linear", "$linearFill"],
]);

function readPartitionFields(options: Options): string[] | undefined {
  return options.array("partitionByFields")?.map((path) => {
    if (typeof path !== "string") fail("TypeMismatch", `'partitionByFields' takes strings, not ${formatValue(path)}`);
    parseFieldPath(path);
    return path;
  });
}

function readPartitionBy(options: Options): Value | undefined {
  const paths = readPartitionFields(options);
  const expression = options.get("partitionBy");
  if (expression !== undefined && typeof expression !== "string" && !isDoc(expression)) {
    fail("TypeMismatch", `$fill's 'partitionBy' must be a string or an object, not ${formatValue(expression)}`);
  }
  if (!paths) return expression;
  if (expression !== undefined) fail(6050204, "$fill takes 'partitionBy' or 'partitionByFields', not both");
  return new Map(paths.map((path, i) => [`field${i}`, `$${path}`]));
}

export function parseFill(operand: Value, parseInner: PipelineParser): Stage[] {
  const spec = requireDoc(operand, "The $fill specification");
  const options = new Options("$fill", spec, ["partitionBy", "partitionByFields", "sortBy", "output"]);
  const partitionBy = readPartitionBy(options);
  const sortBy = options.document("sortBy");
  const byMethod: Doc = new Map();
  const byValue: Doc = new Map();
  for (const [path, given] of options.document("output") ?? options.missing("output")) {
    const how = requireDoc(given, `$fill's output '${path}'`, 6050200);
    const method = new Options(`$fill's output '${path}'`, how, ["method", "value"]).string("method", "TypeMismatch");
    if (how.size !== 1) fail(6050203, `$fill's output '${path}' needs exactly one of 'method' and 'value'`);
    if (method === undefined) {
      byValue.set(path, doc({ $ifNull: [`$${path}`, how.get("value")] }));
    } else {
      const name = WINDOW_FUNCTIONS.get(method) ?? fail(6050202, `$fill's method is locf or linear, not '${method}'`);
      byMethod.set(path, stageSpec(name, `$${path}`));
    }
  }
  if (byMethod.size + byValue.size === 0) fail(6050203, "$fill's output must name at least one field");
  const specs = byMethod.size > 0 ? [doc({ $setWindowFields: { partitionBy, sortBy, output: byMethod } })] : [];
  return parseInner(byValue.size > 0 ? [...specs, stageSpec("$addFields", byValue)] : specs);
}
