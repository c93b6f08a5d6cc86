// Runs what a finite automaton cannot: lookaround, backreferences, atomic groups, recursion. Its work is limited.
import { fail } from "../../base/errors.ts";
import { fold } from "../slicing.ts";
import { type CharacterSet, contains, foldCodePoint, WORD } from "./character-set.ts";
import type { Program } from "./program.ts";
import type { Anchor, Match, Pattern } from "./syntax.ts";

const BASE_STEPS = 10_000_000;
const STEPS_PER_CHARACTER = 4;
const MAX_STACK_LENGTH = 12_000_000;
const STEPS_PER_TURN = 20_000;
const MAX_DEPTH = 1000;
const FAILED = -1;
const NEWLINE = 10;

export function backtrackingPattern(program: Program): Pattern {
  const exec = (text: string, from: number): Match | undefined => (backtrack(program, text, from) ?? giveUp()).match;
  return { exec, test: (text) => exec(text, 0) !== undefined };
}

/** Returns undefined if the search passes its limits. */
export function backtrack(program: Program, text: string, from: number): { match: Match | undefined } | undefined {
  const search = fold(
    () => new Search(program, text, from),
    (state) => state.advance(),
  );
  return search.isOverLimit ? undefined : search;
}

class Search {
  match: Match | undefined;
  isOverLimit = false;
  private readonly registers: number[];
  /** Choices to return to, four numbers each: instruction, position, lowest position, length of the undo log. */
  private readonly choices: number[] = [];
  /** Pairs of a register and the value that it had. */
  private readonly undoLog: number[] = [];
  private stepsLeft: number;
  private pausesAt = 0;
  /** Where the match that is being tried starts, and where in it the search has paused. */
  private start: number;
  private paused: { readonly next: number; readonly at: number } | undefined;

  constructor(
    private readonly program: Program,
    private readonly text: string,
    private readonly from: number,
  ) {
    this.registers = new Array(program.registerCount).fill(-1);
    this.start = from;
    this.stepsLeft = BASE_STEPS + STEPS_PER_CHARACTER * text.length;
  }

  /** Searches on for a while, and returns true if there is more to do. */
  advance(): boolean {
    const [first] = this.program.instructions;
    const lastStart = first.op === "anchor" && first.anchor === "textStart" ? 0 : this.text.length;
    this.pausesAt = this.stepsLeft - STEPS_PER_TURN;
    for (; this.start <= lastStart; this.start = this.nextStart(this.start)) {
      const { paused } = this;
      this.paused = undefined;
      if (!paused) this.registers[0] = this.start;
      const end = this.run(paused?.next ?? 0, paused?.at ?? this.start, 0);
      if (this.paused || this.isOverLimit) return !this.isOverLimit;
      if (end === FAILED) continue;
      const groups = Array.from({ length: this.program.groupCount }, (_, i) => this.captured(i + 1));
      this.match = { start: this.registers[0], end, groups };
      break;
    }
    return false;
  }

  private nextStart(failed: number): number {
    if (!this.program.failsByLine) return this.after(failed);
    return this.text.indexOf("\n", failed) + 1 || Number.POSITIVE_INFINITY;
  }

