// The entries that a document has in an index.
//
// A unique index maps a key to the record id and the types. Any other maps the key and the record id to the types.
// The types are a byte for each field: its BSON type if the key alone gives the value back, or else zero. An entry
// whose key the host made has none.
import { Bytes } from "../base/bytes";
import { copyBytes } from "../base/memory";
import { lengthOf, Program } from "../base/program";
import { FieldFinder, THROUGH_ARRAY } from "../bson/fields";
import {
  ARRAY,
  elementField,
  Field,
  fieldOf,
  fieldType,
  fieldValue,
  findField,
  firstElement,
  MISSING,
  nextElement,
  OBJECT,
  typeOf,
  UNDEFINED,
} from "../bson/walk";
import { KeyField, KeyPattern } from "../keys/pattern";
import { restorableType } from "../keys/restore";
import { CURSOR_BYTES, Cursor } from "../tree/cursor";
import { RECORD_ID_BYTES, readRecordId, writeRecordId } from "../tree/tree";

const MAX_FIELDS = 32;
/** The values of the entry that is being made, and then their types. */
const VALUES = memory.data(MAX_FIELDS * 8, 8);
const TYPES = memory.data(MAX_FIELDS + 16);
/** The length that the list which is being made must not pass. */
let mostBytes: usize = 0;

/** An entry in a list of them. Its key and its value follow. */
@unmanaged
export class Entry {
  index: Index;
  keyLength: usize;
  valueLength: usize;

  get key(): usize {
    return changetype<usize>(this) + offsetof<Entry>();
  }

  get value(): usize {
    return this.key + this.keyLength;
  }

  get end(): usize {
    return this.value + this.valueLength;
  }

  get recordId(): u64 {
    return readRecordId(this.index.isUnique ? this.value : this.value - RECORD_ID_BYTES);
  }
}

export function entryAt(address: usize): Entry {
  return changetype<Entry>(address);
}

@unmanaged
export class Index {
  /** Its place among the collection's indexes. */
  number: i32;
  treeId: u32;
  isUnique: bool;
  isSparse: bool;
  /** Whether only the host can make its keys. */
  isOnHost: bool;
  pattern: KeyPattern;
  cursor: Cursor;

  static read(program: Program, finder: FieldFinder): Index {
    const index = changetype<Index>(program.allocate(offsetof<Index>()));
    index.treeId = program.integer();
    index.isUnique = program.flag();
    index.isSparse = program.flag();
    index.isOnHost = program.flag();
    index.pattern = KeyPattern.read(program, finder);
    index.cursor = changetype<Cursor>(program.allocate(CURSOR_BYTES));
    assert(index.pattern.fields.length <= MAX_FIELDS, "an index has too many fields");
    return index;
  }

  /**
   * Appends the located document's entries, maybe with repeats. It returns false, with a part appended, if the host
   * must make them, or as soon as the list is longer than `maxBytes`.
   */
  appendEntries(out: Bytes, recordId: u64, maxBytes: usize): bool {
    if (this.isOnHost) return false;
    mostBytes = maxBytes;
    const fields = this.pattern.fields;
    let withArrays = -1;
    let isPresent = !this.isSparse;
    for (let i = 0; i < fields.length; i++) {
      const field = fields.at(i).path.resolve();
      store<Field>(VALUES + i * 8, field);
      if (field != 0) isPresent = true;
      if (fieldType(field) != ARRAY && fieldType(field) != THROUGH_ARRAY) continue;
      if (withArrays >= 0 || this.pattern.hashedField || fields.at(i).path.hasIndexPart) return false;
      withArrays = i;
    }
    if (withArrays >= 0) return this.appendEach(out, recordId, withArrays, fields.at(withArrays).path.top(), 0);
    return !isPresent || this.appendEntry(out, recordId);
  }

  appendHostEntry(out: Bytes, recordId: u64, key: usize, length: usize): void {
    const offset = out.length;
    out.extend(offsetof<Entry>());
    out.append(key, length);
    this.finishEntry(out, offset, recordId, 0);
  }

  /** Makes an entry for each value of key field `number` in `field`, which is `depth` parts below the top. */
  private appendEach(out: Bytes, recordId: u64, number: i32, field: Field, depth: i32): bool {
    const keyField: KeyField = this.pattern.fields.at(number);
    if (fieldType(field) != ARRAY) return this.appendBelow(out, recordId, number, field, depth);
    if (depth >= 32 || ((keyField.arrayDepths >> depth) & 1) == 0) return false;
    let element = firstElement(fieldValue(field));
    if (typeOf(element) == MISSING) return this.appendBelow(out, recordId, number, fieldOf(UNDEFINED, 0), depth);
    for (; typeOf(element) != MISSING; element = nextElement(element)) {
      if (!this.appendBelow(out, recordId, number, elementField(element), depth)) return false;
    }
    return true;
  }

  private appendBelow(out: Bytes, recordId: u64, number: i32, field: Field, depth: i32): bool {
    const below = this.pattern.fields.at(number).path.below;
    if (depth == below.length) {
      store<Field>(VALUES + number * 8, field);
      return this.appendEntry(out, recordId);
    }
    if (fieldType(field) != OBJECT) return false;
    const next = findField(fieldValue(field), below.at(depth), lengthOf(below.at(depth)));
    return next != 0 && this.appendEach(out, recordId, number, next, depth + 1);
  }

  private appendEntry(out: Bytes, recordId: u64): bool {
    const fields = this.pattern.fields;
    const offset = out.length;
    out.extend(offsetof<Entry>());
    for (let i = 0; i < fields.length; i++) {
      const field = load<Field>(VALUES + i * 8);
      fields.at(i).append(out, field);
      if (out.length > mostBytes) return false;
      store<u8>(TYPES + i, fields.at(i).hashed ? 0 : restorableType(field));
    }
    this.finishEntry(out, offset, recordId, fields.length);
    return true;
  }

  private finishEntry(out: Bytes, offset: usize, recordId: u64, typeCount: usize): void {
    const bareLength = out.length - offset - offsetof<Entry>();
    const at = out.extend(RECORD_ID_BYTES + typeCount);
    writeRecordId(at, recordId);
    copyBytes(at + RECORD_ID_BYTES, TYPES, typeCount);
    const entry = entryAt(out.start + offset);
    entry.index = this;
    entry.keyLength = bareLength + (this.isUnique ? 0 : RECORD_ID_BYTES);
    entry.valueLength = typeCount + (this.isUnique ? RECORD_ID_BYTES : 0);
  }
}
