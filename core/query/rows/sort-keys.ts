// The keys by which rows are sorted and merged, made a batch at a time.
import type { Collator } from "../../base/compare.ts";
import { type Key, KeyWriter, type PackedKeys, unpackKeys } from "../../base/keys.ts";
import type { Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { type CombinedInput, mapInput, type RowInput, RowInputs } from "../expression/row-inputs.ts";
import type { Sliced } from "../slicing.ts";
import { DecodedRows, EncodedRows, type Rows } from "./rows.ts";

/** Some of the values that rows are sorted by: the input gives a list of one for each field. */
export interface KeyPart {
  readonly input: CombinedInput<Value[]>;
  readonly fields: readonly { readonly descending: boolean }[];
}

/** Returns the part that is one input, ascending. Missing is null, and an array is compared whole. */
export function ascendingBy(input: RowInput): KeyPart {
  return { input: mapInput(input, (value) => [value ?? null]), fields: [{ descending: false }] };
}

export class SortKeys {
  private readonly inputs: RowInputs;
  private readonly descending: boolean[];
  private readonly collator: Collator | undefined;

  constructor(parts: readonly KeyPart[], context: QueryContext) {
    this.inputs = new RowInputs(
      parts.map(({ input }) => input),
      context,
    );
    this.descending = parts.flatMap(({ fields }) => fields.map(({ descending }) => descending));
    this.collator = context.collator;
  }

  *of(rows: Rows): Sliced<PackedKeys> {
    const { descending, collator } = this;
    const keys = new KeyWriter(descending.length, collator);
    yield* this.inputs.forEach(rows, (parts) => {
      for (let i = 0, field = 0; i < parts.length; i++) {
        const values = parts[i] as Value[];
        for (let j = 0; j < values.length; j++) {
          keys.add(values[j], descending[field++]);
        }
      }
    });
    return keys.take();
  }

  /** Returns the rows with their keys. */
  *addTo(rows: Rows): Sliced<Rows> {
    return withSortKeys(rows, unpackKeys(yield* this.of(rows)));
  }
}

export function withSortKeys(rows: Rows, sortKeys: readonly Key[]): Rows {
  if (!(rows instanceof EncodedRows)) return new DecodedRows(rows.documents(), sortKeys);
  return new EncodedRows(rows.bytes, rows.count, rows.recordKeys, sortKeys, rows.metadata, rows.fields);
}
