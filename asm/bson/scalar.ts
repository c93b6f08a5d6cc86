// A value in the form that expressions and columns work on. The everyday ones are taken out of their BSON bytes.
import { THROUGH_ARRAY } from "./fields";
import {
  BOOLEAN,
  DATE,
  DECIMAL,
  DOUBLE,
  Field,
  fieldOf,
  fieldType,
  fieldValue,
  INT32,
  INT64,
  MISSING,
  NULL,
  UNDEFINED,
} from "./walk";

/** The numbers are in the order of their width. */
export enum Kind {
  Missing,
  Null,
  False,
  True,
  /** From here to `Date`, the value is a double that holds it exactly. */
  Int32,
  Int64,
  Double,
  Date,
  /** Only the host knows the value, or what to do with it. */
  Unsure,
  /** A column has not read this document yet. */
  Unread,
  /** Any other value, which stays in its bytes. */
  Boxed,
}

// Sets of kinds, as bits.
export const NUMBER_KINDS: u32 = (1 << Kind.Int32) | (1 << Kind.Int64) | (1 << Kind.Double);
export const DATE_KINDS: u32 = 1 << Kind.Date;
export const UNSURE_KINDS: u32 = 1 << Kind.Unsure;

/** The type of a Field that is `Unsure`. */
export const UNSURE = THROUGH_ARRAY;
export const LARGEST_EXACT: f64 = 9007199254740991.0;
/** No sum of smaller doubles overflows. */
const LARGEST_PLAIN: f64 = 1e290;
export const SCALAR_BYTES: usize = 16;

/** The BSON type of each kind, up to `Unsure`. */
const TYPES = memory.data<u8>([0, 10, 8, 8, 16, 18, 1, 9, 0xfd]);

export function typeOfKind(kind: Kind): u32 {
  return load<u8>(TYPES + (kind as usize));
}

export function isNumber(kind: Kind): bool {
  return ((kind - Kind.Int32) as u32) <= ((Kind.Double - Kind.Int32) as u32);
}

export function isNumberOrDate(kind: Kind): bool {
  return ((kind - Kind.Int32) as u32) <= ((Kind.Date - Kind.Int32) as u32);
}

/** Returns whether the number can be held as that kind. */
export function isPlain(kind: Kind, number: f64): bool {
  return abs(number) <= (kind == Kind.Double ? LARGEST_PLAIN : LARGEST_EXACT);
}

/** Writes the BSON value of a kind up to `Unsure` into eight bytes of room. */
export function boxInto(room: usize, kind: Kind, number: f64): Field {
  if (kind == Kind.Missing) return 0;
  if (kind == Kind.Double) store<f64>(room, number);
  else store<i64>(room, kind <= Kind.True ? kind - Kind.False : (number as i64));
  return fieldOf(typeOfKind(kind), room);
}

@unmanaged
export class Scalar {
  /** For a boxed value, these are the bits of its Field. */
  number: f64;
  kind: Kind;

  @inline
  get boxed(): Field {
    return reinterpret<u64>(this.number);
  }

  @inline
  get isNullish(): bool {
    return this.kind <= Kind.Null;
  }

  /** Whether it is a number or a date that a double does not hold, so that it is equal or close to plain ones. */
  get isBoxedNumber(): bool {
    const type = fieldType(this.boxed);
    return this.kind == Kind.Boxed && (type == DECIMAL || type == DOUBLE || type == INT64 || type == DATE);
  }

  /** 1, 0, or -1 if unsure. */
  @inline
  get truth(): i32 {
    const kind = this.kind;
    if (kind <= Kind.True) return (kind == Kind.True) as i32;
    if (kind <= Kind.Double) return (this.number != 0) as i32;
    return kind == Kind.Unsure || (kind == Kind.Boxed && fieldType(this.boxed) == DECIMAL) ? -1 : 1;
  }

  @inline
  set(kind: Kind, number: f64): void {
    this.kind = kind;
    this.number = number;
  }

  @inline
  setTruth(truth: i32): void {
    this.kind = truth < 0 ? Kind.Unsure : Kind.False + truth;
  }

  @inline
  setBoxed(field: Field): void {
    this.set(Kind.Boxed, reinterpret<f64>(field));
  }

  @inline
  copy(other: Scalar): void {
    this.set(other.kind, other.number);
  }

  @inline
  setField(field: Field): void {
    const type = fieldType(field);
    if (type == INT32) this.set(Kind.Int32, load<i32>(fieldValue(field)) as f64);
    else if (type <= DOUBLE || type >= UNDEFINED) this.setOtherField(field);
    else this.setBoxed(field);
  }

  /** Returns it as BSON. A value that is not boxed is written into the eight bytes of room. */
  @inline
  toField(room: usize): Field {
    return this.kind == Kind.Boxed ? this.boxed : boxInto(room, this.kind, this.number);
  }

  private setOtherField(field: Field): void {
    const type = fieldType(field);
    const value = fieldValue(field);
    if (type == DOUBLE || type == DATE || type == INT64) {
      const kind = type == DOUBLE ? Kind.Double : type == DATE ? Kind.Date : Kind.Int64;
      const number = type == DOUBLE ? load<f64>(value) : (load<i64>(value) as f64);
      if (isPlain(kind, number)) this.set(kind, number);
      else this.setBoxed(field);
    } else if (type == MISSING) this.kind = Kind.Missing;
    else if (type == NULL) this.kind = Kind.Null;
    else if (type == BOOLEAN) this.setTruth((load<u8>(value) != 0) as i32);
    else if (type == UNDEFINED || type == UNSURE) this.kind = Kind.Unsure;
    else this.setBoxed(field);
  }
}

export function scalarAt(scalars: usize, index: i32): Scalar {
  return changetype<Scalar>(scalars + (index as usize) * SCALAR_BYTES);
}

/** Returns whether the two are both numbers or both dates, so that their doubles compare as they do. */
export function areAlike(left: Scalar, right: Scalar): bool {
  return isNumber(left.kind) ? isNumber(right.kind) : left.kind == Kind.Date && right.kind == Kind.Date;
}
