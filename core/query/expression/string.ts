// The string operators, apart from those that search for a pattern (regex.ts).
import { TrimmedEnds } from "../../../asm/shared.ts";
import { decodeText, encodeText, textByteLength } from "../../../bindings/engine/text.ts";
import { compareStrings } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { isNullish, isNumeric, toNumber } from "../../base/values.ts";
import { findText } from "../pattern/pattern.ts";
import { checkBuiltSize } from "./limits.ts";
import { expectIndex, expectString, type Result, wrongOperand } from "./operands.ts";
import {
  binary,
  type Evaluator,
  inEngine,
  named,
  type Operator,
  type OperatorTable,
  positional,
  unary,
  untilNull,
  variadic,
} from "./operator.ts";
import { coerceToString, countCodePoints, skipCodePoints } from "./text.ts";

const WHITESPACE = "\0 \t\n\v\f\r\u00a0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a";
const MAX_TRIM_CHARACTERS = 4096;

function isAscii(text: string): boolean {
  return Buffer.byteLength(text) === text.length;
}

/** MongoDB changes the case of ASCII letters only. */
function changeCase(text: string, toUpper: boolean): string {
  if (isAscii(text)) return toUpper ? text.toUpperCase() : text.toLowerCase();
  const bytes = encodeText(text);
  const first = (toUpper ? "a" : "A").charCodeAt(0);
  for (let at = 0; at < bytes.length; at++) if (bytes[at] >= first && bytes[at] < first + 26) bytes[at] ^= 0x20;
  return decodeText(bytes);
}

function upperCase(value: Result, name: string): string {
  return changeCase(coerceToString(value, name), true);
}

function compileConcat(parts: Evaluator[], name: string): Evaluator {
  return (doc) => {
    let joined = "";
    for (const part of parts) {
      const value = part(doc);
      if (isNullish(value)) return null;
      joined += expectString(value, 16702, "Each operand of $concat");
      checkBuiltSize(joined.length, name);
    }
    return joined;
  };
}

function isContinuation(byte: number | undefined): boolean {
  return byte !== undefined && (byte & 0xc0) === 0x80;
}

function substringOfBytes([input, from, count]: Result[], name: string): Result {
  const text = coerceToString(input, name);
  if (!isNumeric(from)) wrongOperand(16034, `${name}'s starting index`, "a number", from);
  if (!isNumeric(count)) wrongOperand(16035, `${name}'s length`, "a number", count);
  const start = Math.trunc(toNumber(from));
  const length = Math.trunc(toNumber(count));
  if (!(start >= 0 && start <= 2 ** 63)) wrongOperand(50752, `${name}'s starting index`, "non-negative", from);
  if (!(Math.abs(length) <= 2 ** 63)) wrongOperand(31109, `${name}'s length`, "in the range of a long", count);
  const end = length < 0 ? Infinity : start + length;
  if (isAscii(text)) return text.slice(start, end);
  const bytes = encodeText(text);
  if (isContinuation(bytes[start])) fail(28656, `${name}: Invalid range, starting index is a UTF-8 continuation byte.`);
  if (isContinuation(bytes[end])) fail(28657, `${name}: Invalid range, ending index is inside a UTF-8 character.`);
  return decodeText(bytes.subarray(start, end));
}

function substringOfCodePoints([input, from, count]: Result[], name: string): Result {
  const text = coerceToString(input, name);
  const start = skipCodePoints(text, 0, expectIndex(from, 34450, "$substrCP's starting index"));
  return text.slice(start, skipCodePoints(text, start, expectIndex(count, 34452, "$substrCP's length")));
}

interface Search {
  text: string;
  token: string;
  start: number;
  end: number;
}

