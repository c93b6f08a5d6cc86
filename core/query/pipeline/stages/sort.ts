// `$sort`, and `$sample`, which is a sort in random order.

import { fail } from "../../../base/errors.ts";
import { type Doc, doc, double, integer, isNumeric, toNumber, typeName, type Value } from "../../../base/values.ts";
import { setMetadata } from "../../annotations.ts";
import type { RowSource } from "../../rows/rows.ts";
import { compileSort } from "../../sort.ts";
import { type DocumentOrder, DocumentSorter } from "../../spill/document-sorter.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { Options, requireDoc } from "../options.ts";
import { type Batches, batchesOf, type Documents, generate, inBatches, pausing } from "../source.ts";
import { parseWriteConcern, type StageBody, type StageContext, stageSpec, unionOf } from "../stage.ts";
import { shardLimitOf } from "./filtering.ts";

/** Gives a sorter that holds the whole input to `read`, and closes it afterwards. */
export async function* withSorted(
  input: RowSource,
  sorter: DocumentSorter,
  read: (sorter: DocumentSorter) => Documents,
): Batches {
  try {
    for await (const batch of batchesOf(input)) yield* pausing(sorter.addAll(batch));
    yield* pausing(sorter.finish());
    yield* inBatches(read(sorter));
  } finally {
    sorter.close();
  }
}

function sortSource(
  input: RowSource,
  order: DocumentOrder,
  environment: PipelineEnvironment,
  limit?: number,
): RowSource {
  const { allowDiskUse, budgetBytes } = environment;
  const sorter = new DocumentSorter(order, { allowDiskUse, budgetBytes, limit });
  return generate(
    withSorted(input, sorter, () => sorter.sorted()),
    input,
  );
}

export function parseSort(operand: Value, context: StageContext): StageBody {
  const spec = requireDoc(operand, "The $sort specification", 15973);
  if (spec.size === 0) fail(15976, "$sort must have at least one sort key");
  if (spec.has("$natural")) fail(16410, "$sort cannot sort by $natural: pass it as a hint");
  const sort = compileSort(spec, context);
  const order: DocumentOrder = {
    fields: sort.fields,
    values: (document) => sort.values(document),
    collator: context.collator,
  };
  return {
    run: (input, environment, following) => sortSource(input, order, environment, parseWriteConcern(following)),
    needs: (after) => unionOf(after, sort.topLevelFields),
    keeps: () => true,
    split: (following) => ({
      shardPart: [stageSpec("$sort", spec), ...shardLimitOf(following)],
      mergeSort: spec,
      mergePart: [],
    }),
  };
}

const RANDOM_ORDER: DocumentOrder = {
  fields: [{ descending: false }],
  values: () => [Math.random()],
  collator: undefined,
};

/** Marks the sample with the highest of one random number per input document, so that samples merge fairly. */
function* withRandomValues(sorter: DocumentSorter): Generator<Doc> {
  let left = sorter.count;
  let value = 1;
  for (const document of sorter.sorted()) {
    value *= Math.random() ** (1 / left--);
    setMetadata(document, "randVal", double(value));
    yield document;
  }
}

export function parseSample(operand: Value): StageBody {
  const options = new Options("$sample", requireDoc(operand, "The $sample specification", 28745), ["size"], 28748);
  const given = options.required("size", 28749);
  if (!isNumeric(given)) fail(28746, `The size of $sample must be a number, but found ${typeName(given)}`);
  const size = Math.trunc(toNumber(given));
  if (!(size > 0)) fail(28747, "The size of $sample must be a positive integer");
  return {
    run(input, { allowDiskUse, budgetBytes }) {
      const sorter = new DocumentSorter(RANDOM_ORDER, { allowDiskUse, budgetBytes, limit: size });
      return generate(withSorted(input, sorter, withRandomValues), input);
    },
    needs: (after) => after,
    split: () => ({
      shardPart: [stageSpec("$sample", operand)],
      mergeSort: doc({ random: { $meta: "randVal" } }),
      mergePart: [stageSpec("$limit", integer(Math.min(size, Number.MAX_SAFE_INTEGER)))],
    }),
  };
}
