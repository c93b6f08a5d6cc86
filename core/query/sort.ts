// Parses a sort, and finds the values that a document sorts by, also among its arrays.
import { type Collator, collate, compareValues } from "../base/compare.ts";
import { fail } from "../base/errors.ts";
import { formatValue } from "../base/format.ts";
import { encodeKey, type Key } from "../base/keys.ts";
import { decoded, isRaw } from "../base/raw.ts";
import { BsonType, type Doc, firstName, isDoc, isNumeric, UNDEFINED, type Value } from "../base/values.ts";
import { getMetadata, setMetadata } from "./annotations.ts";
import type { QueryContext } from "./context.ts";
import { addQueryPath, type Dependencies, noDependencies } from "./expression/analysis.ts";
import type { Result } from "./expression/operands.ts";
import type { CombinedInput } from "./expression/row-inputs.ts";
import { type Expression, pathOf } from "./expression/tree.ts";
import { looseInteger } from "./filter/operands.ts";
import { NEAREST_FIRST } from "./geo/near.ts";
import { firstPart, isPosition, parseSpecPath, positionOf, splitPath } from "./paths.ts";

export interface SortField {
  readonly path: string;
  readonly descending: boolean;
  /** The metadata to sort by. The path then means nothing. */
  readonly meta?: string;
}

export type SortOrder = readonly SortField[];

export interface Sort {
  readonly fields: SortOrder;
  /** Returns what the document sorts by, not collated. Missing is null, and an empty array is `undefined`. */
  values(document: Doc): Value[];
  key(document: Doc): Key;
  /** Reads the same values from rows. They may be lazy. */
  readonly input: CombinedInput<Value[]>;
}

/** A value on the way down one field's path, with `depth` parts behind it. */
interface PathCursor {
  readonly parts: readonly string[];
  readonly depth: number;
  readonly value: Value;
  /** The value is what the field sorts by, even if it is an array. */
  readonly settled: boolean;
  /** The value lies within an array that a position picked out of another, so it is not expanded. */
  readonly nested?: boolean;
}

const MAX_SORT_FIELDS = 32;
const SORTABLE_METADATA = new Set([
  "textScore",
  "randVal",
  "geoNearDistance",
  "searchScore",
  "vectorSearchScore",
  "score",
]);

/** `$natural` is the caller's to handle: it is an order of scanning, not a sort. */
export function parseSort(text: Doc): SortOrder {
  if (text.size > MAX_SORT_FIELDS) fail(13103, `too many compound keys: a sort may have ${MAX_SORT_FIELDS} fields`);
  const fields = Array.from(text, ([path, direction]) => parseField(path, direction));
  for (const { path } of fields) parseSpecPath(path);
  return fields;
}

export function sortDependencies(order: SortOrder, into = noDependencies()): Dependencies {
  for (const { path, meta } of order) {
    if (meta) into.metadata.add(meta === "score" ? "textScore" : meta);
    else addQueryPath(path, into);
  }
  return into;
}

export function compileSort(fields: SortOrder, { collator }: QueryContext): Sort {
  const paths = fields.map(({ path }) => splitPath(path));

  // A stored `_id` is never an array, so MongoDB does not look into one that a pipeline has made.
  const isById = fields.length === 1 && fields[0].path === "_id" && !fields[0].meta;

  function values(document: Doc): Value[] {
    if (isById) return [document.get("_id") ?? null];
    const found: Value[] = [];
    for (let i = 0; i < fields.length; i++) {
      const { meta } = fields[i];
      const value = meta === undefined ? valueOrArrayAt(document, paths[i]) : metadataOf(document, meta);
      if (Array.isArray(value)) return valuesAmongArrays(document, fields, paths, collator);
      found.push(value);
    }
    return found;
  }

  function key(document: Doc): Key {
    const found = values(document);
    let joined = "";
    for (let i = 0; i < found.length; i++) joined += encodeKey(collate(found[i], collator), fields[i].descending);
    return joined;
  }

  return { fields, values, key, input: sortInput(fields, isById, values) };
}

/**
 * An expression's path finds what a sort's does, unless it meets an array. For a row in which one does, the top-level
 * fields are decoded, and `values` decides.
 */
function sortInput(fields: SortOrder, isById: boolean, values: Sort["values"]): CombinedInput<Value[]> {
  const operands = fields.map(({ path, meta }): Expression => (meta ? { kind: "meta", name: meta } : pathOf(path)));
  const names = fields.map(({ path }) => firstPart(path));
  const slots = fields.map(({ path, meta }, i) =>
    meta || path === names[i] ? i : operands.push(pathOf(names[i])) - 1,
  );
  const documentOf = (given: readonly Result[], from: number): Doc => {
    const document: Doc = new Map();
    for (const [i, { meta }] of fields.entries()) {
      const value = given[from + slots[i]];
      if (value === undefined) continue;
      if (meta) setMetadata(document, meta, decoded(value));
      else if (!document.has(names[i])) document.set(names[i], decoded(value));
    }
    return document;
  };
  const combine = (given: readonly Result[], from: number): Value[] => {
    const found = new Array<Value>(fields.length);
    for (let i = 0; i < fields.length; i++) {
      const value = given[from + i] ?? absentValue(fields[i].meta);
      if ((Array.isArray(value) || isRaw(value, BsonType.array)) && !isById) return values(documentOf(given, from));
      found[i] = value;
    }
    return found;
  };
  return { operands, isLazy: operands.map(() => true), combine };
}

