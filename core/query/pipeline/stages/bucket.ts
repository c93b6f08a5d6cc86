// `$bucket` and `$bucketAuto`.

import { compareValues, valuesEqual } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, isNumeric, type Numeric, toNumber, type Value } from "../../../base/values.ts";
import { type AccumulatedField, compileAccumulatedField, parseAccumulatedField } from "../../accumulator/operators.ts";
import type { QueryContext } from "../../context.ts";
import { compileExpression } from "../../expression/compile.ts";
import { formatExpression, parseExpression } from "../../expression/parse.ts";
import type { Expression } from "../../expression/tree.ts";
import { forEachSliced, mapSliced, type Sliced } from "../../slicing.ts";
import { DocumentSorter } from "../../spill/document-sorter.ts";
import { type PipelineParser, type Runner, type StageDefinition, stageSpec } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { type Rounder, rounderOf } from "../granularity.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import { type Documents, generate, inBatches, mapDocuments, PacedSource } from "../source.ts";
import type { Stage, StageNode, StageOf } from "../stage.ts";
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

interface AutoBuckets {
  readonly count: number;
  readonly fields: AccumulatedField[];
  readonly round: Rounder | undefined;
  readonly context: QueryContext;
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
    const fill = (sorter: DocumentSorter): Documents =>
      fillBuckets(sorter, { count, fields, round, context }, environment);
    const sorter = sorterBy("key", context, environment);
    return generate(withSorted(new PacedSource(entries, environment), sorter, fill), input);
  };
}

export const BUCKET_AUTO: StageDefinition<StageOf<"bucketAuto">> = {
  parsers: { $bucketAuto: parseBucketAuto },
  reads: groupDependencies,
  replaces: () => "all",
  compile: compileBucketAuto,
};
