// A range of keys, or of one field's part of them, whose ends may depend on a prepared scan's parameters.
import { Bytes } from "../base/bytes";
import { compareBytes } from "../base/memory";
import { lengthOf, Program } from "../base/program";
import { appendBoundKey, beginText, endText, KeyTemplate, readKeyTemplate } from "./parameters";

/** Whether a scan in this direction meets the key only after it has crossed the bound. */
export function isBeyond(key: usize, length: usize, bound: usize, boundLength: usize, direction: i32): bool {
  return compareBytes(key, length, bound, boundLength) >= 0 == direction > 0;
}

@unmanaged
export class KeyRange {
  low: usize;
  /** The first key above the range. */
  high: usize;
  /** Set if the ends depend on parameters. Each end is then the prefix followed by its own template. */
  private prefix: KeyTemplate | null;
  private lowTemplate: KeyTemplate;
  private highTemplate: KeyTemplate;
  private ends: Bytes;

  readEnds(program: Program): void {
    if (program.flag()) {
      this.prefix = readKeyTemplate(program);
      this.lowTemplate = readKeyTemplate(program);
      this.highTemplate = readKeyTemplate(program);
      this.ends = program.newBuffer();
    } else {
      this.low = program.text();
      this.high = program.text();
    }
  }

  /** Makes its ends of the present parameters. */
  bindEnds(): void {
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

  /** The end by which a scan in this direction enters. */
  @inline
  entrance(direction: i32): usize {
    return direction > 0 ? this.low : this.high;
  }

  @inline
  exit(direction: i32): usize {
    return direction > 0 ? this.high : this.low;
  }

  hasBegunAt(key: usize, length: usize, direction: i32): bool {
    return isBeyond(key, length, this.entrance(direction), lengthOf(this.entrance(direction)), direction);
  }

  hasEndedAt(key: usize, length: usize, direction: i32): bool {
    return isBeyond(key, length, this.exit(direction), lengthOf(this.exit(direction)), direction);
  }
}
