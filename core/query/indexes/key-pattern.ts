// The `key` of an index spec.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isNumeric, toNumber, typeName, type Value } from "../../base/values.ts";
import { checkPlanePattern } from "../geo/index-spec.ts";

export type IndexKind = "btree" | "wildcard" | "text" | "2d" | "2dsphere";

export interface IndexField {
  readonly path: string;
  readonly parts: readonly string[];
  /** The path up to each of its parts: `a`, `a.b`, `a.b.c`. */
  readonly prefixes: readonly string[];
  readonly descending: boolean;
  readonly hashed: boolean;
}

export const WILDCARD = "$**";
const MAX_FIELDS = 32;
const REFERENCE_FIELDS = new Set(["$db", "$id", "$ref"]);

/**
 * The kinds that a string in a key pattern names, each with the check of its own rules. A new kind also needs an entry
 * in `KEY_MAKERS` (keys.ts) and in `SCAN_MAKERS` (plan/planner.ts).
 */
const NAMED_KINDS = new Map<string, (pattern: Doc) => void>([
  ["hashed", checkHashed],
  ["text", checkText],
  ["2d", checkPlanePattern],
  ["2dsphere", () => undefined],
]);

export function isWildcardPath(path: string): boolean {
  return path === WILDCARD || path.endsWith(`.${WILDCARD}`);
}

export function isIdPattern(pattern: Doc): boolean {
  return pattern.size === 1 && isNumeric(pattern.get("_id"));
}

export function kindOf(pattern: Doc): IndexKind {
  for (const value of pattern.values()) {
    if (typeof value === "string" && value !== "hashed") return value as IndexKind;
  }
  return [...pattern.keys()].some(isWildcardPath) ? "wildcard" : "btree";
}

export function fieldOf(path: string, descending = false, hashed = false): IndexField {
  const parts = path.split(".");
  return { path, parts, prefixes: parts.map((_, i) => parts.slice(0, i + 1).join(".")), descending, hashed };
}

export function fieldsOf(pattern: Doc): IndexField[] {
  return Array.from(pattern, ([path, value]) =>
    fieldOf(path, isNumeric(value) && toNumber(value) < 0, value === "hashed"),
  );
}

export function checkKeyPattern(pattern: Doc): void {
  if (pattern.size === 0) refuse(pattern, "index keys cannot be empty");
  if (pattern.size > MAX_FIELDS) fail(13103, `An index has at most ${MAX_FIELDS} fields`);
  const kinds = new Set([...pattern.values()].filter((value) => typeof value === "string"));
  if (kinds.size > 1) refuse(pattern, "one index cannot be of two types");
  for (const [path, value] of pattern) {
    checkDirection(pattern, value);
    checkPath(pattern, path, kinds.has("text"));
    if (isWildcardPath(path) && kinds.size > 0 && value !== "text") {
      refuse(pattern, `a wildcard cannot be part of a ${[...kinds][0]} index`);
    }
  }
  for (const kind of kinds) NAMED_KINDS.get(kind)?.(pattern);
}

function refuse(pattern: Doc, reason: string): never {
  return fail("CannotCreateIndex", `Bad index key pattern ${formatValue(pattern)}: ${reason}`);
}

function checkDirection(pattern: Doc, value: Value): void {
  if (typeof value === "string") {
    if (value === "wildcard") fail(7246202, `A wildcard index is written { "${WILDCARD}": 1 }, not as "wildcard"`);
    if (!NAMED_KINDS.has(value)) refuse(pattern, `unknown index plugin '${value}'`);
  } else if (!isNumeric(value)) {
    refuse(pattern, `values must be non-zero numbers or strings, not of type ${typeName(value)}`);
  } else if (!toNumber(value)) {
    refuse(pattern, "values cannot be 0 or NaN");
  }
}

function checkPath(pattern: Doc, path: string, isText: boolean): void {
  if (path === "_fts" && !isText) refuse(pattern, "the name '_fts' is reserved for text indexes");
  const parts = path.split(".");
  for (const [i, part] of parts.entries()) {
    if (part === "") refuse(pattern, "a field name cannot be empty");
    const allowed = (part === WILDCARD && i === parts.length - 1) || (i > 0 && REFERENCE_FIELDS.has(part));
    if (part.startsWith("$") && !allowed) refuse(pattern, `the field name '${part}' starts with '$'`);
  }
}

/** The rest is checked with the options, in text/spec.ts. */
function checkText(pattern: Doc): void {
  const nested = [...pattern.keys()].find((path) => path !== WILDCARD && isWildcardPath(path));
  if (nested) refuse(pattern, `a text index can have '${WILDCARD}', but not '${nested}'`);
}

function checkHashed(pattern: Doc): void {
  const count = [...pattern.values()].filter((value) => value === "hashed").length;
  if (count > 1) fail(31303, `An index can have only one hashed field, but ${formatValue(pattern)} has ${count}`);
}
