// Runs `$densify`. It sorts the rows by partition and point, and puts the points that they lack between them.
import { type Collator, compareValues, valuesEqual } from "../../base/compare.ts";
import { readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  DateTime,
  type Doc,
  isDoc,
  isNullish,
  isNumeric,
  type Numeric,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { addToDate } from "../calendar.ts";
import type { QueryContext } from "../context.ts";
import type { Result } from "../expression/operands.ts";
import { inputOf, mapInput, type RowInput, RowInputs } from "../expression/row-inputs.ts";
import { pathOf } from "../expression/tree.ts";
import { add } from "../numbers/arithmetic.ts";
import { getNested, setNested } from "../paths.ts";
import { DecodedRows, EncodedRows, NO_ROWS, type RowSource, type Rows, RowsBuilder } from "../rows/rows.ts";
import { ascendingBy, SortKeys } from "../rows/sort-keys.ts";
import type { Runner } from "./definition.ts";
import { withSorted } from "./sorting.ts";
import { BATCH_DOCUMENTS, ExpandingRowSource } from "./source.ts";
import type { Densify, Path } from "./stage.ts";
import { forEachBatch, type StageSteps, StepSource } from "./steps.ts";

export type Point = Numeric | DateTime;

const MAX_GENERATED = 500_000;

/** One run of a `$densify`. */
class Densifier {
  /** The least and the greatest point of all partitions. */
  private min: Point | undefined;
  private max: Point | undefined;
  private generated = 0;
  /** The partition's next step, which is undefined until the partition has a point. */
  private next: Point | undefined;
  private partition: readonly Result[] = [];
  private output = new RowsBuilder();
  /** Takes the place of `output` among decoded rows, which may have placeholders. */
  private documents: Doc[] | undefined;

  constructor(
    private readonly densify: Densify,
    /** Reads the fields of a row's partition, and then its point. */
    private readonly inputs: RowInputs,
    private readonly collator: Collator | undefined,
  ) {}

  /** Learns the full range from rows that are yet to be sorted. */
  *observe(rows: Rows, points: RowInputs): Generator<Rows, Rows> {
    const steps = points.forEach(rows, (values) => {
      const point = values[0] as Point | undefined;
      if (point === undefined) return;
      if (this.min === undefined || compareValues(point, this.min) < 0) this.min = point;
      if (this.max === undefined || compareValues(point, this.max) > 0) this.max = point;
    });
    while (!steps.next().done) yield NO_ROWS;
    return rows;
  }

  *fill(sorted: RowSource): StageSteps {
    const { partitionPaths, bounds } = this.densify;
    if (partitionPaths.length === 0 && Array.isArray(bounds)) this.next = bounds[0];
    yield* forEachBatch(sorted, (rows) => this.fillBatch(rows));
    while (!this.finishPartition()) yield this.flush();
    yield this.flush();
  }

  private *fillBatch(rows: Rows): StageSteps {
    this.documents = rows instanceof EncodedRows ? undefined : [];
    const inputs: Result[][] = [];
    yield* this.inputs.forEach(rows, (values) => void inputs.push(values.slice()));
    for (let i = 0, at = 0; i < inputs.length; i++) {
      const partition = inputs[i];
      const point = partition.pop() as Point | undefined;
      while (point !== undefined && !this.reach(point, partition)) yield this.flush();
      if (rows instanceof EncodedRows) {
        const start = at;
        at += readInt32(rows.bytes, at);
        this.output.writer.copy(rows.bytes, start, at);
        this.output.endRow(undefined, undefined, rows.metadata[i]);
      } else {
        this.documents?.push(rows.documents()[i]);
      }
    }
    yield this.flush();
  }

  private flush(): Rows {
    if (this.documents) return new DecodedRows(this.documents.splice(0));
    const rows = this.output.finish();
    this.output = new RowsBuilder();
    return rows;
  }

  /** Generates the rows that come before this one. Like the next two, it returns false if the output fills up first. */
  private reach(point: Point, partition: readonly Result[]): boolean {
    const { bounds } = this.densify;
    if (this.next === undefined || !valuesEqual(partition as Value[], this.partition as Value[], this.collator)) {
      if (!this.finishPartition()) return false;
      this.partition = partition;
      this.next = bounds === "partition" ? point : bounds === "full" ? this.min : bounds[0];
    }
    if (!this.generateBelow(point)) return false;
    if (valuesEqual(this.next, point)) this.advance();
    return true;
  }

  private finishPartition(): boolean {
    const { bounds } = this.densify;
    if (this.next === undefined || bounds === "partition") return true;
    if (!this.generateBelow(bounds === "full" ? (this.max as Point) : bounds[1])) return false;
    if (bounds === "full" && valuesEqual(this.next, this.max)) this.generate();
    return true;
  }

  private generateBelow(point: Point): boolean {
    const { bounds } = this.densify;
    const end = Array.isArray(bounds) && compareValues(bounds[1], point) < 0 ? bounds[1] : point;
    for (; compareValues(this.next, end) < 0; this.advance()) {
      if (this.output.isFull(Infinity, Infinity) || (this.documents?.length ?? 0) >= BATCH_DOCUMENTS) return false;
      this.generate();
    }
    return true;
  }

  private advance(): void {
    const { step, unit } = this.densify;
    this.next = unit
      ? new DateTime(addToDate((this.next as DateTime).ms, unit, toNumber(step)))
      : add(this.next as Numeric, step);
  }

  private generate(): void {
    const { path, partitionPaths } = this.densify;
    if (++this.generated > MAX_GENERATED) fail(5897900, `$densify may generate at most ${MAX_GENERATED} documents`);
    const document: Doc = new Map();
    for (let i = 0; i < partitionPaths.length; i++) setNested(document, partitionPaths[i], this.partition[i]);
    setNested(document, path, this.next);
    if (this.documents) {
      this.documents.push(document);
    } else {
      this.output.writer.document(document);
      this.output.endRow(undefined, undefined);
    }
  }
}

/** Returns the input that reads a path through objects, and never through arrays. */
function nestedInput([name, ...below]: Path): RowInput {
  const top = inputOf(pathOf(name));
  return below.length === 0 ? top : mapInput(top, (value) => (isDoc(value) ? getNested(value, below) : undefined));
}

function pointOf(value: Result, { path, unit }: Densify): Point | undefined {
  if (isNullish(value)) return undefined;
  if (unit ? value instanceof DateTime : isNumeric(value)) return value as Point;
  const expected = unit ? "a date, since there is a unit" : "a number, since there is no unit";
  return fail(5733201, `$densify's field '${path.join(".")}' must be ${expected}, but is ${formatValue(value)}`);
}

export function compileDensify(stage: Densify, context: QueryContext): Runner {
  // The range of a lone partition is the full one, and takes no pass over the input to learn.
  const isAlone = stage.bounds === "full" && stage.partitionPaths.length === 0;
  const densify: Densify = isAlone ? { ...stage, bounds: "partition" } : stage;
  const partition = densify.partitionPaths.map(nestedInput);
  const given = nestedInput(densify.path);
  const point = mapInput(given, (value) => pointOf(value, densify));
  const points = new RowInputs([point], context);
  const inputs = new RowInputs([...partition, point], context);
  const keys = new SortKeys(
    [...partition, mapInput(given, (value) => pointOf(value, densify) ?? value)].map(ascendingBy),
    context,
  );
  return (input, environment) => {
    const densifier = new Densifier(densify, inputs, context.collator);
    const observed =
      densify.bounds === "full" ? new ExpandingRowSource(input, (rows) => densifier.observe(rows, points)) : input;
    const sorted = densify.isSorted ? input : withSorted(observed, keys, environment);
    return new StepSource(densifier.fill(sorted), sorted);
  };
}
