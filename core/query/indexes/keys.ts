// The keys that an index holds for a document.

import { type Collator, collate } from "../../base/compare.ts";
import { DatabaseError, fail, unsupported } from "../../base/errors.ts";
import { irregularText, regularized } from "../../base/irregular.ts";
import { encodeKey, hashValue, type Key } from "../../base/keys.ts";
import { type Doc, isDoc, MIN_KEY, UNDEFINED, type Value } from "../../base/values.ts";
import { describeGeoRow, encodeGeoRow, geoRows } from "../geo/index-keys.ts";
import { TEXT_KEYS } from "../text/keys.ts";
import type { IndexDefinition } from "./definition.ts";
import type { IndexField, IndexKind } from "./key-pattern.ts";
import { type Row, rowsOf } from "./rows.ts";
import { holdsPath, isWithin, type Wildcard } from "./wildcard.ts";

export interface IndexEntries {
  /** Distinct. None if a sparse or partial index leaves the document out. */
  readonly keys: Key[];
  /** Where the document has arrays. Never empty if there are several keys: a wildcard then lists its own name. */
  readonly arrayPaths: string[];
  /** The size of the keys with their repeats, as it counts against `MAX_KEY_BYTES`. */
  readonly bytes: number;
}

/** The most that a document's keys may take in all its indexes together. They are written in one step. */
export const MAX_KEY_BYTES = 64 << 20;
/** About what an entry has beside its key. */
const ENTRY_BYTES = 20;

export function tooManyKeysError(): DatabaseError {
  const message = `The document's index keys would take more than ${MAX_KEY_BYTES >> 20} MiB, the limit for one document`;
  const cause = "An index has a key for each element of an array, and each repeats the index's other fields";
  return new DatabaseError("CannotBuildIndexKeys", `${message}. ${cause}.`);
}

interface KeyMaker {
  /** The values of each key. It adds to `arrayPaths`. */
  rows(definition: IndexDefinition, document: Doc, arrayPaths: Set<string>, maxBytes?: number): Row[];
  encode(definition: IndexDefinition, row: Row): Key;
  describe(definition: IndexDefinition, row: Row): Doc;
}

const KEY_MAKERS: Partial<Record<IndexKind, KeyMaker>> = {
  btree: { rows: btreeRows, encode: encodeRow, describe: describeRow },
  "2d": { rows: geoRows, encode: encodeGeoRow, describe: describeGeoRow },
  "2dsphere": { rows: geoRows, encode: encodeGeoRow, describe: describeGeoRow },
  wildcard: { rows: wildcardRows, encode: encodeWildcardRow, describe: describeWildcardRow },
  text: TEXT_KEYS,
};

function makerOf({ kind }: IndexDefinition): KeyMaker {
  return KEY_MAKERS[kind] ?? unsupported(`${kind} indexes`);
}

/** Says whether the engine never makes this index's keys. */
export function isOnHost({ kind, partial, collator }: IndexDefinition): boolean {
  return kind !== "btree" || partial !== undefined || collator !== undefined;
}

/** The stored keys of the host's indexes are those of the regularized document, and must be found again. */
function asIndexed(definition: IndexDefinition, document: Doc): Doc {
  return irregularText.wasMet && isOnHost(definition) ? (regularized(document) as Doc) : document;
}

/** Throws as soon as the keys pass `maxBytes`. */
export function indexEntries(definition: IndexDefinition, stored: Doc, maxBytes = MAX_KEY_BYTES): IndexEntries {
  const document = asIndexed(definition, stored);
  if (definition.partial && !definition.partial.matches(document)) return { keys: [], arrayPaths: [], bytes: 0 };
  const maker = makerOf(definition);
  const arrayPaths = new Set<string>();
  let bytes = 0;
  const keys = maker.rows(definition, document, arrayPaths, maxBytes).map((row) => {
    const key = maker.encode(definition, row);
    bytes += key.length + ENTRY_BYTES;
    if (bytes > maxBytes) throw tooManyKeysError();
    return key;
  });
  return { keys: keys.length > 1 ? [...new Set(keys)] : keys, arrayPaths: [...arrayPaths], bytes };
}

/** The values behind one of the document's keys, by path. Strings are the document's own, not their sort keys. */
export function keyValues(definition: IndexDefinition, document: Doc, key: Key): Doc {
  const maker = makerOf(definition);
  const row = maker
    .rows(definition, asIndexed(definition, document), new Set())
    .find((each) => maker.encode(definition, each) === key);
  return row
    ? maker.describe(definition, row)
    : fail("InternalError", `A key of ${definition.name} is not its document's`);
}

