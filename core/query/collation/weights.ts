// The pinned collation data (tables.json, which tools/packaging/collation-tables.mjs writes), unpacked on first use.
import { lazy } from "../../base/lazy.ts";

/** A weight that a tailoring put between two of the root's. */
export interface TailoredWeight {
  /** The root weight that this weight is next to. */
  readonly anchor: number;
  readonly side: -1 | 1;
  /** The position among the tailored weights on that side of the anchor. */
  rank: number;
}

export type Weight = number | TailoredWeight;

export const LetterCase = { lower: 0, mixed: 1, upper: 2 } as const;

/** A collation element: weights for the letter, its accent and its variant. A weight of 0 is ignored. */
export interface CollationElement {
  readonly weights: readonly [primary: Weight, secondary: Weight, tertiary: Weight];
  readonly letterCase: number;
}

/**
 * A rule of LDML. The operator is `&` (go to this text), `&1` to `&3` (go to just before it at that level), or a
 * relation (`<` to `<<<<`, `=`), which with `*` applies to each character in turn.
 */
export type Rule = readonly [operator: string, text: string, extension?: string, prefix?: string];

export interface Tailoring {
  /** The options that this locale sets unless told otherwise. */
  readonly defaults: Readonly<Record<string, string | boolean>>;
  /** The scripts that come first. */
  readonly reorder: readonly string[];
  /** The characters whose contractions in the root order do not apply. */
  readonly suppressed: string;
  readonly rules: readonly Rule[];
}

export type NumberRange = readonly [start: number, end: number];

interface RootData {
  readonly texts: string[];
  readonly steps: number[];
  readonly rests: string[];
  readonly lastPunctuation: number;
  readonly combiningClasses: [string, number][];
  readonly digitZeros: number[];
  /** Inclusive ranges of code points. */
  readonly ideographs: NumberRange[];
  /** Ranges of primaries, without their ends. */
  readonly groups: Record<string, NumberRange>;
}

export const COMMON_SECONDARY = 0x20;
export const COMMON_TERTIARY = 2;
/** A computed primary has two parts, and is kept as `lead * TRAIL_RANGE + trail`. */
export const TRAIL_RANGE = 0x8000;
const COMPUTED_LEADS = { first: 0xfb00, commonHan: 0xfb40, rareHan: 0xfb80, unassigned: 0xfbc0, end: 0xfc00 };
const UPPER_TERTIARIES = [0x08, 0x09, 0x0a, 0x0b, 0x0c, 0x0e, 0x11, 0x12, 0x1d];

const packed = lazy((): { root: string; locales: string; tailorings: string[] } => require("./tables.json"));
const locales = lazy(() => new Map(Object.entries(unpack<Record<string, number | null>>(packed().locales))));

function unpack<T>(base64: string): T {
  const zlib: typeof import("node:zlib") = require("node:zlib");
  return JSON.parse(zlib.brotliDecompressSync(Buffer.from(base64, "base64")).toString());
}

export function isKnownLocale(locale: string): boolean {
  return locales().has(locale);
}

/** Returns undefined for a known locale whose rules are left out of the table. */
export function readTailoring(locale: string): Tailoring | undefined {
  const place = locales().get(locale);
  return typeof place === "number" ? unpack(packed().tailorings[place]) : undefined;
}

export function makeElement(primary: number, secondary: number, tertiary: number): CollationElement {
  const letterCase = UPPER_TERTIARIES.includes(tertiary) ? LetterCase.upper : LetterCase.lower;
  return { weights: [primary, secondary, tertiary], letterCase };
}

/** CLDR's root order, which every locale starts from. It maps decomposed text. */
class RootTable {
  readonly groups: Readonly<Record<string, NumberRange>>;
  readonly lastPunctuation: number;
  readonly combiningClasses: ReadonlyMap<string, number>;
  readonly digits = new Map<string, number>();
  /** The texts of several characters that sort as a unit. */
  readonly contractions: string[] = [];
  private readonly data = unpack<RootData>(packed().root);
  private readonly places = new Map<string, number>();
  private readonly primaries: number[] = [];

  constructor() {
    const { texts, steps, groups, lastPunctuation, combiningClasses, digitZeros } = this.data;
    this.groups = groups;
    this.lastPunctuation = lastPunctuation;
    this.combiningClasses = new Map(combiningClasses);
    for (let place = 0, primary = 0; place < texts.length; place++) {
      const text = texts[place];
      primary += steps[place];
      this.primaries.push(primary);
      this.places.set(text, place);
      if (text.length > ((text.codePointAt(0) as number) > 0xffff ? 2 : 1)) this.contractions.push(text);
    }
    for (const zero of digitZeros) {
      for (let digit = 0; digit < 10; digit++) this.digits.set(String.fromCodePoint(zero + digit), digit);
    }
  }

  /** Returns the elements of one character or one contraction. */
  elementsOf(unit: string): CollationElement[] {
    const place = this.places.get(unit);
    if (place === undefined) {
      return [makeElement(this.computePrimary(unit.codePointAt(0) as number), COMMON_SECONDARY, COMMON_TERTIARY)];
    }
    const weights = [this.primaries[place], ...this.data.rests[place].split(" ").map(Number)];
    const elements: CollationElement[] = [];
    for (let i = 0; i < weights.length; i += 3) {
      const isComputed = weights[i] >= COMPUTED_LEADS.first && weights[i] < COMPUTED_LEADS.end;
      const primary = isComputed ? weights[i] * TRAIL_RANGE + (weights[i + 3] % TRAIL_RANGE) : weights[i];
      elements.push(makeElement(primary, weights[i + 1], weights[i + 2]));
      if (isComputed) i += 3;
    }
    return elements;
  }

  /** Ideographs, then unassigned characters, follow the rest in the order of their code points. */
  private computePrimary(codePoint: number): number {
    const isHan = this.data.ideographs.some(([first, last]) => codePoint >= first && codePoint <= last);
    const hanLead = codePoint >= 0x4e00 && codePoint <= 0xffff ? COMPUTED_LEADS.commonHan : COMPUTED_LEADS.rareHan;
    return (isHan ? hanLead : COMPUTED_LEADS.unassigned) * TRAIL_RANGE + codePoint;
  }
}

export const rootTable = lazy(() => new RootTable());
