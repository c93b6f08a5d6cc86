// Patterns on re2js, which takes time in proportion to the text. They are spelled out anew in its syntax, with every
// class as ranges, so that nothing rests on where its dialect and PCRE's agree.
import type { RE2JS } from "re2js";
import { lazy } from "../../base/lazy.ts";
import type { CharacterSet } from "./character-set.ts";
import type { Anchor, Node, Pattern, Syntax } from "./syntax.ts";

const library = lazy((): typeof import("re2js") => require("re2js"));

/** With more ranges than this, translating and compiling a pattern would itself stall the process. */
const MAX_RANGES = 50_000;

const ANCHORS: Record<Anchor, string | undefined> = {
  textStart: "\\A",
  textEnd: "\\z",
  lastLineEnd: "\\z",
  lineStart: "(?m:^)",
  lineEnd: "(?m:$)",
  wordBoundary: "\\b",
  notWordBoundary: "\\B",
  searchStart: undefined,
};

/** `fallback` runs what re2js cannot: some patterns, and some anchors on a text that ends with a newline. */
export function automatonPattern(syntax: Syntax, fallback: Pattern): Pattern {
  const translator = new Translator();
  const source = translator.spell(syntax.root, false);
  const compiled = translator.isExact ? tryCompile(source) : undefined;
  if (!compiled) return fallback;
  const { mindsFinalNewline, repeatsEmpty } = translator;
  const needsFallback = (text: string): boolean => mindsFinalNewline && text.endsWith("\n");
  const newlineTester = lazy((): Pick<Pattern, "test"> => {
    const retranslator = new Translator();
    const respelled = retranslator.spell(syntax.root, true);
    return (retranslator.mindsFinalNewline ? undefined : tryCompile(respelled)) ?? fallback;
  });
  return {
    test: (text) => (needsFallback(text) ? newlineTester() : compiled).test(text),
    exec(text, from) {
      if (repeatsEmpty || needsFallback(text)) return fallback.exec(text, from);
      const matcher = compiled.matcher(text);
      if (from > text.length || !matcher.find(from)) return undefined;
      const groups = syntax.groups.slice(1).map((_, i) => matcher.group(i + 1) ?? undefined);
      return { start: matcher.start(), end: matcher.end(), groups };
    },
  };
}

function tryCompile(source: string): RE2JS | undefined {
  const { RE2JS, RE2JSException } = library();
  try {
    return RE2JS.compile(source);
  } catch (error) {
    // It has lower limits than PCRE, on repeat counts for one.
    if (error instanceof RE2JSException) return undefined;
    throw error;
  }
}

class Translator {
  isExact = true;
  mindsFinalNewline = false;
  /** True if the pattern repeats what may be empty. The dialects then agree on matching, but not on captures. */
  repeatsEmpty = false;
  private groupCount = 0;
  private rangeCount = 0;

  /** With `mayOverrun`, nothing depends on where the node ends, so `$` may consume a final newline. */
  spell(node: Node, mayOverrun: boolean): string {
    switch (node.kind) {
      case "set":
        this.rangeCount += node.set.length;
        return this.rangeCount > MAX_RANGES ? this.refuse() : spellSet(node.set);
      case "sequence":
        return node.items.map((item, i) => this.spell(item, mayOverrun && i === node.items.length - 1)).join("");
      case "choice":
        return `(?:${node.items.map((item) => this.spell(item, mayOverrun)).join("|")})`;
      case "repeat": {
        this.repeatsEmpty ||= node.max > 1 && mayBeEmpty(node.body);
        const counts = `{${node.min},${Number.isFinite(node.max) ? node.max : ""}}`;
        return `(?:${this.spell(node.body, false)})${counts}${node.lazy ? "?" : ""}`;
      }
      case "capture":
        return node.group === ++this.groupCount ? `(${this.spell(node.body, mayOverrun)})` : this.refuse();
      case "anchor":
        if (node.anchor === "lastLineEnd" && mayOverrun) return "\\n?\\z";
        this.mindsFinalNewline ||= node.anchor === "lastLineEnd" || node.anchor === "lineStart";
        return ANCHORS[node.anchor] ?? this.refuse();
      default:
        return this.refuse();
    }
  }

  private refuse(): string {
    this.isExact = false;
    return "";
  }
}

function mayBeEmpty(node: Node): boolean {
  if (node.kind === "sequence") return node.items.every(mayBeEmpty);
  if (node.kind === "choice") return node.items.some(mayBeEmpty);
  if (node.kind === "repeat") return node.min === 0 || mayBeEmpty(node.body);
  return node.kind === "capture" ? mayBeEmpty(node.body) : node.kind !== "set";
}

function spellSet(set: CharacterSet): string {
  if (set.length === 0) return "[^\\x{0}-\\x{10ffff}]";
  return `[${set.map(([low, high]) => `\\x{${low.toString(16)}}-\\x{${high.toString(16)}}`).join("")}]`;
}
