// The operators that search text for a pattern: the $regex family, $split and $replace.
import { fail } from "../../base/errors.ts";
import { type Doc, isNullish, Regex, type Value } from "../../base/values.ts";
import { compilePattern, findText } from "../pattern/pattern.ts";
import type { Pattern } from "../pattern/syntax.ts";
import { fold } from "../slicing.ts";
import { checkBuiltSize, ValueSize } from "./limits.ts";
import { expectString, type Result, rememberLast, wrongOperand } from "./operands.ts";
import {
  deferred,
  type Evaluator,
  inEngine,
  named,
  type Operator,
  type OperatorTable,
  positional,
} from "./operator.ts";
import { countCodePoints, skipCodePoints } from "./text.ts";

const MAX_UNSLICED_LENGTH = 10_000;

type Match = NonNullable<ReturnType<Pattern["exec"]>>;
type Finder = Pick<Pattern, "exec">;

function readPattern(regex: Result, options: Result, name: string): Pattern | undefined {
  if (!isNullish(regex) && typeof regex !== "string" && !(regex instanceof Regex)) {
    wrongOperand(51105, `${name}'s 'regex'`, "a string or a regex", regex);
  }
  const flags = isNullish(options) ? undefined : expectString(options, 51106, `${name}'s 'options'`);
  if (isNullish(regex)) return undefined;
  const given = typeof regex === "string" ? new Regex(regex, "") : regex;
  if (given.flags && flags !== undefined) fail(51107, `${name}: found options in both 'regex' and 'options'`);
  if (`${given.pattern}${flags}`.includes("\0")) fail(51109, `${name}: a regex cannot contain a null byte`);
  return compilePattern(given.pattern, flags ?? given.flags);
}

function matching(withoutInput: Value, apply: (pattern: Pattern, text: string) => Value): Operator {
  return named(
    { required: ["input", "regex"], optional: ["options"], code: 31024 },
    ({ input, regex, options }, name) => {
      const patternOf = rememberLast((source, flags) => readPattern(source, flags, name));
      if (regex.constant && (!options || options.constant)) patternOf(regex.constant.value, options?.constant?.value);
      const subject = `${name}'s 'input'`;
      return (doc) => {
        const value = input(doc);
        const text = isNullish(value) ? undefined : expectString(value, 51104, subject);
        const pattern = patternOf(regex(doc), options?.(doc));
        return pattern && text !== undefined ? apply(pattern, text) : withoutInput;
      };
    },
  );
}

/**
 * Gives `visit` each match that does not overlap an earlier one, until it returns false. After an empty match the
 * search moves on by a character.
 */
function foldMatches<State>(
  finder: Finder,
  text: string,
  start: () => State,
  visit: (state: State, match: Match) => boolean,
): State {
  return fold(
    () => ({ state: start(), from: 0 }),
    (search) => {
      const match = finder.exec(text, search.from);
      if (!match || !visit(search.state, match)) return false;
      const isEmpty = match.end <= match.start;
      search.from = isEmpty ? skipCodePoints(text, match.start, 1) : match.end;
      return !isEmpty || match.start < text.length;
    },
  ).state;
}

function describeMatch({ start, end, groups }: Match, text: string, idx: number): Doc {
  const captures = groups.map((group) => group ?? null);
  return new Map<string, Value>().set("match", text.slice(start, end)).set("idx", idx).set("captures", captures);
}

function findFirst(pattern: Pattern, text: string): Value {
  const match = pattern.exec(text, 0);
  return match ? describeMatch(match, text, countCodePoints(text, 0, match.start)) : null;
}

function findAll(pattern: Pattern, text: string): Value {
  const start = () => ({ size: new ValueSize("$regexFindAll"), found: [] as Doc[], counted: 0, index: 0 });
  const { size, found } = foldMatches(pattern, text, start, (state, match) => {
    state.index += countCodePoints(text, state.counted, match.start);
    state.counted = match.start;
    const description = describeMatch(match, text, state.index);
    state.size.add(description);
    state.found.push(description);
    // MongoDB starts no search at the end of the text.
    return Math.max(match.end, skipCodePoints(text, match.start, 1)) < text.length;
  });
  return size.finish(found);
}