  /** Returns where a match of the instructions from `entry` ends. A failure leaves the registers as they were. */
  private run(entry: number, start: number, depth: number): number {
    const { choices, undoLog, registers } = this;
    const { instructions, entries } = this.program;
    const choicesBefore = depth === 0 ? 0 : choices.length;
    const undoBefore = depth === 0 ? 0 : undoLog.length;
    let next = entry;
    let at = start;
    for (;;) {
      if (--this.stepsLeft < 0 || depth > MAX_DEPTH || choices.length + undoLog.length > MAX_STACK_LENGTH) {
        this.isOverLimit = true;
        // With no steps left, each enclosing run ends at its next instruction.
        this.stepsLeft = 0;
        return FAILED;
      }
      if (depth === 0 && this.stepsLeft < this.pausesAt) {
        this.paused = { next, at };
        return FAILED;
      }
      const instruction = instructions[next++];
      switch (instruction.op) {
        case "accept":
          choices.length = choicesBefore;
          return at;
        case "set":
          at = this.pass(instruction.set, at);
          break;
        case "run": {
          const lowest = this.passMany(instruction.set, at, instruction.min, true);
          at =
            lowest === FAILED
              ? FAILED
              : this.passMany(instruction.set, lowest, instruction.max - instruction.min, false);
          if (at > lowest) choices.push(next, this.before(at), lowest, undoLog.length);
          break;
        }
        case "fork":
          choices.push(instruction.second, at, at, undoLog.length);
          next = instruction.first;
          break;
        case "jump":
          next = instruction.to;
          break;
        case "leaveIfEmpty":
          if (registers[instruction.register] === at) next = instruction.to;
          break;
        case "mark":
          this.store(instruction.register, at);
          break;
        case "capture":
          this.store(instruction.group * 2, registers[instruction.startRegister]);
          this.store(instruction.group * 2 + 1, at);
          break;
        case "isCaptured":
          if (registers[instruction.group * 2 + 1] < 0) at = FAILED;
          break;
        case "anchor":
          if (!this.isAt(instruction.anchor, at)) at = FAILED;
          break;
        case "stepBack":
          for (let i = 0; i < instruction.count && at !== FAILED; i++, this.stepsLeft--) at = this.before(at);
          break;
        case "backreference":
          at = this.passCaptured(instruction.group, instruction.ignoreCase, at);
          break;
        case "probe": {
          const end = this.run(next, at, depth + 1);
          next = end === FAILED ? instruction.no : instruction.yes;
          if (next === FAILED) at = FAILED;
          else if (instruction.consumes) at = end;
          break;
        }
        case "call": {
          const undoAtCall = undoLog.length;
          at = this.run(entries.get(instruction.group) as number, at, depth + 1);
          this.undoTo(undoAtCall);
        }
      }
      if (at !== FAILED) continue;
      if (choices.length === choicesBefore) {
        this.undoTo(undoBefore);
        return FAILED;
      }
      const top = choices.length - 4;
      next = choices[top];
      at = choices[top + 1];
      this.undoTo(choices[top + 3]);
      if (at > choices[top + 2]) choices[top + 1] = this.before(at);
      else for (let i = 0; i < 4; i++) choices.pop();
    }
  }

  private store(register: number, value: number): void {
    this.undoLog.push(register, this.registers[register]);
    this.registers[register] = value;
  }

  private undoTo(length: number): void {
    while (this.undoLog.length > length) {
      const value = this.undoLog.pop() as number;
      this.registers[this.undoLog.pop() as number] = value;
    }
  }

  private after(at: number): number {
    return at + ((this.text.codePointAt(at) ?? 0) > 0xffff ? 2 : 1);
  }

  private before(at: number): number {
    return at - ((this.text.codePointAt(at - 2) ?? 0) > 0xffff ? 2 : 1);
  }

  private pass(set: CharacterSet, at: number): number {
    const point = this.text.codePointAt(at);
    return point !== undefined && contains(set, point) ? at + (point > 0xffff ? 2 : 1) : FAILED;
  }

  private passMany(set: CharacterSet, start: number, count: number, needsAll: boolean): number {
    let at = start;
    for (let i = 0; i < count; i++, this.stepsLeft--) {
      const next = this.pass(set, at);
      if (next === FAILED) return needsAll ? FAILED : at;
      at = next;
    }
    return at;
  }

  private captured(group: number): string | undefined {
    const end = this.registers[group * 2 + 1];
    return end < 0 ? undefined : this.text.slice(this.registers[group * 2], end);
  }

  private passCaptured(group: number, ignoreCase: boolean, start: number): number {
    const end = this.registers[group * 2 + 1];
    if (end < 0) return FAILED;
    let at = start;
    for (let source = this.registers[group * 2]; source < end; source = this.after(source), this.stepsLeft--) {
      const wanted = this.text.codePointAt(source) as number;
      const found = this.text.codePointAt(at);
      if (found === undefined || (found !== wanted && !(ignoreCase && foldCodePoint(found) === foldCodePoint(wanted))))
        return FAILED;
      at = this.after(at);
    }
    return at;
  }

  private isAt(anchor: Anchor, at: number): boolean {
    const { text } = this;
    switch (anchor) {
      case "textStart":
        return at === 0;
      case "searchStart":
        return at === this.from;
      case "textEnd":
        return at === text.length;
      case "lastLineEnd":
        return at === text.length || (at === text.length - 1 && text.charCodeAt(at) === NEWLINE);
      case "lineStart":
        return at === 0 || (at < text.length && text.charCodeAt(at - 1) === NEWLINE);
      case "lineEnd":
        return at === text.length || text.charCodeAt(at) === NEWLINE;
      default: {
        const isWord = (index: number): boolean => contains(WORD, text.charCodeAt(index) || 0);
        return (isWord(at - 1) !== isWord(at)) === (anchor === "wordBoundary");
      }
    }
  }
}

function giveUp(): never {
  return fail(51156, `Regular expression exceeded the backtracking limit (${BASE_STEPS} steps, ${MAX_DEPTH} levels)`);
}
