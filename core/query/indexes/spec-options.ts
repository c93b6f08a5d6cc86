// Checks the key pattern and the options of an index spec, and puts them in the form that is stored.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, isDoc, isNumeric, isTruthy, toNumber, typeName, type Value } from "../../base/values.ts";
import { makeCollator } from "../collation/collator.ts";
import { ID_INDEX_NAME, type IndexKindName, isIdPattern, isWildcardPath, WILDCARD } from "./definition.ts";
import { INDEX_KINDS, type IndexKind } from "./kinds.ts";

const MAX_LIFETIME_SECONDS = 2 ** 31 - 1;

/** Checks an option, and gives what is stored of it. */
type OptionReader = (value: Value, name: string) => Value | undefined;

/** Every option, in the order in which `listIndexes` shows them. */
const OPTIONS = new Map<string, OptionReader>([
  ["v", readVersion],
  ["key", readDocument],
  ["name", readName],
  ["background", readFlag],
  ["unique", (value, name) => readFlag(value, name) || undefined],
  ["hidden", (value, name) => (typeof value === "boolean" ? value || undefined : wrongType(name, "a boolean", value))],
  ["partialFilterExpression", readDocument],
  ["sparse", readFlag],
  ["expireAfterSeconds", readLifetime],
  ["storageEngine", readStorageEngine],
  ["weights", (value) => value],
  ["default_language", readString],
  ["language_override", readString],
  ...kindOptions("textIndexVersion", "2dsphereIndexVersion", "bits", "min", "max"),
  ["bucketSize", readNumber],
  ["collation", readDocument],
  ["wildcardProjection", readDocument],
  ...kindOptions("coarsestIndexedLevel", "finestIndexedLevel"),
  ["prepareUnique", (value, name) => readFlag(value, name) || undefined],
  [
    "clustered",
    (value, name) => (readFlag(value, name) ? fail(6243700, "Only 'create' makes a clustered index") : undefined),
  ],
  ["originalSpec", () => fail("BadValue", "The option 'originalSpec' is only for time series collections")],
  ["ns", () => undefined],
  ["dropDups", dropped(readFlag)],
]);

const LISTED_ORDER = [...OPTIONS.keys()];

const ID_INDEX_OPTIONS = new Set(["v", "key", "name", "ns", "collation"]);

export function normalizeSpec(given: Doc, collectionCollation: Doc | undefined): Doc {
  for (const name of given.keys()) {
    if (!OPTIONS.has(name)) {
      fail("InvalidIndexSpecificationOption", `The field '${name}' is not valid for an index specification`);
    }
  }
  const spec = doc({ v: 2 });
  for (const [name, read] of OPTIONS) {
    const stored = given.has(name) ? read(given.get(name) as Value, name) : undefined;
    if (stored !== undefined) spec.set(name, stored);
  }
  for (const name of ["key", "name"]) {
    if (!spec.has(name)) fail("FailedToParse", `The '${name}' field is a required property of an index specification`);
  }
  const pattern = spec.get("key") as Doc;
  checkKeyPattern(pattern);
  resolveCollation(spec, collectionCollation);
  const kind = INDEX_KINDS[kindOf(pattern)];
  if (isIdPattern(pattern)) checkIdIndex(given, spec, collectionCollation);
  else checkCombination(spec, pattern, kind);
  kind.completeSpec?.(spec, given);
  return spec;
}

/** Returns the spec with its options where `listIndexes` shows them, whenever each was set. */
export function inListedOrder(spec: Doc): Doc {
  return new Map([...spec].sort(([left], [right]) => LISTED_ORDER.indexOf(left) - LISTED_ORDER.indexOf(right)));
}

function wrongType(name: string, expected: string, value: Value): never {
  return fail("TypeMismatch", `The index option '${name}' must be ${expected}, but got ${typeName(value)}`);
}

function dropped(read: OptionReader): OptionReader {
  return (value, name) => void read(value, name);
}

/** Returns options that are only checked here. The kind of index that they belong to stores them; others drop them. */
function kindOptions(...names: string[]): [string, OptionReader][] {
  return names.map((name) => [name, dropped(readNumber)]);
}

function readDocument(value: Value, name: string): Doc {
  return isDoc(value) ? value : wrongType(name, "an object", value);
}

function readString(value: Value, name: string): string {
  return typeof value === "string" ? value : wrongType(name, "a string", value);
}

