// Turns an expression's tree into closures, and folds its constants with the values of the variables.
import type { Collator } from "../../base/compare.ts";
import { assert, DatabaseError, fail } from "../../base/errors.ts";
import { type FieldName, hasFields, opened } from "../../base/raw.ts";
import type { Doc, Value } from "../../base/values.ts";
import { getMetadata, leavePlaceholder } from "../annotations.ts";
import type { QueryContext, VariableCell } from "../context.ts";
import { checkVariableName, namesOf } from "../paths.ts";
import { once, withinSteps } from "../slicing.ts";
import { readsDocument } from "./analysis.ts";
import { withinLimits } from "./limits.ts";
import type { Result } from "./operands.ts";
import { type Compiler, compileAll, constant, type Evaluator } from "./operator.ts";
import { findOperator } from "./operators.ts";
import { parseExpression } from "./parse.ts";
import { constantOf, type Expression, type OperatorCall, subexpressionsOf } from "./tree.ts";

/** Counts what the compilers of one expression have met so far. */
interface CompileCounts {
  /** Counts the reads of what changes between evaluations. A part that compiles without adding to it is a constant. */
  varyingReads: number;
  /** Counts the parts whose errors must wait until they are evaluated. */
  deferrals: number;
  operators: number;
  /** If it is set, the constants are noted here. */
  readonly folded?: Map<Expression, { readonly value: Result }>;
  hasSlowConstant?: boolean;
}

/** The values of the parts that are the same for every document. */
export type FoldedParts = ReadonlyMap<Expression, { readonly value: Result }>;

/** A larger expression may pause between its operators, each of which can take milliseconds on a large value. */
const UNSLICED_OPERATORS = 8;
const MAX_FOLDED_STEPS = 10_000;
const NO_FIELDS: Doc = new Map();

export function compileExpression(expression: Expression, context: QueryContext): Evaluator {
  const counts: CompileCounts = { varyingReads: 0, deferrals: 0, operators: 0 };
  return new ScopedCompiler(contextOf([expression], context), counts).compile(expression);
}

/** Returns the context in which to compile the expressions. A `$setField` in them may fill a place in their own objects. */
export function contextOf(expressions: readonly Expression[], context: QueryContext): QueryContext {
  if (!expressions.some(setsField)) return context;
  return { ...context, placeholders: context.placeholders ?? "computed", isFilledLater: undefined };
}

function setsField(node: Expression): boolean {
  return (node.kind === "call" && node.operator === "$setField") || subexpressionsOf(node).some(setsField);
}

/** Returns undefined if a constant takes too long to be worked out ahead. */
export function foldedPartsOf(expressions: readonly Expression[], context: QueryContext): FoldedParts | undefined {
  const counts: CompileCounts = { varyingReads: 0, deferrals: 0, operators: 0, folded: new Map() };
  compileAll(expressions, new ScopedCompiler(context, counts));
  return counts.hasSlowConstant ? undefined : counts.folded;
}

/** Returns the context's variables together with those of a command's `let`. Each may refer to the ones before it. */
export function evaluateVariables(definitions: Doc | undefined, context: QueryContext): Map<string, Value> {
  const variables = new Map(context.variables);
  for (const [name, text] of definitions ?? []) {
    checkVariableName(name);
    const expression = parseExpression(text);
    const evaluate = compileExpression(expression, { ...context, variables });
    if (readsDocument(expression)) {
      fail(4890500, `The variable '${name}' of a command's 'let' cannot refer to a field`);
    }
    // A variable may be defined and yet missing, so readers ask `has`.
    variables.set(name, evaluate(new Map()) as Value);
  }
  return variables;
}

/** Replaces the arguments that have one value in this context by that value, so that an index or the engine can use it. */
export function foldConstants(expression: Expression, context: QueryContext): Expression {
  if (expression.kind === "constant" || expression.kind === "path") return expression;
  if (!readsDocument(expression)) {
    const known = compileExpression(expression, { ...context, defersErrors: true }).constant;
    return known ? constantOf(known.value) : expression;
  }
  if (expression.kind !== "call" || expression.variables) return expression;
  return { ...expression, args: expression.args.map((argument) => foldConstants(argument, context)) };
}

class ScopedCompiler implements Compiler {
  constructor(
    readonly context: QueryContext,
    private readonly counts: CompileCounts,
    private readonly cells = context.cells,
  ) {}

  get collator(): Collator | undefined {
    return this.context.collator;
  }

  bind(cells: Iterable<readonly [string, VariableCell]>): Compiler {
    return new ScopedCompiler(this.context, this.counts, new Map(this.cells ? [...this.cells, ...cells] : cells));
  }

  deferring(): Compiler {
    return new ScopedCompiler({ ...this.context, defersErrors: true }, this.counts, this.cells);
  }

