// Reading and writing dotted paths as stages do: through objects, never through arrays.
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { copyMetadata } from "../metadata.ts";
import { copyVacancies, fill, vacate } from "../vacancies.ts";

export function getNested(document: Doc, parts: readonly string[]): Value | undefined {
  let value = document.get(parts[0]);
  for (let i = 1; i < parts.length; i++) value = isDoc(value) ? value.get(parts[i]) : undefined;
  return value;
}

function copyOf(document: Doc): Doc {
  // Quicker than the constructor, which makes an array of each entry.
  const copy: Doc = new Map();
  for (const [name, value] of document) copy.set(name, value);
  copyVacancies(document, copy);
  return copy;
}

/** A copy that has the same metadata, for `setNested`. */
export function editable(document: Doc): Doc {
  const copy = copyOf(document);
  copyMetadata(document, copy);
  return copy;
}

/** Changes `own`, and copies the objects below it. Whatever else is on the way is replaced; undefined removes. */
export function setNested(own: Doc, parts: readonly string[], value: Value | undefined): Doc {
  let parent = own;
  const last = parts.length - 1;
  for (let i = 0; i < last; i++) {
    const child = parent.get(parts[i]);
    const copy: Doc = isDoc(child) ? copyOf(child) : new Map();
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
