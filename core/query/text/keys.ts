// A text index has one key for each term of a document: the prefix fields, the term, its score, the suffix fields.
// The score is inverted, so that a term's best documents come first.
import { createHash } from "node:crypto";
import { fail } from "../../base/errors.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import { type Doc, double, isDoc, type Value } from "../../base/values.ts";
import type { IndexDefinition, IndexField } from "../indexes/definition.ts";
import type { Row } from "../indexes/rows.ts";
import { SCORE_FIELD, TERM_FIELD } from "./spec.ts";
import { scoreTerms, textIndexOf } from "./text-index.ts";

/** A longer term is cut, and told apart by its hash. */
const MAX_TERM_LENGTH = 128;
const PRINTABLE_ASCII = /^[ -~]*$/;

const scoreView = new DataView(new ArrayBuffer(8));
const scoreBytes = new Uint8Array(scoreView.buffer);

/** No term's key is a prefix of another's. */
export function termKey(term: string): Key {
  if (term.length > MAX_TERM_LENGTH) {
    return encodeKey(term.slice(0, MAX_TERM_LENGTH / 2) + createHash("sha256").update(term).digest("hex"));
  }
  // The common case needs no call into the engine. No value's key starts with this byte.
  return PRINTABLE_ASCII.test(term) ? `\0${term}\0` : encodeKey(term);
}

function scoreKey(score: number): Key {
  scoreView.setFloat64(0, score);
  scoreView.setInt32(0, ~scoreView.getInt32(0));
  scoreView.setInt32(4, ~scoreView.getInt32(4));
  const [a, b, c, d, e, f, g, h] = scoreBytes;
  return String.fromCharCode(a, b, c, d, e, f, g, h);
}

/** Returns the score that starts at this position of a key. */
export function scoreAt(key: Key, position: number): number {
  for (let i = 0; i < 8; i++) scoreBytes[i] = ~key.charCodeAt(position + i);
  return scoreView.getFloat64(0);
}

function singleValue({ path, parts }: IndexField, document: Doc): Value {
  let value: Value | undefined = document;
  for (const part of parts) {
    value = isDoc(value) ? value.get(part) : undefined;
    if (Array.isArray(value))
      fail("CannotBuildIndexKeys", `The field '${path}' of a compound text index cannot be or lie in an array`);
  }
  return value ?? null;
}

export function textRows(definition: IndexDefinition, document: Doc, arrayPaths: Set<string>): Row[] {
  const index = textIndexOf(definition);
  const prefix = index.prefix.map((field) => singleValue(field, document));
  const suffix = index.suffix.map((field) => singleValue(field, document));
  const scores = scoreTerms(index.passagesOf(document));
  if (scores.size > 1) arrayPaths.add(TERM_FIELD);
  const found: Row[] = [];
  const isCompound = definition.fields.length > 2;
  for (const entry of scores) found.push(isCompound ? [...prefix, ...entry, ...suffix] : entry);
  return found;
}

export function encodeTextField({ path }: IndexField, value: Value): Key | undefined {
  if (path === TERM_FIELD) return termKey(value as string);
  return path === SCORE_FIELD ? scoreKey(value as number) : undefined;
}

export function describeScore({ path }: IndexField, value: Value): [string, Value][] | undefined {
  return path === SCORE_FIELD ? [[path, double(value as number)]] : undefined;
}
