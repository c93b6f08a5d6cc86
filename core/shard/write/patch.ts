// `$set` and `$inc` of fields that a document already has, done on its bytes.

import { decode, FieldCursor, readInt32, readText } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import {
  BsonType,
  DateTime,
  type Doc,
  double,
  isDoc,
  isInt32,
  MAX_DOCUMENT_BYTES,
  ObjectId,
  typeOf,
  type Value,
} from "../../base/values.ts";
import { type DiffGuide, diffDocuments } from "../../query/update/diff.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Origin, Replacement } from "../data/observer.ts";
import { replaceRecord } from "../data/records.ts";

/** The value of a `$set` is a scalar. No two changes of a patch have one path, or one inside the other. */
export type Change = {
  /** The top-level field, and the whole path from it on. */
  readonly field: string;
  readonly parts: readonly string[];
} & ({ readonly operator: "$set"; readonly value: Value } | { readonly operator: "$inc"; readonly value: number });

const MAX_CHANGES = 16;
/** A patch sets only scalars, so an object that differs is one that a path went into. */
const ENTER_OBJECTS: DiffGuide = () => ENTER_OBJECTS;
const writer = new BsonWriter();

/** Whether zeros of two signs, or two NaNs, differ is for the full updater to say. */
export function isPlainScalar(value: Value): boolean {
  if (typeof value === "number") return !Number.isNaN(value) && !Object.is(value, -0);
  return typeof value === "string" || value instanceof ObjectId || value instanceof DateTime;
}

/** False if a patch cannot make that change. */
export function addChange(changes: Change[], operator: string, path: string, value: Value): boolean {
  const parts = path.includes(".") ? path.split(".") : [path];
  const [field] = parts;
  if (field === "_id" || parts.some((part) => part === "" || part[0] === "$")) return false;
  const overlaps = (other: Change): boolean => other.parts.every((part, i) => i >= parts.length || part === parts[i]);
  if (changes.length === MAX_CHANGES || changes.some(overlaps)) return false;
  if (operator === "$set" && (isPlainScalar(value) || typeof value === "boolean" || value === null)) {
    changes.push({ operator, field, parts, value });
  } else if (operator === "$inc" && typeof value === "number" && (value > 0 || value < 0)) {
    changes.push({ operator, field, parts, value });
  } else return false;
  return true;
}

/** Undefined if the update is no patch. */
export function changesOf(update: Doc): Change[] | undefined {
  const changes: Change[] = [];
  for (const [operator, fields] of update) {
    if (!isDoc(fields) || fields.size === 0) return undefined;
    for (const [path, value] of fields) if (!addChange(changes, operator, path, value)) return undefined;
  }
  return changes.length > 0 ? changes : undefined;
}

/**
 * The changed document, which is good until the next call. Undefined if the patch does not apply so simply: a field is
 * missing or comes twice, a path meets an array, or a sum needs another type.
 */
export function applyPatch(bytes: Buffer, changes: readonly Change[]): Buffer | undefined {
  writer.reset();
  const isApplied = patchObject(bytes, 0, changes, 2 ** changes.length - 1, 0);
  return isApplied && writer.length <= MAX_DOCUMENT_BYTES ? writer.view() : undefined;
}

/** Stores what `applyPatch` gave. False if that is no change. */
export function storePatched(
  dataset: Dataset,
  collection: Collection,
  { recordKey, before, after: patched }: Omit<Replacement, "diff">,
  reindexes: boolean,
  origin: Origin,
): boolean {
  if (patched.equals(before)) return false;
  // An observer or a transaction may keep what it is shown.
  const after = dataset.observers.size > 0 || dataset.guard ? Buffer.from(patched) : patched;
  const diff = (): ReturnType<typeof diffDocuments> => diffDocuments(decode(before), decode(after), ENTER_OBJECTS);
  replaceRecord(dataset, collection, { recordKey, before, after, diff }, reindexes, origin);
  return true;
}

/** `due` has a bit for each change whose path leads through this object, which is `depth` below the top. */
function patchObject(bytes: Buffer, start: number, changes: readonly Change[], due: number, depth: number): boolean {
  const sizeAt = writer.length;
  let applied = 0;
  let copied = start;
  for (const field = new FieldCursor(bytes, start); field.next(); ) {
    const { type, start: at, valueAt, end } = field;
    const own = due & changesNamed(bytes, at + 1, valueAt - 1, changes, depth);
    if (own & applied) return false;
    if (own !== 0) {
      const change = changes[31 - Math.clz32(own)];
      copy(bytes, copied, valueAt);
      if (depth + 1 < change.parts.length) {
        if (type !== BsonType.object || !patchObject(bytes, valueAt, changes, own, depth + 1)) return false;
      } else {
        const value = outcomeOf(change, bytes, type, valueAt);
        if (value === undefined) return false;
        writer.bytes[writer.length - (valueAt - at)] = typeOf(value);
        writer.value(typeOf(value), value);
      }
      applied |= own;
      copied = end;
    }
  }
  copy(bytes, copied, start + readInt32(bytes, start));
  writer.setInt32(sizeAt, writer.length - sizeAt);
  return applied === due;
}

function copy(bytes: Buffer, start: number, end: number): void {
  writer.reserve(end - start);
  writer.length += bytes.copy(writer.bytes, writer.length, start, end);
}

/** A bit for each change whose path has that name at the depth. */
function changesNamed(bytes: Buffer, start: number, end: number, changes: readonly Change[], depth: number): number {
  let named = 0;
  for (let number = 0; number < changes.length; number++) {
    const { parts } = changes[number];
    // Only a name of ASCII has as many bytes as characters; any other is not found, and takes the long way.
    const isAlike = depth < parts.length && parts[depth].length === end - start;
    if (isAlike && readText(bytes, start, end) === parts[depth]) named |= 1 << number;
  }
  return named;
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
