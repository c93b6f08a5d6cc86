// One path of a collection, as its vectors know it: the dictionary that their codes refer to.
import { Bytes } from "../base/bytes";
import { release } from "../base/memory";
import { Dictionary } from "../bson/dictionary";
import { Kind, SCALAR_BYTES, Scalar, UNSURE } from "../bson/scalar";
import { ARRAY, Field, fieldOf, fieldType, fieldValue, findField, OBJECT, STRING, valueSize } from "../bson/walk";
import { chargeColumns } from "../pages/cache";
import { Vector } from "./vector";

/** A longer value stays in its document. */
const MOST_VALUE_BYTES: usize = 160;
/** A dictionary's hash table doubles in one step, which must not hold the event loop. */
const MOST_ENTRIES: u64 = 2 << 20;
const LEAST_ENTRIES: u64 = 1024;
/**
 * A filter gains little from looking up values that hardly repeat. So once a path that is only filtered has one distinct
 * value for this many documents, the others are just copied.
 */
const DOCUMENTS_PER_FILTERED_ENTRY: u64 = 16;
const MOST_DICTIONARY_BYTES: usize = 96 << 20;
/** A column is judged by at least this many values. */
const JUDGED_VALUES: u64 = 128;
const scalar = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

let columnsMade: u64 = 0;
let uses: u64 = 0;
/** The ends of a list of all the columns that hold memory, in the order of their last use. */
export let stalestColumn: Column | null = null;
let freshestColumn: Column | null = null;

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
  private staler: Column | null = null;
  private fresher: Column | null = null;
  private wasGrouped: bool = false;
  private dictionary: Dictionary = new Dictionary();
  private dictionaryBytes: usize = 0;
  private storedCount: u64 = 0;
  private unsureCount: u64 = 0;
  /** The most entries that its dictionary takes, and how many of those are looked up before they are added. */
  private entryLimit: u32 = 0;
  private distinctLimit: u32 = 0;

  constructor(
    /** The address of its `ColumnSet`. */
    public owner: usize,
    /** Its place among the vectors of a block. */
    public index: i32,
    /** The collection's count of writes when it was made. */
    public birth: u64,
  ) {}

  /** Whether a value may have several codes, because the dictionary has stopped looking values up. */
  get hasRepeats(): bool {
    return this.dictionary.count >= this.distinctLimit;
  }

  markUsed(scan: u64): void {
    this.lastScan = scan;
    this.lastUse = ++uses;
    if (this.isDeclined) return;
    this.unlink();
    this.staler = freshestColumn;
    if (freshestColumn) (freshestColumn as Column).fresher = this;
    else stalestColumn = this;
    freshestColumn = this;
  }

  /** Raises its limits to suit a collection of that many documents. The dictionary keeps values that were replaced. */
  fit(documents: u64, isGrouped: bool): void {
    const entryLimit = min<u64>(documents * 2 + LEAST_ENTRIES, MOST_ENTRIES) as u32;
    const distinct = isGrouped ? entryLimit : (max(documents / DOCUMENTS_PER_FILTERED_ENTRY, LEAST_ENTRIES) as u32);
    if (this.entryLimit == 0 || !this.hasRepeats) this.distinctLimit = max(this.distinctLimit, distinct);
    this.entryLimit = max(this.entryLimit, entryLimit);
    if (isGrouped) this.wasGrouped = true;
  }

  /** Whether it would be better made again: for a group's key, or because the documents may be quite different by now. */
  isOutdated(documents: u64, writes: u64, isGrouped: bool): bool {
    if (this.isDeclined || this.isFull) return writes - this.birth > documents / 2;
    return isGrouped && !this.wasGrouped && this.hasRepeats;
  }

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
    const code: u32 = scalar.kind == Kind.Boxed ? this.codeOf(field, vector.codeAt(row)) : scalar.kind;
    this.storedCount++;
    if (code == Kind.Unsure) this.unsureCount++;
    vector.set(row, code, scalar.number);
  }

  /** Sets the scalar to the value of a code that is no number or date. */
  @inline
  decode(into: Scalar, code: u32): void {
    if (code >= (Kind.Boxed as u32)) into.setBoxed(this.dictionary.fieldAt(code - Kind.Boxed));
    else into.kind = min(code as Kind, Kind.Unsure);
  }

  /** Sets the scalar to the row's value. */
  @inline
  read(into: Scalar, vector: Vector, row: i32): void {
    if (vector.numbers != 0) into.number = vector.numberAt(row);
    this.decode(into, vector.codeAt(row));
  }

  /** Its vectors must have been freed. */
  decline(): void {
    this.isDeclined = true;
    this.unlink();
    this.dictionary.free();
    chargeColumns(-(this.dictionaryBytes as isize));
  }

  free(): void {
    if (!this.isDeclined) this.decline();
    this.name.free();
    release(this);
  }

  private get isFull(): bool {
    return this.dictionary.count >= this.entryLimit || this.dictionaryBytes >= MOST_DICTIONARY_BYTES;
  }

  /** Takes it out of the list, if it is there. */
  private unlink(): void {
    const staler = this.staler;
    const fresher = this.fresher;
    if (staler) staler.fresher = fresher;
    if (fresher) fresher.staler = staler;
    if (stalestColumn == this) stalestColumn = fresher;
    if (freshestColumn == this) freshestColumn = staler;
    this.staler = null;
    this.fresher = null;
  }

  /** `oldCode` is what the row had. */
  private codeOf(field: Field, oldCode: u32): u32 {
    const dictionary = this.dictionary;
    const type = fieldType(field);
    const value = fieldValue(field);
    const size = valueSize(type, value);
    if (size > MOST_VALUE_BYTES) return Kind.Unsure;
    // A write seldom changes this path, and would otherwise add its value again to a dictionary that has repeats.
    if (oldCode >= (Kind.Boxed as u32) && dictionary.holds(oldCode - Kind.Boxed, type, value, size)) return oldCode;
    const count = dictionary.count;
    if (this.isFull) return Kind.Unsure;
    const entry = this.hasRepeats ? dictionary.append(type, value, size) : dictionary.intern(type, value, size);
    if (entry == count) this.noteEntry(type);
    return Kind.Boxed + entry;
  }

  private noteEntry(type: u32): void {
    chargeColumns(this.dictionary.size - this.dictionaryBytes);
    this.dictionaryBytes = this.dictionary.size;
    if (type != STRING) this.hasOnlyStrings = false;
  }
}
