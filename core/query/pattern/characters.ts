// The parts of PCRE's syntax that stand for one character: escapes and bracketed classes.
import { unsupported } from "../../base/errors.ts";
import { type CharacterSet, invertSet, ranges, unicodeProperty, union, WORD, withAllCases } from "./character-set.ts";
import { invalid, type Scanner } from "./syntax.ts";

export const VERTICAL_SPACE = ranges("\n\r\x85\x85\u2028\u2029");
const SPACE = ranges("\t\r  ");

const CLASS_ESCAPES = new Map([
  ["d", ranges("09")],
  ["w", WORD],
  ["s", SPACE],
  ["v", VERTICAL_SPACE],
  ["h", ranges("\t\t  \xa0\xa0\u1680\u1680\u180e\u180e\u2000\u200a\u202f\u202f\u205f\u205f\u3000\u3000")],
]);

const CONTROL_ESCAPES = new Map(Object.entries({ a: 7, b: 8, t: 9, n: 10, f: 12, r: 13, e: 27 }));

const POSIX_CLASSES = new Map(
  Object.entries({
    alnum: "09AZaz",
    alpha: "AZaz",
    ascii: "\0\x7f",
    blank: "\t\t  ",
    cntrl: "\0\x1f\x7f\x7f",
    digit: "09",
    graph: "!~",
    lower: "az",
    print: " ~",
    punct: "!/:@[`{~",
    space: "\t\r  ",
    upper: "AZ",
    word: "09AZ__az",
    xdigit: "09AFaf",
  }),
);

const UNICODE_CLASSES = new Map(
  Object.entries({
    d: "Nd",
    w: "Xwd",
    s: "Xsp",
    alnum: "Xan",
    alpha: "L",
    cntrl: "Cc",
    digit: "Nd",
    lower: "Ll",
    space: "Xsp",
    upper: "Lu",
    word: "Xwd",
  }),
);

function unicodeClass(scanner: Scanner, name: string): CharacterSet | undefined {
  const property = scanner.unicodeClasses && UNICODE_CLASSES.get(name);
  return property ? unicodeProperty(property) : undefined;
}

export function wordCharacters(scanner: Scanner): CharacterSet {
  return unicodeClass(scanner, "w") ?? WORD;
}

export function characterSet(point: number, ignoreCase: boolean): CharacterSet {
  return ignoreCase ? withAllCases([[point, point]]) : [[point, point]];
}

/** Reads what follows a backslash: a code point, or a class such as `\d`. */
export function parseCharacterEscape(scanner: Scanner): number | CharacterSet {
  if (scanner.done) invalid("\\ at end of pattern");
  const numeric = parseNumericEscape(scanner);
  if (numeric !== undefined) return numeric;
  const property = scanner.match(/([pP])(?:\{(\^?)([^}]*)\}|(\w))/y);
  if (property) {
    const set = unicodeProperty(property[3] ?? property[4]) ?? invalid("unknown property after \\P or \\p");
    return (property[1] === "P") !== (property[2] === "^") ? invertSet(set) : set;
  }
  const letter = scanner.match(/[a-zA-Z]/y)?.[0];
  if (letter === "C") unsupported("\\C in a regular expression");
  if (!letter) return scanner.codePoint();
  const set = unicodeClass(scanner, letter.toLowerCase()) ?? CLASS_ESCAPES.get(letter.toLowerCase());
  if (set) return letter === letter.toLowerCase() ? set : invertSet(set);
  return CONTROL_ESCAPES.get(letter) ?? invalid(`unrecognized character follows \\: ${letter}`);
}

function parseNumericEscape(scanner: Scanner): number | undefined {
  const control = scanner.match(/c([ -~])/y);
  if (control) return control[1].toUpperCase().charCodeAt(0) ^ 0x40;
  const hex = scanner.match(/(?:x\{|N\{U\+)([\da-fA-F]+)\}|x(?!\{)([\da-fA-F]{0,2})/y);
  const digits = hex ?? scanner.match(/o\{([0-7]+)\}|([0-7]{1,3})/y);
  if (!digits) return undefined;
  const point = Number.parseInt((digits[1] ?? digits[2]) || "0", hex ? 16 : 8);
  if (point > 0x10ffff || (point >= 0xd800 && point < 0xe000)) invalid("an escape names no Unicode character");
  return point;
}

/** Reads what follows `[`. */
export function parseClass(scanner: Scanner, ignoreCase: boolean): CharacterSet {
  if (scanner.match(/:\^?[a-z]+:\]/y)) invalid("POSIX named classes are supported only within a class");
  const negated = scanner.takes("^");
  const listed: [number, number][] = [];
  const classes: CharacterSet[] = [];
  while (listed.length + classes.length === 0 || !scanner.takes("]")) {
    const quoted = parseQuoted(scanner);
    if (quoted) {
      for (const point of quoted) listed.push([point, point]);
      continue;
    }
    const low = parseMember(scanner, ignoreCase);
    const high = scanner.match(/-(?!\])/y) ? parseMember(scanner, ignoreCase) : undefined;
    if (typeof low !== "number" && high === undefined) classes.push(low);
    else if (typeof low !== "number" || typeof high === "object") invalid("invalid range in character class");
    else if ((high ?? low) < low) invalid("range out of order in character class");
    else listed.push([low, high ?? low]);
  }
  const set = union(ignoreCase ? withAllCases(union(listed)) : listed, ...new Set(classes));
  return negated ? invertSet(set) : set;
}

/** Returns the code points of `\Q...\E`, if that comes next. A stray `\E` quotes nothing. */
export function parseQuoted(scanner: Scanner): number[] | undefined {
  const quoted = scanner.match(/\\Q(.*?)(?:\\E|$)|\\E/sy);
  return quoted ? Array.from(quoted[1] ?? "", (character) => character.codePointAt(0) as number) : undefined;
}

function parseMember(scanner: Scanner, ignoreCase: boolean): number | CharacterSet {
  if (scanner.done) invalid("missing terminating ] for character class");
  const posix = scanner.match(/\[:(\^?)([a-z]+):\]/y);
  if (!posix) return scanner.takes("\\") ? parseCharacterEscape(scanner) : scanner.codePoint();
  const name = ignoreCase && (posix[2] === "upper" || posix[2] === "lower") ? "alpha" : posix[2];
  const set = unicodeClass(scanner, name) ?? ranges(POSIX_CLASSES.get(name) ?? invalid("unknown POSIX class name"));
  return posix[1] ? invertSet(set) : set;
}
