// The bounds of a skip scan: ranges on each field of a compound key, which no single range of whole keys could stand for.
// The keys within them come in runs. From a key outside them, the bounds tell where the next run can begin.
import { Bytes } from "../base/bytes";
import { List, lengthOf, Program } from "../base/program";
import { Span, spanLength, spanStart } from "../base/span";
import { afterKey } from "../keys/length";
import { KeyRange } from "./key-range";

/** Makes `bound` the place just beyond all keys that start with these bytes. No key goes on with the byte 255. */
export function boundBeyond(bound: Bytes, prefix: usize, length: usize, direction: i32): void {
  bound.assign(prefix, length);
  if (direction > 0) bound.push<u8>(0xff);
}

@unmanaged
class FieldRanges {
  /** It is 0xff for a descending field. */
  flip: u8;
  /** They are disjoint, and in the order of the scan. */
  ranges: List<KeyRange>;

  static read(program: Program): FieldRanges {
    const field = changetype<FieldRanges>(program.allocate(offsetof<FieldRanges>()));
    field.flip = program.flag() ? 0xff : 0;
    field.ranges = List.of<KeyRange>(program, program.integer());
    for (let i = 0; i < field.ranges.length; i++) {
      field.ranges.set(i, changetype<KeyRange>(program.allocate(offsetof<KeyRange>())));
      field.ranges.at(i).readEnds(program);
    }
    return field;
  }

  /** Returns the first range that the scan has not left behind at this value, which the rest of its key may follow. */
  rangeAhead(value: usize, length: usize, direction: i32): KeyRange | null {
    let low = 0;
    for (let high = this.ranges.length; low < high; ) {
      const middle = (low + high) >> 1;
      if (this.ranges.at(middle).hasEndedAt(value, length, direction)) low = middle + 1;
      else high = middle;
    }
    return low < this.ranges.length ? this.ranges.at(low) : null;
  }
}

@unmanaged
export class FieldBounds {
  /** They are the key's leading fields, up to the last one that is bounded. */
  private fields: List<FieldRanges>;

  static read(program: Program): FieldBounds {
    const bounds = changetype<FieldBounds>(program.allocate(offsetof<FieldBounds>()));
    bounds.fields = List.of<FieldRanges>(program, program.integer());
    for (let i = 0; i < bounds.fields.length; i++) bounds.fields.set(i, FieldRanges.read(program));
    return bounds;
  }

  bind(): void {
    for (let i = 0; i < this.fields.length; i++) {
      const ranges = this.fields.at(i).ranges;
      for (let at = 0; at < ranges.length; at++) ranges.at(at).bindEnds();
    }
  }

  /** Where the field at that position starts in the key. */
  startOf(position: i32, key: Span): usize {
    let value = spanStart(key);
    for (let i = 0; i < position; i++)
      value = afterKey(value, spanStart(key) + spanLength(key), this.fields.at(i).flip);
    return value;
  }

  /** Whether the key is within the bounds. `edge` becomes the end of its run or, if not, the end of its gap. */
  admit(key: Span, direction: i32, edge: Bytes): bool {
    const start = spanStart(key);
    const end = start + spanLength(key);
    let value = start;
    let bound: usize = 0;
    let isWithin = true;
    for (let i = 0; isWithin && i < this.fields.length; i++) {
      if (i > 0) value = afterKey(value, end, this.fields.at(i - 1).flip);
      const range = this.fields.at(i).rangeAhead(value, end - value, direction);
      if (!range) {
        boundBeyond(edge, start, value - start, direction);
        return false;
      }
      isWithin = range.hasBegunAt(value, end - value, direction);
      bound = isWithin ? range.exit(direction) : range.entrance(direction);
    }
    edge.assign(start, value - start);
    edge.append(bound, lengthOf(bound));
    return isWithin;
  }
}
