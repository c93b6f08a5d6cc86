// The groups that are in memory: a hash table of their keys, and their accumulators.
import type { Collator } from "../../base/compare.ts";
import { BsonWriter } from "../../base/encode.ts";
import { afterKey, KeyWriter, type PackedKeys } from "../../base/keys.ts";
import { encodeName, lazyValue } from "../../base/raw.ts";
import { BsonType, UNDEFINED, type Value } from "../../base/values.ts";
import type { Accumulator, MemoryMeter } from "../accumulator/accumulator.ts";
import type { AccumulatedField } from "../accumulator/operators.ts";
import type { QueryContext } from "../context.ts";
import { bytesBuiltSoFar } from "../expression/generated/objects.ts";
import type { Result } from "../expression/operands.ts";
import { inputOf, RowInputs } from "../expression/row-inputs.ts";
import { constantOf, type Expression, pathOf } from "../expression/tree.ts";
import { EncodedRows, type Rows, RowsBuilder, SLICE_BYTES } from "../rows/rows.ts";
import { forEachSliced, mapSliced, type Sliced, shouldPause } from "../slicing.ts";
import { KeyIndex } from "./key-index.ts";
import { BATCH_DOCUMENTS } from "./source.ts";

const ACCUMULATOR_BYTES = 64;
/** Batches are kept alive by lazy values until they take this much more than the groups do. */
const MAX_WASTED_BYTES = 4 * 1024 * 1024;
const ID_NAME = encodeName("_id");

/** A `$group` that is ready to run. */
export class Grouping {
  /** Reads the parts of a row's key, and then the input of each accumulator. */
  readonly inputs: RowInputs;
  readonly partCount: number;
  /** An `_id` object is grouped by the values of its fields, and is built only once for each group. */
  readonly partNames: Buffer[] | undefined;
  readonly isConstant: boolean;
  readonly names: Buffer[];
  readonly keepsLazy: boolean;
  readonly collator: Collator | undefined;

  constructor(
    key: Expression,
    readonly fields: readonly AccumulatedField[],
    private readonly context: QueryContext,
    /** The input is partial groups, whose fields hold accumulators' states. */
    readonly merges = false,
  ) {
    const isObject = key.kind === "object" && key.args.length > 0;
    const parts = (isObject ? key.args : [key]).map((part) => inputOf(part, true));
    this.inputs = new RowInputs([...parts, ...fields.map(({ input }) => input)], context);
    this.partCount = parts.length;
    this.partNames = isObject ? key.names.map(encodeName) : undefined;
    this.isConstant = key.kind === "constant";
    this.names = fields.map(({ name }) => encodeName(name));
    this.keepsLazy = fields.some(({ keepsLazy }) => keepsLazy);
    this.collator = context.collator;
  }

