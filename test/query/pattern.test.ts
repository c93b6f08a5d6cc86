import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Regex } from "../../core/base/values.ts";
import { automatonPattern } from "../../core/query/pattern/automaton.ts";
import { backtrackingPattern } from "../../core/query/pattern/backtracker.ts";
import { nativePattern } from "../../core/query/pattern/native.ts";
import { parsePattern } from "../../core/query/pattern/parser.ts";
import { compilePattern, type LiteralPrefix, literalOf } from "../../core/query/pattern/pattern.ts";
import { compileProgram } from "../../core/query/pattern/program.ts";

test.each<[string, string, string, string | undefined]>([
  ["b$", "", "ab\n", "b"],
  ["b\\z", "", "ab\n", undefined],
  ["^$", "m", "a\n", undefined],
  ["a.b", "s", "a\nb", "a\nb"],
  ["a b # comment", "x", "ab", "ab"],
  ["éσk", "i", "ÉςK", "ÉςK"],
  ["^.$", "", "😀", "😀"],
  ["\\p{Greek}+", "", "aαβ", "αβ"],
  ["\\w+", "", "éa", "a"],
  ["(*UCP)\\b\\w+", "", "éa", "éa"],
  ["[[:digit:]\\Q]\\E]+", "", "a1]", "1]"],
  ["(?<=a|bc)d(?!e)", "", "adebcd", "d"],
  ["(?<q>['\"]).*?\\k<q>", "", `"a'b"c"`, `"a'b"`],
  ["a++a", "", "aaa", undefined],
  ["\\((?:[^()]|(?R))*\\)", "", "((a)(b)) (", "((a)(b))"],
  ["^(<)?a(?(1)>)$", "", "<a", undefined],
  ["a\\Kb", "", "ab", "b"],
])("/%s/%s in %j", (source, flags, text, expected) => {
  const pattern = compilePattern(source, flags);
  const match = pattern.exec(text, 0);
  expect(match && text.slice(match.start, match.end)).toBe(expected);
  expect(pattern.test(text)).toBe(expected !== undefined);
});

test.each(["(", "[b-a]", "a**", "\\1", "\\y", "(?<=a+)b", "\\p{Bogus}", "(?:(?:ab){1000}){1000}", "(".repeat(5000)])(
  "refuses malformed pattern %#",
  (source) => {
    expect(() => compilePattern(source, "")).toThrow(/Regular expression is invalid/);
  },
);

test.each<[string, string, LiteralPrefix | undefined]>([
  ["^a\\.b", "", { text: "a.b", anchored: true, whole: true }],
  ["^abc?", "", { text: "ab", anchored: true, whole: false }],
  ["ab", "", { text: "ab", anchored: false, whole: true }],
  ["^12a", "i", { text: "12", anchored: true, whole: false }],
  ["^ab", "m", undefined],
  ["^ab|c", "", undefined],
])("the literal of /%s/%s", (source, flags, literal) => {
  expect(literalOf(new Regex(source, flags))).toEqual(literal);
});

test("hard patterns end with an answer or a named limit", () => {
  const text = `${"a".repeat(20_000)}!\n`;
  expect(compilePattern("^(a+)+$", "").test(text)).toBe(false);
  expect(compilePattern("(?=.*a)(?=.*b)", "").test(text)).toBe(false);
  expect(compilePattern("^(?:(?!b).)*!", "").test(text)).toBe(true);
  expect(() => compilePattern("^(a+)+\\1$", "").test(text)).toThrow(/backtracking limit/);
  expect(() => compilePattern("(?R)", "").test(text)).toThrow(/backtracking limit/);
});

test("every way of running a pattern agrees with backtracking", () => {
  const repeatable = fc.constantFrom("a", "b", ".", "\\s", "[^a]", "(a|ab)", "(b*)", "(ab?)", "😀", "(?:a$|\\n)");
  const repeated = fc.tuple(repeatable, fc.constantFrom("", "", "*", "+?", "?", "{1,2}")).map((pair) => pair.join(""));
  const piece = fc.oneof(repeated, repeated, fc.constantFrom("^", "$", "\\b", "|"));
  const sources = fc.string({ unit: piece, maxLength: 5 });
  const texts = fc.string({ unit: fc.constantFrom("a", "b", "A", "\n", "😀"), maxLength: 6 });
  const property = fc.property(sources, fc.constantFrom("", "i", "m", "s"), texts, (source, flags, text) => {
    const syntax = parsePattern(source, flags);
    const backtracking = backtrackingPattern(compileProgram(syntax));
    const expected = backtracking.exec(text, 0);
    // Short texts mostly go to the native engine, so the automaton is asked by itself.
    expect(automatonPattern(syntax, backtracking).exec(text, 0)).toEqual(expected);
    expect(automatonPattern(syntax, backtracking).test(text)).toBe(expected !== undefined);
    const second = [...text][0]?.length ?? 0;
    expect(compilePattern(source, flags).exec(text, second)).toEqual(backtracking.exec(text, second));
    expect(compilePattern(source, flags).exec(text, 0)).toEqual(expected);
    expect(compilePattern(source, flags).test(text)).toBe(expected !== undefined);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test.each([
  ["^\\w+@\\w+$", 100, true],
  ["a*a*a*a*b", 100, false],
  ["a+b", 5000, false],
  ["(a+)+b", 5, false],
  ["(?:a|aa)?".repeat(30), 5, false],
])("the native engine gets %s on %d characters: %s", (source, length, isNative) => {
  const general = { test: vi.fn(() => false), exec: () => undefined };
  nativePattern(parsePattern(source, ""), general).test("a".repeat(length));
  expect(general.test).toHaveBeenCalledTimes(isNative ? 0 : 1);
});
