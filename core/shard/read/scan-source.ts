// A query's matches, from the engine's scan. The host looks only at what the engine could not finish.

import type { Allocator } from "../../../bindings/engine/instance.ts";
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Scan, Slice } from "../../../bindings/engine/scan.ts";
import { replyBytesOf } from "../../base/batch.ts";
import { decode, readInt32 } from "../../base/decode.ts";
import { ifMatching } from "../../query/filter/on-bytes.ts";
import { BatchMemory } from "../../query/rows/batch-memory.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { copyDocument, EncodedRows, NO_ROWS, type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { attempt, evaluated, type Sliced, shouldPause } from "../../query/slicing.ts";
import type { Query, ScanOptions } from "./query.ts";
import { MAX_ENGINE_TOP } from "./scan-program.ts";
import type { Shaping } from "./shaping.ts";

export interface ScanSourceOptions extends Omit<ScanOptions, "after"> {
  /** Matches to pass over first. */
  readonly skip?: number;
  /** Only this many of the lowest by the sort are needed. More may come, and not in order. */
  readonly top?: number;
  /** Keeps going after the end of a capped collection. */
  readonly tails?: boolean;
}

/** The host takes microseconds for a document, so it gets this many in a slice. */
const HOST_SLICE_DOCUMENTS = 1024;

export class ScanSource extends SlicedSource {
  /** Whether a tailing scan has read all that there is for now. */
  shouldFlush = false;
  protected isExhausted = false;
  private scan: Scan;
  private toSkip: number;
  private readonly keepsTop: boolean;
  private readonly hostShapesAll: boolean;
  private hasHadDoubts = false;
  private lastRecordKey: RecordKey | undefined;
  /** The room that a document of the last batch took, by which the next scan finds no more than will fit. */
  private averageBytes = 0;
  /** Gives the memory for a slice, if the same can serve them all. */
  private allocate: Allocator | undefined;

  constructor(
    private readonly query: Query,
    private readonly shaping: Shaping,
    private readonly options: ScanSourceOptions,
  ) {
    super();
    const { sort, engineSort, engineProjection, changesDocuments } = shaping;
    this.toSkip = options.skip ?? 0;
    this.keepsTop = engineSort !== undefined && options.top !== undefined && options.top <= MAX_ENGINE_TOP;
    this.hostShapesAll =
      (changesDocuments && (this.keepsTop || !engineProjection)) || (sort !== undefined && !engineSort);
    this.scan = this.open();
    // The host then writes each row anew.
    if (this.hostShapesAll && changesDocuments) this.allowReuse();
  }

  allowReuse(): void {
    const memory = new BatchMemory();
    memory.mayReuse = true;
    this.allocate = (size) => memory.writer(size).bytes.subarray(0, size);
  }

  protected read(wanted: number, roomBytes: number): Rows | Sliced<Rows> {
    if (this.shouldFlush) this.reopen();
    const { query, scan } = this;
    if (this.keepsTop && (scan.isDone || scan.isFull)) {
      query.checkAlive();
      this.isExhausted = scan.isDone;
      return this.finish(scan.drain());
    }
    const isSkipping = this.toSkip > 0;
    const isSlow = this.hasHadDoubts || (this.hostShapesAll && !this.keepsTop);
    const count = isSkipping ? this.toSkip : Math.min(wanted, Math.max(Math.floor(roomBytes / this.averageBytes), 1));
    const most = Math.min(count, isSlow ? HOST_SLICE_DOCUMENTS : Infinity);
    const slice = query.runScan(scan, most, isSkipping, this.allocate);
    this.hasHadDoubts = slice.doubts.length > 0;
    this.lastRecordKey = scan.lastRecordKey ?? this.lastRecordKey;
    if (isSkipping) return this.skip(slice);
    return this.finish(slice);
  }

  close(): void {
    this.query.close();
  }

  /** A capped collection may have dropped documents that a tailing scan has yet to see. */
  checkPosition(): void {
    this.query.checkAlive();
    this.query.checkPosition(this.lastRecordKey);
  }

