// Reading and writing dotted paths as stages do: through objects, never through arrays.
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { editable, fill, vacate } from "../annotations.ts";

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

/** Whether the paths are the same, or one lies inside the other. */
export function pathsOverlap(left: string, right: string): boolean {
  return left === right || left.startsWith(`${right}.`) || right.startsWith(`${left}.`);
}
