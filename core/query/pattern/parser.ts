// PCRE2's syntax, in UTF mode.
import { unsupported } from "../../base/errors.ts";
import { ANY, NOT_NEWLINE, ranges, unicodeProperty } from "./character-set.ts";
import {
  characterSet,
  parseCharacterEscape,
  parseClass,
  parseQuoted,
  VERTICAL_SPACE,
  wordCharacters,
} from "./characters.ts";
import {
  type Anchor,
  EMPTY,
  type GroupReference,
  invalid,
  NOTHING,
  type Node,
  Scanner,
  type Syntax,
} from "./syntax.ts";

const MAX_NESTING = 250;
const MAX_REPEAT_COUNT = 65535;
const QUANTIFIER = /[*+?]|\{(\d+)(,(\d*))?\}/y;

const ANCHOR_ESCAPES = new Map<string, Anchor>([
  ["A", "textStart"],
  ["z", "textEnd"],
  ["Z", "lastLineEnd"],
  ["b", "wordBoundary"],
  ["B", "notWordBoundary"],
  ["G", "searchStart"],
]);

export function parsePattern(source: string, flags: string): Syntax {
  return new Parser(source, flags).parse();
}

class Parser extends Scanner {
  private readonly groups: Node[] = [];
  private readonly names = new Map<string, number>();
  private readonly references: GroupReference[] = [];
  private lastGroup = 0;
  private depth = 0;
  private openLooks = 0;

  constructor(
    source: string,
    private flags: string,
  ) {
    super(source);
  }

  parse(): Syntax {
    this.unicodeClasses = this.match(/(\(\*(UTF8?|UCP|LF)\))+/y)?.[0].includes("UCP") ?? false;
    const root = choiceOf(this.branches());
    if (!this.done) invalid("unmatched closing parenthesis");
    this.groups[0] = root;
    for (const group of this.references) {
      const exists = typeof group === "string" ? this.names.has(group) : this.groups[group];
      if (!exists) invalid("reference to non-existent subpattern");
    }
    return { root, groups: this.groups, names: this.names };
  }

  private has(flag: string): boolean {
    return this.flags.includes(flag);
  }

  /** With `sharesNumbers`, each branch numbers its groups from the same start. */
  private branches(sharesNumbers = false): Node[] {
    const firstGroup = this.lastGroup;
    let highestGroup = firstGroup;
    const branches: Node[] = [];
    do {
      if (sharesNumbers) this.lastGroup = firstGroup;
      branches.push(this.sequence());
      highestGroup = Math.max(highestGroup, this.lastGroup);
    } while (this.takes("|"));
    this.lastGroup = highestGroup;
    return branches;
  }

  private sequence(): Node {
    const items: Node[] = [];
    for (this.skipIgnored(); !this.done && !this.sees("|") && !this.sees(")"); this.skipIgnored()) {
      const quoted = parseQuoted(this);
      for (const point of quoted ?? []) items.push(this.character(point));
      const last = quoted ? items.pop() : this.atom();
      if (last) items.push(this.quantified(last));
    }
    return items.length === 1 ? items[0] : { kind: "sequence", items };
  }

