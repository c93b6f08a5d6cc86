// Batches of rows in memory, from which rows can be picked in any order. A batch is kept as it came, and not copied.

import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { ELEMENT_OVERHEAD_BYTES } from "../../base/batch.ts";
import { decode, readInt32 } from "../../base/decode.ts";
import type { Doc } from "../../base/values.ts";
import { attachMetadata, type Metadata } from "../annotations.ts";
import type { BatchMemory } from "../rows/batch-memory.ts";
import { DecodedRows, EncodedRows, type Rows } from "../rows/rows.ts";

/** Up to this size, a loop over words copies a row sooner than a native call can start. */
const LOOP_COPY_BYTES = 160;

interface HeldBatch {
  readonly rows: Rows;
  /** The position of its first row in the table. */
  readonly first: number;
  /** A view of the rows' bytes, if they are encoded. */
  readonly view: DataView | undefined;
}

function viewOf({ buffer, byteOffset, length }: Buffer): DataView {
  return new DataView(buffer, byteOffset, length);
}

/** Returns the same rows, copied if keeping them would keep much more memory alive than they take. */
export function keepable(rows: EncodedRows): EncodedRows {
  const { bytes, count, recordKeys, metadata, fields } = rows;
  const own = bytes.buffer.byteLength <= 1.25 * bytes.length ? bytes : Buffer.from(bytes);
  return new EncodedRows(own, count, recordKeys, undefined, metadata, fields);
}

export class RowTable {
  readonly batches: Rows[] = [];
  /** Each row's batch, and its offset in that batch's bytes. */
  private readonly owners: HeldBatch[] = [];
  private readonly offsets: number[] = [];
  private hasDecoded = false;
  private hasMetadata = false;

  add(rows: Rows): void {
    const { owners, offsets } = this;
    const bytes = rows instanceof EncodedRows ? rows.bytes : undefined;
    const batch = { rows, first: owners.length, view: bytes && viewOf(bytes) };
    this.batches.push(rows);
    this.hasDecoded ||= !bytes;
    this.hasMetadata ||= rows instanceof EncodedRows && rows.metadata.length > 0;
    for (let i = 0, at = 0; i < rows.count; i++) {
      owners.push(batch);
      offsets.push(at);
      if (bytes) at += readInt32(bytes, at);
    }
  }

  /**
   * Returns the rows at the leading positions: at least one, and no more encoded ones than fit in `roomBytes`. They are
   * encoded if all of the table is.
   */
  pick(positions: Int32Array, roomBytes: number, memory?: BatchMemory): Rows {
    if (this.hasDecoded) return new DecodedRows(Array.from(positions, (position) => this.documentAt(position)));
    const { owners, offsets } = this;
    let count = 0;
    let length = 0;
    // No read of this loop waits for the one before, so the rows reach the processor's cache together.
    for (; count < positions.length; count++) {
      const position = positions[count];
      const size = (owners[position].view as DataView).getInt32(offsets[position], true);
      if (count > 0 && length + size + (count + 1) * ELEMENT_OVERHEAD_BYTES > roomBytes) break;
      length += size;
    }
    const bytes = memory ? memory.writer(length).bytes.subarray(0, length) : Buffer.allocUnsafe(length);
    return this.copy(positions.subarray(0, count), bytes);
  }

  private copy(positions: Int32Array, bytes: Buffer): EncodedRows {
    const { owners, offsets, hasMetadata } = this;
    const view = viewOf(bytes);
    const recordKeys: RecordKey[] = [];
    const metadata: (Metadata | undefined)[] = [];
    for (let i = 0, at = 0; i < positions.length; i++) {
      const batch = owners[positions[i]];
      const rows = batch.rows as EncodedRows;
      const index = positions[i] - batch.first;
      at += copyRow(batch.view as DataView, offsets[positions[i]], bytes, view, at);
      if (rows.recordKeys.length > 0) recordKeys.push(rows.recordKeys[index]);
      if (hasMetadata) metadata.push(rows.metadata[index]);
    }
    const { fields } = this.batches[0] as EncodedRows;
    return new EncodedRows(bytes, positions.length, recordKeys, undefined, metadata, fields);
  }

  private documentAt(position: number): Doc {
    const { rows, first } = this.owners[position];
    if (!(rows instanceof EncodedRows)) return rows.documents()[position - first];
    return attachMetadata(decode(rows.bytes, this.offsets[position], rows.fields), rows.metadata[position - first]);
  }
}

/** Returns the row's size. `bytes` and `to` are the same memory. */
function copyRow(from: DataView, fromAt: number, bytes: Buffer, to: DataView, toAt: number): number {
  const size = from.getInt32(fromAt, true);
  if (size > LOOP_COPY_BYTES) {
    bytes.set(new Uint8Array(from.buffer, from.byteOffset + fromAt, size), toAt);
    return size;
  }
  const last = size - 4;
  for (let i = 0; i < last; i += 4) to.setInt32(toAt + i, from.getInt32(fromAt + i, true), true);
  to.setInt32(toAt + last, from.getInt32(fromAt + last, true), true);
  return size;
}
