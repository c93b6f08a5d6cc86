// The `$text` operator: what it means for one document.
import { compareStrings } from "../../base/compare.ts";
import { lazy } from "../../base/lazy.ts";
import { type Doc, doc, Regex } from "../../base/values.ts";
import type { Condition, TextCondition } from "../filter/condition.ts";
import { findText } from "../pattern/pattern.ts";
import { allPassing } from "../slicing.ts";
import { findLanguage, INSENSITIVE, type Sensitivity } from "./language.ts";
import type { Passage, TextIndex } from "./text-index.ts";

interface Side {
  words: string;
  readonly phrases: string[];
}

/** Folding changes only the case of ASCII, but for the two accents that it has: the circumflex and the grave. */
const PLAIN_PHRASE = /^[ -\]_a-~]+$/;
const FOLDABLE = new Regex("[^\\x01-\\]_a-~]", "");
const MAX_TESTED_LENGTH = 32;

/** A minus after white space negates what follows, up to the next white space outside quotes. */
function splitSearch(text: string): { wanted: Side; negated: Side } {
  const wanted: Side = { words: "", phrases: [] };
  const negated: Side = { words: "", phrases: [] };
  let side = wanted;
  let phraseStart: number | undefined;
  for (const { 0: token, index } of text.matchAll(/["-]|[^ \t-\r"-]+/g)) {
    const followsSpace = index === 0 || /[ \t-\r]/.test(text[index - 1]);
    if (followsSpace && phraseStart === undefined) side = token === "-" ? negated : wanted;
    if (token === '"') {
      if (phraseStart !== undefined) side.phrases.push(text.slice(phraseStart, index));
      phraseStart = phraseStart === undefined ? index + 1 : undefined;
    } else if (token !== "-" && (phraseStart === undefined || side === wanted)) {
      side.words += `${token} `;
    }
  }
  return { wanted, negated };
}

export class TextSearch {
  /** The terms to look up, in the order in which their scores add up. */
  readonly indexTerms: ReadonlySet<string>;
  /** True if every document with one of those terms matches. */
  readonly isDecidedByIndex: boolean;
  private readonly sensitivity: Sensitivity;
  private readonly isSensitive: boolean;
  private readonly terms: ReadonlySet<string>;
  private readonly negatedTerms: ReadonlySet<string>;
  private readonly phrases: readonly string[];
  private readonly negatedPhrases: readonly string[];

  /** With `foundByTerms`, each document that it is asked about was found by one of its terms. */
  constructor(
    condition: TextCondition,
    private readonly index: TextIndex,
    private readonly foundByTerms: boolean,
  ) {
    const language = (condition.language && findLanguage(condition.language)) || index.defaultLanguage;
    const { wanted, negated } = splitSearch(condition.search);
    const termsOf = ({ words }: Side, sensitivity: Sensitivity): Set<string> =>
      new Set(language.terms(words, sensitivity).sort(compareStrings));
    const { caseSensitive, diacriticSensitive } = condition;
    this.sensitivity = { caseSensitive, diacriticSensitive };
    this.isSensitive = caseSensitive || diacriticSensitive;
    this.indexTerms = termsOf(wanted, INSENSITIVE);
    this.terms = this.isSensitive ? termsOf(wanted, this.sensitivity) : this.indexTerms;
    this.negatedTerms = termsOf(negated, this.sensitivity);
    this.phrases = wanted.phrases;
    this.negatedPhrases = negated.phrases;
    this.isDecidedByIndex =
      !this.isSensitive && this.negatedTerms.size + this.phrases.length + this.negatedPhrases.length === 0;
  }

  matches(document: Doc): boolean {
    if (this.foundByTerms && this.isDecidedByIndex) return true;
    const passages = this.index.passagesOf(document);
    const { sensitivity } = this;
    const folded = lazy(() => passages.map(({ text, language }) => language.fold(text, sensitivity)));
    const holds = (phrase: string): boolean =>
      passages.some(({ language }, i) => findText(folded()[i], language.fold(phrase, sensitivity)) >= 0);
    if (!allPassing(this.phrases, holds) || !allPassing(this.negatedPhrases, (phrase) => !holds(phrase))) return false;
    if (this.negatedTerms.size > 0 && this.hasAny(passages, this.negatedTerms)) return false;
    if (this.isSensitive && !this.hasAny(passages, this.terms)) return false;
    const isIndexed = ({ text, language }: Passage): boolean =>
      language.terms(text, INSENSITIVE).some((term) => this.indexTerms.has(term));
    return this.foundByTerms || passages.some(isIndexed);
  }

  /** Returns conditions that every match meets, and that the engine can test without folding any text. */
  phraseConditions(): Condition[] {
    const paths = this.index.topLevelFields();
    return this.phrases.flatMap((phrase): Condition[] => {
      if (!paths || !PLAIN_PHRASE.test(phrase)) return [];
      const literal = new Regex(phrase.slice(0, MAX_TESTED_LENGTH).replace(/\W/g, "\\$&"), "i");
      const tests = paths.flatMap((path) =>
        [literal, FOLDABLE].map((regex): Condition => ({ kind: "regex", path, regex })),
      );
      return [{ kind: "or", children: tests }];
    });
  }

  /** Returns the parsed search as `explain` shows it. */
  describe(): Doc {
    const { terms, negatedTerms, phrases, negatedPhrases } = this;
    return doc({ terms: [...terms], negatedTerms: [...negatedTerms], phrases, negatedPhrases });
  }

  /** As in MongoDB, the stems of stop words count here. */
  private hasAny(passages: readonly Passage[], terms: ReadonlySet<string>): boolean {
    return passages.some(({ text, language }) =>
      language.terms(text, this.sensitivity, true).some((term) => terms.has(term)),
    );
  }
}
