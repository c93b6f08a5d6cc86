// What a decoded document carries besides its fields. It holds these under symbols, so no field name is reserved.
//
// - Metadata is what `$meta` reads.
// - Placeholders: in MongoDB's pipelines a field that is set to nothing keeps its place, and a later stage that sets it
//   fills that place.
//
// A stage copies neither. `editable` keeps both, and `mapDocuments` hands the metadata on to whatever a stage returns.
// The functions that change a document take one that nobody else has yet, which they call `own`.
import { deleteRepeats } from "../base/irregular.ts";
import { type Doc, isDoc, shallowCopy, type Value } from "../base/values.ts";

/** The names are `$meta`'s: textScore, geoNearDistance, geoNearPoint, recordId, indexKey, sortKey and randVal. */
export type Metadata = Readonly<Record<string, Value>>;

const METADATA = Symbol("metadata");
const PLACES = Symbol("places");

interface Annotated extends Doc {
  [METADATA]?: Metadata;
  /** The field names, placeholders included, as they were when a placeholder was last left. Newer fields follow. */
  [PLACES]?: readonly string[];
}

/** Returns a copy that may be changed. */
export function editable(document: Annotated): Doc {
  const copy: Annotated = shallowCopy(document);
  if (document[PLACES]) copy[PLACES] = document[PLACES];
  return attachMetadata(copy, document[METADATA]);
}

export function metadataOf(document: Annotated): Metadata | undefined {
  return document[METADATA];
}

export function getMetadata(document: Annotated, name: string): Value | undefined {
  return document[METADATA]?.[name];
}

/** Replaces all of the metadata, and returns the document. */
export function attachMetadata(own: Annotated, metadata: Metadata | undefined): Doc {
  if (own[METADATA] !== metadata) own[METADATA] = metadata;
  return own;
}

export function setMetadata(own: Annotated, name: string, value: Value): void {
  own[METADATA] = { ...own[METADATA], [name]: value };
}

/** Removes the field with any repeats of its name, and keeps its place. */
export function leavePlaceholder(own: Annotated, name: string): void {
  const known = own[PLACES];
  const names = known ? [...new Set([...known, ...own.keys()])] : [...own.keys()];
  if (!names.includes(name)) names.push(name);
  own[PLACES] = names;
  own.delete(name);
  deleteRepeats(own, name);
}

/** Returns true if encoding the value would lose a placeholder. */
export function holdsPlaceholders(value: Value | undefined): boolean {
  if (typeof value !== "object") return false;
  if (Array.isArray(value)) return value.some(holdsPlaceholders);
  if (!isDoc(value)) return false;
  for (const field of value.values()) if (holdsPlaceholders(field)) return true;
  return (value as Annotated)[PLACES] !== undefined;
}

/** Sets a field, in the place of its placeholder if there is one. */
export function putField(own: Annotated, name: string, value: Value): void {
  const names = own[PLACES] && !own.has(name) ? own[PLACES] : undefined;
  own.set(name, value);
  if (!names?.includes(name)) return;
  const staying = new Set(names.slice(0, names.indexOf(name) + 1));
  for (const [later, moved] of [...own]) {
    if (!staying.has(later) && own.delete(later)) own.set(later, moved);
  }
}
