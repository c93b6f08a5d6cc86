import { type CollationElement, rootTable } from "./weights.ts";

/** Unicode's bound on a run of combining marks in real text. It keeps the search for a contraction linear. */
const MAX_MARKS = 30;

/** From decomposed text to collation elements: the root's mapping, with a locale's changes. */
export class Mapping {
  private readonly tailored = new Map<string, readonly CollationElement[]>();
  private readonly contractions = new Set<string>();
  /** The texts that a contraction continues. */
  private readonly beginnings = new Set<string>();
  /** The characters that continue one. */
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

  /** Says whether text may be cut before this character without changing its units. */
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
