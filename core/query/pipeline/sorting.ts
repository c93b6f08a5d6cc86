// How a stage sorts its input.
import { BatchMemory, reusing } from "../rows/batch-memory.ts";
import { type RowSource, type Rows, SLICE_BYTES } from "../rows/rows.ts";
import type { SortKeys } from "../rows/sort-keys.ts";
import type { Sliced } from "../slicing.ts";
import { Sorter, type SorterOptions } from "../spill/sorter.ts";
import { BATCH_DOCUMENTS } from "./source.ts";
import { forEachBatch, type StageSteps, StepSource } from "./steps.ts";

export function* addByKeys(sorter: Sorter, keys: SortKeys, rows: Rows): Sliced<void> {
  yield* sorter.add(rows, yield* keys.of(rows));
}

/** Yields the rows of a finished sorter. */
export function* sortedRows(sorter: Sorter, memory?: BatchMemory): Generator<Rows, void> {
  while (!sorter.isDone) yield sorter.next(BATCH_DOCUMENTS, SLICE_BYTES, memory);
}

/** Sorts the whole input, and emits what `read` makes of that, in `memory` if it can. */
export function withSorted(
  input: RowSource,
  keys: SortKeys,
  options: SorterOptions,
  read: (sorter: Sorter, memory: BatchMemory) => StageSteps = sortedRows,
): RowSource {
  const memory = new BatchMemory();
  function* run(): StageSteps {
    const sorter = new Sorter(options);
    if (options.limit !== undefined && options.limit < Infinity) input.allowReuse?.();
    try {
      yield* forEachBatch(input, (rows) => addByKeys(sorter, keys, rows));
      yield* sorter.finish();
      yield* read(sorter, memory);
    } finally {
      sorter.close();
    }
  }
  return reusing(memory, new StepSource(run(), input));
}
