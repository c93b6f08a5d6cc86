// Builds objects as BSON, for generated code whose result is only written out or read by field.
import { FieldCursor, nameEnd, readInt32, valueSize } from "../../../base/decode.ts";
import { BsonWriter } from "../../../base/encode.ts";
import { lazy } from "../../../base/lazy.ts";
import { hasName, isRaw, opened } from "../../../base/raw.ts";
import { BsonType, isDoc, isNullish, RawValue } from "../../../base/values.ts";
import { holdsPlaceholders } from "../../annotations.ts";
import type { DocumentEditor } from "../../projection/editor.ts";
import { abandon } from "../../slicing.ts";
import { checkRawDepth } from "../limits.ts";
import type { Result } from "../operands.ts";

const ARENA_BYTES = 32 * 1024;
/** An object of this size is within the limits of limits.ts, however small its fields are. */
const MAX_ARENA_BYTES = 8 * 1024 * 1024;
const MAX_MERGED_FIELDS = 1024;
const KEY = Buffer.from("k\0");
const VALUE = Buffer.from("v\0");
/** In a pair, the text of the key follows the size of the pair, a type, a name and a length. */
const KEY_OFFSET = 4 + 1 + KEY.length + 4;

/** Objects are written one after another, and never overwritten. It is undefined while one is unfinished. */
let spareArena: BsonWriter | undefined;
let builtBytes = 0;

/** Returns the size of all the objects that this thread has built. Whoever keeps one keeps its neighbours alive too. */
export function bytesBuiltSoFar(): number {
  return builtBytes;
}

function takeArena(): BsonWriter {
  const arena = spareArena ?? new BsonWriter(ARENA_BYTES, MAX_ARENA_BYTES);
  spareArena = undefined;
  return arena;
}

function finishObject(arena: BsonWriter, start: number, type: number = BsonType.object): RawValue {
  builtBytes += arena.length - start;
  if (arena.length < ARENA_BYTES * 0.75) spareArena = arena;
  return checkRawDepth(new RawValue(arena.bytes, type, start));
}

/** Returns the object with these encoded names and lazy values, without those that are missing. */
export function buildObject(names: readonly Uint8Array[], values: readonly Result[]): RawValue {
  const arena = takeArena();
  const start = arena.open();
  for (let i = 0; i < names.length; i++) {
    const value = values[i];
    if (holdsPlaceholders(value)) abandon();
    if (value !== undefined) arena.entry(names[i], value);
  }
  arena.close(start);
  return finishObject(arena, start);
}

function asRawObject(value: Result): RawValue {
  if (isRaw(value, BsonType.object)) return value;
  if (!isDoc(value) || holdsPlaceholders(value)) abandon();
  const arena = takeArena();
  const start = arena.length;
  arena.document(value);
  return finishObject(arena, start);
}

/** Returns the lazy object with the editor's one field set to the value. */
export function editObject(editor: DocumentEditor, object: Result, value: Result): RawValue {
  const { bytes, at } = asRawObject(object);
  if (holdsPlaceholders(value)) abandon();
  const arena = takeArena();
  const start = arena.length;
  editor.write(arena, bytes, at, [value]);
  return finishObject(arena, start);
}

/** Returns the array of `{ k, v }` for a raw object. */
export function pairsOfObject(object: Result): RawValue | undefined {
  if (!isRaw(object, BsonType.object)) return undefined;
  const { bytes } = object;
  const arena = takeArena();
  const start = arena.open();
  for (let field = new FieldCursor(bytes, object.at), index = 0; field.next(); index++) {
    arena.header(BsonType.object, index);
    const pair = arena.open();
    arena.header(BsonType.string, KEY);
    arena.int32(field.valueAt - field.start - 1);
    arena.copy(bytes, field.start + 1, field.valueAt);
    arena.header(field.type, VALUE);
    arena.copy(bytes, field.valueAt, field.end);
    arena.close(pair);
  }
  arena.close(start);
  return finishObject(arena, start, BsonType.array);
}

/** Returns the object for an array of raw `{ k, v }`, in that order, whose keys all differ. */
export function objectOfPairs(array: Result): RawValue | undefined {
  const pairs = opened(array);
  if (!Array.isArray(pairs) || !pairs.every(isRawPair)) return undefined;
  const arena = takeArena();
  const start = arena.open();
  for (const { bytes, at } of pairs) {
    const keyAt = at + KEY_OFFSET;
    const keyEnd = keyAt + readInt32(bytes, keyAt - 4);
    arena.byte(bytes[keyEnd]);
    arena.copy(bytes, keyAt, keyEnd);
    arena.copy(bytes, keyEnd + 1 + VALUE.length, at + readInt32(bytes, at) - 1);
  }
  arena.close(start);
  const object = finishObject(arena, start);
  return mergedFields().gather([object]) ? object : undefined;
}

