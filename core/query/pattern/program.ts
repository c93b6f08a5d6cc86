// Compiles a pattern to instructions for the backtracking matcher.
import { ANY, type CharacterSet, NOT_NEWLINE } from "./character-set.ts";
import { type Anchor, type GroupReference, invalid, type Node, type Syntax } from "./syntax.ts";

/** Goes on at `first`, and at `second` if that fails. */
type Fork = { op: "fork"; first: number; second: number };
type Jump = { op: "jump"; to: number };
/** Leaves a loop whose last round matched nothing. */
type LoopGuard = { op: "leaveIfEmpty"; register: number; to: number };
/** Runs what follows, up to its `accept`, as a match of its own. Goes on at `yes` or `no`; -1 fails. */
type Probe = { op: "probe"; consumes: boolean; yes: number; no: number };

export type Instruction =
  | Fork
  | Jump
  | LoopGuard
  | Probe
  | { op: "set"; set: CharacterSet }
  | { op: "run"; set: CharacterSet; min: number; max: number }
  | { op: "anchor"; anchor: Anchor }
  | { op: "mark"; register: number }
  | { op: "capture"; group: number; startRegister: number }
  | { op: "backreference"; group: number; ignoreCase: boolean }
  | { op: "isCaptured" | "call"; group: number }
  | { op: "stepBack"; count: number }
  | { op: "accept" };

export interface Program {
  readonly instructions: readonly Instruction[];
  /** Registers 2n and 2n + 1 hold the start and end of group n. Scratch registers follow. */
  readonly registerCount: number;
  readonly groupCount: number;
  /** Where the copy of a group that is called as a subroutine starts. */
  readonly entries: ReadonlyMap<number, number>;
  /** True if a failure at one position rules out a match further along the same line. */
  readonly failsByLine: boolean;
}

const MAX_INSTRUCTIONS = 200_000;
const MAX_LOOKBEHIND = 65535;

export function compileProgram(syntax: Syntax): Program {
  return new Compiler(syntax).compile();
}

/** Finds `.*x` and `(?=.*x)(?=.*y)`, which would take quadratic time if they were tried at every position. */
function startsAnywhereInLine(node: Node): boolean {
  for (const item of node.kind === "sequence" ? node.items : [node]) {
    if (item.kind === "look" && !item.behind && !item.negated && startsAnywhereInLine(item.body)) continue;
    if (item.kind !== "repeat" || item.body.kind !== "set" || Number.isFinite(item.max)) return false;
    return item.body.set === ANY || item.body.set === NOT_NEWLINE;
  }
  return true;
}

class Compiler {
  private readonly instructions: Instruction[] = [];
  private readonly entries = new Map<number, number>();
  private registerCount: number;
  private nodeCount = 0;

  constructor(private readonly syntax: Syntax) {
    this.registerCount = syntax.groups.length * 2;
  }

  compile(): Program {
    this.entries.set(0, 0);
    // Compiling a group may add the groups that it calls.
    for (const group of this.entries.keys()) {
      this.entries.set(group, this.here);
      this.node(this.syntax.groups[group]);
      this.emit({ op: "accept" });
    }
    const { instructions, registerCount, entries } = this;
    const readsGroups = instructions.some(({ op }) => op === "backreference" || op === "isCaptured");
    const failsByLine = !readsGroups && startsAnywhereInLine(this.syntax.root);
    return { instructions, registerCount, entries, failsByLine, groupCount: this.syntax.groups.length - 1 };
  }

  private get here(): number {
    return this.instructions.length;
  }

  private emit<T extends Instruction>(instruction: T): T {
    this.instructions.push(instruction);
    return instruction;
  }

  private mark(): number {
    return this.emit({ op: "mark", register: this.registerCount++ }).register;
  }

  private numberOf(group: GroupReference): number {
    return typeof group === "number" ? group : (this.syntax.names.get(group) as number);
  }

