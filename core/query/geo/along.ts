import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { positionOf } from "../paths.ts";

/** The values that a filter would find at the path, with an array at its end left whole. */
export function valuesAlong(document: Doc, parts: readonly string[]): Value[] {
  const found: Value[] = [];
  const visit = (value: Value | undefined, depth: number): void => {
    if (value === undefined) return;
    if (depth === parts.length) {
      found.push(value);
    } else if (isDoc(value)) {
      visit(value.get(parts[depth]), depth + 1);
    } else if (Array.isArray(value)) {
      for (const element of value) if (isDoc(element)) visit(element, depth);
      visit(value[positionOf(parts[depth])], depth + 1);
    }
  };
  visit(document, 0);
  return found;
}
