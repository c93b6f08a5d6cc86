// Checks the `key` of an index spec, which also says what kind of index it is.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isNumeric, toNumber, typeName, type Value } from "../../base/values.ts";
import { type IndexKindName, isWildcardPath, WILDCARD } from "./definition.ts";
import { INDEX_KINDS } from "./kinds.ts";

const MAX_FIELDS = 32;
const REFERENCE_FIELDS = new Set(["$db", "$id", "$ref"]);

export function kindOf(pattern: Doc): IndexKindName {
  for (const value of pattern.values()) if (typeof value === "string") return value as IndexKindName;
  return [...pattern.keys()].some(isWildcardPath) ? "wildcard" : "btree";
}

/** Checks the rules that hold for every kind. */
export function checkKeyPattern(pattern: Doc): void {
  if (pattern.size === 0) refuse(pattern, "index keys cannot be empty");
  if (pattern.size > MAX_FIELDS) fail(13103, `An index has at most ${MAX_FIELDS} fields`);
  const kinds = new Set([...pattern.values()].filter((value) => typeof value === "string"));
  if (kinds.size > 1) refuse(pattern, "one index cannot be of two types");
  for (const value of pattern.values()) checkDirection(pattern, value);
  const kind = kindOf(pattern);
  for (const [path, value] of pattern) {
    checkPath(pattern, path);
    if (INDEX_KINDS[kind].ownsField?.(path, value)) continue;
    if (path === "_fts") refuse(pattern, "the name '_fts' is reserved for text indexes");
    if (isWildcardPath(path)) refuse(pattern, `a ${kind} index cannot have the wildcard '${path}'`);
  }
}

function refuse(pattern: Doc, reason: string): never {
  return fail("CannotCreateIndex", `Bad index key pattern ${formatValue(pattern)}: ${reason}`);
}

function checkDirection(pattern: Doc, value: Value): void {
  if (typeof value === "string") {
    if (value === "wildcard") fail(7246202, `A wildcard index is written { "${WILDCARD}": 1 }, not as "wildcard"`);
    if (value === "btree" || !Object.hasOwn(INDEX_KINDS, value)) refuse(pattern, `unknown index plugin '${value}'`);
  } else if (!isNumeric(value)) {
    refuse(pattern, `values must be non-zero numbers or strings, not of type ${typeName(value)}`);
  } else if (!toNumber(value)) {
    refuse(pattern, "values cannot be 0 or NaN");
  }
}

function checkPath(pattern: Doc, path: string): void {
  const parts = path.split(".");
  for (const [i, part] of parts.entries()) {
    if (part === "") refuse(pattern, "a field name cannot be empty");
    const allowed = (part === WILDCARD && i === parts.length - 1) || (i > 0 && REFERENCE_FIELDS.has(part));
    if (part.startsWith("$") && !allowed) refuse(pattern, `the field name '${part}' starts with '$'`);
  }
}
