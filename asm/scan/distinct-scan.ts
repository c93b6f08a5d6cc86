// A distinct scan: its reader needs only the first match, and perhaps the last, of each group of index entries that
// have the same leading fields. Passing over the others is allowed but never required, so any doubt means going on.
import { Bytes } from "../base/bytes";
import { Program } from "../base/program";
import { Span, spanLength, spanStart } from "../base/span";
import { FieldFinder } from "../bson/fields";
import { NULL, UNDEFINED } from "../bson/walk";
import { rankOf } from "../keys/key";
import { afterKey, rankOfKey } from "../keys/length";
import { boundBeyond } from "./field-bounds";
import { Test, YES } from "./predicate";

@unmanaged
export class DistinctScan {
  takesLast: bool;
  /** How many leading fields make a group. */
  private width: i32;
  // These two have a bit for each field of the index.
  private descending: u32;
  private needingValues: u32;
  private nullTest: Test | null;

  /** bindings/engine/programs.ts describes the parts. */
  static read(program: Program, finder: FieldFinder): DistinctScan {
    const scan = changetype<DistinctScan>(program.allocate(offsetof<DistinctScan>()));
    scan.width = program.integer();
    scan.takesLast = program.flag();
    scan.descending = program.integer();
    scan.needingValues = program.integer();
    if (program.flag()) scan.nullTest = Test.read(program, finder);
    return scan;
  }

  /**
   * Whether the located match, which has this key, stands for its group. `groupEnd` is then where that ends. If it lacks
   * a value in the field that orders the group, it stands only for the others that lack it too.
   */
  settlesGroup(key: Span, direction: i32, groupEnd: Bytes): bool {
    const start = spanStart(key);
    const count = max(this.width, 32 - (clz(this.needingValues) as i32));
    let prefixEnd = start;
    for (let i = 0, value = start; i < count; i++) {
      const flip: u8 = (this.descending >> i) & 1 ? 0xff : 0;
      const lacksValue = ((this.needingValues >> i) & 1) != 0 && !this.hasValue(rankOfKey(value, flip));
      if (lacksValue && i < this.width) return false;
      value = afterKey(value, start + spanLength(key), flip);
      if (i < this.width || lacksValue) prefixEnd = value;
    }
    boundBeyond(groupEnd, start, prefixEnd - start, direction);
    return true;
  }

  /** A null key also stands for a missing field, and an undefined one for an empty array. */
  private hasValue(rank: u32): bool {
    const test = this.nullTest;
    if (rank == rankOf(NULL)) return test != null && test.evaluate(0) == YES;
    return rank != rankOf(UNDEFINED);
  }
}
