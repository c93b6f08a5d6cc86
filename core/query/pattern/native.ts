// Patterns on JavaScript's own engine, which is many times quicker than the others but cannot pause. So it gets only
// the patterns on which it agrees with PCRE, and only the texts on which it cannot backtrack for long.
//
// They are spelled out anew, with every class as ranges of numbers, so no text of a user's is read as its syntax.
import type { Anchor, Node, Pattern, Syntax } from "./syntax.ts";

/** The most steps that a match may take, however badly it goes. */
const MAX_STEPS = 1_000_000;
const MAX_SOURCE_LENGTH = 4096;

const ANCHORS: Partial<Record<Anchor, string>> = {
  textStart: "^",
  textEnd: "$",
  lastLineEnd: "(?=\\n?$)",
  wordBoundary: "\\b",
};

/** Returns a pattern that leaves to `general` whatever the native engine may not have. */
export function nativePattern(syntax: Syntax, general: Pattern): Pattern {
  const groups: number[] = [];
  const source = spell(syntax.root, groups);
  const isInOrder = groups.length === syntax.groups.length - 1 && groups.every((group, i) => group === i + 1);
  if (source === undefined || source.length > MAX_SOURCE_LENGTH || !isInOrder) return general;
  const maxLength = longestSafeText(syntax.root);
  const native = new RegExp(source, "gu");
  return {
    test(text) {
      if (text.length > maxLength) return general.test(text);
      native.lastIndex = 0;
      return native.test(text);
    },
    exec(text, from) {
      if (text.length > maxLength) return general.exec(text, from);
      native.lastIndex = from;
      const found = native.exec(text);
      return found ? { start: found.index, end: native.lastIndex, groups: found.slice(1) } : undefined;
    },
  };
}

/** Adds the number of each capturing group to `groups`. The dialects differ on groups that repeat or may be empty. */
function spell(node: Node, groups: number[]): string | undefined {
  switch (node.kind) {
    case "set":
      if (node.set.length > MAX_SOURCE_LENGTH) return undefined;
      return `[${node.set.map(([low, high]) => `\\u{${low.toString(16)}}-\\u{${high.toString(16)}}`).join("")}]`;
    case "sequence":
    case "choice": {
      const items = node.items.map((item) => spell(item, groups));
      return items.includes(undefined) ? undefined : `(?:${items.join(node.kind === "choice" ? "|" : "")})`;
    }
    case "repeat": {
      const isPlain = node.body.kind === "set" || (node.max === 1 && consumes(node.body));
      const body = isPlain ? spell(node.body, groups) : undefined;
      return body && `(?:${body}){${node.min},${Number.isFinite(node.max) ? node.max : ""}}${node.lazy ? "?" : ""}`;
    }
    case "capture": {
      groups.push(node.group);
      const body = spell(node.body, groups);
      return body && `(${body})`;
    }
    case "anchor":
      return ANCHORS[node.anchor];
    default:
      return undefined;
  }
}

/** Returns true if the node cannot match the empty text. */
function consumes(node: Node): boolean {
  if (node.kind === "sequence") return node.items.some(consumes);
  if (node.kind === "choice") return node.items.every(consumes);
  if (node.kind === "repeat") return node.min > 0 && consumes(node.body);
  return node.kind === "capture" ? consumes(node.body) : node.kind === "set";
}

/** Returns -1 if not even the shortest is safe. */
function longestSafeText(root: Node): number {
  const first = root.kind === "sequence" ? root.items[0] : undefined;
  const isAnchored = first?.kind === "anchor" && first.anchor === "textStart";
  const stepsAt = (length: number): number => length + (isAnchored ? 1 : length) * effortOf(root, length).steps;
  let longest = -1;
  for (let length = 8; stepsAt(length) <= MAX_STEPS; length = Math.ceil(length * 1.5)) longest = length;
  return longest;
}

/** Bounds, for one start in a text of this length, the ways in which the node can match and the steps to try them all. */
function effortOf(node: Node, length: number): { ways: number; steps: number } {
  if (node.kind === "capture") return effortOf(node.body, length);
  if (node.kind === "repeat") {
    const { ways, steps } = effortOf(node.body, length);
    const most = Math.min(node.max, length);
    return { ways: ways * (1 + Math.max(0, most - node.min)), steps: steps * (1 + most) };
  }
  const total = { ways: node.kind === "choice" ? 0 : 1, steps: 1 };
  for (const item of "items" in node ? node.items : []) {
    const { ways, steps } = effortOf(item, length);
    total.steps += node.kind === "choice" ? steps : total.ways * steps;
    total.ways = node.kind === "choice" ? total.ways + ways : total.ways * ways;
  }
  return total;
}
