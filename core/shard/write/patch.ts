// `$set` and `$inc` of top-level fields that a document already has, done on its bytes.
import { nameEnd, readInt32, readText, valueSize } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { BsonType, DateTime, double, isInt32, ObjectId, typeOf, type Value } from "../../base/values.ts";

/** The value of a `$set` is a scalar. No two changes of a patch have one field. */
export type Change =
  | { readonly operator: "$set"; readonly field: string; readonly value: Value }
  | { readonly operator: "$inc"; readonly field: string; readonly value: number };

const MAX_CHANGES = 16;
const writer = new BsonWriter();

/** Whether zeros of two signs, or two NaNs, differ is for the full updater to say. */
export function isPlainScalar(value: Value): boolean {
  if (typeof value === "number") return !Number.isNaN(value) && !Object.is(value, -0);
  return typeof value === "string" || value instanceof ObjectId || value instanceof DateTime;
}

/** False if a patch cannot make that change. */
export function addChange(changes: Change[], operator: string, field: string, value: Value): boolean {
  if (field === "" || field[0] === "$" || field.includes(".") || changes.length === MAX_CHANGES) return false;
  if (changes.some((other) => other.field === field)) return false;
  if (operator === "$set" && (isPlainScalar(value) || typeof value === "boolean" || value === null)) {
    changes.push({ operator, field, value });
  } else if (operator === "$inc" && typeof value === "number" && (value > 0 || value < 0)) {
    changes.push({ operator, field, value });
  } else return false;
  return true;
}

/**
 * The changed document, which is good until the next call. Undefined if the patch does not apply so simply: a field is
 * missing or comes twice, or a sum needs another type.
 */
export function applyPatch(bytes: Buffer, changes: readonly Change[]): Buffer | undefined {
  writer.reset();
  let applied = 0;
  let copied = 0;
  for (let at = 4; bytes[at] !== 0; ) {
    const type = bytes[at];
    const valueAt = nameEnd(bytes, at + 1) + 1;
    const end = valueAt + valueSize(bytes, type, valueAt);
    const number = changeNumberAt(bytes, at + 1, valueAt - 1, changes);
    if (number >= 0) {
      const value = outcomeOf(changes[number], bytes, type, valueAt);
      if (value === undefined || applied & (1 << number)) return undefined;
      applied |= 1 << number;
      copy(bytes, copied, valueAt);
      writer.bytes[writer.length - (valueAt - at)] = typeOf(value);
      writer.value(typeOf(value), value);
      copied = end;
    }
    at = end;
  }
  if (applied !== 2 ** changes.length - 1) return undefined;
  copy(bytes, copied, bytes.length);
  writer.setInt32(0, writer.length);
  return writer.view();
}

function copy(bytes: Buffer, start: number, end: number): void {
  writer.reserve(end - start);
  writer.length += bytes.copy(writer.bytes, writer.length, start, end);
}

function changeNumberAt(bytes: Buffer, start: number, end: number, changes: readonly Change[]): number {
  for (let number = 0; number < changes.length; number++) {
    const { field } = changes[number];
    // Only a name of ASCII has as many bytes as characters; any other is not found, and takes the long way.
    if (field.length === end - start && readText(bytes, start, end) === field) return number;
  }
  return -1;
}

function outcomeOf(change: Change, bytes: Buffer, type: number, at: number): Value | undefined {
  if (change.operator === "$set") return change.value;
  if (type === BsonType.double) {
    // NaN counts as a change although its bytes stay.
    const total = bytes.readDoubleLE(at) + change.value;
    return Number.isNaN(total) ? undefined : double(total);
  }
  if (type !== BsonType.int) return undefined;
  const sum = readInt32(bytes, at) + change.value;
  if (!isInt32(change.value)) return double(sum);
  return isInt32(sum) ? sum : undefined;
}
