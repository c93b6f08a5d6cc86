// Turns keys back into values, for queries that an index covers.
import { Bytes } from "../base/bytes";
import {
  BOOLEAN,
  DATE,
  DOUBLE,
  Field,
  fieldType,
  fieldValue,
  INT32,
  INT64,
  MISSING,
  NULL,
  OBJECT_ID,
  STRING,
} from "../bson/walk";
import { ESCAPE, SIGN_BIT } from "./key";
import { doubleOfKey } from "./number";

const ALWAYS_RESTORABLE: u32 =
  (1 << STRING) | (1 << OBJECT_ID) | (1 << BOOLEAN) | (1 << DATE) | (1 << NULL) | (1 << INT32);

/** The value's type if that and its key give it back exactly, or else zero. A missing field comes back as null. */
export function restorableType(field: Field): u8 {
  const type = fieldType(field);
  if (type == MISSING) return NULL as u8;
  if (type == DOUBLE) return load<u64>(fieldValue(field)) == SIGN_BIT ? 0 : (type as u8);
  if (type == INT64) return (abs(load<i64>(fieldValue(field))) as u64) >> 53 == 0 ? (type as u8) : 0;
  return type < 32 && (ALWAYS_RESTORABLE >> type) & 1 ? (type as u8) : 0;
}

/** Appends the value of an ascending key. */
export function restoreValue(out: Bytes, type: u32, key: usize): void {
  if (type == STRING) restoreString(out, key);
  else if (type == INT32) out.push<i32>(doubleOfKey(key) as i32);
  else if (type == DOUBLE) out.push<f64>(doubleOfKey(key));
  else if (type == INT64) out.push<i64>(doubleOfKey(key) as i64);
  else if (type == DATE) out.push<u64>(bswap<u64>(load<u64>(key, 1)) ^ SIGN_BIT);
  else if (type == OBJECT_ID) out.append(key + 1, 12);
  else if (type == BOOLEAN) out.push<u8>(load<u8>(key) & 1);
}

function restoreString(out: Bytes, key: usize): void {
  const offset = out.length;
  out.push<u32>(0);
  for (let at = key + 1; load<u8>(at) != 0; at++) {
    out.push<u8>(load<u8>(at) == ESCAPE ? load<u8>(++at) - 1 : load<u8>(at));
  }
  out.push<u8>(0);
  store<u32>(out.start + offset, (out.length - offset - 4) as u32);
}
