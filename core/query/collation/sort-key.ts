// Sort keys by the Unicode Collation Algorithm: every primary weight, then every secondary, and so on, as characters.
import { BsonWriter } from "../../base/encode.ts";
import { memoize } from "../../base/lazy.ts";
import type { CollationSettings } from "./spec.ts";
import type { Mapping } from "./tailoring.ts";
import { type CollationElement, LetterCase, rootTable, TRAIL_RANGE, type Weight } from "./weights.ts";

/** What one collation element adds to each level of a key. */
interface Piece {
  readonly primary: string;
  readonly secondary: string;
  readonly letterCase: string;
  readonly tertiary: string;
  /** True for a space or punctuation under `alternate: "shifted"`, which counts at the fourth level only. */
  readonly isShifted: boolean;
}

type Level = "primary" | "secondary" | "letterCase" | "tertiary" | "quaternary";

const PART_LENGTH = 4096;
const LEVEL_END = "\x01";
const UNSHIFTED = "\u{10ffff}";
/** ICU reads a longer run of digits as several numbers. */
const MAX_NUMBER_DIGITS = 254;
const MAX_CACHED_UNITS = 20_000;
const NOT_ASCII = /[^\0-\x7f]/gu;
/** These are the Latin, Greek and Cyrillic letters. */
const TABLED_CHARACTERS = 0x530;
const MAX_TABLED_BYTES = 1024;
const CELL_BYTES = 16;

const textBytes = new BsonWriter(256);
const keyBytes = new BsonWriter(1024);

/** Maps a number to a character, keeping order and avoiding the separator and the surrogates. */
function characterOf(value: number): string {
  return String.fromCodePoint(value < 0xd7fe ? value + 2 : value + 0x802);
}

function anchorOf(weight: Weight): number {
  return typeof weight === "number" ? weight : weight.anchor;
}

/** Each root weight has three characters: for what a tailoring put before it, for itself, and for what comes after. */
function encodeWeight(weight: Weight, anchor = anchorOf(weight)): string {
  if (typeof weight === "number") return weight === 0 ? "" : characterOf(3 * anchor + 1);
  return characterOf(3 * anchor + 1 + weight.side) + characterOf(weight.rank);
}

/** Returns the code point of two bytes of UTF-8, or one beyond the table if they are not a whole character. */
function twoByteCode(first: number, second: number): number {
  const isWhole = first >= 0xc2 && first < 0xe0 && (second & 0xc0) === 0x80;
  return isWhole ? ((first & 0x1f) << 6) | (second & 0x3f) : TABLED_CHARACTERS;
}

export class KeyMaker {
  private readonly root = rootTable();
  private readonly piecesOfUnit = memoize((unit: string): Piece[] => {
    const elements = this.mapping.elementsOfUnit(unit).filter(({ weights }) => weights.some(Boolean));
    return elements.map((element) => this.pieceOf(element));
  }, MAX_CACHED_UNITS);
  private readonly levelCount: number;
  /** A cell for each level of each character: how much of the cell is used, or 0 if that is unknown, and its weights. */
  private readonly table: Uint8Array;
  private readonly untabled = new Set<number>();

  constructor(
    private readonly options: CollationSettings,
    private readonly mapping: Mapping,
    private readonly firstScripts: readonly string[],
  ) {
    this.levelCount = this.levelsOf("").length;
    this.table = new Uint8Array(TABLED_CHARACTERS * this.levelCount * CELL_BYTES);
  }

  keyOf(text: string): string {
    if (text.length <= MAX_TABLED_BYTES) {
      textBytes.reset().string(text);
      const isTabled = this.writeKey(textBytes.bytes, 4, textBytes.length - 1, keyBytes.reset());
      if (isTabled) return keyBytes.bytes.toString("utf8", 0, keyBytes.length);
    }
    return this.levelsOf(text).join(LEVEL_END);
  }

  /**
   * Most text has only characters that weigh the same wherever they stand, and its key is put together from a table. Both
   * are UTF-8. For any other text this writes nothing, and returns false.
   */
  writeKey(text: Uint8Array, start: number, end: number, key: BsonWriter): boolean {
    if (end === start || end - start > MAX_TABLED_BYTES) return false;
    const { table, levelCount } = this;
    key.reserve(levelCount * (end - start) * CELL_BYTES);
    const { bytes } = key;
    let { length } = key;
    for (let level = 0; level < levelCount; level++) {
      if (level > 0) bytes[length++] = LEVEL_END.charCodeAt(0);
      for (let at = start; at < end; at++) {
        const code = text[at] < 0x80 ? text[at] : twoByteCode(text[at], text[++at]);
        const cell = (code * levelCount + level) * CELL_BYTES;
        if (code >= TABLED_CHARACTERS || (table[cell] === 0 && !this.tabulate(code))) return false;
        for (let i = cell + 1, cellEnd = cell + table[cell]; i < cellEnd; i++) bytes[length++] = table[i];
      }
    }
    key.length = length;
    return true;
  }

  /** Fills in a character's cells. Returns false if its weights depend on its neighbours, or do not fit. */
  private tabulate(code: number): boolean {
    if (this.untabled.has(code)) return false;
    const { strength, backwards, alternate, numericOrdering } = this.options;
    const character = String.fromCharCode(code);
    const levels = this.levelsOf(character).map((level) => Buffer.from(level));
    const isNumber = numericOrdering && this.root.digits.has(character);
    const standsAlone = strength < 5 && !backwards && alternate !== "shifted" && this.mapping.startsUnit(character);
    if (!standsAlone || isNumber || levels.some(({ length }) => length >= CELL_BYTES)) {
      this.untabled.add(code);
      return false;
    }
    for (const [level, weights] of levels.entries()) {
      this.table.set([1 + weights.length, ...weights], (code * this.levelCount + level) * CELL_BYTES);
    }
    return true;
  }

