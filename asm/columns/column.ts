// One path of a collection, as its vectors know it: the dictionary that their codes refer to.
import { Bytes } from "../base/bytes";
import { equalBytes, release } from "../base/memory";
import { Dictionary } from "../bson/dictionary";
import { Kind, SCALAR_BYTES, Scalar, UNSURE } from "../bson/scalar";
import { ARRAY, Field, fieldOf, fieldType, fieldValue, findField, OBJECT, STRING, valueSize } from "../bson/walk";
import { chargeColumns } from "../pages/cache";
import { Vector } from "./vector";

/** A longer value stays in its document. */
const MOST_VALUE_BYTES: usize = 160;
/** A dictionary doubles in one step, which must not hold the event loop. */
export const MOST_ENTRIES: u32 = 1 << 20;
const MOST_DICTIONARY_BYTES: usize = 48 << 20;
/** A column is judged by at least this many values. */
const JUDGED_VALUES: u64 = 128;
const scalar = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

let columnsMade: u64 = 0;

@unmanaged
export class Column {
  /** No other column has had this number, so what a scan has learned of the codes can be kept by it. */
  serial: u64 = ++columnsMade;
  /** The parts of the path, each after its u32 length. */
  name: Bytes = new Bytes();
  /** The number of the last scan that used it, and of that use among all uses of columns. */
  lastScan: u64 = 0;
  lastUse: u64 = 0;
  /** Set once it has been given up, because too many of its values had to be read from their documents anyway. */
  isDeclined: bool = false;
  /** Whether every entry of the dictionary is a string. */
  hasOnlyStrings: bool = true;
  private dictionary: Dictionary = new Dictionary();
  private dictionaryBytes: usize = 0;
  private storedCount: u64 = 0;
  private unsureCount: u64 = 0;
  /** Neighbours often have the same value. This is the entry that was stored last, or -1. */
  private lastEntry: i32 = -1;

  constructor(
    /** Its place among the vectors of a block. */
    public index: i32,
    /** The most entries that its dictionary takes. */
    public entryLimit: u32,
    /** The collection's count of writes when it was made. */
    public birth: u64,
  ) {}

  get isWorthless(): bool {
    return this.storedCount >= JUDGED_VALUES && this.unsureCount * 4 > this.storedCount;
  }

  /** Returns the value at the path, by way of objects only. */
  find(document: usize): Field {
    let field = fieldOf(OBJECT, document);
    for (let part = this.name.start; part < this.name.end; ) {
      if (fieldType(field) != OBJECT) return fieldType(field) == ARRAY ? fieldOf(UNSURE, 0) : 0;
      const length = load<usize>(part);
      field = findField(fieldValue(field), part + 4, length);
      part += 4 + length;
    }
    return field;
  }

  @inline
  store(vector: Vector, row: i32, field: Field): void {
    scalar.setField(field);
    const code: u32 = scalar.kind == Kind.Boxed ? this.codeOf(field) : scalar.kind;
    this.storedCount++;
    if (code == Kind.Unsure) this.unsureCount++;
    vector.set(row, code, scalar.number);
  }

  /** Sets the scalar to the value of a code that is no number or date. It is good until a value is stored. */
  @inline
  decode(into: Scalar, code: u32): void {
    if (code >= (Kind.Boxed as u32)) into.setBoxed(this.dictionary.fieldAt(code - Kind.Boxed));
    else into.kind = min(code as Kind, Kind.Unsure);
  }

  /** Sets the scalar to the row's value. It is good until a value is stored. */
  @inline
  read(into: Scalar, vector: Vector, row: i32): void {
    if (vector.numbers != 0) into.number = vector.numberAt(row);
    this.decode(into, vector.codeAt(row));
  }

  /** Its vectors must have been freed. */
  decline(): void {
    this.isDeclined = true;
    this.dictionary.free();
    chargeColumns(-(this.dictionaryBytes as isize));
  }

  free(): void {
    if (!this.isDeclined) this.decline();
    this.name.free();
    release(this);
  }

  private codeOf(field: Field): u32 {
    const dictionary = this.dictionary;
    const type = fieldType(field);
    const size = valueSize(type, fieldValue(field));
    if (size > MOST_VALUE_BYTES) return Kind.Unsure;
    if (this.lastEntry >= 0) {
      const last = dictionary.fieldAt(this.lastEntry);
      if (fieldType(last) == type && equalBytes(fieldValue(last), fieldValue(field), size)) {
        return Kind.Boxed + this.lastEntry;
      }
    }
    const count = dictionary.count;
    const mayAdd = count < this.entryLimit && this.dictionaryBytes < MOST_DICTIONARY_BYTES;
    const entry = dictionary.indexOf(type, fieldValue(field), size, mayAdd);
    this.lastEntry = entry;
    if (entry == (count as i32)) this.noteEntry(type);
    return entry < 0 ? Kind.Unsure : Kind.Boxed + entry;
  }

  private noteEntry(type: u32): void {
    chargeColumns(this.dictionary.size - this.dictionaryBytes);
    this.dictionaryBytes = this.dictionary.size;
    if (type != STRING) this.hasOnlyStrings = false;
  }
}
