// The unique keys that a change to a document takes or gives up. Its `_id` stands for the document itself.

import { collate } from "../../base/compare.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import type { Value } from "../../base/values.ts";
import type { Collection } from "../data/collection.ts";
import { entriesIfIndexable } from "../data/index-keys.ts";

export interface UniqueKey {
  /** The index's position in the collection. */
  readonly indexNumber: number;
  readonly key: Key;
  /** The name tells the key from those of the collection's other indexes. */
  readonly name: string;
}

export function documentIdOf(document: Buffer): Value {
  return decode(document, 0, ONLY_ID).get("_id") as Value;
}

/** Returns the document's key in the `_id` index. */
export function idKeyOf({ collator }: Collection, document: Buffer): Key {
  return encodeKey(collate(documentIdOf(document), collator));
}

/** Returns the keys of a document that is inserted, deleted, or replaced by `other`. The `_id` comes first. */
export function touchedKeys(collection: Collection, document: Buffer, other?: Buffer): UniqueKey[] {
  const id = idKeyOf(collection, document);
  const touched: UniqueKey[] = [{ indexNumber: 0, key: id, name: `\0${id}` }];
  for (let indexNumber = 1; indexNumber < collection.indexes.length; indexNumber++) {
    const { definition } = collection.indexes[indexNumber];
    const { unique, name, topLevelFields } = definition;
    if (!unique) continue;
    // A document that the index cannot take has no keys here. The write itself will report it.
    const keys = new Set(entriesIfIndexable(definition, decode(document, 0, topLevelFields)).keys);
    for (const key of other ? entriesIfIndexable(definition, decode(other, 0, topLevelFields)).keys : []) {
      if (!keys.delete(key)) keys.add(key);
    }
    for (const key of keys) touched.push({ indexNumber, key, name: `${name}\0${key}` });
  }
  return touched;
}
