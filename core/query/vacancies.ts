// In MongoDB's pipelines a field that is set to nothing keeps its place, and a later stage that sets it fills that
// place.
import type { Doc, Value } from "../base/values.ts";

/** The names of a document's fields, present and vacant, when it last got a vacancy. Later fields follow them. */
const places = new WeakMap<Doc, readonly string[]>();
/** Most programs never make a vacancy, and are spared the lookups. */
let hasAny = false;

/** Removes the field from a document that is still being built. */
export function vacate(own: Doc, name: string): void {
  hasAny = true;
  const known = places.get(own);
  const names = known ? [...new Set([...known, ...own.keys()])] : [...own.keys()];
  if (!names.includes(name)) names.push(name);
  places.set(own, names);
  own.delete(name);
}

export function copyVacancies(from: Doc, to: Doc): void {
  const names = hasAny ? places.get(from) : undefined;
  if (names) places.set(to, names);
}

/** Sets a field of a document that is still being built, in the vacant place of that name if there is one. */
export function fill(own: Doc, name: string, value: Value): void {
  const names = hasAny && !own.has(name) ? places.get(own) : undefined;
  own.set(name, value);
  if (!names?.includes(name)) return;
  const staying = new Set(names.slice(0, names.indexOf(name) + 1));
  for (const [later, moved] of [...own]) {
    if (!staying.has(later) && own.delete(later)) own.set(later, moved);
  }
}
