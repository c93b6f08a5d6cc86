// A sort that no index gives. It takes all of its input before it gives anything.

import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import type { Sliced } from "../../query/slicing.ts";
import { Sorter } from "../../query/spill/sorter.ts";
import { type Found, FoundBuilder, NOTHING, type SyncReader } from "./reader.ts";

const SLICE_DOCUMENTS = 4096;
const SLICE_BYTES = 1 << 20;
const ID_BYTES = 8;

export class SortedReader implements SyncReader {
  isDone = false;
  private readonly sorter: Sorter;
  /** A record of the sorter is a document, and then its id as a double. */
  private readonly record = new BsonWriter();
  private readonly sorting = this.sortInput();

  constructor(
    private readonly input: SyncReader,
    private readonly limit: number | undefined,
    allowDiskUse: boolean,
  ) {
    this.sorter = new Sorter({ limit, allowDiskUse });
  }

  read(wanted: number): Found {
    if (!this.sorting.next().done) return NOTHING;
    const builder = new FoundBuilder();
    while (builder.recordIds.length < Math.min(wanted, SLICE_DOCUMENTS) && builder.writer.length < SLICE_BYTES) {
      const next = this.sorter.next();
      this.isDone = next === undefined;
      if (!next) break;
      builder.writer.raw(next.bytes.subarray(0, -ID_BYTES));
      builder.note(next.bytes.readDoubleLE(next.bytes.length - ID_BYTES), next.key);
    }
    return builder.finish();
  }

  close(): void {
    this.sorter.close();
    this.input.close();
  }

  private *sortInput(): Sliced<void> {
    for (; !this.input.isDone; yield)
      yield* this.absorb(this.input.read(this.limit === undefined ? SLICE_DOCUMENTS : Infinity));
    yield* this.sorter.finish();
  }

  private *absorb({ bytes, recordIds, sortKeys }: Found): Sliced<void> {
    const { record, sorter } = this;
    for (let i = 0, at = 0; i < recordIds.length; i++, at += readInt32(bytes, at)) {
      if (!sorter.wants(sortKeys[i])) continue;
      record.reset().raw(bytes.subarray(at, at + readInt32(bytes, at)));
      record.reserve(ID_BYTES);
      record.length = record.bytes.writeDoubleLE(recordIds[i], record.length);
      sorter.add(sortKeys[i], record.view());
      if (sorter.isFull) yield* sorter.makeRoom();
    }
  }
}
