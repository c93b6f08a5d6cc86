// Stages that order documents or take a page of them: `$sort`, `$skip`, `$limit`, and `$sample`, a sort at random.
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, doc, double, integer, isNumeric, toNumber, typeName, type Value } from "../../../base/values.ts";
import { nextRank } from "../../random-rank.ts";
import { PageSource } from "../../rows/operators.ts";
import { EncodedRows } from "../../rows/rows.ts";
import { ascendingBy, SortKeys } from "../../rows/sort-keys.ts";
import { compileSort, parseSort, sortDependencies } from "../../sort.ts";
import type { Sorter } from "../../spill/sorter.ts";
import { makeStage, type StageDefinition } from "../definition.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import { sortedRows, withSorted } from "../sorting.ts";
import { demandOf, type Pipeline, type Stage, type StageNode, type StageOf } from "../stage.ts";
import type { StageSteps } from "../steps.ts";

export function sortStage(spec: Doc): StageOf<"sort"> {
  return makeStage({ kind: "sort", order: parseSort(spec) }, "$sort", spec);
}

/** Returns a `$limit`, or no stage if there is no limit. */
export function limitStages(amount: number | undefined): Pipeline {
  return amount === undefined ? [] : [makeStage({ kind: "limit", amount }, "$limit", integer(amount))];
}

export function skipStage(amount: number): Stage {
  return makeStage({ kind: "skip", amount }, "$skip", integer(amount));
}

export const SORT: StageDefinition<StageOf<"sort">> = {
  parsers: {
    $sort(operand) {
      const spec = requireDoc(operand, "The $sort specification", 15973);
      if (spec.size === 0) fail(15976, "$sort must have at least one sort key");
      if (spec.has("$natural")) fail(16410, "$sort cannot sort by $natural: pass it as a hint");
      return { kind: "sort", order: parseSort(spec) };
    },
  },
  reads: ({ order }, into) => sortDependencies(order, into),
  split: (stage) => ({ shardPart: [stage, ...limitStages(stage.limit)], mergeSort: stage, mergePart: [] }),
  compile({ order, limit }, context) {
    const keys = new SortKeys([compileSort(order, context)], context);
    return (input, { disk, allowDiskUse, budgetBytes }) =>
      withSorted(input, keys, { disk, allowDiskUse, budgetBytes, limit });
  },
};

function parseAmount(operand: Value, name: string, code: number): number {
  const amount = wholeNumber(operand);
  if (amount !== undefined && amount >= 0) return amount;
  return fail(code, `${name} takes a whole number that is not negative, but found ${formatValue(operand)}`);
}

export const LIMIT: StageDefinition<StageOf<"limit">> = {
  parsers: {
    $limit: (operand) => ({
      kind: "limit",
      amount: parseAmount(operand, "$limit", 5107201) || fail(15958, "The $limit must be positive"),
    }),
  },
  split: (stage) => ({ shardPart: [stage], mergePart: [stage] }),
  compile: (stage) => (input) => new PageSource(input, 0, stage.amount),
};

export const SKIP: StageDefinition<StageOf<"skip">> = {
  parsers: { $skip: (operand) => ({ kind: "skip", amount: parseAmount(operand, "$skip", 5107200) }) },
  split: (stage, following) => ({ shardPart: limitStages(demandOf([stage, ...following])), mergePart: [stage] }),
  compile: (stage) => (input) => new PageSource(input, stage.amount, Infinity),
};

const RANDOM_ORDER = ascendingBy({ operands: [], isLazy: [], combine: () => Math.random() });

/** Marks the sample with the highest of one random number per input document, so that samples merge fairly. */
function* withRandomValues(sorter: Sorter): StageSteps {
  let left = sorter.count;
  let value = 1;
  for (const sorted of sortedRows(sorter)) {
    const { bytes, count, metadata, fields } = sorted.encoded();
    const marks = Array.from({ length: count }, (_, i) => {
      value = nextRank(value, left--);
      return { ...metadata[i], randVal: double(value) };
    });
    yield new EncodedRows(bytes, count, undefined, undefined, marks, fields);
  }
}

function parseSample(operand: Value): StageNode {
  const options = new Options("$sample", requireDoc(operand, "The $sample specification", 28745), ["size"], 28748);
  const given = options.required("size", 28749);
  if (!isNumeric(given)) fail(28746, `The size of $sample must be a number, but found ${typeName(given)}`);
  const size = Math.trunc(toNumber(given));
  return size > 0 ? { kind: "sample", size } : fail(28747, "The size of $sample must be a positive integer");
}

export const SAMPLE: StageDefinition<StageOf<"sample">> = {
  parsers: { $sample: parseSample },
  reads(_stage, into) {
    into.isVolatile = true;
  },
  split: (stage) => ({
    shardPart: [stage],
    mergeSort: sortStage(doc({ random: { $meta: "randVal" } })),
    mergePart: limitStages(Math.min(stage.size, Number.MAX_SAFE_INTEGER)),
  }),
  compile({ size }) {
    const keys = new SortKeys([RANDOM_ORDER], {});
    return (input, { disk, allowDiskUse, budgetBytes }) =>
      withSorted(input, keys, { disk, allowDiskUse, budgetBytes, limit: size }, withRandomValues);
  },
};
