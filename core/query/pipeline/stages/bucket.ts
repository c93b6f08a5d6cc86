// `$bucket` and `$bucketAuto`, with the series of preferred numbers that a `granularity` rounds boundaries to.
import { compareValues, valuesEqual } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import {
  Decimal128,
  type Doc,
  doc,
  double,
  integer,
  isNumeric,
  type Numeric,
  toNumber,
  type Value,
} from "../../../base/values.ts";
import { type AccumulatedField, compileAccumulatedField, parseAccumulatedField } from "../../accumulator/operators.ts";
import type { QueryContext } from "../../context.ts";
import { compileExpression, foldConstants } from "../../expression/compile.ts";
import { formatExpression, parseExpression } from "../../expression/parse.ts";
import type { Expression } from "../../expression/tree.ts";
import { toDecimal128 } from "../../numbers/decimal.ts";
import { forEachSliced, mapSliced, type Sliced } from "../../slicing.ts";
import { DocumentSorter } from "../../spill/document-sorter.ts";
import { type PipelineParser, type Runner, type StageDefinition, stageSpec } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import { type DocumentStream, inBatches, mapDocuments, PacedSource } from "../source.ts";
import type { Pipeline, Stage, StageNode, StageOf } from "../stage.ts";
import { groupDependencies, isComputed } from "./group.ts";
import { withSorted } from "./sort.ts";

function readGroupBy(options: Options, code: number): Value {
  const groupBy = options.required("groupBy", 40198);
  return isComputed(groupBy) ? groupBy : fail(code, "'groupBy' must be a $-prefixed path or an expression");
}

function readOutput(options: Options): Doc {
  return options.document("output", 40196) ?? doc({ count: { $sum: 1 } });
}

/** A `$bucket` is short for a `$group` by a `$switch`, and a `$sort`. */
export function parseBucket(operand: Value, parseInner: PipelineParser): Stage[] {
  const spec = requireDoc(operand, "The $bucket specification", 40201);
  const options = new Options("$bucket", spec, ["groupBy", "boundaries", "default", "output"], 40197);
  const groupBy = readGroupBy(options, 40202);
  const given = options.array("boundaries", 40200) ?? options.missing("boundaries", 40198);
  const boundaries = given.map((boundary) => parseExpression(boundary));
  if (boundaries.length < 2) fail(40192, "$bucket's 'boundaries' must have at least 2 values");
  const fallback = spec.has("default") ? parseExpression(options.required("default")) : undefined;
  const textOf = (each: Expression): Value =>
    each.kind === "constant" ? doc({ $literal: each.value ?? null }) : formatExpression(each);
  const branches = boundaries.slice(1).map((upper, i) => {
    const lower = textOf(boundaries[i]);
    return doc({ case: { $and: [{ $gte: [groupBy, lower] }, { $lt: [groupBy, textOf(upper)] }] } }).set("then", lower);
  });
  const output = readOutput(options);
  if (output.has("_id")) fail(15948, "$bucket's 'output' cannot have an _id");
  const group = new Map([["_id", doc({ $switch: { branches, default: fallback && textOf(fallback) } })], ...output]);
  const parts = parseInner([stageSpec("$group", group), doc({ $sort: { _id: 1 } })]);
  return parts.map((part) => (part.kind === "group" ? { ...part, buckets: { boundaries, fallback } } : part));
}

/** Works out the boundaries that are expressions, so that the engine can group by them. Without any, nothing is copied. */
export function foldBuckets(pipeline: Pipeline, context: QueryContext): Pipeline {
  if (!pipeline.some(hasComputedBuckets)) return pipeline;
  return pipeline.map((stage) =>
    stage.kind === "group" && stage.buckets ? { ...stage, key: foldConstants(stage.key, context) } : stage,
  );
}

function hasComputedBuckets(stage: Stage): boolean {
  if (stage.kind !== "group" || !stage.buckets) return false;
  const { boundaries, fallback } = stage.buckets;
  return [...boundaries, fallback].some((each) => each !== undefined && each.kind !== "constant");
}

interface AutoBuckets {
  readonly count: number;
  readonly fields: AccumulatedField[];
  readonly round: Rounder | undefined;
  readonly context: QueryContext;
}

