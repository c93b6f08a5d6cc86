// A parsed pattern, and what each way of running one offers.
// Flags are already applied: a letter that ignores case is the set of its cases.
import { fail } from "../../base/errors.ts";
import type { CharacterSet } from "./character-set.ts";

export type Anchor =
  | "textStart"
  | "textEnd"
  | "lastLineEnd"
  | "lineStart"
  | "lineEnd"
  | "wordBoundary"
  | "notWordBoundary"
  | "searchStart";

/** A capturing group, by number or by name. */
export type GroupReference = number | string;

export type Node =
  | { readonly kind: "set"; readonly set: CharacterSet }
  | { readonly kind: "sequence" | "choice"; readonly items: readonly Node[] }
  | { readonly kind: "repeat"; readonly body: Node; readonly min: number; readonly max: number; readonly lazy: boolean }
  | { readonly kind: "capture"; readonly body: Node; readonly group: number }
  | { readonly kind: "anchor"; readonly anchor: Anchor }
  | { readonly kind: "atomic"; readonly body: Node }
  | { readonly kind: "look"; readonly body: Node; readonly behind: boolean; readonly negated: boolean }
  | { readonly kind: "backreference"; readonly group: GroupReference; readonly ignoreCase: boolean }
  | { readonly kind: "call" | "isCaptured"; readonly group: GroupReference }
  | { readonly kind: "conditional"; readonly test: Node; readonly yes: Node; readonly no: Node }
  | { readonly kind: "resetStart" };

export interface Syntax {
  readonly root: Node;
  /** The capturing groups by number. The first is the whole pattern. */
  readonly groups: readonly Node[];
  readonly names: ReadonlyMap<string, number>;
}

export const EMPTY: Node = { kind: "sequence", items: [] };
export const NOTHING: Node = { kind: "set", set: [] };

export function invalid(reason: string): never {
  return fail(51091, `Regular expression is invalid: ${reason}`);
}

/** A cursor in a pattern's text. The regular expressions that read its tokens must be sticky. */
export class Scanner {
  at = 0;
  /** After `(*UCP)`, classes such as `\w` cover all of Unicode and not only ASCII. */
  unicodeClasses = false;

  constructor(readonly source: string) {}

  get done(): boolean {
    return this.at >= this.source.length;
  }

  sees(text: string): boolean {
    return this.source.startsWith(text, this.at);
  }

  takes(text: string): boolean {
    const found = this.sees(text);
    if (found) this.at += text.length;
    return found;
  }

  match(token: RegExp): RegExpExecArray | null {
    token.lastIndex = this.at;
    const found = token.exec(this.source);
    if (found) this.at = token.lastIndex;
    return found;
  }

  codePoint(): number {
    const point = this.source.codePointAt(this.at) ?? invalid("it ends too soon");
    this.at += point > 0xffff ? 2 : 1;
    return point;
  }
}

/** Positions count UTF-16 units, as JavaScript's strings do. */
export interface Match {
  readonly start: number;
  readonly end: number;
  /** The capturing groups, from the first. The whole match is not among them. */
  readonly groups: (string | undefined)[];
}

export interface Pattern {
  test(text: string): boolean;
  exec(text: string, from: number): Match | undefined;
}
