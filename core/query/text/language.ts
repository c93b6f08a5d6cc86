// How text becomes terms in each of MongoDB's languages: word breaks, folding, stems and stop words. Index keys depend
// on the last two, so both libraries are pinned.
import { lazy } from "../../base/lazy.ts";

export interface Sensitivity {
  readonly caseSensitive: boolean;
  readonly diacriticSensitive: boolean;
}

export const INSENSITIVE: Sensitivity = { caseSensitive: false, diacriticSensitive: false };

const NOT_ASCII = /[^\0-\x7f]/;
const MAYBE_DIACRITIC = /[^\0-\]_a-\x7f]/;
const EACH_NOT_ASCII = /[^\0-\x7f]/gu;
/** Unicode's Hyphen property, which RegExp lacks, adds these to its dashes. */
const HYPHENS = "\u00ad\u30fb\uff65";

// Property classes take a millisecond to build.
const patterns = lazy(() => {
  const properties = ["Dash", "Pattern_Syntax", "Quotation_Mark", "Terminal_Punctuation", "White_Space"];
  const delimiters = properties.map((name) => `\\p{${name}}`).join("") + HYPHENS;
  return {
    word: new RegExp(`[^${delimiters}]+`, "gu"),
    wordWithApostrophes: new RegExp(`(?:[^${delimiters}]|')+`, "gu"),
    diacritics: /\p{Diacritic}/gu,
  };
});

function wordsOf(text: string, keepsApostrophes: boolean): string[] {
  return text.match(keepsApostrophes ? patterns().wordWithApostrophes : patterns().word) ?? [];
}

/** Applies Unicode's simple case folding, which maps one character to one. */
export function foldCase(text: string, isTurkish: boolean): string {
  const prepared = isTurkish ? text.replaceAll("I", "ı").replaceAll("İ", "i") : text;
  if (!NOT_ASCII.test(prepared)) return prepared.toLowerCase();
  return prepared.replace(/[A-Z]+|[^\0-\x7f]/gu, foldLetters);
}

function foldLetters(letters: string): string {
  if (letters === "ı") return letters;
  // The way through upper case joins the variants of a letter, such as the two sigmas.
  const folded = letters.toUpperCase().toLowerCase();
  if (folded.length === letters.length) return folded;
  const lower = letters.toLowerCase();
  return lower.length === letters.length ? lower : letters;
}

function removeDiacritics(text: string): string {
  if (!MAYBE_DIACRITIC.test(text)) return text;
  const { diacritics } = patterns();
  return text
    .replace(/[`^]/g, "")
    .replace(EACH_NOT_ASCII, (character) => character.normalize("NFD").replace(diacritics, "").normalize("NFC"));
}

const CODES = {
  danish: "da",
  dutch: "nl",
  english: "en",
  finnish: "fi",
  french: "fr",
  german: "de",
  hungarian: "hu",
  italian: "it",
  norwegian: "nb",
  portuguese: "pt",
  romanian: "ro",
  russian: "ru",
  spanish: "es",
  swedish: "sv",
  turkish: "tr",
  none: "none",
} as const;

type LanguageName = keyof typeof CODES;

interface Stem {
  readonly term: string;
  readonly isStopWord: boolean;
}

const MAX_REMEMBERED_WORDS = 100_000;
const MAX_REMEMBERED_LENGTH = 40;
const HUNGARIAN_SWAPS: Readonly<Record<string, string>> = { ő: "õ", õ: "ő", ű: "û", û: "ű" };

export class Language {
  private readonly stem = lazy(() => stemmerOf(this.name));
  private readonly stopWords = lazy(() => stopWordsOf(this.name));
  /** Caches each word's stem, for each of the four sensitivities, because stemming is slow. */
  private readonly remembered = Array.from({ length: 4 }, () => new Map<string, Stem>());

  constructor(readonly name: LanguageName) {}

  /** Returns the stems of the text's words, in order. */
  terms(text: string, sensitivity: Sensitivity, keepsStopWords = false): string[] {
    const remembered = this.remembered[Number(sensitivity.caseSensitive) + 2 * Number(sensitivity.diacriticSensitive)];
    const terms: string[] = [];
    for (const word of wordsOf(text, this.name === "english")) {
      let stem = remembered.get(word);
      if (!stem) {
        // A copy, because a slice would keep the whole text alive.
        const copy = Buffer.from(word).toString();
        stem = this.stemOf(copy, sensitivity);
        if (remembered.size >= MAX_REMEMBERED_WORDS) remembered.clear();
        if (word.length <= MAX_REMEMBERED_LENGTH) remembered.set(copy, stem);
      }
      if (keepsStopWords || !stem.isStopWord) terms.push(stem.term);
    }
    return terms;
  }

  /** Returns the form in which phrases are compared. */
  fold(text: string, { caseSensitive, diacriticSensitive }: Sensitivity): string {
    const cased = caseSensitive ? text : foldCase(text, this.name === "turkish");
    return diacriticSensitive ? cased : removeDiacritics(cased);
  }

  private stemOf(word: string, { caseSensitive, diacriticSensitive }: Sensitivity): Stem {
    const lower = foldCase(word, this.name === "turkish");
    const stem = this.stem()(caseSensitive ? word : lower);
    return { term: diacriticSensitive ? stem : removeDiacritics(stem), isStopWord: this.stopWords().has(lower) };
  }
}

const languages = lazy((): ReadonlyMap<string, Language> => {
  const byName = new Map<string, Language>();
  for (const [name, code] of Object.entries(CODES)) {
    const language = new Language(name as LanguageName);
    byName.set(name, language).set(code, language);
  }
  return byName;
});

/** Returns the language with this name or two-letter code, in any case. */
export function findLanguage(name: string): Language | undefined {
  return languages().get(name.toLowerCase());
}

function stemmerOf(name: LanguageName): (word: string) => string {
  if (name === "none") return (word) => word;
  const library: typeof import("snowball-stemmers") = require("snowball-stemmers");
  const { stem } = library.newStemmer(name);
  if (name !== "hungarian") return stem;
  // MongoDB's edition of this stemmer has the Latin-1 stand-ins for the two long vowels.
  const swap = (word: string): string =>
    word.replace(/[\u0151\u00f5\u0171\u00fb]/g, (letter) => HUNGARIAN_SWAPS[letter]);
  return (word) => swap(stem(swap(word)));
}

/** The library's lists are longer than MongoDB's, so a mask picks from each. */
function stopWordsOf(name: LanguageName): ReadonlySet<string> {
  if (name === "none") return new Set();
  const lists: Record<string, string[]> = require("stopwords-iso");
  const masks: Record<string, string> = require("./stop-words.json");
  const mask = Buffer.from(masks[CODES[name]], "base64");
  const words = lists[name === "norwegian" ? "no" : CODES[name]];
  const picked = new Set(words.filter((_, i) => mask[i >> 3] & (1 << (i & 7))));
  // The one word of MongoDB's that the library is known to lack.
  return name === "french" ? picked.add("faire") : picked;
}
