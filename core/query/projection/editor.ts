// Copies a document's bytes with some fields kept, dropped or set. It is tree.ts on BSON: runs of untouched fields are
// copied whole, and nothing is decoded. A property test holds the two equal.
import { nameEnd, valueSize } from "../../base/decode.ts";
import type { BsonWriter } from "../../base/encode.ts";
import { assert } from "../../base/errors.ts";
import { encodeName, hasName } from "../../base/raw.ts";
import { BsonType, type Value } from "../../base/values.ts";

/**
 * - `include` keeps only the named fields, and puts the computed ones after them, as `$project` does.
 * - `amend` drops the named fields and sets the computed ones in place, as `$unset` and `$set` do.
 * - `put` sets fields as `$lookup` and `$unwind` do: a path does not enter an array on its way, but replaces it.
 */
export type EditMode = "include" | "amend" | "put";
type Values = readonly (Value | undefined)[];

const NAMED = -1;
const BUCKETS = 32;
const EMPTY_DOCUMENT = Buffer.from([5, 0, 0, 0, 0]);

class Field {
  /** The position of its value among the computed ones, or `NAMED`. */
  slot = NAMED;
  inner: Level | undefined = undefined;
  /** The level's `visits` when the field was last met. */
  metAt = 0;

  constructor(
    readonly name: Buffer,
    /** The next field in the same bucket. */
    readonly next: Field | undefined,
  ) {}
}

/** The fields that are named in the objects at one path. */
class Level {
  readonly fields: Field[] = [];
  computes = false;
  visits = 0;
  private readonly buckets = new Array<Field | undefined>(BUCKETS).fill(undefined);

  /** The name lies between the type at `start` and the value at `valueAt`. */
  find(bytes: Buffer, start: number, valueAt: number): Field | undefined {
    let field = this.buckets[bucketOf(bytes, start + 1, valueAt)];
    while (field !== undefined && !hasName(bytes, start, field.name)) field = field.next;
    return field;
  }

  add(text: string): Field {
    const name = encodeName(text);
    const known = this.find(name, -1, name.length);
    if (known) return known;
    const bucket = bucketOf(name, 0, name.length);
    const field = new Field(name, this.buckets[bucket]);
    this.buckets[bucket] = field;
    this.fields.push(field);
    return field;
  }
}

function bucketOf(bytes: Buffer, start: number, end: number): number {
  return end - start < 2 ? 0 : (bytes[start] + 3 * bytes[end - 2] + end - start) & (BUCKETS - 1);
}

/** It leaves no placeholders (annotations.ts): a field that is set to nothing is just absent. */
export class DocumentEditor {
  private readonly root = new Level();
  private slots = 0;

  constructor(private readonly mode: EditMode) {}

  /** Names a path to keep, or in `amend` mode to drop. */
  name(parts: readonly string[]): this {
    this.add(parts, NAMED);
    return this;
  }

  /** Adds a path that takes one of the values that `write` is given, by default the next. */
  set(parts: readonly string[], slot = this.slots++): this {
    this.add(parts, slot);
    return this;
  }

  /** Writes the document that starts at `at`, edited. The values may be lazy. */
  write(writer: BsonWriter, bytes: Buffer, at: number, values: Values): void {
    this.document(this.root, writer, bytes, at, values);
  }

  private add(parts: readonly string[], slot: number): void {
    let level = this.root;
    for (let depth = 0; ; depth++) {
      level.computes ||= slot !== NAMED;
      const field = level.add(parts[depth]);
      assert(field.slot === NAMED && (depth < parts.length - 1 || !field.inner), "edited paths do not overlap");
      if (depth === parts.length - 1) {
        field.slot = slot;
        return;
      }
      level = field.inner ??= new Level();
    }
  }

  private document(level: Level, writer: BsonWriter, bytes: Buffer, documentAt: number, values: Values): void {
    const includes = this.mode === "include";
    const visit = ++level.visits;
    const start = writer.open();
    let runAt = documentAt + 4;
    let at = runAt;
    for (let type = bytes[at]; type !== 0; type = bytes[at]) {
      const valueAt = nameEnd(bytes, at + 1) + 1;
      const end = valueAt + valueSize(bytes, type, valueAt);
      const field = level.find(bytes, at, valueAt);
      // Only the first field of a name counts. A repeat goes wherever it would show what is meant to be hidden.
      const isFirst = field !== undefined && field.metAt !== visit;
      if (isFirst) field.metAt = visit;
      const isCopied = includes
        ? isFirst && field.slot === NAMED && !field.inner
        : field === undefined || (!isFirst && this.mode === "put" && !isRemoved(field, values));
      if (!isCopied) {
        writer.copy(bytes, runAt, at);
        runAt = end;
        if (isFirst && field.inner) this.within(field.inner, writer, field.name, bytes, type, valueAt, values);
        else if (isFirst && !includes) writeComputed(writer, field, values);
      }
      at = end;
    }
    writer.copy(bytes, runAt, at);
    if (level.computes) this.append(level, writer, values);
    writer.close(start);
  }

  /** Writes the computed fields that have not taken the place of a stored one. */
  private append({ fields, visits }: Level, writer: BsonWriter, values: Values): void {
    for (let i = 0; i < fields.length; i++) {
      const field = fields[i];
      const wasMet = field.metAt === visits;
      if (!field.inner) {
        if (!wasMet || this.mode === "include") writeComputed(writer, field, values);
      } else if (!wasMet && field.inner.computes) {
        this.within(field.inner, writer, field.name, EMPTY_DOCUMENT, BsonType.object, 0, values);
      }
    }
  }

  /** Writes a value that the level's paths lead into, under a name or an array's index. Returns false if it drops it. */
  private within(
    level: Level,
    writer: BsonWriter,
    key: Buffer | number,
    bytes: Buffer,
    type: number,
    at: number,
    values: Values,
  ): boolean {
    if (type === BsonType.array && this.mode !== "put") {
      writer.header(type, key);
      this.array(level, writer, bytes, at, values);
    } else if (type === BsonType.object || level.computes) {
      writer.header(BsonType.object, key);
      if (type === BsonType.object) this.document(level, writer, bytes, at, values);
      else this.document(level, writer, EMPTY_DOCUMENT, 0, values);
    } else if (this.mode === "include") {
      return false;
    } else {
      writer.header(type, key);
      writer.copy(bytes, at, at + valueSize(bytes, type, at));
    }
    return true;
  }

  private array(level: Level, writer: BsonWriter, bytes: Buffer, arrayAt: number, values: Values): void {
    const start = writer.open();
    for (let at = arrayAt + 4, type = bytes[at], index = 0; type !== 0; type = bytes[at]) {
      const valueAt = nameEnd(bytes, at + 1) + 1;
      if (this.within(level, writer, index, bytes, type, valueAt, values)) index++;
      at = valueAt + valueSize(bytes, type, valueAt);
    }
    writer.close(start);
  }
}

function isRemoved({ slot }: Field, values: Values): boolean {
  return slot !== NAMED && values[slot] === undefined;
}

function writeComputed(writer: BsonWriter, { slot, name }: Field, values: Values): void {
  const value = slot === NAMED ? undefined : values[slot];
  if (value !== undefined) writer.entry(name, value);
}
