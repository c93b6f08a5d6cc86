// A key pattern, as an index, a shard key or a sort has one, and the keys that it makes of documents.
import { Bytes } from "../base/bytes";
import { compareBytes } from "../base/memory";
import { List, lengthOf, Program } from "../base/program";
import { FieldFinder, Path, THROUGH_ARRAY } from "../bson/fields";
import { ARRAY, documentSize, Field, fieldType, fieldValue } from "../bson/walk";
import { hashField, hashFourFields } from "./hash";
import { appendDirectedKey } from "./key";
import { appendInt64 } from "./number";

const LANES: usize = 4;

@unmanaged
export class KeyField {
  path: Path;
  descending: bool;
  hashed: bool;
  /** A bit for each part of the path at which the catalog knows of arrays. The host must see any other array. */
  arrayDepths: u32;
  /** Four Fields, and then their four hashes, from `hashAhead`. */
  ahead: usize;
  aheadCount: usize;

  append(out: Bytes, field: Field): void {
    if (this.hashed) appendInt64(out, this.hashOf(field));
    else appendDirectedKey(out, fieldType(field), fieldValue(field), this.descending);
  }

  private hashOf(field: Field): i64 {
    for (let lane: usize = 0; lane < this.aheadCount; lane++) {
      if (load<Field>(this.ahead + lane * 8) == field) return load<i64>(this.ahead + (LANES + lane) * 8);
    }
    return hashField(field);
  }
}

@unmanaged
export class KeyPattern {
  finder: FieldFinder;
  fields: List<KeyField>;
  hashedField: KeyField | null;

  static read(program: Program, finder: FieldFinder): KeyPattern {
    const pattern = changetype<KeyPattern>(program.allocate(offsetof<KeyPattern>()));
    pattern.finder = finder;
    pattern.fields = List.of<KeyField>(program, program.integer());
    for (let i = 0; i < pattern.fields.length; i++) {
      const field = changetype<KeyField>(program.allocate(offsetof<KeyField>()));
      field.path = Path.read(program, finder);
      field.descending = program.flag();
      field.hashed = program.flag();
      field.arrayDepths = program.integer();
      if (field.hashed) {
        field.ahead = program.allocate(LANES * 16);
        pattern.hashedField = field;
      }
      pattern.fields.set(i, field);
    }
    return pattern;
  }

  /** Appends the one key of the located document. False, with part of it appended, if a path meets an array. */
  appendSingleKey(out: Bytes): bool {
    for (let i = 0; i < this.fields.length; i++) {
      const keyField = this.fields.at(i);
      const field = keyField.path.resolve();
      if (fieldType(field) == ARRAY || fieldType(field) == THROUGH_ARRAY) return false;
      keyField.append(out, field);
    }
    return true;
  }

  /** Hashes the next four documents of a batch together. Call `forgetHashes` before the batch's memory is reused. */
  hashAhead(first: usize, end: usize): void {
    const keyField = this.hashedField;
    if (!keyField) return;
    keyField.aheadCount = 0;
    let document = first;
    for (let lane: usize = 0; lane < LANES; lane++) {
      if (document >= end) return;
      this.finder.locate(document);
      const field = keyField.path.resolve();
      if (fieldType(field) == THROUGH_ARRAY) return;
      store<Field>(keyField.ahead + lane * 8, field);
      document += documentSize(document);
    }
    hashFourFields(keyField.ahead, keyField.ahead + LANES * 8);
    keyField.aheadCount = LANES;
  }

  forgetHashes(): void {
    const keyField = this.hashedField;
    if (keyField) keyField.aheadCount = 0;
  }
}

/** How many of the ascending bounds are at or below the key. Between the pairs of a list of ranges, it is even. */
export function boundsUpTo(bounds: List<usize>, key: usize, length: usize): i32 {
  let low = 0;
  let high = bounds.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    const bound = bounds.at(middle);
    if (compareBytes(bound, lengthOf(bound), key, length) <= 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

export function isInRanges(bounds: List<usize>, key: Bytes): bool {
  return (boundsUpTo(bounds, key.start, key.length) & 1) != 0;
}
