// The index keys that the host makes: those of partial, collated, wildcard, text and geospatial indexes, and those of
// documents whose arrays the engine does not know what to do with.
import { decode } from "../../base/decode.ts";
import { DatabaseError } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import type { Key } from "../../base/keys.ts";
import { type Doc, doc } from "../../base/values.ts";
import type { IndexDefinition } from "../../query/indexes/definition.ts";
import { indexEntries, keyValues } from "../../query/indexes/keys.ts";
import { type Collection, isOnHost, type StoredIndex } from "./collection.ts";
import type { Dataset } from "./dataset.ts";

export function withArrayPaths(index: StoredIndex, paths: readonly string[]): StoredIndex {
  if (paths.every((path) => index.arrayPaths.has(path))) return index;
  return { ...index, arrayPaths: new Set([...index.arrayPaths, ...paths]) };
}

/** Makes keys for the documents of one write, and notes the arrays that it meets. */
export class HostKeyMaker {
  private readonly indexes: StoredIndex[];

  /** Without `forAll`, the indexes that the engine can usually serve are left to it. */
  constructor(
    private readonly collection: Collection,
    private readonly forAll: boolean,
  ) {
    this.indexes = [...collection.indexes];
  }

  /** Throws if an index cannot take the document. */
  keysOf(bytes: Uint8Array): (Key[] | undefined)[] {
    const document = decode(bytes);
    return this.indexes.map((index, i) => {
      if (!this.forAll && !isOnHost(index.definition)) return undefined;
      const { keys, arrayPaths } = indexEntries(index.definition, document);
      this.indexes[i] = withArrayPaths(index, arrayPaths);
      return keys;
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
