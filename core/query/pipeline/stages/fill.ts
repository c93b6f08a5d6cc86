// `$fill`, which is short for window functions and `$ifNull`.

import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, isDoc, type Value } from "../../../base/values.ts";
import { parseFieldPath } from "../../expression/names.ts";
import { type PipelineParser, stageSpec } from "../definition.ts";
import { Options, requireDoc } from "../options.ts";
import type { Stage } from "../stage.ts";

const WINDOW_FUNCTIONS = new Map<Value, string>([
  ["locf", "$locf"],
  ["linear", "$linearFill"],
]);

export function readPartitionFields(options: Options): string[] | undefined {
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
