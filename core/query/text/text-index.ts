// Which strings of a document a text index reads, how it scores their terms, and its keys. There is one key for each
// term: the prefix fields, the term, its score, the suffix fields. The score is inverted, so the best come first.

import { createHash } from "node:crypto";
import { fail } from "../../base/errors.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import { type Doc, double, isDoc, typeName, type Value } from "../../base/values.ts";
import { type IndexDefinition, type IndexField, oncePerIndex, WILDCARD } from "../indexes/definition.ts";
import type { Row } from "../indexes/rows.ts";
import { findLanguage, INSENSITIVE, type Language } from "./language.ts";
import { SCORE_FIELD, TERM_FIELD } from "./spec.ts";

export interface Passage {
  readonly text: string;
  readonly language: Language;
  readonly weight: number;
}

/** The bonus for a string that is just the term. */
const WHOLE_STRING_FACTOR = 1.1;

export const textIndexOf = oncePerIndex((definition) => new TextIndex(definition));

export class TextIndex {
  /** The ordinary fields before the text, and those after it. */
  readonly prefix: readonly IndexField[];
  readonly suffix: readonly IndexField[];
  readonly defaultLanguage: Language;
  private readonly overrideName: string;
  private readonly weights: ReadonlyMap<string, number>;
  private readonly readsEveryField: boolean;
  /** The paths that lead to a weighted one. */
  private readonly ancestors = new Set<string>();

  constructor({ spec, fields }: IndexDefinition) {
    const at = fields.findIndex(({ path }) => path === TERM_FIELD);
    this.prefix = fields.slice(0, at);
    this.suffix = fields.slice(at + 2);
    this.defaultLanguage = findLanguage(spec.get("default_language") as string) as Language;
    this.overrideName = spec.get("language_override") as string;
    this.weights = spec.get("weights") as Map<string, number>;
    this.readsEveryField = this.weights.has(WILDCARD);
    for (const path of this.weights.keys()) {
      for (let dot = path.indexOf("."); dot >= 0; dot = path.indexOf(".", dot + 1)) {
        this.ancestors.add(path.slice(0, dot));
      }
    }
  }

  /** Returns the fields that have all the text, if those are known and at the top level. */
  topLevelFields(): string[] | undefined {
    return this.readsEveryField || this.ancestors.size > 0 ? undefined : [...this.weights.keys()];
  }

  passagesOf(document: Doc): Passage[] {
    const passages: Passage[] = [];
    this.readFields(document, "", this.defaultLanguage, passages);
    return passages;
  }

  private readFields(document: Doc, prefix: string, outerLanguage: Language, into: Passage[]): void {
    const language = this.languageOf(document) ?? outerLanguage;
    for (const [name, value] of document) {
      if (!this.readsEveryField || name !== this.overrideName) this.readValue(value, prefix + name, language, into);
    }
  }

  private readValue(value: Value, path: string, language: Language, into: Passage[]): void {
    const { readsEveryField, weights, ancestors } = this;
    if (typeof value === "string") {
      if (readsEveryField || weights.has(path)) into.push({ text: value, language, weight: weights.get(path) ?? 1 });
    } else if (isDoc(value)) {
      if (readsEveryField || ancestors.has(path)) this.readFields(value, `${path}.`, language, into);
    } else if (Array.isArray(value) && (readsEveryField || weights.has(path) || ancestors.has(path))) {
      for (const element of value) {
        if (readsEveryField || !Array.isArray(element)) this.readValue(element, path, language, into);
      }
    }
  }

  private languageOf(document: Doc): Language | undefined {
    const name = document.get(this.overrideName);
    if (name === undefined) return undefined;
    if (typeof name !== "string") {
      fail(17261, `The language override field '${this.overrideName}' must be a string, but is ${typeName(name)}`);
    }
    return findLanguage(name) ?? fail(17262, `language override unsupported: ${name}`);
  }
}

/** Each repeat of a term in a string counts half as much as the last, and a term counts more in a short string. */
function scoreTerms(passages: readonly Passage[]): Map<string, number> {
  const scores = new Map<string, number>();
  for (const { text, language, weight } of passages) {
    const terms = language.terms(text, INSENSITIVE);
    const counts = new Map<string, number>();
    for (const term of terms) counts.set(term, (counts.get(term) ?? 0) + 1);
    for (const [term, count] of counts) {
      const frequency = count === 1 ? 1 : 2 - 2 ** (1 - count);
      const share = (0.5 * count) / terms.length + 0.5;
      const bonus = isWholeString(term, text) ? WHOLE_STRING_FACTOR : 1;
      scores.set(term, (scores.get(term) ?? 0) + weight * frequency * share * bonus);
    }
  }
  return scores;
}

/** MongoDB overlooks case here only in ASCII letters. */
function isWholeString(term: string, text: string): boolean {
  return term.length === text.length && term === text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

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