  compile(node: Expression): Evaluator {
    const evaluate = this.compileAndFold(node);
    if (evaluate.constant) this.counts.folded?.set(node, evaluate.constant);
    return evaluate;
  }

  private compileAndFold(node: Expression): Evaluator {
    const { varyingReads, deferrals } = this.counts;
    const evaluate = this.compileNode(node);
    if (evaluate.constant || this.counts.varyingReads !== varyingReads) return evaluate;
    try {
      const folded = withinSteps(MAX_FOLDED_STEPS, () => evaluate(NO_FIELDS));
      return folded ? constant(folded.value) : this.onFirstUse(evaluate);
    } catch (error) {
      // A variable may hold a stand-in while a pipeline is validated, or a value that a `$cond` guards against.
      const waits = this.counts.deferrals !== deferrals || this.context.defersErrors;
      if (!waits || !(error instanceof DatabaseError)) throw error;
      return evaluate;
    }
  }

  /** Compiling cannot pause, so a constant that takes long is left to the first evaluation, which can. */
  private onFirstUse(evaluate: Evaluator): Evaluator {
    this.counts.varyingReads++;
    this.counts.hasSlowConstant = true;
    let known: { value: Result } | undefined;
    return () =>
      once(() => {
        known ??= { value: evaluate(NO_FIELDS) };
        return known.value;
      });
  }

  private compileNode(node: Expression): Evaluator {
    switch (node.kind) {
      case "constant":
        return constant(node.value);
      case "path":
        this.counts.varyingReads++;
        return compilePath(node.path);
      case "variable":
        return this.compileVariable(node.name, node.path === "" ? [] : namesOf(node.path));
      case "meta":
        this.counts.varyingReads++;
        return (doc) => getMetadata(doc, node.name);
      case "array":
        return compileArray(compileAll(node.args, this));
      case "object":
        return compileObject(node.names, compileAll(node.args, this), this.context);
      case "call":
        return this.compileCall(node);
    }
  }

  private compileCall(call: OperatorCall): Evaluator {
    const { compile, defersErrors, isVolatile } = findOperator(call.operator);
    assert(compile !== undefined, "an operator that parses to a call compiles it");
    if (defersErrors) this.counts.deferrals++;
    if (isVolatile) this.counts.varyingReads++;
    const evaluate = compile(call, this);
    const isSliced = ++this.counts.operators > UNSLICED_OPERATORS && !evaluate.constant;
    return isSliced ? (doc) => once(() => evaluate(doc)) : evaluate;
  }

  private compileVariable(name: string, parts: FieldName[]): Evaluator {
    const cell = this.cells?.get(name);
    if (cell) {
      this.counts.varyingReads++;
      return parts.length === 0 ? () => cell.value : () => followPath(cell.value, parts, 0);
    }
    if (this.context.variables?.has(name)) {
      this.counts.deferrals++;
      return constant(followPath(this.context.variables.get(name), parts, 0));
    }
    if (name === "SEARCH_META") fail(6347902, "Can't access $$SEARCH_META without a $search stage");
    if (name === "USER_ROLES") return constant(followPath([], parts, 0));
    if (name === "NOW" || name === "CLUSTER_TIME") fail(51144, `Builtin variable '$$${name}' is not available`);
    return fail(17276, `Use of undefined variable: ${name}`);
  }
}

function compilePath(path: string): Evaluator {
  if (path === "") return (doc) => doc;
  if (!path.includes(".")) return (doc) => doc.get(path);
  const parts = namesOf(path);
  return (doc) => followPath(doc, parts, 0);
}

function compileArray(items: readonly Evaluator[]): Evaluator {
  return (doc) =>
    withinLimits(
      items.map((item) => item(doc) ?? null),
      "An array expression",
    );
}

export function compileObject(
  names: readonly string[],
  fields: readonly Evaluator[],
  { placeholders }: QueryContext,
): Evaluator {
  return (doc) => {
    const result: Doc = new Map();
    for (let i = 0; i < fields.length; i++) {
      const value = fields[i](doc);
      if (value !== undefined) result.set(names[i], value);
      else if (placeholders) leavePlaceholder(result, names[i]);
    }
    return withinLimits(result, "An object expression");
  };
}

/** A path maps over arrays, keeping what it finds in their objects. A number in it is a name, never an index. */
export function followPath(start: Result, parts: readonly FieldName[], from: number): Result {
  let value = start;
  for (let i = from; i < parts.length; i++) {
    if (!hasFields(value)) {
      const items = opened(value);
      return Array.isArray(items) ? followPathInArray(items, parts, i) : undefined;
    }
    value = parts[i].in(value);
  }
  return value;
}

function followPathInArray(items: Value[], parts: readonly FieldName[], from: number): Value[] {
  const found: Value[] = [];
  for (const item of items) {
    const value = hasFields(item) ? followPath(item, parts, from) : undefined;
    if (value !== undefined) found.push(value);
  }
  return found;
}
