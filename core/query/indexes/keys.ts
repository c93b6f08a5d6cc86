// The keys that an index holds for a document, and the paths at which it has met arrays (its multikey paths).
import { collate } from "../../base/compare.ts";
import { assert } from "../../base/errors.ts";
import { irregularText, regularized } from "../../base/irregular.ts";
import { hashValue, type Key } from "../../base/keys.ts";
import { sum } from "../../base/sum.ts";
import type { Doc, Value } from "../../base/values.ts";
import type { IndexDefinition } from "./definition.ts";
import { INDEX_KINDS, type IndexKind } from "./kinds.ts";
import { encodeValue, MAX_KEY_BYTES, type Row, tooManyKeysError } from "./rows.ts";

export interface IndexEntries {
  /** The distinct keys. There are none if a sparse or partial index leaves the document out. */
  readonly keys: Key[];
  /** The paths of the document's arrays. With several keys there is always one: a wildcard then lists its own name. */
  readonly arrayPaths: string[];
  /** The size of the keys with their repeats, as it counts against `MAX_KEY_BYTES`. */
  readonly bytes: number;
}

/** An index entry takes about this many bytes beside its key. */
const ENTRY_BYTES = 20;

/** Returns whether the engine never makes this index's keys. */
export function isOnHost({ kind, partial, collator }: IndexDefinition): boolean {
  return !INDEX_KINDS[kind].hasPlainKeys || partial !== undefined || collator !== undefined;
}

/** A partial or wildcard index has U+FFFD in place of bytes that are not UTF-8. A search cannot do without its index. */
export function findsRawBytes({ kind, partial }: IndexDefinition): boolean {
  const { hasPlainKeys, planSearch } = INDEX_KINDS[kind];
  return hasPlainKeys ? partial === undefined : planSearch !== undefined;
}

/** The stored keys of the host's indexes are those of the regularized document, and must be found again. */
function asIndexed(definition: IndexDefinition, document: Doc): Doc {
  return irregularText.wasMet && isOnHost(definition) ? (regularized(document) as Doc) : document;
}

/** Throws as soon as the keys pass `maxBytes`. */
export function indexEntries(definition: IndexDefinition, stored: Doc, maxBytes = MAX_KEY_BYTES): IndexEntries {
  const document = asIndexed(definition, stored);
  if (definition.partial && !definition.partial.matches(document)) return { keys: [], arrayPaths: [], bytes: 0 };
  const kind = INDEX_KINDS[definition.kind];
  const arrayPaths = new Set<string>();
  let bytes = 0;
  const keys = kind.rows(definition, document, arrayPaths, maxBytes).map((row) => {
    const key = encodeRow(definition, kind, row);
    bytes += key.length + ENTRY_BYTES;
    if (bytes > maxBytes) throw tooManyKeysError();
    return key;
  });
  return { keys: keys.length > 1 ? [...new Set(keys)] : keys, arrayPaths: [...arrayPaths], bytes };
}

/** Returns the values behind one of the document's keys, by path. Strings are the document's own, not their sort keys. */
export function keyValues(definition: IndexDefinition, document: Doc, key: Key): Doc {
  const kind = INDEX_KINDS[definition.kind];
  const row = kind
    .rows(definition, asIndexed(definition, document), new Set())
    .find((each) => encodeRow(definition, kind, each) === key);
  assert(row, "the key is one of the document's");
  return new Map(
    definition.fields.flatMap((field, i): [string, Value][] => {
      const value = row[i] ?? null;
      const shown = field.hashed ? hashValue(collate(value, definition.collator)) : value;
      return kind.describeField?.(field, value, definition) ?? [[field.path, shown]];
    }),
  );
}

function encodeRow(definition: IndexDefinition, { encodeField }: IndexKind, row: Row): Key {
  const { fields, collator } = definition;
  let key = "";
  for (let i = 0; i < fields.length; i++) {
    key += encodeField?.(fields[i], row[i] ?? null, definition) ?? encodeValue(fields[i], row[i], collator);
    if (key.length > MAX_KEY_BYTES) throw tooManyKeysError();
  }
  return key;
}

// Array paths are in the catalog, which is written anew for each new one. A wildcard index can meet any number, so past
// a limit it only records that an array may be anywhere. The planner stays right, though its bounds may be wider.
const MAX_PATHS = 1000;
const MAX_CHARACTERS = 128 * 1024;
/** No path has this character. */
const ANYWHERE = "\0";

class AllPaths extends Set<string> {
  override has(): boolean {
    return true;
  }
}

const ALL_PATHS: ReadonlySet<string> = new AllPaths([ANYWHERE]);

/** Returns the array paths to record, given those of a document and those that an earlier call returned. */
export function arrayPathsOf(paths: readonly string[]): ReadonlySet<string> {
  const distinct = new Set(paths);
  const isMany = distinct.size > MAX_PATHS || sum(Array.from(distinct, ({ length }) => length)) > MAX_CHARACTERS;
  return isMany || distinct.has(ANYWHERE) ? ALL_PATHS : distinct;
}
