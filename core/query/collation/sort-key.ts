// Sort keys by the Unicode Collation Algorithm: every primary weight, then every secondary, and so on, as characters.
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
const MAX_TABLED_LENGTH = 256;

const keyUnits = new Uint16Array(8 * MAX_TABLED_LENGTH);
const keyBytes = Buffer.from(keyUnits.buffer);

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

export class KeyMaker {
  private readonly root = rootTable();
  private readonly piecesOfUnit = memoize((unit: string): Piece[] => {
    const elements = this.mapping.elementsOfUnit(unit).filter(({ weights }) => weights.some(Boolean));
    return elements.map((element) => this.pieceOf(element));
  }, MAX_CACHED_UNITS);
  private readonly weighed = new Array<number[][]>(TABLED_CHARACTERS);

  constructor(
    private readonly options: CollationSettings,
    private readonly mapping: Mapping,
    private readonly firstScripts: readonly string[],
  ) {}

  keyOf(text: string): string {
    return this.keyByCharacter(text) ?? this.levelsOf(text).join(LEVEL_END);
  }

  /** Most text has only characters that weigh the same wherever they stand. Its key is put together from a table. */
  private keyByCharacter(text: string): string | undefined {
    const { weighed } = this;
    if (text.length === 0 || text.length > MAX_TABLED_LENGTH) return undefined;
    let length = 0;
    for (let level = 0, levels = 1; level < levels; level++) {
      if (level > 0) keyUnits[length++] = LEVEL_END.charCodeAt(0);
      for (let i = 0; i < text.length; i++) {
        const code = text.charCodeAt(i);
        if (code >= TABLED_CHARACTERS) return undefined;
        weighed[code] ??= this.weighAlone(text[i]);
        levels = weighed[code].length;
        if (levels === 0) return undefined;
        const units = weighed[code][level];
        for (let j = 0; j < units.length; j++) keyUnits[length++] = units[j];
      }
    }
    return length <= keyUnits.length ? keyBytes.toString("utf16le", 0, 2 * length) : undefined;
  }

  /** Returns the code units that a character adds to each level, or no level if that depends on its neighbours. */
  private weighAlone(character: string): number[][] {
    const { strength, backwards, alternate, numericOrdering } = this.options;
    if (strength > 4 || backwards || alternate === "shifted" || !this.mapping.startsUnit(character)) return [];
    if (numericOrdering && this.root.digits.has(character)) return [];
    return this.levelsOf(character).map((level) => Array.from({ length: level.length }, (_, i) => level.charCodeAt(i)));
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
