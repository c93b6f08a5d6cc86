// The oplog's record of an update (`$v: 2`). A document's diff has the sections `d` (deleted fields), `u` (updated in
// place) and `i` (put at the end), and `s<name>` for the diff of a field. An array's has `a: true`, `l` (its new
// length), `u<index>` and `s<index>`.
import { identical } from "../../base/compare.ts";
import { encodedSize } from "../../base/encode.ts";
import { indexOfPart } from "../../base/field-values.ts";
import { isRepeatedName, KeyedArray } from "../../base/irregular.ts";
import { type Doc, doc, isDoc, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { type Modifier, POSITIONAL, type UpdateBranch } from "./tree.ts";

/** Returns a changed field's own guide if the diff describes it from within, and undefined if it is written whole. */
export type DiffGuide = (name: string, before: Doc | Value[], after: Value) => DiffGuide | undefined;

type PathPart = string | number;

/**
 * Returns undefined when nothing differs, or when a diff would have to name a repeated field. Without a guide,
 * each field is described in whichever way is shorter.
 */
export function diffDocuments(before: Doc, after: Doc, guide?: DiffGuide): Doc | undefined {
  const [deleted, updated, inserted, nested]: Doc[] = [new Map(), new Map(), new Map(), new Map()];
  const remaining = after.entries();
  let next = remaining.next().value;
  for (const [name, old] of before) {
    if (next?.[0] !== name) {
      // If the field has only moved, it is among those put at the end.
      if (!after.has(name)) deleted.set(name, false);
      continue;
    }
    const value = next[1];
    next = remaining.next().value;
    if (identical(old, value)) continue;
    const inner = diffWithin(name, old, value, guide);
    if (inner) nested.set(`s${name}`, inner);
    else updated.set(name, value);
  }
  for (; next; next = remaining.next().value) inserted.set(next[0], next[1]);
  if ([deleted, updated, inserted, nested].some((section) => [...section.keys()].some(isRepeatedName)))
    return undefined;
  const sections = Object.entries({ d: deleted, u: updated, i: inserted }).filter(([, section]) => section.size > 0);
  return sections.length + nested.size > 0 ? new Map([...sections, ...nested]) : undefined;
}

/** Returns undefined when the value is better written whole. */
function diffWithin(name: string, before: Value | undefined, after: Value, guide?: DiffGuide): Doc | undefined {
  if (!(isDoc(before) && isDoc(after)) && !(Array.isArray(before) && Array.isArray(after))) return undefined;
  if (after instanceof KeyedArray) return undefined;
  const inner = guide?.(name, before, after);
  if (guide && !inner) return undefined;
  const diff = isDoc(before) ? diffDocuments(before, after as Doc, inner) : diffArrays(before, after as Value[], inner);
  return diff && (guide || encodedSize(diff) < encodedSize(after)) ? diff : undefined;
}

function diffArrays(before: Value[], after: Value[], guide: DiffGuide | undefined): Doc {
  const diff = doc({ a: true, l: after.length < before.length ? after.length : undefined });
  for (const [index, value] of after.entries()) {
    // Writing past the end pads an array with nulls, so those go without saying.
    const isPadding = guide && value === null && index >= before.length && index < after.length - 1;
    if (isPadding || identical(before[index], value)) continue;
    const inner = diffWithin(String(index), before[index], value, guide);
    diff.set(`${inner ? "s" : "u"}${index}`, inner ?? value);
  }
  return diff;
}

/** Applying a diff again changes nothing. A part of it that the document's shape does not fit is skipped. */
export function applyDiff(document: Doc, diff: Doc): Doc {
  const result = new Map(document);
  for (const [key, section] of diff as Map<string, Doc>) {
    if (key.startsWith("s")) {
      const field = result.get(key.slice(1));
      if (field !== undefined) result.set(key.slice(1), applyWithin(field, section));
      continue;
    }
    for (const [name, value] of section) {
      if (key !== "u") result.delete(name);
      if (key !== "d") result.set(name, value);
    }
  }
  return result;
}

function applyWithin(value: Value, diff: Doc): Value {
  if (diff.has("a")) return Array.isArray(value) ? applyArrayDiff(value, diff) : value;
  return isDoc(value) ? applyDiff(value, diff) : value;
}

function applyArrayDiff(array: Value[], diff: Doc): Value[] {
  const length = diff.has("l") ? toNumber(diff.get("l") as Numeric) : array.length;
  const result = array.slice(0, length);
  while (result.length < length) result.push(null);
  for (const [key, change] of diff) {
    const index = indexOfPart(key.slice(1));
    if (index === undefined) continue;
    while (result.length <= index) result.push(null);
    result[index] = key.startsWith("u") ? change : applyWithin(result[index], change as Doc);
  }
  return result;
}

/** Returns a change event's `updateDescription`. Expanded events also have `disambiguatedPaths`. */
export function describeUpdate(diff: Doc, expanded = false): Doc {
  const updatedFields: Doc = new Map();
  const removedFields: string[] = [];
  const truncatedArrays: Doc[] = [];
  const disambiguatedPaths: Doc = new Map();

  function pathOf(parts: PathPart[]): string {
    const path = parts.join(".");
    if (parts.some(isAmbiguous)) disambiguatedPaths.set(path, parts);
    return path;
  }

  function describe(changes: Doc, parts: PathPart[]): void {
    const isArray = changes.has("a");
    for (const [key, change] of changes) {
      const inner = [...parts, isArray ? Number(key.slice(1)) : key.slice(1)];
      if (key.startsWith("s")) describe(change as Doc, inner);
      else if (key === "l") truncatedArrays.push(doc({ field: pathOf(parts), newSize: change }));
      else if (key === "d") for (const name of (change as Doc).keys()) removedFields.push(pathOf([...parts, name]));
      else if (!isArray) for (const [name, value] of change as Doc) updatedFields.set(pathOf([...parts, name]), value);
      else if (key !== "a") updatedFields.set(pathOf(inner), change);
    }
  }

  describe(diff, []);
  const description = doc({ updatedFields, removedFields, truncatedArrays });
  return expanded ? description.set("disambiguatedPaths", disambiguatedPaths) : description;
}

/** A name with a dot reads as two, and a nested name of digits reads as an index. */
function isAmbiguous(part: PathPart, position: number): boolean {
  return typeof part === "string" && (part.includes(".") || (position > 0 && indexOfPart(part) !== undefined));
}

// A guide makes a diff as fine as the one that MongoDB's oplog, and so a change event, has for the same operators.
const WHOLE_VALUES: DiffGuide = () => undefined;

/** A diff enters a field where the update's paths do, and an array that was only appended to. */
export function guideOf({ children }: UpdateBranch, modifiers: readonly Modifier[]): DiffGuide {
  return (name, before, after) => {
    const node = children.get(name) ?? children.get(POSITIONAL);
    if (node?.kind === "fields") return guideOf(node, modifiers);
    if (!node || !Array.isArray(before) || !Array.isArray(after)) return undefined;
    const namesElements =
      node.kind === "modifier"
        ? before.length >= (modifiers[node.index].logsAppendsFrom ?? Infinity) && wasAppendedTo(before, after)
        : countChanges(before, after) === 1;
    return namesElements ? WHOLE_VALUES : undefined;
  };
}

/** An appended null would pass for padding, which a diff does not name. */
function wasAppendedTo(before: Value[], after: Value[]): boolean {
  return countChanges(before, after) === 0 && !after.slice(before.length, -1).includes(null);
}

function countChanges(before: Value[], after: Value[]): number {
  return before.reduce<number>((count, item, i) => count + (Object.is(item, after[i]) ? 0 : 1), 0);
}
