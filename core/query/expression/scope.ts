// The compiler. A scope knows the variables in sight, and turns specs into evaluators.

import type { Collator } from "../../base/compare.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { type Doc, firstName, isDoc, MAX_BSON_DEPTH, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { once, withinSteps } from "../slicing.ts";
import { vacate } from "../vacancies.ts";
import { withinLimits } from "./limits.ts";
import { checkFieldName, checkVariableName, parseFieldPath } from "./names.ts";
import { constant, type Evaluator, type Result } from "./operands.ts";
import { findOperator } from "./operators.ts";

/** Holds a local variable's value. Evaluation is synchronous and never re-enters itself, so one cell is enough. */
export interface Cell {
  value: Result;
}

/** What all the scopes of one expression have read so far. */
interface Usage {
  fields: Set<string> | undefined;
  /** Reads of anything that changes between evaluations. What compiles without adding to it is a constant. */
  varyingReads: number;
  /** Parts whose errors must wait until they are evaluated. */
  deferrals: number;
  depth: number;
  operators: number;
}

/** A larger expression may pause between its operators, each of which can take milliseconds on a large value. */
const UNSLICED_OPERATORS = 8;
const MAX_FOLDED_STEPS = 10_000;
const NO_FIELDS: Doc = new Map();
/** MongoDB does not evaluate these ahead of time, so a bad constant in them fails only when a document meets it. */
const UNFOLDED = new Set([
  ...[
    "$firstN",
    "$lastN",
    "$minN",
    "$maxN",
    "$sortArray",
    "$map",
    "$filter",
    "$reduce",
    "$zip",
    "$median",
    "$percentile",
  ],
  ...[
    "$getField",
    "$setField",
    "$unsetField",
    "$regexMatch",
    "$regexFind",
    "$regexFindAll",
    "$replaceOne",
    "$replaceAll",
  ],
]);

export class Scope {
  private constructor(
    readonly context: QueryContext,
    readonly usage: Usage,
    private readonly cells: ReadonlyMap<string, Cell>,
  ) {}

  static outermost(context: QueryContext): Scope {
    return new Scope(context, { fields: new Set(), varyingReads: 0, deferrals: 0, depth: 0, operators: 0 }, new Map());
  }

  get collator(): Collator | undefined {
    return this.context.collator;
  }

  /** An inner scope that also sees these variables. */
  bind(cells: Iterable<readonly [string, Cell]>): Scope {
    return new Scope(this.context, this.usage, new Map([...this.cells, ...cells]));
  }

  /**
   * The same scope, for a part that MongoDB does not evaluate ahead of time, so that its constants fail only when met.
   */
  unfolded(): Scope {
    return new Scope({ ...this.context, defersErrors: true }, this.usage, this.cells);
  }

  /** Keeps the operator being compiled, and those around it, from being folded into a constant. */
  markVarying(): void {
    this.usage.varyingReads++;
  }

  compile(spec: Value): Evaluator {
    if (typeof spec === "string") return spec[0] === "$" ? this.compileReference(spec) : constant(spec);
    if (!isDoc(spec) && !Array.isArray(spec)) return constant(spec);
    const { usage } = this;
    const { varyingReads, deferrals } = usage;
    if (++usage.depth > MAX_BSON_DEPTH) fail("Overflow", `An expression may nest ${MAX_BSON_DEPTH} levels at most`);
    const evaluate = isDoc(spec) ? this.compileObject(spec) : this.compileArray(spec);
    usage.depth--;
    if (usage.varyingReads !== varyingReads) return evaluate;
    try {
      const folded = withinSteps(MAX_FOLDED_STEPS, () => evaluate(NO_FIELDS));
      return folded ? constant(folded.value) : this.onFirstUse(evaluate);
    } catch (error) {
      // A variable may hold a stand-in while a pipeline is validated, or a value that a `$cond` guards against.
      const waits = usage.deferrals !== deferrals || this.context.defersErrors;
      if (!waits || !(error instanceof DatabaseError)) throw error;
      return evaluate;
    }
  }

  /** Compiling cannot pause, so a constant that takes long is left to the first evaluation, which can. */
  private onFirstUse(evaluate: Evaluator): Evaluator {
    this.markVarying();
    let known: { value: Result } | undefined;
    return () =>
      once(() => {
        known ??= { value: evaluate(NO_FIELDS) };
        return known.value;
      });
  }