function readNumber(value: Value, name: string): number {
  return isNumeric(value) ? toNumber(value) : wrongType(name, "a number", value);
}

function readFlag(value: Value, name: string): boolean {
  return typeof value === "boolean" || isNumeric(value) ? isTruthy(value) : wrongType(name, "a boolean", value);
}

function readVersion(value: Value, name: string): number {
  const version = readNumber(value, name);
  if (!Number.isInteger(version)) fail("BadValue", `The index version must be an integer, but got ${version}`);
  if (version !== 1 && version !== 2) fail("CannotCreateIndex", `Cannot create an index of version ${version}`);
  return version;
}

function readName(value: Value, option: string): string {
  const name = readString(value, option);
  if (name === "" || name.includes("\0")) fail("CannotCreateIndex", "An index name cannot be empty or hold a NUL");
  if (name === "*") fail("BadValue", "The index name '*' is not valid");
  return name;
}

function readLifetime(value: Value): number {
  const seconds = isNumeric(value) ? Math.trunc(toNumber(value)) : Number.NaN;
  if (seconds >= 0 && seconds <= MAX_LIFETIME_SECONDS) return Math.abs(seconds);
  const rule = `The TTL option 'expireAfterSeconds' must be a number from 0 to ${MAX_LIFETIME_SECONDS}`;
  return fail("CannotCreateIndex", `${rule}, but got ${formatValue(value)}`);
}

function readStorageEngine(value: Value): Doc {
  if (isDoc(value) && value.size > 0 && [...value.values()].every(isDoc)) return value;
  return fail("CannotCreateIndex", "The index option 'storageEngine' must hold a document for each engine");
}

function resolveCollation(spec: Doc, collectionCollation: Doc | undefined): void {
  const own = spec.get("collation") as Doc | undefined;
  if (own?.size === 0) fail("BadValue", "The index option 'collation' cannot be an empty object");
  const isOldVersion = spec.get("v") === 1;
  const collator = makeCollator(own ?? (isOldVersion ? undefined : collectionCollation));
  if (collator && isOldVersion) fail("CannotCreateIndex", "An index of version 1 cannot have a collation");
  if (collator) spec.set("collation", collator.spec);
  else spec.delete("collation");
}

function checkIdIndex(given: Doc, spec: Doc, collectionCollation: Doc | undefined): void {
  if (!valuesEqual(spec.get("key"), doc({ _id: 1 }))) fail("BadValue", "The key of an _id index must be { _id: 1 }");
  for (const name of given.keys()) {
    if (!ID_INDEX_OPTIONS.has(name)) {
      fail("InvalidIndexSpecificationOption", `The field '${name}' is not valid for an _id index specification`);
    }
  }
  if (!valuesEqual(spec.get("collation"), makeCollator(collectionCollation)?.spec)) {
    fail("BadValue", "The _id index must have the same collation as the collection");
  }
}

function checkCombination(spec: Doc, pattern: Doc, { ownOption }: IndexKind): void {
  const isSet = (name: string): boolean => isTruthy(spec.get(name));
  const refuse = (reason: string): never => fail("CannotCreateIndex", `Index '${spec.get("name")}': ${reason}`);
  if (spec.get("name") === ID_INDEX_NAME) fail("BadValue", `The name '${ID_INDEX_NAME}' is reserved for the _id index`);
  if (isSet("sparse") && isSet("partialFilterExpression")) refuse("cannot mix 'partialFilterExpression' and 'sparse'");
  if (isSet("unique") && isSet("prepareUnique")) refuse("cannot mix 'unique' and 'prepareUnique'");
  if (spec.has("expireAfterSeconds") && pattern.size > 1) refuse("a TTL index must have a single field");
  if (spec.has("weights") && ownOption !== "weights") refuse("only a text index has 'weights'");
  if (spec.has("wildcardProjection") && ownOption !== "wildcardProjection") {
    fail("BadValue", "The option 'wildcardProjection' is only allowed in a wildcard index");
  }
}

const MAX_FIELDS = 32;
const REFERENCE_FIELDS = new Set(["$db", "$id", "$ref"]);

export function kindOf(pattern: Doc): IndexKindName {
  for (const value of pattern.values()) if (typeof value === "string") return value as IndexKindName;
  return [...pattern.keys()].some(isWildcardPath) ? "wildcard" : "btree";
}

/** Checks the rules that hold for every kind. */
function checkKeyPattern(pattern: Doc): void {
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
