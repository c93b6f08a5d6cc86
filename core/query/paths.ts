// Dotted paths and names: which are valid, and how to read and write the values at a path.
import { fail } from "../base/errors.ts";
import { FieldName } from "../base/raw.ts";
import { type Doc, isDoc, MAX_BSON_DEPTH, type Value } from "../base/values.ts";
import { editable, leavePlaceholder, putField } from "./annotations.ts";

/** Only these field names may start with `$`. */
const DOLLAR_NAMES = new Set(["$id", "$ref", "$db", "$recordId", "$sortKey"]);

export function splitPath(path: string): string[] {
  // `split` is slow to start, and most paths have one part.
  return path.includes(".") ? path.split(".") : [path];
}

export function namesOf(path: string): FieldName[] {
  return splitPath(path).map((part) => new FieldName(part));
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

/** Cuts the path of a filter or a sort before its first number, which may pick an element, or its first empty part. */
export function beforePositions(path: string): string {
  const parts = splitPath(path);
  const end = parts.findIndex((part, depth) => depth > 0 && (part === "" || isPosition(part)));
  return end < 0 ? path : parts.slice(0, end).join(".");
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
    putField(parent, parts[i], copy);
    parent = copy;
  }
  if (value === undefined) leavePlaceholder(parent, parts[last]);
  else putField(parent, parts[last], value);
  return own;
}

/** Returns true if `path` is `ancestor` or lies below it. */
export function isPathWithin(path: string, ancestor: string): boolean {
  return path.startsWith(ancestor) && (path.length === ancestor.length || path[ancestor.length] === ".");
}

/** Returns true if the paths are the same, or one lies inside the other. */
export function pathsOverlap(left: string, right: string): boolean {
  return isPathWithin(left, right) || isPathWithin(right, left);
}

/** Names that start with a capital are the system's: they can be read, but only `CURRENT` can be defined. */
export function checkVariableName(name: string, use: "define" | "read" = "define"): void {
  if (name === "CURRENT") return;
  if (name === "") fail("FailedToParse", "empty variable names are not allowed");
  if (!(use === "read" ? /^[a-zA-Z\P{ASCII}]/u : /^[a-z\P{ASCII}]/u).test(name)) {
    fail("FailedToParse", `'${name}' starts with an invalid character for a user variable name`);
  }
  const invalid = /[^\w\P{ASCII}]/u.exec(name);
  if (invalid) fail("FailedToParse", `'${name}' contains an invalid character for a variable name: '${invalid[0]}'`);
}

export function checkFieldName(name: string): void {
  if (name === "") fail(15998, "FieldPath field names may not be empty strings.");
  if (name[0] === "$" && !DOLLAR_NAMES.has(name)) {
    fail(16410, `FieldPath field names may not start with '$', given '${name}'. Consider $getField or $setField.`);
  }
  if (name.includes("\0")) fail(16411, "FieldPath field names may not contain '\\0'.");
  if (name.includes(".")) fail(16412, `FieldPath field names may not contain '.', given '${name}'.`);
}

export function parseFieldPath(path: string): string[] {
  if (path === "" || path.endsWith(".")) fail(40353, "FieldPath must not end with a '.'.");
  const parts = path.split(".");
  if (parts.length >= MAX_BSON_DEPTH) fail("Overflow", `FieldPath is too long: the limit is ${MAX_BSON_DEPTH} parts`);
  parts.forEach(checkFieldName);
  return parts;
}
