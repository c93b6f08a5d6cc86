// A sort that no index gives. It takes all of its input before it gives anything.

import { packKeys } from "../../base/keys.ts";
import type { MaybePromise } from "../../base/pace.ts";
import { readNow } from "../../query/rows/operators.ts";
import { NO_ROWS, type RowSource, type Rows } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import { Sorter, type SorterOptions } from "../../query/spill/sorter.ts";

const SLICE_DOCUMENTS = 4096;

export class SortSource implements RowSource {
  isDone = false;
  private readonly sorter: Sorter;
  private readonly sorting = this.sortInput();

  constructor(
    private readonly input: RowSource,
    private readonly options: SorterOptions,
  ) {
    this.sorter = new Sorter({ givesKeys: true, ...options });
  }

  next(wanted: number, roomBytes: number): Rows {
    if (!this.sorting.next().done) return NO_ROWS;
    const rows = this.sorter.next(wanted, roomBytes);
    this.isDone = this.sorter.isDone;
    return rows;
  }

  close(): MaybePromise<void> {
    this.sorter.close();
    return this.input.close();
  }

  private *sortInput(): Sliced<void> {
    for (; !this.input.isDone; yield) {
      const rows = readNow(this.input, this.options.limit === undefined ? SLICE_DOCUMENTS : Infinity);
      yield* this.sorter.add(rows, packKeys(rows.sortKeys));
    }
    yield* this.sorter.finish();
  }
}
