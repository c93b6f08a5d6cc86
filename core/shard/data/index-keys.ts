// The index keys that the host makes: those of partial, collated, wildcard, text and geospatial indexes, and those of
// documents whose arrays the engine does not know what to do with.
import { decode } from "../../base/decode.ts";
import { DatabaseError } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import type { Key } from "../../base/keys.ts";
import { type Doc, doc } from "../../base/values.ts";
import type { IndexDefinition } from "../../query/indexes/definition.ts";
import { arrayPathsOf, indexEntries, isOnHost, keyValues } from "../../query/indexes/keys.ts";
import type { Collection, StoredIndex } from "./collection.ts";
import type { Dataset } from "./dataset.ts";

const SLICE_BYTES = 1 << 20;

export function withArrayPaths(index: StoredIndex, paths: readonly string[]): StoredIndex {
  if (paths.every((path) => index.arrayPaths.has(path))) return index;
  return { ...index, arrayPaths: arrayPathsOf([...index.arrayPaths, ...paths]) };
}

/** Returns what `indexEntries` does, or no entries if the index cannot take the document. */
export function entriesIfIndexable(...args: Parameters<typeof indexEntries>): ReturnType<typeof indexEntries> {
  try {
    return indexEntries(...args);
  } catch (error) {
    if (error instanceof DatabaseError) return { keys: [], arrayPaths: [], bytes: 0 };
    throw error;
  }
}

/** Makes keys for the documents of one write, and notes the arrays that it meets. */
export class HostKeyMaker {
  private readonly indexes: StoredIndex[];
  /** This is the size of the documents that have been read, and of their keys. */
  private workBytes = 0;

  /** Without `forAll`, the maker leaves to the engine the indexes that the engine can usually serve. */
  constructor(
    private readonly collection: Collection,
    private readonly forAll: boolean,
  ) {
    this.indexes = [...collection.indexes];
  }

  /** Returns true once one slice's worth of keys has been made. */
  get isFull(): boolean {
    return this.workBytes >= SLICE_BYTES;
  }

  /** Throws if an index cannot take the document, or if its keys have more than `maxBytes` together. */
  keysOf(bytes: Uint8Array, maxBytes = Infinity): (Key[] | undefined)[] {
    const document = decode(bytes);
    this.workBytes += bytes.length;
    let left = maxBytes;
    return this.indexes.map((index, i) => {
      if (!this.forAll && !isOnHost(index.definition)) return undefined;
      const entries = indexEntries(index.definition, document, left);
      left -= entries.bytes;
      this.workBytes += entries.bytes;
      this.indexes[i] = withArrayPaths(index, entries.arrayPaths);
      return entries.keys;
    });
  }

  get hasMetNewArrays(): boolean {
    return this.indexes.some((index, i) => index !== this.collection.indexes[i]);
  }

  /** Puts the arrays in the catalog, which must know of them before an index has their keys. */
  recordArrays(dataset: Dataset): Collection {
    const { collection } = this;
    return this.hasMetNewArrays ? dataset.define(collection, { ...collection, indexes: this.indexes }) : collection;
  }
}

export function duplicateKeyError(ns: string, definition: IndexDefinition, document: Doc, key: Key): DatabaseError {
  const keyValue = keyValues(definition, document, key);
  const collation = definition.collator?.spec;
  const index = collation ? `${definition.name} collation: ${formatValue(collation)}` : definition.name;
  return new DatabaseError(
    "DuplicateKey",
    `E11000 duplicate key error collection: ${ns} index: ${index} dup key: ${formatValue(keyValue)}`,
    { info: doc({ keyPattern: definition.keyPattern, keyValue, collation }) },
  );
}
