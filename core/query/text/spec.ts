// Checks the spec of a text index, and puts it in MongoDB's stored form: the text fields move from the key to
// `weights`.
import { compareStrings, valuesEqual } from "../../base/compare.ts";
import { fail, unsupported } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, isNumeric, toNumber, typeName, type Value } from "../../base/values.ts";
import { WILDCARD } from "../indexes/definition.ts";
import { findLanguage } from "./language.ts";

/** The key fields that stand for a term and for its score. */
export const TERM_FIELD = "_fts";
export const SCORE_FIELD = "_ftsx";
const MAX_WEIGHT = 99_999;
const VERSION = 3;

function refuse(reason: string): never {
  return fail("CannotCreateIndex", `Bad text index: ${reason}`);
}

export function isTextField(path: string, value: Value): boolean {
  return path === TERM_FIELD || (path === WILDCARD && value === "text");
}

/** Completes `spec`, whose other options have been read from `given`. */
export function completeTextSpec(spec: Doc, given: Doc): void {
  if (spec.has("collation")) refuse('it cannot have a collation. Give it the collation { locale: "simple" }');
  const pattern = spec.get("key") as Doc;
  const weights = weightsOf(pattern, spec.get("weights"));
  const language = (spec.get("default_language") ?? "english") as string;
  const override = (spec.get("language_override") ?? "language") as string;
  if (!findLanguage(language)) refuse(`the default_language '${language}' is not a known language`);
  if (/^$|^\$|\./.test(override)) refuse(`the language_override '${override}' is not a plain field name`);
  const version = given.get("textIndexVersion") ?? VERSION;
  if (valuesEqual(version, 1)) unsupported("textIndexVersion 1");
  const isOlder = valuesEqual(version, 2);
  if (!isOlder && !valuesEqual(version, VERSION)) refuse(`there is no textIndexVersion ${formatValue(version)}`);
  for (const name of ["weights", "default_language", "language_override"]) spec.delete(name);
  spec.set("key", storedPattern(pattern)).set("weights", weights).set("default_language", language);
  spec.set("language_override", override).set("textIndexVersion", isOlder ? 2 : VERSION);
}

function storedPattern(pattern: Doc): Doc {
  const paths = [...pattern.keys()];
  const isStored = pattern.has(TERM_FIELD);
  if (isStored && (pattern.get(TERM_FIELD) !== "text" || paths[paths.indexOf(TERM_FIELD) + 1] !== SCORE_FIELD)) {
    refuse(`'${TERM_FIELD}' must be "text", and be followed by '${SCORE_FIELD}'`);
  }
  if (!isStored && pattern.has(SCORE_FIELD)) refuse(`the name '${SCORE_FIELD}' is reserved`);
  const stored: Doc = new Map();
  let hasSuffix = false;
  for (const [path, value] of pattern) {
    if (value === "text") {
      if (hasSuffix) refuse("its text fields must be adjacent");
      stored.set(TERM_FIELD, "text").set(SCORE_FIELD, 1);
    } else if (!valuesEqual(value, 1) && !valuesEqual(value, -1)) {
      refuse(`the field '${path}' must be "text", 1 or -1`);
    } else {
      hasSuffix = stored.has(TERM_FIELD);
      stored.set(path, value);
    }
  }
  return stored;
}

function weightsOf(pattern: Doc, given: Value = new Map()): Doc {
  const listed = given === WILDCARD ? new Map([[WILDCARD, 1]]) : given;
  if (!isDoc(listed)) fail("TypeMismatch", `The index option 'weights' must be an object, but got ${typeName(given)}`);
  const weights = new Map<string, number>();
  for (const [path, value] of pattern) if (value === "text" && path !== TERM_FIELD) weights.set(path, 1);
  for (const [path, value] of listed) {
    const weight = isNumeric(value) ? Math.trunc(toNumber(value)) : Number.NaN;
    if (!(weight >= 1 && weight <= MAX_WEIGHT)) {
      refuse(`the weight of '${path}' must be a number from 1 to ${MAX_WEIGHT}, but is ${formatValue(value)}`);
    }
    weights.set(path, weight);
  }
  if (weights.size === 0) refuse("'weights' must name a field");
  for (const path of weights.keys()) {
    if (path !== WILDCARD && path.split(".").some((part) => part === "" || part[0] === "$")) {
      refuse(`the path '${path}' has a part that is empty or starts with '$'`);
    }
  }
  return new Map([...weights].sort(([left], [right]) => compareStrings(left, right)));
}