  /** Reads one top-level field of `$$CURRENT`, whatever characters its name has. */
  compileField(name: string): Evaluator {
    return this.compileVariable("CURRENT", [name]);
  }

  private compileArray(specs: Value[]): Evaluator {
    if (specs.every(isScalar)) return constant(specs);
    const items = specs.map((spec) => this.compile(spec));
    return (doc) =>
      withinLimits(
        items.map((item) => item(doc) ?? null),
        "An array expression",
      );
  }

  private compileObject(spec: Doc): Evaluator {
    const first = firstName(spec);
    if (first?.[0] === "$") {
      if (spec.size > 1) fail(15983, `An object representing an expression must have exactly one field: ${first}`);
      const operator = findOperator(first) ?? fail("InvalidPipelineOperator", `Unrecognized expression '${first}'`);
      if (UNFOLDED.has(first)) this.usage.deferrals++;
      const evaluate = operator(spec.get(first) as Value, this, first);
      const isSliced = ++this.usage.operators > UNSLICED_OPERATORS && !evaluate.constant && !evaluate.path;
      return isSliced ? (doc) => once(() => evaluate(doc)) : evaluate;
    }
    const names = [...spec.keys()];
    names.forEach(checkFieldName);
    const { vacancies } = this.context;
    const fields = Array.from(spec.values(), (field) => this.compile(field));
    return (doc) => {
      const result: Doc = new Map();
      for (let i = 0; i < fields.length; i++) {
        const value = fields[i](doc);
        if (value !== undefined) result.set(names[i], value);
        else if (vacancies) vacate(result, names[i]);
      }
      return withinLimits(result, "An object expression");
    };
  }

  private compileReference(text: string): Evaluator {
    if (text === "$") fail(16872, "'$' by itself is not a valid FieldPath");
    const dot = text.indexOf(".");
    const isVariable = text[1] === "$";
    const name = isVariable ? text.slice(2, dot < 0 ? undefined : dot) : "CURRENT";
    checkVariableName(name, "read");
    const parts = isVariable && dot < 0 ? [] : parseFieldPath(text.slice(isVariable ? dot + 1 : 1));
    const evaluate = this.compileVariable(name, parts);
    if (parts.length > 0 && this.isRoot(name)) evaluate.path = parts.join(".");
    return evaluate;
  }

  private isRoot(name: string): boolean {
    return name === "ROOT" || (name === "CURRENT" && !this.cells.has(name));
  }

  private compileVariable(name: string, parts: string[]): Evaluator {
    if (this.isRoot(name)) return this.compileRootPath(parts);
    const cell = this.cells.get(name);
    if (cell) {
      this.markVarying();
      return parts.length === 0 ? () => cell.value : () => followPath(cell.value, parts, 0);
    }
    if (this.context.variables?.has(name)) {
      this.usage.deferrals++;
      return constant(followPath(this.context.variables.get(name), parts, 0));
    }
    if (name === "REMOVE") return constant(undefined);
    if (name === "SEARCH_META") fail(6347902, "Can't access $$SEARCH_META without a $search stage");
    if (name === "USER_ROLES") return constant(followPath([], parts, 0));
    if (name === "NOW" || name === "CLUSTER_TIME") fail(51144, `Builtin variable '$$${name}' is not available`);
    return fail(17276, `Use of undefined variable: ${name}`);
  }

  private compileRootPath(parts: string[]): Evaluator {
    this.markVarying();
    if (parts.length === 0) {
      this.usage.fields = undefined;
      return (doc) => doc;
    }
    const [first] = parts;
    this.usage.fields?.add(first);
    return parts.length === 1 ? (doc) => doc.get(first) : (doc) => followPath(doc.get(first), parts, 1);
  }
}

function isScalar(spec: Value): boolean {
  return typeof spec === "string" ? spec[0] !== "$" : !isDoc(spec) && !Array.isArray(spec);
}

/** A path maps over arrays, keeping what it finds in their objects. A number in it is a name, never an index. */
function followPath(start: Result, parts: string[], from: number): Result {
  let value = start;
  for (let i = from; i < parts.length; i++) {
    if (Array.isArray(value)) return followPathInArray(value, parts, i);
    if (!isDoc(value)) return undefined;
    value = value.get(parts[i]);
  }
  return value;
}

function followPathInArray(items: Value[], parts: string[], from: number): Value[] {
  const found: Value[] = [];
  for (const item of items) {
    const value = isDoc(item) ? followPath(item, parts, from) : undefined;
    if (value !== undefined) found.push(value);
  }
  return found;
}
