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
  if (document.has(path)) return document.get(path);
  let value: Value | undefined = document;
  for (const part of path.split(".")) {
    value = isDoc(value)
      ? value.get(part)
      : Array.isArray(value) && /^\d+$/.test(part)
        ? value[Number(part)]
        : undefined;
  }
  return value;
}
