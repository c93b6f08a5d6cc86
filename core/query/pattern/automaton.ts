// Patterns on re2js, which takes time in proportion to the text. They are spelled out anew in its syntax, with every
// class as ranges, so that nothing rests on where its dialect and PCRE's agree.
import type { RE2JS } from "re2js";
import { lazy } from "../../base/lazy.ts";
import type { CharacterSet } from "./character-set.ts";
import type { Pattern } from "./pattern.ts";
import type { Anchor, Node, Syntax } from "./syntax.ts";

const library = lazy((): typeof import("re2js") => require("re2js"));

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
  const source = translator.spell(syntax.root);
  const compiled = translator.isExact ? tryCompile(source) : undefined;
  if (!compiled) return fallback;
  const { mindsFinalNewline } = translator;
  const needsFallback = (text: string): boolean => mindsFinalNewline && text.endsWith("\n");
  return {
    test: (text) => (needsFallback(text) ? fallback.test(text) : compiled.test(text)),
    exec(text, from) {
      if (needsFallback(text)) return fallback.exec(text, from);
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
  private groupCount = 0;

  spell(node: Node): string {
    switch (node.kind) {
      case "set":
        return spellSet(node.set);
      case "sequence":
      case "choice":
        return `(?:${node.items.map((item) => this.spell(item)).join(node.kind === "choice" ? "|" : "")})`;
      case "repeat":
        return `(?:${this.spell(node.body)}){${node.min},${Number.isFinite(node.max) ? node.max : ""}}${node.lazy ? "?" : ""}`;
      case "capture":
        return node.group === ++this.groupCount ? `(${this.spell(node.body)})` : this.refuse();
      case "anchor":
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

function spellSet(set: CharacterSet): string {
  if (set.length === 0) return "[^\\x{0}-\\x{10ffff}]";
  return `[${set.map(([low, high]) => `\\x{${low.toString(16)}}-\\x{${high.toString(16)}}`).join("")}]`;
}
