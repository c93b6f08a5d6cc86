// Walks a document along all of an index's paths at once, so that fields under one array stay paired by element.
import { type Collator, collate } from "../../base/compare.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { encodeKey, hashValue, type Key } from "../../base/keys.ts";
import { type Doc, isDoc, UNDEFINED, type Value } from "../../base/values.ts";
import { isPosition } from "../paths.ts";
import type { IndexField } from "./definition.ts";

/** A value for each field of an index; undefined where it is missing. */
export type Row = (Value | undefined)[];

/** The most that a document's keys may take in all its indexes together. They are written in one step. */
export const MAX_KEY_BYTES = 64 << 20;

export function tooManyKeysError(): DatabaseError {
  const message = `The document's index keys would take more than ${MAX_KEY_BYTES >> 20} MiB, the limit for one document`;
  const cause = "An index has a key for each element of an array, and each repeats the index's other fields";
  return new DatabaseError("CannotBuildIndexKeys", `${message}. ${cause}.`);
}

/** The state of one field's walk along its path. */
interface PathCursor {
  readonly value: Value | undefined;
  /** How many parts of the path lead to the value. */
  readonly depth: number;
  /** True if the value is an array that is yet to be taken apart. */
  readonly open: boolean;
}

const MISSING: PathCursor = { value: undefined, depth: 0, open: false };

/** Returns one row for each key, with repeats. It adds the paths at which it meets arrays to `arrayPaths`. */
export function rowsOf(fields: readonly IndexField[], document: Doc, arrayPaths: Set<string>): Row[] {
  const rows: Row[] = [];
  const expand = (places: readonly PathCursor[]): void => {
    const first = places.findIndex(({ open }) => open);
    if (first < 0) {
      rows.push(places.map(({ value }) => value));
      return;
    }
    noteArray(fields, places, first, arrayPaths);
    const array = places[first].value as Value[];
    const byPosition = places.map((place, i) => (place.open ? stepByPosition(fields[i], place) : place));
    const elements = byPosition.includes(undefined) && array.length > 0 ? array : [UNDEFINED];
    for (const element of elements) {
      expand(byPosition.map((place, i) => place ?? stepInto(fields[i], element, places[i].depth)));
    }
  };
  expand(fields.map((field) => descend(field, document, 0)));
  return rows;
}

/** Follows the path through documents, to its end or to an array. */
function descend({ parts }: IndexField, start: Value, startDepth: number): PathCursor {
  let value: Value | undefined = start;
  let depth = startDepth;
  while (depth < parts.length && !Array.isArray(value)) {
    if (!isDoc(value)) return MISSING;
    value = value.get(parts[depth++]);
  }
  return { value, depth, open: Array.isArray(value) };
}

/** Fields may reach one array by several paths, such as `a.b` and `a.0.b`, but may not reach two arrays. */
function noteArray(
  fields: readonly IndexField[],
  places: readonly PathCursor[],
  first: number,
  paths: Set<string>,
): void {
  const pathOf = (i: number): string => fields[i].prefixes[places[i].depth - 1];
  const names = (i: number): string => pathOf(i).replace(/\.\d+(?=\.|$)/g, "");
  for (let i = first; i < places.length; i++) {
    if (!places[i].open) continue;
    if (pathOf(i) !== pathOf(first) && (places[i].value !== places[first].value || names(i) !== names(first))) {
      fail("CannotIndexParallelArrays", `cannot index parallel arrays [${pathOf(i)}] [${pathOf(first)}]`);
    }
    paths.add(pathOf(i));
  }
}

function stepInto(field: IndexField, element: Value, depth: number): PathCursor {
  if (depth === field.parts.length) return { value: element, depth, open: false };
  return isDoc(element) ? descend(field, element, depth) : MISSING;
}

/** Returns where the path goes if its next part names an element that the array has. */
function stepByPosition(field: IndexField, { value, depth }: PathCursor): PathCursor | undefined {
  const array = value as Value[];
  const part = field.parts[depth];
  if (part === undefined || !isPosition(part) || Number(part) >= array.length) return undefined;
  if (array.some((element) => isDoc(element) && element.has(part))) {
    fail(16746, `Ambiguous field name in the array at '${field.prefixes[depth - 1]}': '${part}' is also a position`);
  }
  const element = array[Number(part)];
  if (depth + 1 < field.parts.length) return descend(field, element, depth + 1);
  return { value: Array.isArray(element) && element.length === 0 ? UNDEFINED : element, depth: depth + 1, open: false };
}

/** Returns the part of a key that an ordinary or a hashed field makes. */
export function encodeValue({ hashed, descending }: IndexField, value: Value | undefined, collator?: Collator): Key {
  const collated = collate(value ?? null, collator);
  return encodeKey(hashed ? hashValue(collated) : collated, descending);
}
