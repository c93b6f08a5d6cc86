// One run of `$setWindowFields` over its sorted input. A batch is emitted once the last of its partitions is whole.

import { type Collator, valuesEqual } from "../../../base/compare.ts";
import { readInt32 } from "../../../base/decode.ts";
import { Queue } from "../../../base/queue.ts";
import type { Doc } from "../../../base/values.ts";
import type { Result } from "../../expression/operands.ts";
import type { RowInputs } from "../../expression/row-inputs.ts";
import type { DocumentEditor } from "../../projection/editor.ts";
import { amend, FieldTree } from "../../projection/tree.ts";
import type { BatchMemory } from "../../rows/batch-memory.ts";
import { DecodedRows, EncodedRows, type RowSource, type Rows, RowsBuilder, SLICE_BYTES } from "../../rows/rows.ts";
import { mapSliced, once, type Sliced } from "../../slicing.ts";
import { budgetOf, type MemorySettings } from "../../spill/budget.ts";
import { RowQueue } from "../../spill/row-queue.ts";
import type { Path } from "../stage.ts";
import { forEachBatch, type StageSteps } from "../steps.ts";
import type { OverPartition } from "./function.ts";
import { Partition } from "./partition.ts";

export interface CompiledWindows {
  /** Reads the functions' inputs, and then the value to partition by. */
  readonly inputs: RowInputs;
  readonly outputs: readonly { readonly path: Path; readonly over: OverPartition }[];
  /** Sets the outputs as `$set` would, so a path enters each element of an array on its way. */
  readonly editor: DocumentEditor;
  /** How many rows' outputs are worked out ahead of their reader. */
  readonly rowsAtOnce: number;
  readonly collator: Collator | undefined;
}

/** A number's field has its type, a short name and eight bytes. */
const USUAL_OUTPUT_BYTES = 24;

export class WindowRun {
  private readonly queue: RowQueue;
  private readonly inputBudgetBytes: number;
  /** The partition that may still gain rows, and the value that it is for. */
  private open: Partition | undefined;
  private key: Result;
  /** For each batch that waits, the partition of each of its rows. */
  private readonly waiting = new Queue<Partition[]>();
  /** How many of those batches have only whole partitions. */
  private readyCount = 0;
  private emitted = 0;
  /** Each output's function of the partition that is being emitted. */
  private readonly functions: ((position: number) => Result)[] = [];

  constructor(
    private readonly windows: CompiledWindows,
    settings: MemorySettings,
    private readonly memory: BatchMemory,
  ) {
    this.queue = new RowQueue(settings);
    this.inputBudgetBytes = 2 * budgetOf({ ...settings, allowDiskUse: true });
  }

  *over(sorted: RowSource): StageSteps {
    try {
      yield* forEachBatch(sorted, (rows) => this.take(rows));
      while (this.waiting.size > 0) yield* this.emit();
    } finally {
      this.queue.close();
    }
  }

  private *take(rows: Rows): StageSteps {
    yield* this.add(rows);
    for (; this.readyCount > 0; this.readyCount--) yield* this.emit();
  }

  private *add(rows: Rows): Sliced<void> {
    const { inputs, collator } = this.windows;
    const partitions: Partition[] = [];
    yield* inputs.forEach(rows, (values, index) => {
      const key = values[values.length - 1] ?? null;
      if (!this.open || !valuesEqual(key, this.key, collator)) {
        this.open = new Partition(this.queue, this.queue.count + index, this.inputBudgetBytes);
        this.key = key;
        this.readyCount = this.waiting.size;
      }
      this.open.add(values, values.length - 1);
      partitions.push(this.open);
    });
    this.queue.add(rows);
    this.waiting.push(partitions);
  }

  private *emit(): StageSteps {
    const partitions = this.waiting.shift() as Partition[];
    this.queue.dropBefore(partitions[0].first);
    const rows = this.queue.batchAt(this.emitted);
    yield* rows instanceof EncodedRows ? this.editBytes(rows, partitions) : this.editDocuments(rows, partitions);
    this.emitted += rows.count;
  }

  /** Returns each output's values for some rows of the batch that is being emitted, from this one on. */
  private *compute(partitions: Partition[], from: number): Sliced<Result[][]> {
    const { functions } = this;
    const some = partitions.slice(from, from + this.windows.rowsAtOnce);
    const first = this.emitted + from;
    const columns: Result[][] = [];
    for (const [output, { over }] of this.windows.outputs.entries()) {
      const column = yield* mapSliced(some, (partition, i) => {
        const position = first + i - partition.first;
        if (position === 0) functions[output] = once(() => over(partition));
        return functions[output](position);
      });
      columns.push(column);
    }
    return columns;
  }

  private *editBytes(rows: EncodedRows, partitions: Partition[]): StageSteps {
    const { outputs, rowsAtOnce } = this.windows;
    const usualBytes = rows.bytes.length + rows.count * outputs.length * USUAL_OUTPUT_BYTES;
    let builder = new RowsBuilder(this.memory.writer(usualBytes));
    for (let from = 0, at = 0; from < rows.count; from += rowsAtOnce) {
      const columns = yield* this.compute(partitions, from);
      const values: Result[] = [];
      for (let i = 0; i < rowsAtOnce && from + i < rows.count; i++, at += readInt32(rows.bytes, at)) {
        for (let output = 0; output < columns.length; output++) values[output] = columns[output][i];
        this.windows.editor.write(builder.writer, rows.bytes, at, values);
        builder.endRow(undefined, undefined, rows.metadata[from + i]);
        if (builder.writer.length < 2 * SLICE_BYTES) continue;
        yield builder.finish();
        builder = new RowsBuilder(this.memory.writer(usualBytes));
      }
    }
    yield builder.finish();
  }

  private *editDocuments(rows: Rows, partitions: Partition[]): StageSteps {
    const { outputs, rowsAtOnce } = this.windows;
    const tree = new FieldTree();
    let columns: Result[][] = [];
    let row = 0;
    for (const [output, { path }] of outputs.entries()) tree.add(path, () => columns[output][row]);
    for (let from = 0; from < rows.count; from += rowsAtOnce) {
      columns = yield* this.compute(partitions, from);
      const documents = rows.documents().slice(from, from + rowsAtOnce);
      const results: Doc[] = [];
      for (row = 0; row < documents.length; row++) results.push(amend(tree, documents[row], documents[row]));
      yield new DecodedRows(results);
    }
  }
}