  private open(): Scan {
    const { engineSort: sort, engineProjection } = this.shaping;
    const { top, revisits, plan } = this.options;
    const settings = { plan, revisits, after: this.lastRecordKey };
    if (this.keepsTop && sort && top) return this.query.openScan({ kind: "top", sort, limit: top }, settings);
    const projection = this.hostShapesAll ? this.shaping.trimming() : engineProjection;
    return this.query.openScan({ kind: "documents", projection, sort }, settings);
  }

  private reopen(): void {
    this.query.checkAlive();
    this.query.closeScan(this.scan);
    this.shouldFlush = false;
    this.scan = this.open();
  }

  private *skip(slice: Slice): Sliced<Rows> {
    this.toSkip -= yield* this.query.countMatches(slice);
    return this.endSlice(NO_ROWS);
  }

  private finish(slice: Slice): Rows | Sliced<Rows> {
    const { documents, recordKeys, sortKeys, doubts } = slice;
    if (doubts.length > 0 || this.hostShapesAll) return this.finishInHost(slice);
    return this.endSlice(new EncodedRows(documents, recordKeys.length, recordKeys, sortKeys));
  }

  /** The documents are as they were scanned, however often the host pauses over them. */
  private *finishInHost({ documents, recordKeys, sortKeys: engineKeys, doubts }: Slice): Sliced<Rows> {
    const { query, shaping, hostShapesAll } = this;
    let sortKeys = engineKeys;
    let shape = shaping.onBytes(recordKeys.length, documents.length);
    if (shape && shaping.sort && !shaping.engineSort && doubts.length === 0) {
      sortKeys = yield* shaping.sortKeysOf(new EncodedRows(documents, recordKeys.length), shaping.sort);
      if (!shaping.changesDocuments)
        return this.endSlice(new EncodedRows(documents, recordKeys.length, recordKeys, sortKeys));
    }
    const builder = new RowsBuilder();
    const { writer } = builder;
    const doubtful = new Set(doubts);
    const testAndShape = shape && (query.plan.exact ? shape : ifMatching(query.filter, shape));
    for (let i = 0, at = 0, sure = 0; i < recordKeys.length; at += readInt32(documents, at), i++) {
      const isSure = !doubtful.has(i);
      const sortKey = isSure ? sortKeys[sure++] : undefined;
      const change = isSure && !hostShapesAll ? copyDocument : shape && (isSure ? shape : testAndShape);
      const start = writer.length;
      if (!change || !attempt(change, writer, documents, at)) {
        // What made one document fail is likely to be true of the next.
        shape = undefined;
        writer.rewind(start);
        yield* this.addDecoded(builder, documents.subarray(at, at + readInt32(documents, at)), recordKeys[i], isSure);
      } else if (writer.length > start) {
        builder.endRow(recordKeys[i], sortKey ?? shaping.sortKeyOf(documents, at));
      }
      if (i + 1 < recordKeys.length && shouldPause()) yield;
    }
    return this.endSlice(builder.finish());
  }

  private addDecoded(builder: RowsBuilder, bytes: Buffer, recordKey: RecordKey, isSure: boolean): Sliced<void> {
    const { query, shaping } = this;
    const needsWhole = shaping.changesDocuments || shaping.sort !== undefined;
    const document = decode(bytes, 0, needsWhole ? undefined : query.filter.fields);
    return evaluated(() => {
      if (isSure || query.plan.exact || query.filter.matches(document))
        shaping.add(builder, document, bytes, recordKey);
    });
  }

  private endSlice(rows: EncodedRows): Rows {
    const { isDone } = this.scan;
    if (rows.count > 0) this.averageBytes = replyBytesOf(rows) / rows.count;
    this.shouldFlush = isDone && this.options.tails === true;
    this.isExhausted ||= isDone && !this.keepsTop && !this.shouldFlush;
    return rows;
  }
}