  private skipIgnored(): void {
    const ignored = this.has("x") ? /\(\?#[^)]*\)|[\t-\r \x85\u200e\u200f\u2028\u2029]+|#[^\n]*/y : /\(\?#[^)]*\)/y;
    while (this.match(ignored));
  }

  private character(point: number): Node {
    return { kind: "set", set: characterSet(point, this.has("i")) };
  }

  private quantified(body: Node): Node {
    this.skipIgnored();
    const found = this.match(QUANTIFIER);
    if (!found) return body;
    if (body.kind === "resetStart") invalid("quantifier does not follow a repeatable item");
    const [symbol, least, comma, most] = found;
    const min = least ? Number(least) : Number(symbol === "+");
    const max = symbol === "?" ? 1 : least && !comma ? min : Number(most || Number.POSITIVE_INFINITY);
    if (min > MAX_REPEAT_COUNT || Number(most) > MAX_REPEAT_COUNT) invalid("number too big in {} quantifier");
    if (max < min) invalid("numbers out of order in {} quantifier");
    if (this.takes("+")) return { kind: "atomic", body: { kind: "repeat", body, min, max, lazy: false } };
    return { kind: "repeat", body, min, max, lazy: this.takes("?") !== this.has("U") };
  }

  /** Returns undefined for something that only sets flags. */
  private atom(): Node | undefined {
    if (this.match(QUANTIFIER)) invalid("quantifier does not follow a repeatable item");
    if (this.takes("(")) return this.group();
    if (this.takes("[[:<:]]")) return this.wordEdge(false, true);
    if (this.takes("[[:>:]]")) return this.wordEdge(true, false);
    if (this.takes("[")) return { kind: "set", set: parseClass(this, this.has("i")) };
    if (this.takes("\\")) return this.escape();
    if (this.takes(".")) return { kind: "set", set: this.has("s") ? ANY : NOT_NEWLINE };
    if (this.takes("^")) return this.anchor(this.has("m") ? "lineStart" : "textStart");
    if (this.takes("$")) return this.anchor(this.has("m") ? "lineEnd" : "lastLineEnd");
    return this.character(this.codePoint());
  }

  private anchor(anchor: Anchor): Node {
    this.skipIgnored();
    if (this.match(QUANTIFIER)) invalid("quantifier does not follow a repeatable item");
    if (this.unicodeClasses && (anchor === "wordBoundary" || anchor === "notWordBoundary")) {
      const differs = anchor === "wordBoundary";
      return choiceOf([this.wordEdge(false, differs), this.wordEdge(true, !differs)]);
    }
    return { kind: "anchor", anchor };
  }

  private wordEdge(wordBefore: boolean, wordAfter: boolean): Node {
    const body: Node = { kind: "set", set: wordCharacters(this) };
    const before: Node = { kind: "look", body, behind: true, negated: !wordBefore };
    return { kind: "sequence", items: [before, { kind: "look", body, behind: false, negated: !wordAfter }] };
  }

  private escape(): Node {
    const anchor = ANCHOR_ESCAPES.get(this.source[this.at]);
    if (anchor) {
      this.at++;
      return this.anchor(anchor);
    }
    if (this.takes("K"))
      return this.openLooks > 0 ? invalid("\\K is not allowed in lookarounds") : { kind: "resetStart" };
    if (this.takes("R")) return lineBreak();
    if (this.takes("X")) return characterWithMarks();
    if (this.match(/N(?!\{U)/y)) return { kind: "set", set: NOT_NEWLINE };
    const call = this.match(/g[<']([-+]?\w+)[>']/y);
    if (call) return { kind: "call", group: this.reference(call[1]) };
    const named = this.match(/g\{(-?\w+)\}|g(-?\d+)|k[<'{](\w+)[>'}]/y);
    const group = named ? (named[1] ?? named[2] ?? named[3]) : this.groupNumber();
    if (group) return this.backreference(group);
    const escaped = parseCharacterEscape(this);
    return typeof escaped === "number" ? this.character(escaped) : { kind: "set", set: escaped };
  }

  /** Digits after a backslash name a group if they can, and are otherwise an octal code. */
  private groupNumber(): string | undefined {
    const digits = this.match(/[1-9]\d*/y)?.[0];
    if (!digits || digits.length === 1 || digits[0] >= "8" || Number(digits) <= this.lastGroup) return digits;
    this.at -= digits.length;
    return undefined;
  }

  private backreference(name: string): Node {
    if (Number(name) === 0) invalid("reference to non-existent subpattern");
    return { kind: "backreference", group: this.reference(name), ignoreCase: this.has("i") };
  }

  private reference(text: string): GroupReference {
    let group: GroupReference = /^[-+]?\d+$/.test(text) ? Number(text) : text;
    if (typeof group === "number" && /^[-+]/.test(text)) group += this.lastGroup + Number(group < 0);
    this.references.push(group);
    return group;
  }

  private group(): Node | undefined {
    if (this.match(/\*F(AIL)?\)/y)) return NOTHING;
    const verb = this.match(/\*[A-Za-z_]+/y);
    if (verb) unsupported(`(${verb[0]}) in a regular expression`);
    if (!this.takes("?")) return this.has("n") ? this.body() : this.capture();
    const look = this.lookaround();
    if (look) return look;
    if (this.takes(">")) return { kind: "atomic", body: this.body() };
    if (this.takes("|")) return choiceOf(this.closedBranches(this.flags, true));
    if (this.takes("(")) return this.conditional();
    const named = this.match(/P?<([A-Za-z_]\w*)>|'([A-Za-z_]\w*)'/y);
    if (named) return this.capture(named[1] ?? named[2]);
    const repeated = this.match(/P=(\w+)\)/y);
    if (repeated) return this.backreference(repeated[1]);
    const call = this.match(/(?:R|([-+]?\d+)|(?:&|P>)(\w+))\)/y);
    return call ? { kind: "call", group: this.reference(call[1] ?? call[2] ?? "0") } : this.flagGroup();
  }

  private lookaround(): Node | undefined {
    const look = this.match(/(<?)([=!])/y);
    if (!look) return undefined;
    this.openLooks++;
    const body = this.body();
    this.openLooks--;
    return { kind: "look", behind: look[1] === "<", negated: look[2] === "!", body };
  }

  private flagGroup(): Node | undefined {
    const [, reset, on, off = "", end] =
      this.match(/(\^?)([imsxnJU]*)(-[imsxnJU]*)?([:)])/y) ?? invalid("unrecognized character after (? or (?-");
    const flags = [...new Set((reset ? "" : this.flags) + on)].filter((flag) => !off.includes(flag)).join("");
    if (end === ":") return choiceOf(this.closedBranches(flags));
    this.flags = flags;
    return undefined;
  }

  private capture(name?: string): Node {
    const group = ++this.lastGroup;
    if (name !== undefined) {
      const isTaken = (this.names.get(name) ?? group) !== group;
      if (isTaken && this.has("J")) unsupported("duplicate group names in a regular expression");
      if (isTaken) invalid("two named subpatterns have the same name");
      this.names.set(name, group);
    }
    const node: Node = { kind: "capture", group, body: this.body() };
    this.groups[group] ??= node;
    return node;
  }

  private conditional(): Node {
    const test = this.takes("DEFINE)") ? NOTHING : this.takes("?") ? this.lookaround() : this.groupTest();
    if (!test) invalid("assertion expected after (?( or (?(?C)");
    const [yes, no = EMPTY, extra] = this.closedBranches(this.flags);
    if (extra) invalid("conditional subpattern contains more than two branches");
    return { kind: "conditional", test, yes, no };
  }

  private groupTest(): Node | undefined {
    const found = this.match(/[<']?([-+]?\w+)[>']?\)/y);
    return found ? { kind: "isCaptured", group: this.reference(found[1]) } : undefined;
  }

  private body(): Node {
    return choiceOf(this.closedBranches(this.flags));
  }

  private closedBranches(flags: string, sharesNumbers = false): Node[] {
    if (++this.depth > MAX_NESTING) invalid(`parentheses are nested more than ${MAX_NESTING} deep`);
    const outerFlags = this.flags;
    this.flags = flags;
    const branches = this.branches(sharesNumbers);
    if (!this.takes(")")) invalid("missing closing parenthesis");
    this.flags = outerFlags;
    this.depth--;
    return branches;
  }
}

function choiceOf(items: Node[]): Node {
  return items.length === 1 ? items[0] : { kind: "choice", items };
}

function lineBreak(): Node {
  const pair = ["\r\r", "\n\n"].map((each): Node => ({ kind: "set", set: ranges(each) }));
  return {
    kind: "atomic",
    body: choiceOf([
      { kind: "sequence", items: pair },
      { kind: "set", set: VERTICAL_SPACE },
    ]),
  };
}

function characterWithMarks(): Node {
  const mark: Node = { kind: "set", set: unicodeProperty("M") ?? [] };
  const marks: Node = { kind: "repeat", body: mark, min: 0, max: Number.POSITIVE_INFINITY, lazy: false };
  return {
    kind: "atomic",
    body: choiceOf([lineBreak(), { kind: "sequence", items: [{ kind: "set", set: ANY }, marks] }]),
  };
}
