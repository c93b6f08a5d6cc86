// The groups that are in memory: a hash table of their keys, and their accumulators.
import type { Collator } from "../../base/compare.ts";
import { encodeName } from "../../base/raw.ts";
import type { Value } from "../../base/values.ts";
import type { Accumulator, MemoryMeter } from "../accumulator/accumulator.ts";
import type { AccumulatedField } from "../accumulator/operators.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import type { QueryContext } from "../context.ts";
import type { Result } from "../expression/operands.ts";
import { inputOf, type RowInput, RowInputs } from "../expression/row-inputs.ts";
import { constantOf, type Expression, pathOf } from "../expression/tree.ts";
import { EncodedRows, type Rows, RowsBuilder, SLICE_BYTES } from "../rows/rows.ts";
import { forEachSliced, mapSliced, type Sliced, shouldPause } from "../slicing.ts";
import { heapSize } from "../spill/budget.ts";
import { BATCH_DOCUMENTS } from "./source.ts";

export interface GroupKey {
  /** The value that tells groups apart, where missing counts as null. An array may be used again for the next row. */
  readonly input: RowInput;
  /** Returns a new group's `_id`. */
  idOf(key: Value): Value;
}

const GROUP_BYTES = 48;
const ACCUMULATOR_BYTES = 64;
/** Batches are kept alive by lazy values until they take this much more than the groups do. */
const MAX_WASTED_BYTES = 4 * 1024 * 1024;
const ID_NAME = encodeName("_id");

/** A `$group` that is ready to run. */
export class Grouping {
  /** Reads a row's key, and then the input of each accumulator. */
  readonly inputs: RowInputs;
  readonly names: Buffer[];
  readonly keepsLazy: boolean;
  readonly collator: Collator | undefined;

  constructor(
    readonly key: GroupKey,
    readonly fields: readonly AccumulatedField[],
    private readonly context: QueryContext,
    /** The input is partial groups, whose fields hold accumulators' states. */
    readonly merges = false,
  ) {
    this.inputs = new RowInputs([key.input, ...fields.map(({ input }) => input)], context);
    this.names = fields.map(({ name }) => encodeName(name));
    this.keepsLazy = fields.some(({ keepsLazy }) => keepsLazy);
    this.collator = context.collator;
  }

  /** Returns the grouping that finishes the partial groups of these fields. */
  static merging(fields: readonly AccumulatedField[], context: QueryContext): Grouping {
    const ofStates = fields.map((field) => ({ ...field, input: inputOf(fieldNamed(field.name), field.keepsLazy) }));
    return new Grouping({ input: inputOf(pathOf("_id")), idOf: (key) => key }, ofStates, context, true);
  }

  merging(): Grouping {
    return this.merges ? this : Grouping.merging(this.fields, this.context);
  }
}

/** A path cannot name the field whose name is empty. */
function fieldNamed(name: string): Expression {
  if (name !== "") return pathOf(name);
  return { kind: "call", operator: "$getField", names: ["field", "input"], args: [constantOf(""), pathOf("")] };
}

export class GroupTable {
  readonly ids: Value[] = [];
  rowCount = 0;
  /** The size of the batches that the accumulators' lazy values may point into. */
  pinnedBytes = 0;
  private readonly meter: MemoryMeter = { bytes: 0 };
  private readonly index: ValueIndex;
  /** For each field, the accumulator of each group. */
  private readonly columns: Accumulator[][];

  constructor(private readonly grouping: Grouping) {
    this.index = new ValueIndex(grouping.collator);
    this.columns = grouping.fields.map(() => []);
  }

  get bytes(): number {
    return this.meter.bytes;
  }

  /** Reads all of the rows first, and then feeds one field at a time, since an accumulator may suspend its evaluation. */
  *add(rows: Rows): Sliced<void> {
    const { columns, ids } = this;
    const { fields, merges, keepsLazy } = this.grouping;
    const known = ids.length;
    const groups = new Array<number>(rows.count);
    const inputs = fields.map(() => new Array<Result>(rows.count));
    yield* this.grouping.inputs.forEach(rows, (values, row) => {
      groups[row] = this.groupOf(values[0] ?? null);
      for (let i = 0; i < inputs.length; i++) inputs[i][row] = values[i + 1];
    });
    const newIds = ids.slice(known);
    for (const [i, { create }] of fields.entries()) {
      const [column, values] = [columns[i], inputs[i]];
      yield* forEachSliced(newIds, (id) => column.push(create(this.meter, id)));
      if (merges) yield* forEachSliced(groups, (group, row) => column[group].merge(values[row] ?? null));
      else yield* forEachSliced(groups, (group, row) => column[group].add(values[row]));
    }
    this.rowCount += rows.count;
    if (keepsLazy && rows instanceof EncodedRows) this.pinnedBytes += rows.bytes.length;
    if (this.pinnedBytes > this.bytes + MAX_WASTED_BYTES) yield* this.unpin();
  }

  /** Copies the lazy values out of their batches. */
  *unpin(): Sliced<void> {
    if (this.pinnedBytes === 0) return;
    for (const column of this.columns) {
      for (const accumulator of column) {
        accumulator.retain?.();
        if (shouldPause()) yield;
      }
    }
    this.pinnedBytes = 0;
  }

  /** Yields the groups in the order of `ids`, and undefined wherever it can pause. */
  *rows(as: "state" | "result"): Generator<EncodedRows | undefined, void> {
    const read = (accumulator: Accumulator): Value => (as === "state" ? accumulator.state() : accumulator.result());
    for (let first = 0; first < this.ids.length; first += BATCH_DOCUMENTS) {
      const values: Value[][] = [];
      for (const column of this.columns)
        values.push(yield* mapSliced(column.slice(first, first + BATCH_DOCUMENTS), read));
      yield* this.encode(this.ids.slice(first, first + BATCH_DOCUMENTS), values);
    }
  }

  private *encode(ids: Value[], columns: Value[][]): Generator<EncodedRows, void> {
    const { names } = this.grouping;
    for (let group = 0; group < ids.length; ) {
      const builder = new RowsBuilder();
      const { writer } = builder;
      for (; group < ids.length && writer.length < SLICE_BYTES; group++) {
        const start = writer.open();
        writer.entry(ID_NAME, ids[group]);
        for (let i = 0; i < names.length; i++) writer.entry(names[i], columns[i][group]);
        writer.close(start);
        builder.endRow(undefined, undefined);
      }
      yield builder.finish();
    }
  }

  private groupOf(key: Value): number {
    const group = this.index.add(key);
    if (group < this.ids.length) return group;
    const id = this.grouping.key.idOf(key);
    this.ids.push(id);
    const keyBytes = heapSize(id) + (id === key ? 0 : heapSize(key));
    this.meter.bytes += GROUP_BYTES + keyBytes + this.columns.length * ACCUMULATOR_BYTES;
    return group;
  }
}
