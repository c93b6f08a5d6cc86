// Stages that fill gaps. `$densify` makes the documents that a range lacks, and `$fill` sets missing values, as a
// shorthand for window functions and `$ifNull`.
import { type Collator, compareValues, valuesEqual } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import {
  DateTime,
  type Doc,
  doc,
  isDoc,
  isNullish,
  isNumeric,
  type Numeric,
  toNumber,
  typeOf,
  type Value,
} from "../../../base/values.ts";
import { addToDate, type TimeUnit } from "../../calendar.ts";
import { add } from "../../numbers/arithmetic.ts";
import { getNested, parseFieldPath, pathsOverlap, setNested } from "../../paths.ts";
import { DocumentSorter } from "../../spill/document-sorter.ts";
import { type PipelineParser, type StageDefinition, stageSpec } from "../definition.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import { mapDocuments } from "../source.ts";
import type { Densify, Stage, StageNode, StageOf } from "../stage.ts";
import { readUnit } from "../window/bounds.ts";
import { withSorted } from "./sort.ts";

const MAX_GENERATED = 500_000;

type Point = Numeric | DateTime;

/** One run of a `$densify`. It sees every document once to learn the full range, and then again in order. */
class Densifier {
  private min: Point | undefined;
  private max: Point | undefined;
  private generated = 0;
  /** The partition's next step, which is undefined until the partition has a point. */
  private next: Point | undefined;
  private partition: (Value | undefined)[] = [];

  constructor(
    private readonly densify: Densify,
    private readonly collator: Collator | undefined,
  ) {}

  observe(document: Doc): Doc {
    const point = this.pointOf(document);
    if (point === undefined) return document;
    if (this.min === undefined || compareValues(point, this.min) < 0) this.min = point;
    if (this.max === undefined || compareValues(point, this.max) > 0) this.max = point;
    return document;
  }

  *fill(sorted: Iterable<Doc>): Generator<Doc> {
    const { partitionPaths, bounds } = this.densify;
    if (partitionPaths.length === 0 && Array.isArray(bounds)) this.next = bounds[0];
    for (const document of sorted) {
      const point = this.pointOf(document);
      if (point !== undefined) {
        const partition = partitionPaths.map((parts) => getNested(document, parts));
        if (this.next === undefined || !valuesEqual(partition as Value[], this.partition as Value[], this.collator)) {
          yield* this.finishPartition();
          this.partition = partition;
          this.next = bounds === "partition" ? point : bounds === "full" ? this.min : bounds[0];
        }
        yield* this.generateBelow(point);
        if (valuesEqual(this.next, point)) this.advance();
      }
      yield document;
    }
    yield* this.finishPartition();
  }

  private pointOf(document: Doc): Point | undefined {
    const { path, unit } = this.densify;
    const value = getNested(document, path);
    if (isNullish(value)) return undefined;
    if (unit ? value instanceof DateTime : isNumeric(value)) return value as Point;
    const expected = unit ? "a date, since there is a unit" : "a number, since there is no unit";
    return fail(5733201, `$densify's field '${path.join(".")}' must be ${expected}, but is ${formatValue(value)}`);
  }

  private advance(): void {
    const { step, unit } = this.densify;
    this.next = unit
      ? new DateTime(addToDate((this.next as DateTime).ms, unit, toNumber(step)))
      : add(this.next as Numeric, step);
  }

  private *finishPartition(): Generator<Doc> {
    const { bounds } = this.densify;
    if (this.next === undefined || bounds === "partition") return;
    yield* this.generateBelow(bounds === "full" ? (this.max as Point) : bounds[1]);
    if (bounds === "full" && valuesEqual(this.next, this.max)) yield this.generate();
  }

  private *generateBelow(point: Point): Generator<Doc> {
    const { bounds } = this.densify;
    const end = Array.isArray(bounds) && compareValues(bounds[1], point) < 0 ? bounds[1] : point;
    for (; compareValues(this.next, end) < 0; this.advance()) yield this.generate();
  }

  private generate(): Doc {
    const { path, partitionPaths } = this.densify;
    if (++this.generated > MAX_GENERATED) fail(5897900, `$densify may generate at most ${MAX_GENERATED} documents`);
    const document: Doc = new Map();
    for (const [i, parts] of partitionPaths.entries()) setNested(document, parts, this.partition[i]);
    return setNested(document, path, this.next);
  }
}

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
  compile(stage, { collator }) {
    const paths = [...stage.partitionPaths, stage.path];
    const fields = paths.map(() => ({ descending: false }));
    const values = (document: Doc): Value[] => paths.map((parts) => getNested(document, parts) ?? null);
    return (input, environment) => {
      const densifier = new Densifier(stage, collator);
      const observed = mapDocuments(input, (document) => densifier.observe(document));
      const sorter = new DocumentSorter({ fields, values, collator }, environment);
      return withSorted(observed, sorter, () => densifier.fill(sorter.sorted()));
    };
  },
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
