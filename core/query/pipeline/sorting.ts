// How a stage sorts its input.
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
export function* sortedRows(sorter: Sorter, roomBytes = SLICE_BYTES): Generator<Rows, void> {
  while (!sorter.isDone) yield sorter.next(BATCH_DOCUMENTS, roomBytes);
}

/** Sorts the whole input, and emits what `read` makes of that. It closes the sorter afterwards. */
export function withSorted(
  input: RowSource,
  keys: SortKeys,
  options: SorterOptions,
  read: (sorter: Sorter) => StageSteps = sortedRows,
): RowSource {
  function* run(): StageSteps {
    const sorter = new Sorter(options);
    try {
      yield* forEachBatch(input, (rows) => addByKeys(sorter, keys, rows));
      yield* sorter.finish();
      yield* read(sorter);
    } finally {
      sorter.close();
    }
  }
  return new StepSource(run(), input);
}
