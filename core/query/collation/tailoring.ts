// Maps text to collation elements: the root order, with a locale's rules, such as Spanish `&N<ñ<<<Ñ`, applied to it.
import {
  COMMON_SECONDARY,
  COMMON_TERTIARY,
  type CollationElement,
  LetterCase,
  makeElement,
  type Rule,
  rootTable,
  type TailoredWeight,
  type Tailoring,
  type Weight,
} from "./weights.ts";

/** Unicode's bound on a run of combining marks in real text. It keeps the search for a contraction linear. */
const MAX_MARKS = 30;

/** Maps decomposed text to collation elements, by the root table with a locale's changes. */
export class Mapping {
  private readonly tailored = new Map<string, readonly CollationElement[]>();
  private readonly contractions = new Set<string>();
  /** The texts that a contraction continues. */
  private readonly beginnings = new Set<string>();
  /** The characters that follow the first in some contraction. */
  private readonly continuations = new Set<string>();

  /** The root's contractions that start with one of the `suppressed` characters are left out. */
  constructor(suppressed = "") {
    const starts = new Set(suppressed);
    for (const text of rootTable().contractions) {
      const [first] = text;
      if (!starts.has(first)) this.addContraction(text);
    }
  }

  set(text: string, elements: readonly CollationElement[]): void {
    this.tailored.set(text, elements);
    this.addContraction(text);
  }

  elementsOfUnit(unit: string): readonly CollationElement[] {
    return this.tailored.get(unit) ?? rootTable().elementsOf(unit);
  }

  elementsOf(text: string): CollationElement[] {
    return this.split(text).flatMap((unit) => this.elementsOfUnit(unit));
  }

  /** Cuts text into the characters and contractions that have elements, taking the longest each time. */
  split(text: string): string[] {
    const characters = [...text];
    const units: string[] = [];
    for (let at = 0; at < characters.length; at++) {
      const character = characters[at];
      if (character !== "") units.push(this.beginnings.has(character) ? this.takeUnit(characters, at) : character);
    }
    return units;
  }

  /** Returns true if text may be cut before this character without changing its units. */
  startsUnit(character: string): boolean {
    const [first] = character.normalize("NFD");
    return !this.continuations.has(first) && !rootTable().combiningClasses.has(first);
  }

  private addContraction(text: string): void {
    let beginning = "";
    for (const character of text) {
      if (beginning !== "") {
        this.beginnings.add(beginning);
        this.continuations.add(character);
      }
      beginning += character;
    }
    if (beginning.length > 1) this.contractions.add(text);
  }

  /** Blanks the characters that it takes. */
  private takeUnit(characters: string[], start: number): string {
    let unit = characters[start];
    let end = start + 1;
    for (let at = end, candidate = unit; at < characters.length && this.beginnings.has(candidate); at++) {
      candidate += characters[at];
      if (!this.contractions.has(candidate)) continue;
      unit = candidate;
      end = at + 1;
    }
    characters.fill("", start, end);
    return this.takeMarks(unit, characters, end);
  }

  /** A contraction reaches over combining marks of other classes: in `a` + dot below + ring, it finds `å`. */
  private takeMarks(beginning: string, characters: string[], start: number): string {
    const { combiningClasses } = rootTable();
    const end = Math.min(characters.length, start + MAX_MARKS);
    let unit = beginning;
    let skippedClass = 0;
    for (let at = start; at < end && this.beginnings.has(unit); at++) {
      if (characters[at] === "") continue;
      const combiningClass = combiningClasses.get(characters[at]);
      if (combiningClass === undefined) break;
      if (combiningClass > skippedClass && this.contractions.has(unit + characters[at])) {
        unit += characters[at];
        characters[at] = "";
      } else skippedClass = combiningClass;
    }
    return unit;
  }
}

/** The level at which each relation differs. Fourth-level differences (Japanese kana) are not kept. */
const LEVELS: Readonly<Record<string, number | undefined>> = { "<": 0, "<<": 1, "<<<": 2 };
const LAST_SECONDARY = 0x1ff;
const IGNORABLE = makeElement(0, 0, 0);