  /** Returns the grouping that finishes the partial groups of these fields. */
  static merging(fields: readonly AccumulatedField[], context: QueryContext): Grouping {
    const ofStates = fields.map((field) => ({ ...field, input: inputOf(fieldNamed(field.name), field.keepsLazy) }));
    return new Grouping(pathOf("_id"), ofStates, context, true);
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
  rowCount = 0;
  /** The size of the batches, and of the objects built from them, that the accumulators' lazy values may keep alive. */
  pinnedBytes = 0;
  readonly index = new KeyIndex();
  private readonly meter: MemoryMeter = { bytes: 0 };
  /** Each group's `_id` field as BSON, with where each starts and where the last one ends. */
  private readonly ids = new BsonWriter(256);
  private readonly idStarts = [0];
  /** For each field, the accumulator of each group. */
  private readonly columns: Accumulator[][];

  constructor(private readonly grouping: Grouping) {
    this.columns = grouping.fields.map(() => []);
  }

  get bytes(): number {
    const { meter, index, ids, columns } = this;
    return meter.bytes + index.bytes + ids.length + index.size * (8 + columns.length * ACCUMULATOR_BYTES);
  }

  /** Reads all of the rows first, and then feeds one field at a time, since an accumulator may suspend its evaluation. */
  *add(rows: Rows): Sliced<void> {
    if (rows.count === 0) return;
    const { fields, merges, keepsLazy, partCount } = this.grouping;
    const inputs = new Array<null>(partCount + fields.length).fill(null).map(() => new Array<Result>(rows.count));
    const builtBefore = bytesBuiltSoFar();
    const keys = yield* this.read(rows, inputs);
    const builtBytes = bytesBuiltSoFar() - builtBefore;
    const newIds: Value[] = [];
    const groups = this.findGroups(keys, inputs, newIds);
    for (const [i, { create }] of fields.entries()) {
      const [column, values] = [this.columns[i], inputs[partCount + i]];
      yield* forEachSliced(newIds, (id) => column.push(create(this.meter, id)));
      if (merges) yield* forEachSliced(groups, (group, row) => column[group].merge(values[row] ?? null));
      else yield* forEachSliced(groups, (group, row) => column[group].add(values[row]));
    }
    this.rowCount += rows.count;
    if (keepsLazy && rows instanceof EncodedRows) this.pinnedBytes += rows.bytes.length + builtBytes;
    if (this.pinnedBytes > this.bytes + MAX_WASTED_BYTES) yield* this.unpin();
  }

  /** Yields the groups in the order of `index`, and undefined wherever it can pause. `id` takes the place of each one's. */
  *rows(as: "state" | "result", id?: Value): Generator<EncodedRows | undefined, void> {
    const read = (accumulator: Accumulator): Value => (as === "state" ? accumulator.state() : accumulator.result());
    for (let first = 0; first < this.index.size; first += BATCH_DOCUMENTS) {
      const end = Math.min(first + BATCH_DOCUMENTS, this.index.size);
      const values: Value[][] = [];
      for (const column of this.columns) values.push(yield* mapSliced(column.slice(first, end), read));
      for (let group = first; group < end; ) {
        const rows = this.encode(values, first, group, end, id);
        group += rows.count;
        yield rows;
      }
    }
  }

  /** Fills in each input's values, and returns the rows' keys. Of a constant, it returns only the first. */
  private *read(rows: Rows, inputs: Result[][]): Sliced<PackedKeys> {
    const { partCount, collator, isConstant } = this.grouping;
    const keys = new KeyWriter(partCount, collator);
    // A lone part that is missing counts as null. Among several it does not.
    const missing = partCount === 1 ? null : UNDEFINED;
    yield* this.grouping.inputs.forEach(rows, (values, row) => {
      for (let i = 0; i < inputs.length; i++) inputs[i][row] = values[i];
      if (isConstant && row > 0) return;
      for (let i = 0; i < partCount; i++) keys.add(values[i] === undefined ? missing : (values[i] as Value), false);
    });
    return keys.take();
  }

  /** Returns each row's group, and adds the lazy `_id` of each new group to `newIds`. */
  private findGroups(keys: PackedKeys, inputs: Result[][], newIds: Value[]): number[] {
    const groups = new Array<number>(inputs[0].length).fill(0);
    for (let row = 0, at = 0; at < keys.length; row++, at = afterKey(keys, at)) {
      groups[row] = this.index.add(keys, at);
      if (groups[row] === this.idStarts.length - 1) newIds.push(this.addId(inputs, row));
    }
    return groups;
  }

  private addId(parts: Result[][], row: number): Value {
    const { ids } = this;
    const { partNames } = this.grouping;
    const start = ids.length;
    if (partNames) {
      ids.header(BsonType.object, ID_NAME);
      const object = ids.open();
      for (let i = 0; i < partNames.length; i++) {
        if (parts[i][row] !== undefined || partNames.length === 1) ids.entry(partNames[i], parts[i][row] ?? null);
      }
      ids.close(object);
    } else {
      ids.entry(ID_NAME, parts[0][row] ?? null);
    }
    this.idStarts.push(ids.length);
    return lazyValue(ids.bytes, ids.bytes[start], start + 1 + ID_NAME.length);
  }

  /** Copies the lazy values out of their batches. */
  private *unpin(): Sliced<void> {
    for (const column of this.columns) {
      for (const accumulator of column) {
        accumulator.retain?.();
        if (shouldPause()) yield;
      }
    }
    this.pinnedBytes = 0;
  }

  /** Returns a batch of the groups from `from` on. The values start at group `first`. */
  private encode(values: Value[][], first: number, from: number, end: number, id: Value | undefined): EncodedRows {
    const { ids, idStarts } = this;
    const { names } = this.grouping;
    const builder = new RowsBuilder();
    const { writer } = builder;
    for (let group = from; group < end && writer.length < SLICE_BYTES; group++) {
      const start = writer.open();
      if (id === undefined) writer.copy(ids.bytes, idStarts[group], idStarts[group + 1]);
      else writer.entry(ID_NAME, id);
      for (let i = 0; i < names.length; i++) writer.entry(names[i], values[i][group - first]);
      writer.close(start);
      builder.endRow(undefined, undefined);
    }
    return builder.finish();
  }
}
