// A sort that no index gives. It takes all of its input before it gives anything.

import { packKeys } from "../../base/keys.ts";
import type { MaybePromise } from "../../base/pace.ts";
import { BatchMemory } from "../../query/rows/batch-memory.ts";
import { readNow } from "../../query/rows/operators.ts";
import { NO_ROWS, type RowSource, type Rows } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import { Sorter, type SorterOptions } from "../../query/spill/sorter.ts";

const SLICE_DOCUMENTS = 4096;

export class SortSource implements RowSource {
  isDone = false;
  private readonly sorter: Sorter;
  private readonly memory = new BatchMemory();
  private readonly sorting = this.sortInput();

  /** It leaves out the first `skip` rows. */
  constructor(
    private readonly input: RowSource,
    private readonly options: SorterOptions,
    private skip: number,
  ) {
    this.sorter = new Sorter(options);
  }

  next(wanted: number, roomBytes: number): Rows {
    const { sorter } = this;
    if (!this.sorting.next().done) return NO_ROWS;
    this.skip -= sorter.skip(this.skip);
    const isSkipping = this.skip > 0;
    const rows = isSkipping ? sorter.next(this.skip, Infinity) : sorter.next(wanted, roomBytes, this.memory);
    if (isSkipping) this.skip -= rows.count;
    this.isDone = sorter.isDone;
    return isSkipping ? NO_ROWS : rows;
  }

  allowReuse(): void {
    this.memory.mayReuse = true;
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
