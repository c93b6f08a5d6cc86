// One stretch of a scan: a range of the records' tree or of an index.
import { Bytes } from "../base/bytes";
import { compareBytes, invertBytes } from "../base/memory";
import { List, lengthOf, Program } from "../base/program";
import { Span, spanLength, spanStart } from "../base/span";
import { fieldType, fieldValue, findField, MISSING, NULL, valueSize } from "../bson/walk";
import { beginDocument, beginElement, endDocument } from "../bson/write";
import { restoreValue } from "../keys/restore";
import { View } from "../pages/view";
import { Cursor } from "../tree/cursor";
import { RECORD_ID_BYTES } from "../tree/tree";
import { appendBoundKey, beginText, endText, KeyTemplate, readKeyTemplate } from "./parameters";

@unmanaged
export class Segment {
  treeId: u32;
  isUnique: bool;
  /** 1 or -1. */
  direction: i32;
  low: usize;
  /** The first key above the range. */
  high: usize;
  /** Set if the ends depend on parameters. Each end is then the prefix followed by its own template. */
  private prefix: KeyTemplate | null;
  private lowTemplate: KeyTemplate;
  private highTemplate: KeyTemplate;
  private ends: Bytes;

  static read(program: Program): Segment {
    const segment = changetype<Segment>(program.allocate(offsetof<Segment>()));
    segment.treeId = program.integer();
    segment.isUnique = program.flag();
    segment.direction = program.flag() ? -1 : 1;
    if (program.flag()) {
      segment.prefix = readKeyTemplate(program);
      segment.lowTemplate = readKeyTemplate(program);
      segment.highTemplate = readKeyTemplate(program);
      segment.ends = program.newBuffer();
    } else {
      segment.low = program.text();
      segment.high = program.text();
    }
    return segment;
  }

  /** Makes its ends of the present parameters. */
  bind(): void {
    const prefix = this.prefix;
    if (!prefix) return;
    const ends = this.ends;
    ends.length = 0;
    const low = beginText(ends);
    appendBoundKey(ends, prefix);
    const prefixLength = ends.length - low;
    appendBoundKey(ends, this.lowTemplate);
    endText(ends, low);
    const high = beginText(ends);
    // The buffer must not move while it copies from itself.
    ends.reserve(prefixLength);
    ends.append(ends.start + low, prefixLength);
    appendBoundKey(ends, this.highTemplate);
    endText(ends, high);
    this.low = ends.start + low;
    this.high = ends.start + high;
  }

  /** Whether it ends only where the tree does. No key starts with the byte 255. */
  get isOpenEnded(): bool {
    return this.direction > 0 ? lengthOf(this.high) == 1 && load<u8>(this.high) == 0xff : lengthOf(this.low) == 0;
  }

  /** Moves to its first entry, or to the one after `lastKey` if there is such a key. False at the end of the tree. */
  enter(cursor: Cursor, view: View, lastKey: Bytes): bool {
    const bound = this.direction > 0 ? this.low : this.high;
    const resumes = lastKey.length > 0;
    const isThere = cursor.seek(
      view,
      this.treeId,
      resumes ? lastKey.start : bound,
      resumes ? lastKey.length : lengthOf(bound),
    );
    return this.direction < 0 || (resumes && isThere) ? cursor.step(this.direction) : cursor.settle();
  }

  isPast(key: Span): bool {
    const bound = this.direction > 0 ? this.high : this.low;
    return compareBytes(spanStart(key), spanLength(key), bound, lengthOf(bound)) >= 0 == this.direction > 0;
  }
}

const restored = new Bytes();
const key = new Bytes();

/** The fields of an index, all top-level, whose values are restored from its keys. */
@unmanaged
export class KeyFields {
  private names: List<usize>;
  /** A bit for each field. */
  private descending: u32;

  static read(program: Program, names: List<usize>): KeyFields {
    const fields = changetype<KeyFields>(program.allocate(offsetof<KeyFields>()));
    fields.names = names;
    fields.descending = program.integer();
    return fields;
  }

  /** A document of the index entry's values, or zero if the record must be read for them. */
  restore(cursor: Cursor, isUnique: bool): usize {
    const value = cursor.value();
    const count = this.names.length;
    if (spanLength(value) == (isUnique ? RECORD_ID_BYTES : 0)) return 0;
    const types = spanStart(value) + spanLength(value) - (count as usize);
    const stored = cursor.key();
    key.assign(spanStart(stored), spanLength(stored));
    restored.length = 0;
    beginDocument(restored);
    for (let i = 0, at = key.start, isInverted: u32 = 0; i < count; i++) {
      const type = load<u8>(types + (i as usize)) as u32;
      if (type == 0) return 0;
      if (((this.descending >> i) & 1) != isInverted) invertBytes(at, key.end);
      isInverted = (this.descending >> i) & 1;
      beginElement(restored, type, this.names.at(i), lengthOf(this.names.at(i)));
      at += restoreValue(restored, type, at);
    }
    endDocument(restored, 0);
    return restored.start;
  }

  /** What `restore` would give, from the record: the fields in the index's order, and null for one that is missing. */
  extract(document: usize): usize {
    restored.length = 0;
    beginDocument(restored);
    for (let i = 0; i < this.names.length; i++) {
      const name = this.names.at(i);
      const field = findField(document, name, lengthOf(name));
      const type = fieldType(field);
      beginElement(restored, type == MISSING ? NULL : type, name, lengthOf(name));
      if (type != MISSING) restored.append(fieldValue(field), valueSize(type, fieldValue(field)));
    }
    endDocument(restored, 0);
    return restored.start;
  }
}
