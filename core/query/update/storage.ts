// What an update may leave in a stored document.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  type Doc,
  isDoc,
  MAX_DOCUMENT_BYTES,
  MAX_STORED_DEPTH,
  Regex,
  typeName,
  Undefined,
  type Value,
} from "../../base/values.ts";

/** An element takes at least a type byte and its name's terminator. */
const MAX_ELEMENTS = MAX_DOCUMENT_BYTES / 2;

/** Counts what one update writes, so that a result that cannot be stored is refused before it fills the memory. */
export class WriteBudget {
  private elements = 0;

  spend(elements: number): void {
    this.elements += elements;
    if (this.elements > MAX_ELEMENTS) {
      fail("BSONObjectTooLarge", `Resulting document after update is larger than ${MAX_DOCUMENT_BYTES}`);
    }
  }

  /** `depth` is the length of the value's path. */
  admit(value: Value, depth: number): void {
    if (depth > MAX_STORED_DEPTH) fail("Overflow", `Document exceeds maximum nesting depth of ${MAX_STORED_DEPTH}`);
    if (typeof value !== "object") return;
    if (isDoc(value)) {
      this.spend(value.size);
      for (const field of value.values()) this.admit(field, depth + 1);
    } else if (Array.isArray(value)) {
      this.spend(value.length);
      for (const item of value) this.admit(item, depth + 1);
    }
  }
}

export function checkId(id: Value): void {
  if (Array.isArray(id) || id instanceof Regex || id instanceof Undefined) {
    fail("InvalidIdField", `The '_id' value cannot be of type ${typeName(id)}`);
  }
  checkNamesWithin(id, "_id");
}

function checkNamesWithin(value: Value, path: string): void {
  if (!isDoc(value) && !Array.isArray(value)) return;
  for (const [name, field] of value.entries()) {
    if (isDoc(value)) checkName(value, name as string, `${path}.`);
    checkNamesWithin(field, `${path}.${name}`);
  }
}

/** Where dollar-prefixed names are reserved (at the top level and in `_id`), only a DBRef's may be written. */
export function checkName(parent: Doc, name: string, prefix = ""): void {
  if (!name.startsWith("$")) return;
  if (name === "$ref" || name === "$id" || name === "$db") {
    checkReference(parent, name);
    return;
  }
  fail(
    "DollarPrefixedFieldName",
    `The dollar ($) prefixed field '${name}' in '${prefix}${name}' is not allowed in the context of an update's ` +
      "replacement document. Consider using an aggregation pipeline with $replaceWith.",
  );
}

function checkReference(parent: Doc, name: string): void {
  const names = [...parent.keys()];
  const field = parent.get(name);
  const at = names.indexOf(name);
  if (name !== "$id" && typeof field !== "string") {
    fail("InvalidDBRef", `The DBRef ${name} field must be a String, not a ${typeName(field)}`);
  }
  if (name === "$ref") {
    if (names[at + 1] !== "$id") fail("InvalidDBRef", "The DBRef $ref field must be followed by a $id field");
    return;
  }
  const previous = name === "$db" ? "$id" : "$ref";
  if (names[at - 1] !== previous) {
    fail("InvalidDBRef", `Found ${name} field without a ${previous} before it, which is invalid.`);
  }
  checkReference(parent, previous);
}

export function withIdFirst(document: Doc, id: Value): Doc {
  const result: Doc = new Map([["_id", id]]);
  for (const [name, value] of document) {
    if (name !== "_id") result.set(name, value);
  }
  return result;
}

/** Returns the words by which an error names the document at fault. */
export function describeId(document: Doc): string {
  return document.has("_id") ? `_id: ${formatValue(document.get("_id"))}` : "no id";
}
