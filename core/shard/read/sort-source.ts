// A sort that no index gives. It takes all of its input before it gives anything.

import { MAX_RECORD_KEY_BYTES, readRecordKey, writeRecordKey } from "../../../bindings/engine/record-key.ts";
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import type { MaybePromise } from "../../base/pace.ts";
import { readNow } from "../../query/rows/operators.ts";
import { type EncodedRows, NO_ROWS, type RowSource, type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import { Sorter, type SorterOptions } from "../../query/spill/sorter.ts";

const SLICE_DOCUMENTS = 4096;

export class SortSource implements RowSource {
  isDone = false;
  private readonly sorter: Sorter;
  /** A record of the sorter is a document, and then its record key. */
  private readonly record = new BsonWriter();
  private readonly sorting = this.sortInput();

  constructor(
    private readonly input: RowSource,
    private readonly options: SorterOptions,
  ) {
    this.sorter = new Sorter(options);
  }

  next(wanted: number, roomBytes: number): Rows {
    if (!this.sorting.next().done) return NO_ROWS;
    const builder = new RowsBuilder();
    while (!builder.isFull(Math.min(wanted, SLICE_DOCUMENTS), roomBytes)) {
      const next = this.sorter.next();
      this.isDone = next === undefined;
      if (!next) break;
      const size = readInt32(next.bytes, 0);
      builder.writer.raw(next.bytes.subarray(0, size));
      builder.endRow(readRecordKey(next.bytes, size), next.key);
    }
    return builder.finish();
  }

  close(): MaybePromise<void> {
    this.sorter.close();
    return this.input.close();
  }

  private *sortInput(): Sliced<void> {
    for (; !this.input.isDone; yield)
      yield* this.absorb(readNow(this.input, this.options.limit === undefined ? SLICE_DOCUMENTS : Infinity));
    yield* this.sorter.finish();
  }

  private *absorb({ bytes, recordKeys, sortKeys }: EncodedRows): Sliced<void> {
    const { record, sorter } = this;
    for (let i = 0, at = 0; i < recordKeys.length; i++, at += readInt32(bytes, at)) {
      if (!sorter.wants(sortKeys[i])) continue;
      record.reset().raw(bytes.subarray(at, at + readInt32(bytes, at)));
      record.reserve(MAX_RECORD_KEY_BYTES);
      record.length = writeRecordKey(recordKeys[i], record.bytes, record.length);
      sorter.add(sortKeys[i], record.view());
      if (sorter.isFull) yield* sorter.makeRoom();
    }
  }
}
