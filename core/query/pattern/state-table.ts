// A pattern as a table of states, which the engine runs on a string's bytes at one look-up each (asm/scan/text.ts).
//
// The table knows lines of ASCII. At any other byte, and past the states that it has room for, it says "unsure".
//
//     0  u8[256]  each byte's class
//   256  u8       how many classes there are, of which the last is the end of the string
//   257  u8[]     for each state from the first, for each class: the next state, or a verdict
import { type CharacterSet, contains, WORD } from "./character-set.ts";
import type { Anchor, Node } from "./syntax.ts";

const [NO, UNSURE, YES, FIRST_STATE] = [0, 1, 2, 3];
/** Together these limits bound the time that a table takes to make. */
const MAX_STATES = 128;
const MAX_NODES = 400;
const MAX_STEPS = 100_000;
const NEWLINE = 10;
/** This stands for the character before the first, and for the one after the last. */
const EDGE = -1;

/** A state of the NFA. It is left by a character of its set, or without one where its anchor, if any, holds. */
interface NfaState {
  readonly set?: CharacterSet;
  readonly anchor?: Anchor;
  readonly next: number[];
}

const MATCHED = 0;

class Nfa {
  readonly all: NfaState[] = [{ next: [] }];
  /** This turns false once the pattern needs more than a table can do. */
  isExact = true;
  private nodes = 0;

  /** Returns the state at which the node starts, given the state that follows it. */
  link(node: Node, after: number): number {
    if (++this.nodes > MAX_NODES) return this.refuse();
    switch (node.kind) {
      case "set":
        return this.add({ set: node.set, next: [after] });
      case "anchor":
        return node.anchor === "searchStart" ? this.refuse() : this.add({ anchor: node.anchor, next: [after] });
      case "sequence":
        return node.items.reduceRight((next, item) => this.link(item, next), after);
      case "choice":
        return this.add({ next: node.items.map((item) => this.link(item, after)) });
      case "capture":
        return this.link(node.body, after);
      case "repeat":
        return this.linkRepeat(node, after);
      default:
        return this.refuse();
    }
  }

  private linkRepeat({ body, min, max }: Node & { kind: "repeat" }, after: number): number {
    let start = after;
    if (max === Infinity) {
      start = this.add({ next: [after] });
      this.all[start].next.push(this.link(body, start));
    } else {
      for (let i = min; i < max && this.isExact; i++) start = this.add({ next: [this.link(body, start), after] });
    }
    for (let i = 0; i < min && this.isExact; i++) start = this.link(body, start);
    return start;
  }

  private add(place: NfaState): number {
    return this.all.push(place) - 1;
  }

  private refuse(): number {
    this.isExact = false;
    return MATCHED;
  }
}

function holds(anchor: Anchor, before: number, after: number): boolean {
  if (anchor === "textStart" || anchor === "lineStart") return before === EDGE;
  if (anchor !== "wordBoundary" && anchor !== "notWordBoundary") return after === EDGE;
  return (contains(WORD, before) !== contains(WORD, after)) === (anchor === "wordBoundary");
}

/** Characters that no place tells apart share a class. Class 0 is for the bytes that the table does not know. */
function classify(places: readonly NfaState[]): { classes: number[]; samples: number[] } {
  const sets = [WORD, ...places.flatMap(({ set }) => (set ? [set] : []))];
  const byMembership = new Map<string, number>();
  const samples: number[] = [];
  const classes = Array.from({ length: 256 }, (_, byte) => {
    if (byte > 0x7f || byte === NEWLINE) return 0;
    const membership = sets.map((set) => Number(contains(set, byte))).join("");
    if (!byMembership.has(membership)) byMembership.set(membership, samples.push(byte));
    return byMembership.get(membership) as number;
  });
  return { classes, samples };
}

/** A state of the DFA: the NFA states that the text so far has led to, and its last character. */
interface DfaState {
  readonly reached: readonly number[];
  readonly last: number;
}

class Dfa {
  readonly all: DfaState[] = [{ reached: [], last: EDGE }];
  private readonly numbers = new Map<string, number>();
  private steps = 0;

  constructor(
    private readonly places: readonly NfaState[],
    private readonly start: number,
  ) {}

  /** Returns the state or verdict that follows on a character. A match may begin at any character. */
  after({ reached, last }: DfaState, character: number): number {
    if (this.steps > MAX_STEPS) return UNSURE;
    const open = new Set([this.start, ...reached]);
    const entered = new Set<number>();
    for (const place of open) {
      const { set, anchor, next } = this.places[place];
      if (set && contains(set, character)) entered.add(next[0]);
      if (!set && (!anchor || holds(anchor, last, character))) for (const other of next) open.add(other);
    }
    this.steps += open.size;
    if (open.has(MATCHED)) return YES;
    const isHopeless = character === EDGE || (entered.size === 0 && this.places[this.start].anchor === "textStart");
    return isHopeless ? NO : this.numberOf({ reached: [...entered].sort(), last: character });
  }

  private numberOf(state: DfaState): number {
    const name = `${contains(WORD, state.last)} ${state.reached}`;
    if (!this.numbers.has(name) && this.all.length < MAX_STATES) {
      this.numbers.set(name, FIRST_STATE + this.all.push(state) - 1);
    }
    return this.numbers.get(name) ?? UNSURE;
  }
}

/** Returns the table as latin1 text, or undefined for a pattern that is too large, looks around or refers back. */
export function stateTable(root: Node): string | undefined {
  const places = new Nfa();
  const start = places.link(root, MATCHED);
  if (!places.isExact) return undefined;
  const { classes, samples } = classify(places.all);
  const states = new Dfa(places.all, start);
  const table = [...classes, samples.length + 2];
  for (const state of states.all) {
    table.push(UNSURE, ...[...samples, EDGE].map((character) => states.after(state, character)));
  }
  return Buffer.from(table).toString("latin1");
}
