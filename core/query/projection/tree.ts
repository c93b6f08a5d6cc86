// A projection as a tree of field names, and the two ways to apply one.
import { fail } from "../../base/errors.ts";
import { deleteRepeats } from "../../base/irregular.ts";
import type { Doc, Value } from "../../base/values.ts";
import { editable, leavePlaceholder, putField } from "../annotations.ts";
import type { QueryContext } from "../context.ts";

/** A field's new value, from the whole input document. */
export type Compute = (root: Doc) => Value | undefined;
/** `true` stands for a field that is only named: kept by an inclusion, dropped by an exclusion. */
export type ProjectionEntry = true | Compute | FieldTree;

export class FieldTree {
  readonly entries = new Map<string, ProjectionEntry>();
  /** True if anything at or below this level is computed. */
  computes = false;

  constructor(readonly placeholders?: QueryContext["placeholders"]) {}

  add(parts: readonly string[], entry: true | Compute, collisionCode?: number): void {
    const collide = (code: number): never => fail(collisionCode ?? code, `Path collision at ${parts.join(".")}`);
    let level: FieldTree = this;
    for (const [depth, name] of parts.entries()) {
      level.computes ||= entry !== true;
      const existing = level.entries.get(name);
      if (depth === parts.length - 1) {
        level.entries.set(name, existing ? collide(31250) : entry);
        return;
      }
      const next = existing ?? new FieldTree(this.placeholders);
      level.entries.set(name, next);
      level = next instanceof FieldTree ? next : collide(31249);
    }
  }
}

/** Kept fields stay in the document's order, and computed ones follow in the projection's. */
export function include(tree: FieldTree, document: Doc, root: Doc): Doc {
  const result: Doc = new Map();
  for (const [name, value] of document) {
    const entry = tree.entries.get(name);
    if (entry === true) result.set(name, value);
    else if (entry instanceof FieldTree) setOrKeepPlace(tree, result, name, includeWithin(entry, value, root));
  }
  if (!tree.computes) return result;
  for (const [name, entry] of tree.entries) {
    if (entry === true || (entry instanceof FieldTree && document.has(name))) continue;
    const value = entry instanceof FieldTree ? includeWithin(entry, null, root) : entry(root);
    if (value !== undefined) result.set(name, value);
    else if (tree.placeholders && !(entry instanceof FieldTree)) leavePlaceholder(result, name);
  }
  return result;
}

function includeWithin(tree: FieldTree, value: Value, root: Doc): Value | undefined {
  if (value instanceof Map) return include(tree, value, root);
  if (!Array.isArray(value)) return tree.computes ? include(tree, new Map(), root) : undefined;
  const kept: Value[] = [];
  for (const element of value) {
    const projected = includeWithin(tree, element, root);
    if (projected !== undefined) kept.push(projected);
  }
  return kept;
}

function setOrKeepPlace(tree: FieldTree, document: Doc, name: string, value: Value | undefined): void {
  if (value !== undefined) document.set(name, value);
  // After other stages, MongoDB has mostly dropped such a field already while it read the document.
  else if (tree.computes && tree.placeholders === "computed") leavePlaceholder(document, name);
}

/** Keeps every field but the named ones, and sets the computed ones in place. */
export function amend(tree: FieldTree, document: Doc | undefined, root: Doc): Doc {
  const result: Doc = document ? editable(document) : new Map();
  for (const [name, entry] of tree.entries) {
    let value: Value | undefined;
    // A repeat of the field would show what the projection is meant to hide.
    deleteRepeats(result, name);
    if (typeof entry === "function") value = entry(root);
    else if (entry !== true) value = amendWithin(entry, result.get(name), root);
    if (value !== undefined) putField(result, name, value);
    else if (typeof entry === "function" ? tree.placeholders : tree.placeholders === "all")
      leavePlaceholder(result, name);
    else result.delete(name);
  }
  return result;
}

function amendWithin(tree: FieldTree, value: Value | undefined, root: Doc): Value | undefined {
  if (value instanceof Map) return amend(tree, value, root);
  if (Array.isArray(value)) return value.map((element) => amendWithin(tree, element, root) as Value);
  return tree.computes ? amend(tree, undefined, root) : value;
}
