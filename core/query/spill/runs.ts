// Sorted runs of rows in a temporary file, and their merge. A run is a series of blocks:
//
//   int32 x 4   the length of each of the four parts
//   ...         the rows' packed keys
//   ...         their record keys, if they have them
//   ...         a document with the list of their metadata, if they have any
//   ...         the rows
//
// A run holds only the keys of its block until one of the rows is taken, and a large row is alone in its block. Otherwise
// every run could hold a large document at once.

import { MAX_RECORD_KEY_BYTES, readRecordKey, writeRecordKey } from "../../../bindings/engine/record-key.ts";
import type { Disk } from "../../../bindings/host/disk.ts";
import { decode, readInt32 } from "../../base/decode.ts";
import { type BsonWriter, encode } from "../../base/encode.ts";
import { afterKey, comparePackedKeys, type PackedKeys } from "../../base/keys.ts";
import { Heap } from "../../base/queue.ts";
import { type Doc, doc } from "../../base/values.ts";
import type { Metadata } from "../annotations.ts";
import { type EncodedRows, RowsBuilder } from "../rows/rows.ts";
import { SpillFile } from "./spill-file.ts";

export const BLOCK_BYTES = 48 * 1024;
const HEADER_BYTES = 16;
const EMPTY = Buffer.alloc(0);

class Run {
  /** The block's keys, of which the next starts at `keyAt`. There are none at the end of the run. */
  keys: PackedKeys = EMPTY;
  keyAt = 0;
  private header: Buffer = EMPTY;
  /** The block's other parts, once they have been read. */
  private body: Buffer | undefined;
  private metadata: (Metadata | undefined)[] = [];
  private index = 0;
  private rowAt = 0;

  constructor(
    private readonly file: SpillFile,
    /** Where the unread bytes start in the file. Earlier runs lie earlier, which settles ties. */
    public position: number,
    private readonly end: number,
  ) {
    this.readKeys();
  }

  take(builder: RowsBuilder, keys: BsonWriter | undefined): void {
    this.body ??= this.readBody();
    const { body, index, rowAt, keyAt } = this;
    this.index++;
    this.rowAt += readInt32(body, rowAt);
    this.keyAt = afterKey(this.keys, keyAt);
    keys?.copy(this.keys, keyAt, this.keyAt);
    builder.writer.copy(body, rowAt, this.rowAt);
    const recordKey = this.partLength(1) > 0 ? readRecordKey(body, index * MAX_RECORD_KEY_BYTES) : undefined;
    builder.endRow(recordKey, undefined, this.metadata[index]);
    if (this.keyAt === this.keys.length) this.readKeys();
  }

  private partLength(part: number): number {
    return readInt32(this.header, 4 * part);
  }

  private read(length: number): Buffer {
    this.position += length;
    return this.file.read(this.position - length, length);
  }

  private readKeys(): void {
    this.body = undefined;
    this.keys = EMPTY;
    this.keyAt = this.index = 0;
    if (this.position === this.end) return;
    this.header = this.read(HEADER_BYTES);
    this.keys = this.read(this.partLength(0));
  }

  private readBody(): Buffer {
    const metadataAt = this.partLength(1);
    this.rowAt = metadataAt + this.partLength(2);
    const body = this.read(this.rowAt + this.partLength(3));
    const list = this.rowAt > metadataAt ? (decode(body, metadataAt).get("list") as (Doc | null)[]) : [];
    this.metadata = list.map((each) => (each ? Object.fromEntries(each) : undefined));
    return body;
  }
}

function precedes(run: Run, other: Run): boolean {
  return (comparePackedKeys(run.keys, run.keyAt, other.keys, other.keyAt) || run.position - other.position) < 0;
}

function encodeMetadata(metadata: EncodedRows["metadata"]): Buffer {
  if (metadata.length === 0) return EMPTY;
  return encode(doc({ list: Array.from(metadata, (each) => (each ? new Map(Object.entries(each)) : null)) }));
}

/** Write each run's blocks and call `endRun`. After the last run, call `merge` until it `isDone`. */
export class Runs {
  private readonly file: SpillFile;
  private readonly runs = new Heap(precedes);
  private runStart = 0;

  constructor(disk: Disk) {
    this.file = new SpillFile(disk);
  }

  get isDone(): boolean {
    return this.runs.size === 0;
  }

  writeBlock(rows: EncodedRows, keys: PackedKeys): void {
    const { pending } = this.file;
    const metadata = encodeMetadata(rows.metadata);
    const recordKeyBytes = rows.recordKeys.length * MAX_RECORD_KEY_BYTES;
    for (const length of [keys.length, recordKeyBytes, metadata.length, rows.bytes.length]) pending.int32(length);
    pending.raw(keys);
    pending.reserve(recordKeyBytes);
    for (const recordKey of rows.recordKeys) {
      writeRecordKey(recordKey, pending.bytes, pending.length);
      pending.length += MAX_RECORD_KEY_BYTES;
    }
    pending.raw(metadata);
    pending.raw(rows.bytes);
    this.file.flushIfFull();
  }

  endRun(): void {
    const { file, runStart } = this;
    this.runStart = file.size;
    if (file.size > runStart) this.runs.push(new Run(file, runStart, file.size));
  }

  /** Returns the next rows of all the runs, and adds their packed keys to `keys`. */
  merge(wanted: number, roomBytes: number, keys: BsonWriter | undefined): EncodedRows {
    const builder = new RowsBuilder();
    for (
      let run = this.runs.first;
      run && (builder.count === 0 || !builder.isFull(wanted, roomBytes));
      run = this.runs.first
    ) {
      run.take(builder, keys);
      if (run.keys.length === 0) this.runs.pop();
      else this.runs.replaceFirst(run);
    }
    return builder.finish();
  }

  close(): void {
    this.file.close();
  }
}