function searching(search: (request: Search) => number): Operator {
  return untilNull(
    2,
    4,
    (values, name) => {
      if (isNullish(values[0])) return null;
      return search({
        text: expectString(values[0], 40091, `${name}'s first argument`),
        token: expectString(values[1], 40092, `${name}'s second argument`),
        start: values.length > 2 ? expectIndex(values[2], 40096, `${name}'s starting index`) : 0,
        end: values.length > 3 ? expectIndex(values[3], 40096, `${name}'s ending index`) : Infinity,
      });
    },
    1,
  );
}

function indexOfBytes({ text, token, start, end }: Search): number {
  const bytes = encodeText(text).subarray(0, end).toString("latin1");
  return start > bytes.length ? -1 : findText(bytes, encodeText(token).toString("latin1"), start);
}

/** Unlike in `indexOfBytes`, `end` bounds only where the match starts. */
function indexOfCodePoints({ text, token, start, end }: Search): number {
  if (text === "" && token === "" && start === 0) return 0;
  const found = findText(text, token, skipCodePoints(text, 0, start));
  if (found < 0 || found === text.length) return -1;
  const index = countCodePoints(text, 0, found);
  return index < end ? index : -1;
}

function trimming(left: boolean, right: boolean): Operator {
  return named({ required: ["input"], optional: ["chars"], code: 50694 }, ({ input, chars }, name) => (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    const text = expectString(value, 50699, `${name}'s input`);
    const given = chars ? chars(doc) : WHITESPACE;
    if (isNullish(given)) return null;
    const unwanted = expectString(given, 50700, `${name}'s chars`);
    if (unwanted.length > MAX_TRIM_CHARACTERS)
      fail(12066800, `${name}'s chars may be ${MAX_TRIM_CHARACTERS} long at most`);
    return trim(text, unwanted, left, right);
  });
}

function trim(text: string, unwanted: string, left: boolean, right: boolean): string {
  let start = 0;
  let end = text.length;
  while (left && start < end) {
    const next = skipCodePoints(text, start, 1);
    if (!unwanted.includes(text.slice(start, next))) break;
    start = next;
  }
  while (right && start < end) {
    const previous = end - ((text.codePointAt(end - 2) ?? 0) > 0xffff ? 2 : 1);
    if (!unwanted.includes(text.slice(previous, end))) break;
    end = previous;
  }
  return text.slice(start, end);
}

export const STRING_OPERATORS: OperatorTable = {
  $concat: { ...positional(0, Infinity, compileConcat), lower: inEngine("concat") },
  $toUpper: { ...unary(upperCase), lower: inEngine("changeCase", 1, "a".charCodeAt(0)) },
  $toLower: {
    ...unary((value, name) => changeCase(coerceToString(value, name), false)),
    lower: inEngine("changeCase", 1, "A".charCodeAt(0)),
  },
  $strcasecmp: binary((left, right, name) => Math.sign(compareStrings(upperCase(left, name), upperCase(right, name)))),
  $strLenBytes: {
    ...unary((value) => textByteLength(expectString(value, 34473, "$strLenBytes's argument"))),
    lower: inEngine("textLength", 1, 0),
  },
  $strLenCP: {
    ...unary((value) => countCodePoints(expectString(value, 34471, "$strLenCP's argument"))),
    lower: inEngine("textLength", 1, 1),
  },
  $substr: { ...variadic(3, 3, substringOfBytes), lower: inEngine("substring") },
  $substrBytes: { ...variadic(3, 3, substringOfBytes), lower: inEngine("substring") },
  $substrCP: { ...variadic(3, 3, substringOfCodePoints), lower: inEngine("substring") },
  $indexOfBytes: searching(indexOfBytes),
  $indexOfCP: searching(indexOfCodePoints),
  $trim: { ...trimming(true, true), lower: inEngine("trim", 1, TrimmedEnds.both) },
  $ltrim: { ...trimming(true, false), lower: inEngine("trim", 1, TrimmedEnds.left) },
  $rtrim: { ...trimming(false, true), lower: inEngine("trim", 1, TrimmedEnds.right) },
};
