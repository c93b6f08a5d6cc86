// Sets of code points, with their case variants and Unicode properties.
import { lazy, memoize } from "../../base/lazy.ts";

/** Inclusive ranges of code points, in order and apart. */
export type CharacterSet = readonly (readonly [number, number])[];

const LAST_CODE_POINT = 0x10ffff;
const LAST_CASED_CODE_POINT = 0x1e943;
const FIRST_SURROGATE = 0xd800;
/** The surrogates fill exactly one block of this size. */
const BLOCK_SIZE = 0x800;
const KELVIN_SIGN = 0x212a;
const LONG_S = 0x17f;
const DOTLESS_I = 0x131;

export const ANY: CharacterSet = [[0, LAST_CODE_POINT]];

/** Returns the ranges that pairs of characters spell: "09af" is the digits and a to f. */
export function ranges(pairs: string): CharacterSet {
  const set: [number, number][] = [];
  for (let i = 0; i < pairs.length; i += 2) set.push([pairs.charCodeAt(i), pairs.charCodeAt(i + 1)]);
  return set;
}

export const NOT_NEWLINE = invertSet(ranges("\n\n"));
export const WORD = ranges("09AZ__az");

export function union(...sets: CharacterSet[]): CharacterSet {
  const merged: [number, number][] = [];
  for (const [low, high] of sets.flat().sort((left, right) => left[0] - right[0])) {
    const last = merged.at(-1);
    if (last && low <= last[1] + 1) last[1] = Math.max(last[1], high);
    else merged.push([low, high]);
  }
  return merged;
}

export function invertSet(set: CharacterSet): CharacterSet {
  const gaps: [number, number][] = [];
  let next = 0;
  for (const [low, high] of set) {
    if (low > next) gaps.push([next, low - 1]);
    next = high + 1;
  }
  if (next <= LAST_CODE_POINT) gaps.push([next, LAST_CODE_POINT]);
  return gaps;
}

export function contains(set: CharacterSet, point: number): boolean {
  let low = 0;
  let high = set.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (point > set[middle][1]) low = middle + 1;
    else if (point < set[middle][0]) high = middle;
    else return true;
  }
  return false;
}

/** Returns one code point that stands for all the cases of a letter. */
export function foldCodePoint(point: number): number {
  if (point === DOTLESS_I) return point;
  const single = (text: string, otherwise: number): number => {
    const first = text.codePointAt(0) as number;
    return text.length === (first > 0xffff ? 2 : 1) ? first : otherwise;
  };
  const upper = single(String.fromCodePoint(point).toUpperCase(), point);
  return single(String.fromCodePoint(upper).toLowerCase(), upper);
}

function caseFamilies(points: Iterable<number>): Map<number, number[]> {
  const families = new Map<number, number[]>();
  for (const point of points) {
    const folded = foldCodePoint(point);
    if (folded !== point) families.set(folded, [...(families.get(folded) ?? [folded]), point]);
  }
  return families;
}

const asciiFamilies = lazy(() => caseFamilies([...Array(128).keys(), KELVIN_SIGN, LONG_S]));
const allFamilies = lazy(() => caseFamilies(Array(LAST_CASED_CODE_POINT + 1).keys()));

export function withAllCases(set: CharacterSet): CharacterSet {
  const families = set.every(([, high]) => high < 128) ? asciiFamilies() : allFamilies();
  const isOne = set.length === 1 && set[0][0] === set[0][1];
  const candidates = isOne ? [families.get(foldCodePoint(set[0][0])) ?? []] : [...families.values()];
  const points = candidates.filter((family) => family.some((point) => contains(set, point))).flat();
  return union(
    set,
    points.map((point) => [point, point]),
  );
}

const PROPERTY_ALIASES = new Map([
  ["L&", "\\p{LC}"],
  ["Xan", "\\p{L}\\p{N}"],
  ["Xwd", "\\p{L}\\p{N}_"],
  ["Xsp", "\\p{Z}\\t-\\r\\x85"],
  ["Xps", "\\p{Z}\\t-\\r\\x85"],
]);
const propertySet = memoize(readFromRuntime);

/** Returns the set of a Unicode category, script or binary property, or undefined if there is none of that name. */
export function unicodeProperty(name: string): CharacterSet | undefined {
  const members = PROPERTY_ALIASES.get(name) ?? spellProperty(name);
  return members === undefined ? undefined : propertySet(members);
}

function spellProperty(name: string): string | undefined {
  if (!/^(\w+[:=])?\w+$/.test(name)) return undefined;
  const capitalized = name[0].toUpperCase() + name.slice(1).toLowerCase();
  for (const spelling of [name.replace(":", "="), `scx=${name}`, capitalized, `scx=${capitalized}`]) {
    try {
      return new RegExp(`\\p{${spelling}}`, "u").source;
    } catch {
      // The runtime does not know this spelling.
    }
  }
  return undefined;
}

/** Returns a string of every character once, in order. */
const allCharacters = lazy((): string => {
  const blocks: string[] = [];
  for (let start = 0; start <= LAST_CODE_POINT; start += BLOCK_SIZE) {
    const points: number[] = [];
    for (let i = 0; i < BLOCK_SIZE; i++) points.push(start + i);
    if (start !== FIRST_SURROGATE) blocks.push(String.fromCodePoint(...points));
  }
  return blocks.join("");
});

/** The runtime's Unicode tables can be read only by matching against them. */
function readFromRuntime(members: string): CharacterSet {
  return Array.from(allCharacters().matchAll(new RegExp(`[${members}]{1,${BLOCK_SIZE}}`, "gu")), ([run]) => [
    run.codePointAt(0) as number,
    Array.from(run.slice(-2)).at(-1)?.codePointAt(0) as number,
  ]);
}
