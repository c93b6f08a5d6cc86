// `$bucket` and `$bucketAuto`.

import { compareValues, typeRank, valuesEqual } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, isNumeric, type Numeric, toNumber, type Value } from "../../../base/values.ts";
import { type AccumulatedField, compileAccumulatedField, parseAccumulatedField } from "../../accumulator/table.ts";
import { compileExpression } from "../../expression/expression.ts";
import { forEachSliced, mapSliced, type Sliced } from "../../slicing.ts";
import { DocumentSorter } from "../../spill/document-sorter.ts";
import { composite } from "../composite.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { type Rounder, rounderOf } from "../granularity.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import { type Documents, generate, inBatches, mapDocuments, PacedSource } from "../source.ts";
import { type StageBody, type StageContext, stageSpec, unionOf } from "../stage.ts";
import { isComputed } from "./group.ts";
import { withSorted } from "./sort.ts";

function readGroupBy(options: Options, code: number): Value {
  const groupBy = options.required("groupBy", 40198);
  return isComputed(groupBy) ? groupBy : fail(code, "'groupBy' must be a $-prefixed path or an expression");
}

function readOutput(options: Options): Doc {
  return options.document("output", 40196) ?? doc({ count: { $sum: 1 } });
}

function constantOf(spec: Value, context: StageContext, code: number): Value {
  const { constant } = compileExpression(spec, context);
  return constant ? (constant.value ?? null) : fail(code, `$bucket needs a constant, but found ${formatValue(spec)}`);
}

function readBoundaries(options: Options, context: StageContext): Value[] {
  const specs = options.array("boundaries", 40200) ?? options.missing("boundaries", 40198);
  const boundaries = specs.map((spec) => constantOf(spec, context, 40191));
  if (boundaries.length < 2) fail(40192, "$bucket's 'boundaries' must have at least 2 values");
  for (let i = 1; i < boundaries.length; i++) {
    const [lower, upper] = [boundaries[i - 1], boundaries[i]];
    const pair = `${formatValue(lower)} and ${formatValue(upper)}`;
    if (typeRank(lower) !== typeRank(upper)) fail(40193, `$bucket's 'boundaries' must be of one type, unlike ${pair}`);
    if (compareValues(lower, upper, context.collator) >= 0) fail(40194, `$bucket's 'boundaries' must ascend: ${pair}`);
  }
  return boundaries;
}

export function parseBucket(operand: Value, context: StageContext): StageBody {
  const spec = requireDoc(operand, "The $bucket specification", 40201);
  const options = new Options("$bucket", spec, ["groupBy", "boundaries", "default", "output"], 40197);
  const groupBy = readGroupBy(options, 40202);
  const boundaries = readBoundaries(options, context);
  const branches = boundaries.slice(1).map((upper, i) => {
    const lower = doc({ $literal: boundaries[i] });
    const isInside = doc({ $and: [{ $gte: [groupBy, lower] }, { $lt: [groupBy, { $literal: upper }] }] });
    return doc({ case: isInside }).set("then", lower);
  });
  const choice = doc({ branches });
  if (spec.has("default")) {
    const fallback = constantOf(options.required("default"), context, 40195);
    const reaches = (at: number): boolean => compareValues(fallback, boundaries.at(at), context.collator) >= 0;
    if (reaches(0) && !reaches(-1)) fail(40199, "$bucket's 'default' must lie outside its 'boundaries'");
    choice.set("default", doc({ $literal: fallback }));
  }
  const output = readOutput(options);
  if (output.has("_id")) fail(15948, "$bucket's 'output' cannot have an _id");
  const group = new Map([["_id", doc({ $switch: choice })], ...output]);
  return composite([stageSpec("$group", group), doc({ $sort: { _id: 1 } })], context);
}

interface AutoBuckets {
  readonly count: number;
  readonly fields: AccumulatedField[];
  readonly round: Rounder | undefined;
  readonly context: StageContext;
}

/** What is sorted in place of a document: its key and the accumulators' inputs by number, and later its place. */
function entryOf(document: Doc, key: Value, fields: AccumulatedField[]): Doc {
  const entry: Doc = new Map().set("key", key);
  for (const [i, field] of fields.entries()) {
    const input = field.input(document);
    if (input !== undefined) entry.set(String(i), input);
  }
  return entry;
}

function sorterBy(field: string, context: StageContext, environment: PipelineEnvironment): DocumentSorter {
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

function* fillBuckets(sorter: DocumentSorter, buckets: AutoBuckets, environment: PipelineEnvironment): Documents {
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
      yield* addEach(
        members,
        takeWhile((taken) => made === count || taken < size),
      );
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

export function parseBucketAuto(operand: Value, context: StageContext): StageBody {
  const spec = requireDoc(operand, "The $bucketAuto specification", 40240);
  const options = new Options("$bucketAuto", spec, ["groupBy", "buckets", "output", "granularity"], 40245);
  const groupBy = compileExpression(readGroupBy(options, 40239), context);
  const count = wholeNumber(options.required("buckets", 40246)) ?? 0;
  if (count < 1 || count >= 2 ** 31) fail(40243, "$bucketAuto's 'buckets' must be a positive 32-bit integer");
  const granularity = options.string("granularity", 40261);
  const round = granularity === undefined ? undefined : rounderOf(granularity);
  const output = readOutput(options).size > 0 ? readOutput(options) : doc({ count: { $sum: 1 } });
  const fields = Array.from(output, ([name, field]) =>
    compileAccumulatedField(parseAccumulatedField(name, field), context),
  );
  const keyOf = (document: Doc): Value => {
    const key = groupBy.evaluate(document) ?? null;
    if (!round || (isNumeric(key) && toNumber(key) >= 0)) return key;
    return fail(
      40258,
      `$bucketAuto's 'granularity' needs numbers that are not negative, but found ${formatValue(key)}`,
    );
  };
  return {
    run(input, environment) {
      let place = 0;
      const entries = mapDocuments(input, (item) => entryOf(item, keyOf(item), fields).set("place", place++));
      const fill = (sorter: DocumentSorter): Documents =>
        fillBuckets(sorter, { count, fields, round, context }, environment);
      return generate(
        withSorted(new PacedSource(entries, environment), sorterBy("key", context, environment), fill),
        input,
      );
    },
    needs: () => unionOf(groupBy.fields, ...fields.map((field) => field.fields)),
  };
}