export function compareSortValues(left: Value[], right: Value[], fields: SortOrder, collator?: Collator): number {
  for (let i = 0; i < fields.length; i++) {
    const order = left[i] === right[i] ? 0 : compareValues(left[i], right[i], collator);
    if (order !== 0) return fields[i].descending ? -order : order;
  }
  return 0;
}

function parseField(path: string, direction: Value): SortField {
  if (isDoc(direction) && direction.get("$meta") === NEAREST_FIRST) {
    return { path, descending: false, meta: "geoNearDistance" };
  }
  if (isDoc(direction)) return { path, descending: true, meta: parseMeta(direction) };
  if (!isNumeric(direction)) fail(15974, `Illegal key in $sort specification: ${path}: ${formatValue(direction)}`);
  const sign = looseInteger(direction);
  if (Math.abs(sign) !== 1) fail(15975, "$sort key ordering must be 1 (for ascending) or -1 (for descending)");
  return { path, descending: sign < 0 };
}

function parseMeta(spec: Doc): string {
  if (firstName(spec) !== "$meta") fail(17312, "$meta is the only expression supported by $sort right now");
  if (spec.size > 1) fail("FailedToParse", "Cannot have additional keys in a $meta sort specification");
  const name = spec.get("$meta");
  if (typeof name === "string" && SORTABLE_METADATA.has(name)) return name;
  return fail(31138, `Illegal $meta sort: $meta: ${formatValue(name)}`);
}

function metadataOf(document: Doc, name: string): Value {
  return getMetadata(document, name) ?? absentValue(name);
}

function absentValue(meta: string | undefined): Value {
  return meta === "randVal" ? Math.random() : null;
}

function valueOrArrayAt(document: Doc, parts: readonly string[]): Value {
  let value = document.get(parts[0]);
  for (let depth = 1; depth < parts.length && !Array.isArray(value); depth++) {
    value = isDoc(value) ? value.get(parts[depth]) : undefined;
  }
  return value ?? null;
}

/** Returns the first in sort order of the keys that an index on the same fields would hold for the document. */
function valuesAmongArrays(
  document: Doc,
  fields: readonly SortField[],
  paths: readonly string[][],
  collator: Collator | undefined,
): Value[] {
  let best: Value[] | undefined;
  const starts = fields.map(({ meta }, i) =>
    meta === undefined ? descend(document, paths[i], 0) : settle(metadataOf(document, meta)),
  );
  forEachCombination(starts, (candidate) => {
    if (!best || compareSortValues(candidate, best, fields, collator) < 0) best = candidate;
  });
  return best as Value[];
}

function settle(value: Value): PathCursor {
  return { parts: [], depth: 0, value, settled: true };
}

/** Follows the path up to its end or the next array. */
function descend(start: Value, parts: readonly string[], from: number, nested = false): PathCursor {
  let value = start;
  let depth = from;
  for (; depth < parts.length && isDoc(value); depth++) value = value.get(parts[depth]) ?? null;
  if (Array.isArray(value)) return { parts, depth, value, settled: false, nested };
  return settle(depth === parts.length ? value : null);
}

/** Fields that pass through one array take their values from the same element. */
function forEachCombination(places: readonly PathCursor[], visit: (values: Value[]) => void): void {
  const open = places.filter(({ settled }) => !settled);
  if (open.length === 0) {
    visit(places.map(({ value }) => value));
    return;
  }
  const array = open[0].value as Value[];
  // A stage may have put one array in two places.
  const isParallel = (place: PathCursor): boolean => place.value !== array || namesOf(place) !== namesOf(open[0]);
  if (open.length > 1 && open.some(isParallel)) fail("BadValue", "cannot sort with keys that are parallel arrays");
  const keepsWhole = array.length > 0 && open.some(({ nested }) => nested);
  for (const element of array.length > 0 ? array : [UNDEFINED]) {
    const next = places.map((place) => (place.settled ? place : enter(place, element, keepsWhole)));
    forEachCombination(next, visit);
  }
}

/** Returns the path so far, without its positions. */
function namesOf({ parts, depth }: PathCursor): string {
  return parts
    .slice(0, depth)
    .filter((part, i) => i === 0 || !isPosition(part))
    .join(".");
}

function enter({ parts, depth, value }: PathCursor, element: Value, keepsWhole: boolean): PathCursor {
  if (depth === parts.length) return settle(keepsWhole ? value : element);
  const positioned: Value | undefined = (value as Value[])[positionOf(parts[depth])];
  if (positioned === undefined) return isDoc(element) ? descend(element, parts, depth) : settle(null);
  if (isDoc(element) && element.has(parts[depth])) {
    fail(
      16746,
      `Ambiguous field name found in array (do not use numeric field names in its elements): ${parts[depth]}`,
    );
  }
  return descend(positioned, parts, depth + 1, Array.isArray(positioned));
}