function isRawPair(pair: Result): pair is RawValue {
  if (!isRaw(pair, BsonType.object)) return false;
  const { bytes } = pair;
  const field = new FieldCursor(bytes, pair.at);
  const hasKey = field.next() && field.type === BsonType.string && hasName(bytes, field.start, KEY);
  if (!hasKey || nameEnd(bytes, field.valueAt + 4) !== field.end - 1) return false;
  return field.next() && hasName(bytes, field.start, VALUE) && !field.next();
}

/** The fields of a merged object, in order: which input gives each, and where. */
class MergedFields {
  private count = 0;
  private readonly hashes = new Int32Array(MAX_MERGED_FIELDS);
  private readonly inputs = new Int32Array(MAX_MERGED_FIELDS);
  private readonly starts = new Int32Array(MAX_MERGED_FIELDS);
  private readonly ends = new Int32Array(MAX_MERGED_FIELDS);
  /** The position of the field that was last added with this hash, which spares most names the search. */
  private readonly latest = new Uint16Array(4 * MAX_MERGED_FIELDS);

  /** Returns false if there are too many, or an object repeats a name, which has rules of its own (base/irregular.ts). */
  gather(objects: readonly RawValue[]): boolean {
    this.count = 0;
    for (let input = 0; input < objects.length; input++) if (!this.addFields(objects, input)) return false;
    return true;
  }

  merge(objects: readonly RawValue[]): RawValue {
    if (!this.gather(objects)) abandon();
    const { count, inputs, starts, ends } = this;
    const arena = takeArena();
    const start = arena.open();
    for (let first = 0, last = 0; first < count; first = ++last) {
      while (last + 1 < count && inputs[last + 1] === inputs[first] && starts[last + 1] === ends[last]) last++;
      arena.copy(objects[inputs[first]].bytes, starts[first], ends[last]);
    }
    arena.close(start);
    return finishObject(arena, start);
  }

  private addFields(objects: readonly RawValue[], input: number): boolean {
    const { bytes } = objects[input];
    for (let at = objects[input].at + 4, type = bytes[at]; type !== 0; type = bytes[at]) {
      let hash = 0;
      let valueAt = at + 1;
      for (let byte = bytes[valueAt++]; byte !== 0; byte = bytes[valueAt++]) hash = (Math.imul(hash, 31) + byte) | 0;
      const position = this.positionOf(objects, bytes, at, hash);
      if (position === MAX_MERGED_FIELDS) return false;
      if (position === this.count) this.count++;
      else if (this.inputs[position] === input) return false;
      this.hashes[position] = hash;
      this.inputs[position] = input;
      this.starts[position] = at;
      at = this.ends[position] = valueAt + valueSize(bytes, type, valueAt);
    }
    return true;
  }

  /** Returns the position of the field with this one's name, or else the next free one. */
  private positionOf(objects: readonly RawValue[], bytes: Buffer, start: number, hash: number): number {
    const { count, hashes, latest } = this;
    const mask = latest.length - 1;
    const rival = latest[hash & mask];
    const isTaken = rival < count && ((hashes[rival] ^ hash) & mask) === 0;
    for (let i = isTaken ? rival : -1; i >= 0; i--) {
      if (hashes[i] === hash && haveOneName(bytes, start, objects[this.inputs[i]].bytes, this.starts[i])) return i;
    }
    latest[hash & mask] = count;
    return count;
  }
}

function haveOneName(left: Buffer, leftAt: number, right: Buffer, rightAt: number): boolean {
  for (let i = nameEnd(left, leftAt + 1) - leftAt; i > 0; i--)
    if (left[leftAt + i] !== right[rightAt + i]) return false;
  return true;
}

const mergedFields = lazy(() => new MergedFields());

/** Merges lazy objects. A field stays where its name came first, and has the value that came last. */
export function mergeRawObjects(inputs: readonly Result[]): RawValue {
  const objects: RawValue[] = [];
  for (const input of inputs) if (!isNullish(input)) objects.push(asRawObject(input));
  return mergedFields().merge(objects);
}
