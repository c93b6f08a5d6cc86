// What `$meta` reads. A document holds it under a symbol, so that no field name is reserved for it.
import type { Doc, Value } from "../base/values.ts";

/** The names are `$meta`'s: textScore, geoNearDistance, geoNearPoint, recordId, indexKey, sortKey and randVal. */
export type Metadata = Readonly<Record<string, Value>>;

const METADATA = Symbol("metadata");

interface Annotated extends Doc {
  [METADATA]?: Metadata;
}

export function metadataOf(document: Annotated): Metadata | undefined {
  return document[METADATA];
}

export function getMetadata(document: Annotated, name: string): Value | undefined {
  return document[METADATA]?.[name];
}

/** Replaces the metadata of a document that nobody else has yet, and returns the document. */
export function attachMetadata(own: Annotated, metadata: Metadata | undefined): Doc {
  if (own[METADATA] !== metadata) own[METADATA] = metadata;
  return own;
}

export function setMetadata(own: Annotated, name: string, value: Value): void {
  own[METADATA] = { ...own[METADATA], [name]: value };
}

export function copyMetadata(from: Doc, to: Doc): void {
  attachMetadata(to, metadataOf(from));
}
