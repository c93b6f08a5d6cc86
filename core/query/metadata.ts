// What `$meta` reads. It is kept beside a document, so that no field name is reserved for it.
import type { Doc, Value } from "../base/values.ts";

// Entries are replaced, never changed, so copies of a document can share one.
const metadata = new WeakMap<Doc, ReadonlyMap<string, Value>>();

/** The names are `$meta`'s: textScore, geoNearDistance, geoNearPoint, recordId, indexKey, sortKey and randVal. */
export function getMetadata(document: Doc, name: string): Value | undefined {
  return metadata.get(document)?.get(name);
}

export function setMetadata(document: Doc, name: string, value: Value): void {
  metadata.set(document, new Map(metadata.get(document)).set(name, value));
}

export function copyMetadata(from: Doc, to: Doc): void {
  const entries = metadata.get(from);
  if (entries) metadata.set(to, entries);
}