function encodeField({ hashed, descending }: IndexField, value: Value | undefined, collator?: Collator): Key {
  const collated = collate(value ?? null, collator);
  return encodeKey(hashed ? hashValue(collated) : collated, descending);
}

function btreeRows({ fields, sparse }: IndexDefinition, document: Doc, arrayPaths: Set<string>): Row[] {
  const rows = rowsOf(fields, document, arrayPaths);
  if (arrayPaths.size > 0 && fields.some(({ hashed }) => hashed)) {
    fail(16766, `Hashed indexes do not support array values, and there is one at '${[...arrayPaths][0]}'`);
  }
  return sparse ? rows.filter((row) => row.some((value) => value !== undefined)) : rows;
}

function encodeRow({ fields, collator }: IndexDefinition, row: Row): Key {
  let key = "";
  for (let i = 0; i < fields.length; i++) {
    key += encodeField(fields[i], row[i], collator);
    if (key.length > MAX_KEY_BYTES) throw tooManyKeysError();
  }
  return key;
}

function describeRow({ fields, collator }: IndexDefinition, row: Row): Doc {
  return new Map(
    fields.map(({ path, hashed }, i) => [
      path,
      hashed ? hashValue(collate(row[i] ?? null, collator)) : (row[i] ?? null),
    ]),
  );
}

/** What a row has at the wildcard's position. */
type Leaf = [path: Value, value: Value];

function wildcardRows(definition: IndexDefinition, document: Doc, arrayPaths: Set<string>, maxBytes = Infinity): Row[] {
  const { fields } = definition;
  const wildcard = definition.wildcard as Wildcard;
  const [regular] = rowsOf(fields.toSpliced(wildcard.position, 1), document, arrayPaths);
  if (arrayPaths.size > 0) {
    fail(7246301, `The regular fields of a compound wildcard index cannot be arrays, but '${[...arrayPaths][0]}' is`);
  }
  const leaves = leavesOf(wildcard, document, arrayPaths, maxBytes);
  if (leaves.length > 1) arrayPaths.add(fields[wildcard.position].path);
  // The regular fields must find a document that has nothing for the wildcard.
  if (leaves.length === 0 && fields.length > 1) leaves.push([MIN_KEY, MIN_KEY]);
  return leaves.map((leaf) => regular.toSpliced(wildcard.position, 0, leaf));
}

function leavesOf(wildcard: Wildcard, document: Doc, arrayPaths: Set<string>, maxBytes: number): Leaf[] {
  const leaves: Leaf[] = [];
  let pathBytes = 0;
  const visitValue = (path: string, value: Value, isHeld: boolean): void => {
    const before = leaves.length;
    if (isDoc(value)) visitFields(value, `${path}.`);
    if (isHeld && leaves.length === before) leaves.push([path, isDoc(value) ? new Map() : value]);
  };
  const visitFields = (parent: Doc, prefix: string): void => {
    for (const [name, value] of parent) {
      const path = prefix + name;
      // Each field below a long name repeats it, so the paths alone can be far larger than the document.
      pathBytes += path.length;
      if (pathBytes > maxBytes) throw tooManyKeysError();
      const isHeld = holdsPath(wildcard, path);
      const leadsToHeld = wildcard.include && wildcard.paths.some((listed) => isWithin(listed, path));
      if (name.includes(".") || !(isHeld || leadsToHeld)) continue;
      if (Array.isArray(value)) {
        arrayPaths.add(path);
        for (const element of value.length > 0 ? value : [UNDEFINED]) visitValue(path, element, isHeld);
      } else {
        visitValue(path, value, isHeld);
      }
    }
  };
  visitFields(document, "");
  return leaves;
}

function encodeWildcardRow({ fields, collator, wildcard }: IndexDefinition, row: Row): Key {
  const parts = fields.map((field, i) => {
    if (i !== wildcard?.position) return encodeField(field, row[i], collator);
    const [path, value] = row[i] as Leaf;
    return encodeKey(path) + encodeField(field, value, collator);
  });
  return parts.join("");
}

function describeWildcardRow({ fields, wildcard }: IndexDefinition, row: Row): Doc {
  const described: Doc = new Map();
  for (const [i, field] of fields.entries()) {
    if (i === wildcard?.position) {
      const [path, value] = row[i] as Leaf;
      described.set("$_path", path).set(typeof path === "string" ? path : field.path, value);
    } else {
      described.set(field.path, row[i] ?? null);
    }
  }
  return described;
}