/** Returns what is sorted in place of a document: its key, and the accumulators' inputs by number. */
function entryOf(document: Doc, key: Value, fields: AccumulatedField[]): Doc {
  const entry: Doc = new Map().set("key", key);
  for (const [i, field] of fields.entries()) {
    const input = field.input(document);
    if (input !== undefined) entry.set(String(i), input);
  }
  return entry;
}

function sorterBy(field: string, context: QueryContext, environment: PipelineEnvironment): DocumentSorter {
  const values = (entry: Doc): Value[] => [entry.get(field) ?? null];
  return new DocumentSorter({ fields: [{ descending: false }], values, collator: context.collator }, environment);
}

/** The accumulators see a bucket's entries in the order of the input. */
function* accumulate(members: DocumentSorter, fields: AccumulatedField[], id: Doc): Sliced<Doc> {
  const accumulators = yield* mapSliced(fields, (field) => field.create({ bytes: 0 }, new Map()));
  yield* members.finish();
  for (const entries of inBatches(members.sorted())) {
    for (const [i, accumulator] of accumulators.entries()) {
      yield* forEachSliced(entries, (entry) => accumulator.add(entry.get(String(i))));
    }
    yield;
  }
  const results = yield* mapSliced(fields, ({ name }, i): [string, Value] => [name, accumulators[i].result()]);
  return new Map([["_id", id], ...results]);
}

function* fillBuckets(sorter: DocumentSorter, buckets: AutoBuckets, environment: PipelineEnvironment): DocumentStream {
  const { count, fields, round, context } = buckets;
  const size = Math.max(1, Math.round(sorter.count / count));
  const entries = sorter.sorted();
  let entry = entries.next().value;
  let key = entry?.get("key") ?? null;
  let min = round && entry ? round(key as Numeric, -1) : key;
  let max = key;
  function* takeWhile(test: (taken: number) => boolean): Generator<Doc> {
    for (let taken = 0; entry && test(taken); taken++) {
      yield entry;
      max = key;
      entry = entries.next().value;
      key = entry?.get("key") ?? null;
    }
  }
  for (let made = 1; entry; made++) {
    const members = sorterBy("place", context, environment);
    try {
      const hasRoom = (taken: number): boolean => made === count || taken < size;
      yield* addEach(members, takeWhile(hasRoom));
      const bound = round?.(max as Numeric, 1);
      const belongs = (): boolean =>
        valuesEqual(key, max, context.collator) || (bound !== undefined && compareValues(key, bound) < 0);
      yield* addEach(members, takeWhile(belongs));
      if (!round || bound === undefined) max = entry ? key : max;
      else max = toNumber(bound) === 0 && entry ? round(key as Numeric, -1) : bound;
      yield yield* accumulate(members, fields, doc({ min, max }));
    } finally {
      members.close();
    }
    min = max;
  }
}

function* addEach(sorter: DocumentSorter, entries: Iterable<Doc>): Sliced<void> {
  for (const batch of inBatches(entries)) {
    yield* sorter.addAll(batch);
    yield;
  }
}

function parseBucketAuto(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $bucketAuto specification", 40240);
  const options = new Options("$bucketAuto", spec, ["groupBy", "buckets", "output", "granularity"], 40245);
  const key = parseExpression(readGroupBy(options, 40239));
  const count = wholeNumber(options.required("buckets", 40246)) ?? 0;
  if (count < 1 || count >= 2 ** 31) fail(40243, "$bucketAuto's 'buckets' must be a positive 32-bit integer");
  const granularity = options.string("granularity", 40261);
  const output = readOutput(options).size > 0 ? readOutput(options) : doc({ count: { $sum: 1 } });
  const fields = Array.from(output, ([name, field]) => parseAccumulatedField(name, field));
  return { kind: "bucketAuto", key, fields, count, granularity };
}