  private levelsOf(text: string): string[] {
    const { strength, caseLevel, backwards, alternate } = this.options;
    let [primaries, secondaries, cases, tertiaries, quaternaries] = ["", "", "", "", ""];
    let afterShifted = false;
    for (let start = 0, end = 0; start < text.length; start = end) {
      end = this.partEnd(text, start);
      const part: Record<Level, string[]> = {
        primary: [],
        secondary: [],
        letterCase: [],
        tertiary: [],
        quaternary: [],
      };
      for (const piece of this.piecesOf(text.slice(start, end))) {
        if (piece.primary !== "") afterShifted = piece.isShifted;
        if (afterShifted) {
          part.quaternary.push(piece.primary);
          continue;
        }
        part.primary.push(piece.primary);
        if (strength > 1) part.secondary.push(piece.secondary);
        if (caseLevel) part.letterCase.push(piece.letterCase);
        if (strength > 2) part.tertiary.push(piece.tertiary);
        if (strength > 3) part.quaternary.push(UNSHIFTED);
      }
      primaries += part.primary.join("");
      secondaries = backwards ? part.secondary.reverse().join("") + secondaries : secondaries + part.secondary.join("");
      cases += part.letterCase.join("");
      tertiaries += part.tertiary.join("");
      quaternaries += part.quaternary.join("");
    }
    const levels = [primaries];
    if (strength > 1) levels.push(secondaries);
    if (caseLevel) levels.push(cases);
    if (strength > 2) levels.push(tertiaries);
    if (strength > 3 && alternate === "shifted") levels.push(quaternaries);
    if (strength > 4) levels.push(text.normalize("NFD"));
    return levels;
  }

  /** A long text is taken in parts, because its pieces need a hundred times the memory of its key. */
  private partEnd(text: string, start: number): number {
    for (let end = start + PART_LENGTH; end < text.length; end++) {
      const point = text.codePointAt(end) as number;
      const character = String.fromCodePoint(point);
      const isInside =
        (point >= 0xdc00 && point < 0xe000) || (this.options.numericOrdering && this.root.digits.has(character));
      if (!isInside && this.mapping.startsUnit(character)) return end;
    }
    return text.length;
  }

  private piecesOf(text: string): Piece[] {
    const { normalization, numericOrdering } = this.options;
    // Without `normalization`, characters still decompose, but their marks are not put in order.
    const decomposed = normalization ? text.normalize("NFD") : text.replace(NOT_ASCII, (one) => one.normalize("NFD"));
    const pieces: Piece[] = [];
    let digits = "";
    for (const unit of this.mapping.split(decomposed)) {
      const digit = numericOrdering ? this.root.digits.get(unit) : undefined;
      if (digit !== undefined) {
        digits += digit;
        continue;
      }
      if (digits !== "") this.addNumber(pieces, digits);
      digits = "";
      for (const piece of this.piecesOfUnit(unit)) pieces.push(piece);
    }
    if (digits !== "") this.addNumber(pieces, digits);
    return pieces;
  }

  /** A number sorts just before the digits, by its length and then by its own digits. */
  private addNumber(pieces: Piece[], digits: string): void {
    const [zero] = this.piecesOfUnit("0");
    const lead = characterOf(3 * this.root.groups.DIGIT[0]);
    for (let at = 0; at < digits.length; at += MAX_NUMBER_DIGITS) {
      while (at < digits.length - 1 && digits[at] === "0") at++;
      const number = digits.slice(at, at + MAX_NUMBER_DIGITS);
      pieces.push({ ...zero, primary: lead + characterOf(number.length) + number });
    }
  }

  private pieceOf({ weights: [primary, secondary, tertiary], letterCase }: CollationElement): Piece {
    const { strength, caseLevel, caseFirst, alternate, maxVariable } = this.options;
    const { groups, lastPunctuation } = this.root;
    const caseWeight = characterOf(caseFirst === "upper" ? LetterCase.upper - letterCase : letterCase);
    const lastShifted = maxVariable === "space" ? groups.PUNCTUATION[0] - 1 : lastPunctuation;
    return {
      primary: this.encodePrimary(primary),
      secondary: encodeWeight(secondary),
      letterCase: caseLevel && (strength === 1 ? primary : secondary) !== 0 ? caseWeight : "",
      tertiary: (caseFirst !== "off" && !caseLevel ? caseWeight : "") + encodeWeight(tertiary),
      isShifted: alternate === "shifted" && anchorOf(primary) >= groups.SPACE[0] && anchorOf(primary) <= lastShifted,
    };
  }

  private encodePrimary(weight: Weight): string {
    const anchor = anchorOf(weight);
    if (anchor <= 0xffff) return encodeWeight(weight, this.reorder(anchor));
    return encodeWeight(this.reorder(Math.floor(anchor / TRAIL_RANGE))) + encodeWeight(weight, anchor % TRAIL_RANGE);
  }

  /** Moves the locale's own scripts to just after the digits, and the others up to make room. */
  private reorder(primary: number): number {
    const { groups } = this.root;
    let next = groups.Latn[0];
    if (primary < next) return primary;
    let displaced = 0;
    for (const script of this.firstScripts) {
      const [start, end] = groups[script];
      if (primary >= start && primary < end) return next + primary - start;
      next += end - start;
      if (primary < start) displaced += end - start;
    }
    return primary + displaced;
  }
}
