// Fields of replies. Servers differ in what they report, so a missing one reads as empty.
import { DateTime, type Doc, doc, isDoc, isNumeric, toNumber } from "../../base/values.ts";
import { valueAt } from "../transfer/paths.ts";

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