function compileBucketAuto(stage: StageOf<"bucketAuto">, context: QueryContext): Runner {
  const { count, granularity } = stage;
  const groupBy = compileExpression(stage.key, context);
  const round = granularity === undefined ? undefined : rounderOf(granularity);
  const fields = stage.fields.map((field) => compileAccumulatedField(field, context));
  const keyOf = (document: Doc): Value => {
    const key = groupBy(document) ?? null;
    if (!round || (isNumeric(key) && toNumber(key) >= 0)) return key;
    return fail(40258, `$bucketAuto's 'granularity' needs numbers that are not negative, not ${formatValue(key)}`);
  };
  return (input, environment) => {
    let place = 0;
    const entries = mapDocuments(input, (item) => entryOf(item, keyOf(item), fields).set("place", place++));
    const fill = (sorter: DocumentSorter): DocumentStream =>
      fillBuckets(sorter, { count, fields, round, context }, environment);
    const sorter = sorterBy("key", context, environment);
    return withSorted(new PacedSource(entries, environment), sorter, fill);
  };
}

export const BUCKET_AUTO: StageDefinition<StageOf<"bucketAuto">> = {
  parsers: { $bucketAuto: parseBucketAuto },
  reads: groupDependencies,
  replaces: () => "all",
  compile: compileBucketAuto,
};

/** Returns the nearest number of the series that is strictly above (1) or below (-1). Zero stays zero. */
export type Rounder = (value: Numeric, direction: 1 | -1) => Numeric;

function geometric(count: number): number[] {
  // The standard has 920 where the formula gives 919.
  return Array.from({ length: count }, (_, i) => Math.round(100 * 10 ** (i / count))).map((n) => (n === 919 ? 920 : n));
}

/** One decade of each series, as MongoDB has it. */
const SERIES = new Map(
  Object.entries({
    R5: "10 16 25 40 63",
    R10: "100 125 160 200 250 315 400 500 630 800",
    R20: "100 112 125 140 160 180 200 224 250 280 315 355 400 450 500 560 630 710 800 900",
    R40:
      "100 106 112 118 125 132 140 150 160 170 180 190 200 212 224 236 250 265 280 300 " +
      "315 355 375 400 425 450 475 500 530 560 600 630 670 710 750 800 850 900 950",
    R80:
      "103 109 115 122 128 136 145 155 165 175 185 195 206 218 230 243 258 272 290 307 " +
      "325 345 365 387 412 437 462 487 515 545 575 615 650 690 730 775 825 875 925 975",
    "1-2-5": "10 20 50",
    E6: "10 15 22 33 47 68",
    E12: "10 12 15 18 22 27 33 39 47 56 68 82",
    E24: "10 11 12 13 15 16 18 20 22 24 27 30 33 36 39 43 47 51 56 62 68 75 82 91",
  }),
);
/** The finer E series follow a formula, and are named for their number of steps. */
const GEOMETRIC_SERIES = ["E48", "E96", "E192"];

function roundToSeries(series: number[], number: number, direction: 1 | -1): number {
  const decade = Math.floor(Math.log10(number / series[0]));
  const near = [decade - 1, decade, decade + 1].flatMap((power) => series.map((step) => step * powerOfTen(power)));
  return (direction > 0 ? near.find((step) => step > number) : near.findLast((step) => step < number)) ?? number;
}

/** Multiplies or divides by ten repeatedly, so that the result rounds as MongoDB's does. */
function powerOfTen(power: number): number {
  let result = 1;
  for (let i = 0; i < Math.abs(power); i++) result = power > 0 ? result * 10 : result / 10;
  return result;
}

function roundToPowerOfTwo(number: number, direction: 1 | -1): number {
  return 2 ** (direction > 0 ? Math.floor(Math.log2(number)) + 1 : Math.ceil(Math.log2(number)) - 1);
}

function rounderOf(name: string): Rounder {
  const series = GEOMETRIC_SERIES.includes(name)
    ? geometric(Number(name.slice(1)))
    : SERIES.get(name)?.split(" ").map(Number);
  if (!series && name !== "POWERSOF2") fail(40257, `Unknown rounding granularity '${name}'`);
  return (value, direction) => {
    const number = toNumber(value);
    if (number === 0 || !Number.isFinite(number)) return value;
    const rounded = series ? roundToSeries(series, number, direction) : roundToPowerOfTwo(number, direction);
    if (value instanceof Decimal128) return toDecimal128(rounded);
    const isWhole = !series && rounded >= 1 && rounded < 2 ** 63;
    return isWhole ? integer(rounded) : double(rounded);
  };
}
