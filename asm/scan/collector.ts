// The accumulators that keep values as they are: all of a group's, or those of its first or last document.
import { Bytes } from "../base/bytes";
import { compareBytes, release } from "../base/memory";
import { List, Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { ARRAY, Field, fieldType, fieldValue, UNDEFINED, valueSize } from "../bson/walk";
import { appendItem, beginDocument, beginItem, endDocument } from "../bson/write";
import { AccumulatorKind } from "../shared";
import { Operand, UNSURE } from "./operand";
import { appendSortKey, SortField } from "./sort-key";

/** What a buffer costs besides its content. */
const BUFFER_BYTES: usize = 128;
const key = new Bytes();

/** A group's values, after the sort key of the document that they are from. */
@unmanaged
export class Kept {
  bytes: Bytes | null;
  keyLength: usize;
}

/** Owns the buffers of all groups. */
@unmanaged
export class Holdings {
  size: usize = 0;
  private buffers: Bytes = new Bytes();

  take(): Bytes {
    const buffer = new Bytes();
    this.buffers.push<usize>(changetype<usize>(buffer));
    this.size += BUFFER_BYTES;
    return buffer;
  }

  clear(): void {
    for (let at = this.buffers.start; at < this.buffers.end; at += 4) changetype<Bytes>(load<usize>(at)).free();
    this.buffers.length = 0;
    this.size = 0;
  }

  free(): void {
    this.clear();
    this.buffers.free();
    release(this);
  }
}

@unmanaged
export class Collector {
  private keeps: AccumulatorKind;
  /** What "first" and "last" go by. Without any, they go by the order of the scan. */
  private sort: List<SortField>;
  private columns: List<Operand>;
  /** The columns' values for the located document. */
  private values: usize;
  /** Their size. */
  preparedBytes: usize;

  static read(program: Program, finder: FieldFinder, keeps: AccumulatorKind): Collector {
    const collector = changetype<Collector>(program.allocate(offsetof<Collector>()));
    collector.keeps = keeps;
    collector.sort = SortField.readList(program, finder);
    collector.columns = Operand.readList(program, finder);
    collector.values = program.allocate((collector.columns.length as usize) * 8);
    return collector;
  }

  /** Takes its values from the located document. False if only the host can deal with them. */
  prepare(): bool {
    this.preparedBytes = 0;
    for (let i = 0; i < this.sort.length; i++) {
      const type = fieldType(this.sort.at(i).operand.resolve());
      if (type == UNSURE || type == UNDEFINED || type == ARRAY) return false;
    }
    for (let i = 0; i < this.columns.length; i++) {
      const value = this.columns.at(i).resolve();
      if (fieldType(value) == UNSURE || fieldType(value) == UNDEFINED) return false;
      store<Field>(this.values + (i as usize) * 8, value);
      this.preparedBytes += valueSize(fieldType(value), fieldValue(value));
    }
    return true;
  }

  apply(kept: Kept, holdings: Holdings): void {
    let bytes = kept.bytes;
    key.length = 0;
    appendSortKey(key, this.sort);
    if (bytes && this.keeps != AccumulatorKind.all) {
      const isBefore = compareBytes(key.start, key.length, bytes.start, kept.keyLength) < 0;
      if (isBefore != (this.keeps == AccumulatorKind.first)) return;
      holdings.size -= bytes.length;
      bytes.length = 0;
    }
    if (!bytes) kept.bytes = bytes = holdings.take();
    const length = bytes.length;
    kept.keyLength = key.length;
    bytes.append(key.start, key.length);
    for (let i = 0; i < this.columns.length; i++) appendItem(bytes, load<Field>(this.values + (i as usize) * 8));
    holdings.size += bytes.length - length;
  }
}

/** One array, of each kept document's columns in turn. */
export function appendKept(out: Bytes, kept: Kept): void {
  const bytes = kept.bytes as Bytes;
  beginItem(out, ARRAY);
  const offset = beginDocument(out);
  out.append(bytes.start + kept.keyLength, bytes.length - kept.keyLength);
  endDocument(out, offset);
}