function readFinder(value: Result, code: number, subject: string): Finder {
  if (value instanceof Regex) return compilePattern(value.pattern, value.flags);
  if (typeof value !== "string") wrongOperand(code, subject, "a string or a regex", value);
  return {
    exec: (text, from) => {
      const start = findText(text, value, from);
      return start < 0 ? undefined : { start, end: start + value.length, groups: [] };
    },
  };
}

function splitByPattern(finder: Finder, text: string): Value[] {
  const start = () => ({ size: new ValueSize("$split"), pieces: [] as string[], from: 0 });
  const { pieces, from } = foldMatches(finder, text, start, (state, match) => {
    for (const piece of [text.slice(state.from, match.start), ...match.groups]) {
      state.size.add(piece);
      state.pieces.push(piece ?? "");
    }
    state.from = match.end;
    return true;
  });
  return pieces.concat(text.slice(from));
}

/** The built-in `split` is slow to start. The separator is not empty. */
function splitByText(text: string, separator: string): string[] {
  const pieces: string[] = [];
  let from = 0;
  for (let at = findText(text, separator); at >= 0; at = findText(text, separator, from)) {
    pieces.push(text.slice(from, at));
    from = at + separator.length;
  }
  pieces.push(text.slice(from));
  return pieces;
}

function compileSplit([input, delimiter]: Evaluator[]): Evaluator {
  const finderOf = rememberLast((value) => readFinder(value, 40086, "$split's second argument"));
  return (doc) => {
    const value = input(doc);
    const separator = delimiter(doc);
    if (isNullish(value) || isNullish(separator)) return null;
    const text = expectString(value, 40085, "$split's first argument");
    if (separator === "") fail(40087, "$split requires a non-empty separator");
    if (typeof separator !== "string" || text.length > MAX_UNSLICED_LENGTH)
      return splitByPattern(finderOf(separator), text);
    return splitByText(text, separator);
  };
}

function replace(finder: Finder, text: string, replacement: string, name: string): string {
  const start = () => ({ result: "", from: 0 });
  const { result, from } = foldMatches(finder, text, start, (state, match) => {
    state.result += text.slice(state.from, match.start) + replacement;
    state.from = match.end;
    checkBuiltSize(state.result.length + text.length - match.end, name);
    return name !== "$replaceOne";
  });
  return result + text.slice(from);
}

/** Does what `replace` does, in one go, for a short text and a plain one to find. */
function replaceText(text: string, find: string, replacement: string, name: string): string {
  let result = "";
  let from = 0;
  for (let at = findText(text, find); at >= 0; at = name === "$replaceOne" ? -1 : findText(text, find, from)) {
    result += text.slice(from, at) + replacement;
    from = at + find.length;
    checkBuiltSize(result.length + text.length - from, name);
  }
  return result + text.slice(from);
}

const replacing = named({ required: ["input", "find", "replacement"], code: 51750 }, (operands, name) => {
  const finderOf = rememberLast((value) => (isNullish(value) ? null : readFinder(value, 51745, `${name}'s 'find'`)));
  const [inputSubject, replacementSubject] = [`${name}'s 'input'`, `${name}'s 'replacement'`];
  const readText = (value: Result, subject: string): string | null =>
    isNullish(value) ? null : expectString(value, 51746, subject);
  return (doc) => {
    const text = readText(operands.input(doc), inputSubject);
    const find = operands.find(doc);
    const finder = finderOf(find);
    const replacement = readText(operands.replacement(doc), replacementSubject);
    if (text === null || finder === null || replacement === null) return null;
    const isPlain = typeof find === "string" && find !== "" && text.length <= MAX_UNSLICED_LENGTH;
    return isPlain ? replaceText(text, find, replacement, name) : replace(finder, text, replacement, name);
  };
});

export const REGEX_OPERATORS: OperatorTable = {
  $regexMatch: deferred(matching(false, (pattern, text) => pattern.test(text))),
  $regexFind: deferred(matching(null, findFirst)),
  $regexFindAll: deferred(matching([], findAll)),
  $split: { ...positional(2, 2, compileSplit), lower: inEngine("split") },
  $replaceOne: deferred(replacing),
  $replaceAll: deferred(replacing),
};
