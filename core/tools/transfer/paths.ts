import { type Doc, isDoc, type Value } from "../../base/values.ts";

/** The one value at a path such as `loc.0`. Unlike in a query, a name does not reach into the items of an array. */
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