export function applyTailoring({ rules, suppressed }: Tailoring): Mapping {
  const builder = new Builder(new Mapping(suppressed));
  for (const rule of rules) builder.apply(rule);
  return builder.finish();
}

function specialPosition(name: string): CollationElement | undefined {
  switch (name) {
    case "[last regular]":
      return makeElement(rootTable().groups.Hani[0], COMMON_SECONDARY, COMMON_TERTIARY);
    case "[last primary ignorable]":
      return makeElement(0, LAST_SECONDARY, COMMON_TERTIARY);
    case "[last tertiary ignorable]":
      return IGNORABLE;
    default:
      return undefined;
  }
}

class Builder {
  private readonly root = new Mapping();
  /** The new weights, in order, on each side of a root weight at each level. */
  private readonly chains = new Map<string, TailoredWeight[]>();
  private position: CollationElement[] = [];
  private goesBefore = false;

  constructor(private readonly mapping: Mapping) {}

  apply([operator, text, extension = "", prefix = ""]: Rule): void {
    if (operator.startsWith("&")) {
      const special = specialPosition(text);
      this.position = special ? [special] : this.elementsOf(text);
      this.goesBefore = operator !== "&";
    } else if (operator.endsWith("*")) {
      for (const character of text) this.relate(LEVELS[operator.slice(0, -1)], character, "", "");
    } else this.relate(LEVELS[operator], text, extension, prefix);
  }

  finish(): Mapping {
    for (const chain of this.chains.values()) {
      for (const [rank, weight] of chain.entries()) weight.rank = rank;
    }
    return this.mapping;
  }

  private elementsOf(text: string): CollationElement[] {
    return text === "" ? [] : this.mapping.elementsOf(text.normalize("NFD"));
  }

  private relate(level: number | undefined, text: string, extension: string, prefix: string): void {
    if (level !== undefined) this.advance(level);
    // Text that counts only after a prefix is mapped together with that prefix.
    const elements = [...this.elementsOf(prefix), ...this.withCasesOf(text), ...this.elementsOf(extension)];
    this.mapping.set((prefix + text).normalize("NFD"), elements);
  }

  /** Moves the position on by the least step at a level. Trailing elements too weak for that level are dropped. */
  private advance(level: number): void {
    const last = this.position.findLastIndex(({ weights }) => weights.slice(0, level + 1).some(Boolean));
    const { weights } = this.position[last] ?? IGNORABLE;
    const next: [Weight, Weight, Weight] = [weights[0], level > 1 ? weights[1] : COMMON_SECONDARY, COMMON_TERTIARY];
    next[level] = this.insertBeside(weights[level], level);
    this.position = [...this.position.slice(0, Math.max(last, 0)), { weights: next, letterCase: LetterCase.lower }];
    this.goesBefore = false;
  }

  private insertBeside(neighbor: Weight, level: number): TailoredWeight {
    const isRoot = typeof neighbor === "number";
    const weight: TailoredWeight = isRoot
      ? { anchor: neighbor, side: this.goesBefore ? -1 : 1, rank: 0 }
      : { ...neighbor };
    const name = `${level} ${weight.anchor} ${weight.side}`;
    const chain = this.chains.get(name) ?? [];
    this.chains.set(name, chain);
    if (isRoot) chain.splice(this.goesBefore ? chain.length : 0, 0, weight);
    else chain.splice(chain.lastIndexOf(neighbor) + (this.goesBefore ? 0 : 1), 0, weight);
    return weight;
  }

  /** The position's letters take the cases of the text's own. The last stands for all that remain, as in "Ch". */
  private withCasesOf(text: string): CollationElement[] {
    const letters = this.root.elementsOf(text.normalize("NFD")).filter(({ weights }) => weights[0] !== 0);
    const last = this.position.findLastIndex(({ weights }) => weights[0] !== 0);
    return this.position.map(({ weights }, i) => {
      const own = weights[0] === 0 ? [] : letters.splice(0, i === last ? letters.length : 1);
      const first = own[0]?.letterCase ?? LetterCase.lower;
      return { weights, letterCase: own.every(({ letterCase }) => letterCase === first) ? first : LetterCase.mixed };
    });
  }
}
