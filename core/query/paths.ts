import { fail } from "../base/errors.ts";
import { type Doc, isDoc, MAX_BSON_DEPTH, type Value } from "../base/values.ts";
import { editable, fill, vacate } from "./annotations.ts";

/** Only these field names may start with `$`. */
export const DOLLAR_NAMES = new Set(["$id", "$ref", "$db", "$recordId", "$sortKey"]);

export function splitPath(path: string): string[] {
  // `split` is slow to start, and most paths have one part.
  return path.includes(".") ? path.split(".") : [path];
}

export function firstPart(path: string): string {
  const dot = path.indexOf(".");
  return dot < 0 ? path : path.slice(0, dot);
}

/** Returns true if a path part can name an array element. "01" is a field name, not a position. */
export function isPosition(part: string): boolean {
  const first = part.charCodeAt(0);
  return first >= 48 && first <= 57 && /^(0|[1-9]\d*)$/.test(part);
}

/** Returns the array position that a path part names, or -1. */
export function positionOf(part: string): number {
  return isPosition(part) ? Number(part) : -1;
}

/** Splits a path of a sort or a projection, which have stricter rules for names than a filter has. */
export function parseSpecPath(path: string): string[] {
  if (path === "") fail(40352, "FieldPath cannot be constructed with empty string");
  if (path.endsWith(".")) fail(40353, `FieldPath must not end with a '.': ${path}`);
  const parts = splitPath(path);
  if (parts.length > MAX_BSON_DEPTH) fail("Overflow", `FieldPath is too long: the limit is ${MAX_BSON_DEPTH} parts`);
  for (const part of parts) {
    if (part === "") fail(15998, `FieldPath field names may not be empty strings: ${path}`);
    if (part.startsWith("$") && !DOLLAR_NAMES.has(part)) {
      fail(16410, `FieldPath field names may not start with '$', given '${part}'. Consider $getField or $setField.`);
    }
  }
  return parts;
}

/** Adds `more` to a set of top-level field names, in place. Undefined stands for all fields. */
export function addFieldNames(
  names: Set<string> | undefined,
  more: Iterable<string> | undefined,
): Set<string> | undefined {
  if (!names || !more) return undefined;
  for (const name of more) names.add(name);
  return names;
}

/** Returns the values at a path as `distinct` sees them: it enters arrays on the way, and expands one at the end. */
export function valuesAtPath(document: Doc, parts: readonly string[]): Value[] {
  const found: Value[] = [];
  collect(document.get(parts[0]), parts, 1, found);
  return found;
}

function collect(value: Value | undefined, parts: readonly string[], depth: number, found: Value[]): void {
  if (value === undefined) return;
  if (depth === parts.length) {
    if (!Array.isArray(value)) found.push(value);
    else for (const element of value) found.push(element);
  } else if (isDoc(value)) {
    collect(value.get(parts[depth]), parts, depth + 1, found);
  } else if (Array.isArray(value)) {
    if (/^\d+$/.test(parts[depth])) collect(value[positionOf(parts[depth])], parts, depth + 1, found);
    else for (const element of value) if (isDoc(element)) collect(element, parts, depth, found);
  }
}

/** Returns the value at a path as stages read it: through objects, never through arrays. */
export function getNested(document: Doc, parts: readonly string[]): Value | undefined {
  let value = document.get(parts[0]);
  for (let i = 1; i < parts.length; i++) value = isDoc(value) ? value.get(parts[i]) : undefined;
  return value;
}

/** Changes `own`, and copies the objects below it. Whatever else is on the way is replaced; undefined removes. */
export function setNested(own: Doc, parts: readonly string[], value: Value | undefined): Doc {
  let parent = own;
  const last = parts.length - 1;
  for (let i = 0; i < last; i++) {
    const child = parent.get(parts[i]);
    const copy: Doc = isDoc(child) ? editable(child) : new Map();
    fill(parent, parts[i], copy);
    parent = copy;
  }
  if (value === undefined) vacate(parent, parts[last]);
  else fill(parent, parts[last], value);
  return own;
}

/** Returns true if the paths are the same, or one lies inside the other. */
export function pathsOverlap(left: string, right: string): boolean {
  return left === right || left.startsWith(`${right}.`) || right.startsWith(`${left}.`);
}
