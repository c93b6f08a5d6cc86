// The value at a path. The typed forms read a missing one as empty, since servers differ in what they report.
import { DateTime, type Doc, doc, isDoc, isNumeric, toNumber, type Value } from "./values.ts";

export function numberAt(document: Doc, path: string): number {
  const value = valueAt(document, path);
  return value instanceof DateTime ? value.ms : isNumeric(value) ? toNumber(value) : 0;
}

export function textAt(document: Doc, path: string): string {
  const value = valueAt(document, path);
  return typeof value === "string" ? value : "";
}

export function documentAt(document: Doc, path: string): Doc {
  const value = valueAt(document, path);
  return isDoc(value) ? value : doc();
}

export function documentsAt(document: Doc, path: string): Doc[] {
  const value = valueAt(document, path);
  return Array.isArray(value) ? value.filter(isDoc) : [];
}

/** Returns the one value at a path such as `loc.0`. Unlike in a query, a name does not reach into the items of an array. */
export function valueAt(document: Doc, path: string): Value | undefined {
  return document.has(path) ? document.get(path) : path.split(".").reduce(childOf, document);
}

/** Returns the array index that a path part names. Unlike a filter's position, it may have leading zeros. */
export function indexOfPart(part: string): number | undefined {
  return /^\d+$/.test(part) ? Number(part) : undefined;
}

/** Returns the field or element that a path part names, with no search through arrays. */
export function childOf(parent: Value | undefined, part: string): Value | undefined {
  if (parent instanceof Map) return parent.get(part);
  return Array.isArray(parent) ? parent[indexOfPart(part) ?? parent.length] : undefined;
}
