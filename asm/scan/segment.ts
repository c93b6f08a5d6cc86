// One stretch of a scan: a range of the records' tree or of an index, in which bounds on the key's fields may leave gaps.
import { Bytes } from "../base/bytes";
import { compareBytes } from "../base/memory";
import { List, lengthOf, Program } from "../base/program";
import { Span, spanLength, spanOf, spanStart } from "../base/span";
import { View } from "../pages/view";
import { Cursor } from "../tree/cursor";
import { FieldBounds } from "./field-bounds";
import { isBeyond, KeyRange } from "./key-range";

export enum KeyPlace {
  inside,
  /** The key is outside the bounds of a field, and so are all the keys from it to `edge`. */
  inGap,
  past,
}

/** For the segment that is being walked, if it has gaps: where the present run of keys ends, or the present gap. */
const edge = new Bytes();
let isInRun = false;

@unmanaged
export class Segment extends KeyRange {
  treeId: u32;
  isUnique: bool;
  /** 1 or -1. */
  direction: i32;
  /** Whether `low` is no bound, but lists the ids of the records to read. */
  namesRecords: bool;
  fieldBounds: FieldBounds | null;

  static read(program: Program): Segment {
    const segment = changetype<Segment>(program.allocate(offsetof<Segment>()));
    segment.treeId = program.integer();
    segment.isUnique = program.flag();
    segment.direction = program.flag() ? -1 : 1;
    segment.namesRecords = program.flag();
    segment.readEnds(program);
    if (program.flag()) segment.fieldBounds = FieldBounds.read(program);
    return segment;
  }

  /** Takes the present parameters. */
  bind(): void {
    const fieldBounds = this.fieldBounds;
    this.bindEnds();
    if (fieldBounds) fieldBounds.bind();
  }

  /** Whether it ends only where the tree does. No key starts with the byte 255. */
  get isOpenEnded(): bool {
    return this.direction > 0 ? lengthOf(this.high) == 1 && load<u8>(this.high) == 0xff : lengthOf(this.low) == 0;
  }

  /** Where the run or the gap ends in which `placeOf` has found its key. Without gaps, the whole segment is one run. */
  get edge(): Span {
    const exit = this.exit(this.direction);
    return this.fieldBounds ? spanOf(edge.start, edge.length) : spanOf(exit, lengthOf(exit));
  }

  /** Moves to its first entry or, unless `resumption` is empty, to the first beyond that. False at the end of the tree. */
  enter(cursor: Cursor, view: View, resumption: Bytes): bool {
    const entrance = this.entrance(this.direction);
    const bound =
      resumption.length > 0 ? spanOf(resumption.start, resumption.length) : spanOf(entrance, lengthOf(entrance));
    isInRun = false;
    return cursor.seekBeyond(view, this.treeId, bound, this.direction);
  }

  isPast(key: Span): bool {
    return this.hasEndedAt(spanStart(key), spanLength(key), this.direction);
  }

  /** It must be given keys in the order of the scan. */
  placeOf(key: Span): KeyPlace {
    const fieldBounds = this.fieldBounds;
    if (isInRun && !isBeyond(spanStart(key), spanLength(key), edge.start, edge.length, this.direction)) {
      return KeyPlace.inside;
    }
    if (this.isPast(key)) return KeyPlace.past;
    if (!fieldBounds) return KeyPlace.inside;
    isInRun = fieldBounds.admit(key, this.direction, edge);
    return isInRun ? KeyPlace.inside : KeyPlace.inGap;
  }
}

/**
 * Puts segments that differ only in one value into the order of the scan, and empties those that repeat a value. They
 * are few enough to be sorted by insertion.
 */
export function orderSegments(segments: List<Segment>): void {
  for (let count = 1; count < segments.length; count++) {
    const segment = segments.at(count);
    let place = 0;
    for (let end = count; place < end; ) {
      const middle = (place + end) >> 1;
      if (compareLows(segments.at(middle), segment) * segment.direction <= 0) place = middle + 1;
      else end = middle;
    }
    if (place > 0 && compareLows(segments.at(place - 1), segment) == 0) segment.high = segment.low;
    for (let i = count; i > place; i--) segments.set(i, segments.at(i - 1));
    segments.set(place, segment);
  }
}

function compareLows(left: Segment, right: Segment): i32 {
  return compareBytes(left.low, lengthOf(left.low), right.low, lengthOf(right.low));
}
