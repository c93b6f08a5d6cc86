// What text search makes of characters: where words end, and which letters count as the same.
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

export function wordsOf(text: string, keepsApostrophes: boolean): string[] {
  return text.match(keepsApostrophes ? patterns().wordWithApostrophes : patterns().word) ?? [];
}

/** Unicode's simple case folding: one character for one. */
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

export function removeDiacritics(text: string): string {
  if (!MAYBE_DIACRITIC.test(text)) return text;
  const { diacritics } = patterns();
  return text
    .replace(/[`^]/g, "")
    .replace(EACH_NOT_ASCII, (character) => character.normalize("NFD").replace(diacritics, "").normalize("NFC"));
}