  private node(node: Node): void {
    if (++this.nodeCount > MAX_INSTRUCTIONS) invalid("regular expression is too large");
    switch (node.kind) {
      case "set":
        this.emit({ op: "set", set: node.set });
        break;
      case "anchor":
        this.emit({ op: "anchor", anchor: node.anchor });
        break;
      case "sequence":
        for (const item of node.items) this.node(item);
        break;
      case "choice":
        this.choice(node.items, (item) => this.node(item));
        break;
      case "repeat":
        this.repeat(node);
        break;
      case "capture": {
        const startRegister = this.mark();
        this.node(node.body);
        this.emit({ op: "capture", group: node.group, startRegister });
        break;
      }
      case "atomic":
        this.probe(true, () => this.node(node.body));
        break;
      case "look":
        this.look(node);
        break;
      case "conditional":
        this.conditional(node);
        break;
      case "backreference":
        this.emit({ op: "backreference", group: this.numberOf(node.group), ignoreCase: node.ignoreCase });
        break;
      case "isCaptured":
      case "call": {
        const { group } = this.emit({ op: node.kind, group: this.numberOf(node.group) });
        if (node.kind === "call" && !this.entries.has(group)) this.entries.set(group, -1);
        break;
      }
      case "resetStart":
        this.emit({ op: "mark", register: 0 });
    }
  }

  private choice(items: readonly Node[], compileItem: (item: Node) => void): void {
    const exits = items.slice(0, -1).map((item) => {
      const fork = this.emit<Fork>({ op: "fork", first: this.here + 1, second: -1 });
      compileItem(item);
      fork.second = this.here + 1;
      return this.emit<Jump>({ op: "jump", to: -1 });
    });
    compileItem(items[items.length - 1]);
    for (const exit of exits) exit.to = this.here;
  }

  private repeat({ body, min, max, lazy }: Extract<Node, { kind: "repeat" }>): void {
    if (body.kind === "set" && !lazy) {
      this.emit({ op: "run", set: body.set, min, max });
      return;
    }
    for (let i = 0; i < min; i++) this.node(body);
    const forks: Fork[] = [];
    const addFork = (): number =>
      forks.push(this.emit<Fork>({ op: "fork", first: this.here + 1, second: this.here + 1 }));
    if (Number.isFinite(max)) {
      for (let i = min; i < max; i++) {
        addFork();
        this.node(body);
      }
    } else {
      const top = this.here;
      addFork();
      const register = this.mark();
      this.node(body);
      this.emit({ op: "leaveIfEmpty", register, to: this.here + 2 });
      this.emit({ op: "jump", to: top });
    }
    for (const fork of forks) fork[lazy ? "first" : "second"] = this.here;
  }

  private probe(consumes: boolean, compileBody: () => void): Probe {
    const probe = this.emit<Probe>({ op: "probe", consumes, yes: -1, no: -1 });
    compileBody();
    this.emit({ op: "accept" });
    probe.yes = this.here;
    return probe;
  }

  private look({ body, behind, negated }: Extract<Node, { kind: "look" }>): void {
    const probe = this.probe(false, () => (behind ? this.lookBehind(body) : this.node(body)));
    if (negated) [probe.yes, probe.no] = [probe.no, probe.yes];
  }

  private lookBehind(body: Node): void {
    this.choice(body.kind === "choice" ? body.items : [body], (branch) => {
      const count = this.lengthOf(branch, true);
      if (Number.isNaN(count)) invalid("lookbehind assertion is not fixed length");
      if (count > MAX_LOOKBEHIND) invalid("lookbehind assertion is too long");
      this.emit({ op: "stepBack", count });
      this.node(branch);
    });
  }

  /** Returns the number of characters that a node matches, or NaN if that varies. */
  private lengthOf(node: Node, followsReferences: boolean): number {
    const of = (inner: Node): number => this.lengthOf(inner, followsReferences);
    const shared = (items: readonly Node[]): number => items.map(of).reduce((a, b) => (a === b ? a : Number.NaN));
    switch (node.kind) {
      case "set":
        return 1;
      case "sequence":
        return node.items.reduce((sum, item) => sum + of(item), 0);
      case "choice":
        return shared(node.items);
      case "conditional":
        return shared([node.yes, node.no]);
      case "capture":
      case "atomic":
        return of(node.body);
      case "repeat":
        if (node.body.kind === "look" && !node.body.behind) return 0;
        return node.min === node.max ? of(node.body) * node.min : Number.NaN;
      case "backreference":
      case "call":
        return followsReferences ? this.lengthOf(this.syntax.groups[this.numberOf(node.group)], false) : Number.NaN;
      default:
        return 0;
    }
  }

  private conditional({ test, yes, no }: Extract<Node, { kind: "conditional" }>): void {
    const probe = this.probe(false, () => this.node(test));
    this.node(yes);
    const exit = this.emit<Jump>({ op: "jump", to: -1 });
    probe.no = this.here;
    this.node(no);
    exit.to = this.here;
  }
}
