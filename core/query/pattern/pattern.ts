// Users' regular expressions. They are PCRE's, and none can stall the process.
import { fail } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import type { Regex } from "../../base/values.ts";
import { automatonPattern } from "./automaton.ts";
import { backtrack, backtrackingPattern } from "./backtracker.ts";
import type { CharacterSet } from "./character-set.ts";
import { nativePattern } from "./native.ts";
import { parsePattern } from "./parser.ts";
import { compileProgram } from "./program.ts";
import { stateTable } from "./state-table.ts";
import { invalid, type Match, type Node, type Pattern, type Syntax } from "./syntax.ts";

/** Text that every match starts with. */
export interface LiteralPrefix {
  readonly text: string;
  /** True if the text must be at the start of the string. */
  readonly anchored: boolean;
  /** True if the pattern asks for nothing else. */
  readonly whole: boolean;
}

interface Compiled {
  readonly pattern: Pattern;
  readonly literal: LiteralPrefix | undefined;
  readonly foldedLiteral: LiteralPrefix | undefined;
  readonly table: () => string | undefined;
}

const MAX_PATTERN_BYTES = 32764;
const MAX_CACHED = 200;
/** The work of a match is measured as the text's characters times the pattern's instructions. */
const MAX_UNSLICED_WORK = 1_000_000;
const cache = new Map<string, Compiled>();

export function compilePattern(pattern: string, flags: string): Pattern {
  return compiled(pattern, flags).pattern;
}

export function literalOf({ pattern, flags }: Regex): LiteralPrefix | undefined {
  return compiled(pattern, flags).literal;
}

/** Works like `literalOf`, for an ASCII prefix whose letters match in either case. Its text is in lower case. */
export function foldedLiteralOf({ pattern, flags }: Regex): LiteralPrefix | undefined {
  return compiled(pattern, flags).foldedLiteral;
}

/** Returns the pattern as a table of states for the engine's scans, if it can be one. */
export function stateTableOf({ pattern, flags }: Regex): string | undefined {
  return compiled(pattern, flags).table();
}

function compiled(source: string, flags: string): Compiled {
  if (source.includes("\0") || flags.includes("\0")) {
    fail("BadValue", "Regular expression cannot contain an embedded null byte");
  }
  const key = `${flags}\0${source}`;
  let entry = cache.get(key);
  if (!entry) {
    entry = compile(source, flags);
    if (cache.size >= MAX_CACHED) cache.delete(cache.keys().next().value as string);
    cache.set(key, entry);
  }
  return entry;
}

function compile(source: string, flags: string): Compiled {
  for (const flag of flags) if (!"imsxu".includes(flag)) fail(51108, `invalid flag in regex options: ${flag}`);
  if (Buffer.byteLength(source) > MAX_PATTERN_BYTES) invalid(`it is longer than ${MAX_PATTERN_BYTES} bytes`);
  const syntax = parsePattern(source, flags);
  const literal = leadingLiteral(syntax.root, onlyCharacter);
  const pattern = literal?.whole ? literalPattern(literal) : nativePattern(syntax, generalPattern(syntax, literal));
  const table = lazy(() => stateTable(syntax.root));
  return { literal, foldedLiteral: leadingLiteral(syntax.root, foldedCharacter), table, pattern };
}

function onlyCharacter(set: CharacterSet): string | undefined {
  return set.length === 1 && set[0][0] === set[0][1] ? String.fromCodePoint(set[0][0]) : undefined;
}

/** Returns the set's one ASCII character in lower case, if it is no letter or the set has both of its cases. */
function foldedCharacter(set: CharacterSet): string | undefined {
  const ascii = set.filter(([first]) => first < 0x80);
  if (ascii.some(([first, last]) => first !== last)) return undefined;
  const members = String.fromCharCode(...ascii.map(([first]) => first));
  const lower = members.slice(-1).toLowerCase();
  const isLetter = lower !== lower.toUpperCase();
  if (isLetter ? members === lower.toUpperCase() + lower : members.length === 1 && set.length === 1) return lower;
  return undefined;
}

function leadingLiteral(root: Node, characterOf: (set: CharacterSet) => string | undefined): LiteralPrefix | undefined {
  const items = root.kind === "sequence" ? root.items : [root];
  const anchored = items[0]?.kind === "anchor" && items[0].anchor === "textStart";
  let text = "";
  let next = Number(anchored);
  for (; next < items.length; next++) {
    const item = items[next];
    const character = item.kind === "set" ? characterOf(item.set) : undefined;
    if (character === undefined) break;
    text += character;
  }
  const whole = next === items.length;
  return text !== "" || whole ? { text, anchored, whole } : undefined;
}

function literalPattern({ text: literal, anchored }: LiteralPrefix): Pattern {
  return {
    test: anchored ? (text) => text.startsWith(literal) : (text) => findText(text, literal) >= 0,
    exec(text, from) {
      const start = anchored ? (text.startsWith(literal) ? 0 : -1) : findText(text, literal, from);
      return start < from ? undefined : { start, end: start + literal.length, groups: [] };
    },
  };
}

function generalPattern(syntax: Syntax, literal: LiteralPrefix | undefined): Pattern {
  const program = compileProgram(syntax);
  const backtracking = backtrackingPattern(program);
  const engine = lazy(() => automatonPattern(syntax, backtracking));
  const mayMatch = literal ? literalPattern(literal).test : (): boolean => true;
  // The automaton cannot pause. On a long text the backtracker, which can, goes first, and mostly finishes.
  const attempt = (text: string, from: number): { match: Match | undefined } | undefined =>
    text.length * program.instructions.length > MAX_UNSLICED_WORK ? backtrack(program, text, from) : undefined;
  return {
    test(text) {
      if (!mayMatch(text)) return false;
      const outcome = attempt(text, 0);
      return outcome ? outcome.match !== undefined : engine().test(text);
    },
    exec(text, from) {
      const outcome = attempt(text, from);
      return outcome ? outcome.match : engine().exec(text, from);
    },
  };
}

const MAX_BUILT_IN_LENGTH = 32;

/** Works like `text.indexOf(wanted, from)`, in linear time. The built-in can take the product of the lengths. */
export function findText(text: string, wanted: string, from = 0): number {
  if (wanted.length <= MAX_BUILT_IN_LENGTH) return text.indexOf(wanted, from);
  const start = text.indexOf(wanted.slice(0, MAX_BUILT_IN_LENGTH), from);
  if (start < 0 || text.startsWith(wanted, start)) return start;
  // Knuth, Morris and Pratt: `borders[i]` is the longest proper prefix of `wanted[0..i]` that is also its suffix.
  const borders = new Int32Array(wanted.length);
  const extend = (matched: number, unit: number): number => {
    let length = matched;
    while (length > 0 && wanted.charCodeAt(length) !== unit) length = borders[length - 1];
    return wanted.charCodeAt(length) === unit ? length + 1 : 0;
  };
  for (let i = 1; i < wanted.length; i++) borders[i] = extend(borders[i - 1], wanted.charCodeAt(i));
  for (let at = start, matched = 0; at < text.length; at++) {
    matched = extend(matched, text.charCodeAt(at));
    if (matched === wanted.length) return at + 1 - matched;
  }
  return -1;
}
