// Numbers values from zero, so that two have the same id if MongoDB holds them equal, as it does 1 and 1.0.
import { Bytes } from "../base/bytes";
import { release } from "../base/memory";
import { WordMap } from "../base/word-map";
import { Dictionary } from "../bson/dictionary";
import { isNumber, Kind, Scalar } from "../bson/scalar";
import { DATE, Field, fieldType, fieldValue, MISSING, OBJECT_ID, STRING, SYMBOL, valueSize } from "../bson/walk";
import { appendKey } from "../keys/key";
import { Share } from "../scan/gatherers";

/** The type in the dictionary of a value that is there as its key. */
const KEY: u32 = 0xfe;
/** What a value costs in the tables, besides its own bytes. */
const VALUE_BYTES: usize = 64;
const ROOM = memory.data(32, 8);
const key = new Bytes();

@unmanaged
export class ValueIds {
  /** See `idsByCode`. */
  private byCode: Bytes = new Bytes();
  private dictionary: Dictionary = new Dictionary();
  /** A short cut past making a number's key. */
  private byNumber: WordMap = new WordMap();

  constructor(
    private share: Share,
    public takesMissingAsNull: bool,
  ) {}

  /** The value must not be `Unsure`. */
  @inline
  idOf(value: Scalar): u32 {
    const known = isNumber(value.kind) ? this.byNumber.get(reinterpret<u64>(value.number)) : -1;
    return known >= 0 ? known : this.lookUp(value);
  }

  /** Returns a table for the values of a column: for each code up to that one, a u32 that is its id plus one, or zero. */
  idsByCode(highestCode: u32): usize {
    const length = this.byCode.length;
    this.byCode.padTo((highestCode + 1) * 4);
    this.share.add(this.byCode.length - length);
    return this.byCode.start;
  }

  forgetCodes(): void {
    this.share.add(-(this.byCode.length as isize));
    this.byCode.clear();
  }

  /** Returns the string of that id. */
  stringAt(id: u32): Field {
    return this.dictionary.fieldAt(id);
  }

  clear(): void {
    this.byCode.clear();
    this.dictionary.clear();
    this.byNumber.clear();
  }

  free(): void {
    this.byCode.free();
    this.dictionary.free();
    this.byNumber.free();
    release(this);
  }

  private lookUp(value: Scalar): u32 {
    const field = value.toField(ROOM);
    const type = fieldType(field) == SYMBOL ? STRING : fieldType(field);
    // These are equal only if their bytes are, and need no key.
    if (
      type == STRING ||
      type == OBJECT_ID ||
      type == DATE ||
      (value.kind == Kind.Missing && !this.takesMissingAsNull)
    ) {
      return this.intern(type, fieldValue(field), type == MISSING ? 0 : valueSize(type, fieldValue(field)));
    }
    key.clear();
    appendKey(key, type, fieldValue(field));
    const id = this.intern(KEY, key.start, key.length);
    if (isNumber(value.kind)) this.byNumber.add(reinterpret<u64>(value.number), id);
    return id;
  }

  private intern(type: u32, value: usize, size: usize): u32 {
    const count = this.dictionary.count;
    const id = this.dictionary.intern(type, value, size);
    if (id == count) this.share.add(VALUE_BYTES + size);
    return id;
  }
}
