// Generates one JavaScript function that evaluates expressions on a document's bytes.
//
// The generated code finds fields, loops, branches and holds variables. What an operator means stays in its row of the
// table: the code calls the row's own function, or its closure with the arguments already evaluated. Constants reach the
// function as data.
//
// A program runs only within `attempt`. It may give up, and it may fail where the closures would not, or with another
// error. Its caller then asks the closures. But a result that it does give is theirs.

import type { Collator } from "../../../base/compare.ts";
import { assert } from "../../../base/errors.ts";
import { elementsOrDecoded, encodeName } from "../../../base/raw.ts";
import { BsonType, type Doc, isTruthy } from "../../../base/values.ts";
import { keepsPlace, type QueryContext, type VariableCell } from "../../context.ts";
import { namesOf, splitPath } from "../../paths.ts";
import { dependenciesOf, noDependencies } from "../analysis.ts";
import { compileObject, contextOf, type FoldedParts, foldedPartsOf, followPath } from "../compile.ts";
import { withinLimits } from "../limits.ts";
import type { Result } from "../operands.ts";
import { type Compiler, compileAll, constant, type Evaluator } from "../operator.ts";
import { findOperator } from "../operators.ts";
import { type Expression, type OperatorCall, subexpressionsOf } from "../tree.ts";
import { instantiate, mayGenerate } from "./cache.ts";
import type { Binding, Callee, Coder, ElementVisitor, Source } from "./coder.ts";
import { Place, RawPath, sizeOf } from "./fields.ts";
import { buildObject } from "./objects.ts";

/** Evaluates the document that starts at `at`, and puts each expression's value in its place in `values`. */
export type Program = (bytes: Buffer, at: number, values: Result[]) => void;

/** V8 would not optimize a larger function. */
const MAX_SOURCE_CHARACTERS = 64 * 1024;
/** A heavier tree is not even tried, since writing its source cannot pause. A node weighs 1, and a long path more. */
const MAX_WEIGHT = 600;
const CHARACTERS_PER_WEIGHT = 8;
/** Outside loops, the time is checked after this many calls, each of which can take milliseconds on a large value. */
const UNTIMED_CALLS = 8;
const UNTIMED_STEPS = 64;
const NO_FIELDS: Doc = new Map();

/**
 * Returns undefined where the closures must do the work. They must have compiled without an error. `isLazy` says of each
 * expression whether its value may be lazy (base/raw.ts), because it is only kept or written out.
 */
export function generateProgram(
  expressions: readonly Expression[],
  given: QueryContext,
  isLazy: readonly boolean[] = [],
): Program | undefined {
  const context = contextOf(expressions, given);
  const dependencies = noDependencies();
  for (const expression of expressions) dependenciesOf(expression, dependencies);
  if (!mayGenerate() || dependencies.runsJavaScript || dependencies.metadata.size > 0) return undefined;
  const folded = foldedPartsOf(expressions, context);
  if (!folded || weightOf(expressions, folded) > MAX_WEIGHT) return undefined;
  return new ProgramWriter(context, folded).program(expressions, isLazy);
}

function weightOf(nodes: readonly Expression[], folded: FoldedParts): number {
  let weight = nodes.length;
  for (const node of nodes) {
    if (folded.has(node)) continue;
    weight += "path" in node ? node.path.length / CHARACTERS_PER_WEIGHT : weightOf(subexpressionsOf(node), folded);
  }
  return weight;
}

class ProgramWriter implements Coder {
  readonly collator: Collator | undefined;
  /** A line that depends on which fields the later ones read is made last. */
  private readonly lines: (Source | (() => Source))[] = [];
  private readonly data: unknown[] = [];
  private names = 0;
  private slowCalls = 0;
  private loopDepth = 0;
  private variables: ReadonlyMap<string, Binding> = new Map();
  private readonly root: Binding;

  constructor(
    private readonly context: QueryContext,
    private readonly folded: FoldedParts,
  ) {
    this.collator = context.collator;
    const place = this.newPlace("b");
    this.root = new Located(place, "undefined", 0);
    this.line(`let steps = 0; ${place.type} = ${BsonType.object}; ${place.at} = at;`);
    this.lines.push(() => place.findFields());
  }

  program(expressions: readonly Expression[], isLazy: readonly boolean[]): Program | undefined {
    const { cells = new Map<string, VariableCell>() } = this.context;
    const given = Array.from(cells.values(), (cell) => this.bind(this.variable(`${this.datum(cell)}.value`)));
    this.withVariables([...cells.keys()], given, () => {
      for (const [i, each] of expressions.entries()) this.line(`values[${i}] = ${this.value(each, isLazy[i])};`);
    });
    const body = this.lines.map((line) => (typeof line === "string" ? line : line())).join("\n");
    if (body.length > MAX_SOURCE_CHARACTERS) return undefined;
    return instantiate(`function evaluateRow(b, at, values) {\n${body}\n}`, this.data) as Program | undefined;
  }

  value(node: Expression, isLazy = false): Source {
    const known = this.constantOf(node);
    return known ? this.datum(known.value) : this.variable(this.sourceOf(node, isLazy));
  }

  test(node: Expression): Source {
    const value = this.value(node);
    return `(${value} === true || ${value} !== false && ${this.call(isTruthy, value)})`;
  }

  operands(call: OperatorCall): Source[] {
    return call.args.map((argument) => this.operand(call, argument));
  }

  each(node: Expression, visit: ElementVisitor): Source {
    const generateEach = node.kind === "call" && !this.folded.has(node) && findOperator(node.operator).generateEach;
    return generateEach ? generateEach(node, this, visit) : this.loop(this.variable(this.value(node, true)), visit);
  }

  bind(lazy: Source): Binding {
    const place = this.newPlace("b");
    this.lines.push(() => `${place.locate(lazy)}\n${place.findFields()}`);
    return new Located(place, lazy, this.loopDepth);
  }

  withVariables<T>(names: readonly string[], bindings: readonly Binding[], body: () => T): T {
    const outer = this.variables;
    this.variables = new Map([...outer, ...names.map((name, i) => [name, bindings[i]] as const)]);
    const result = body();
    this.variables = outer;
    return result;
  }

  keepsPlace(name: string): boolean {
    return keepsPlace(this.context, name);
  }

  datum(value: unknown): Source {
    return `d${this.data.push(value) - 1}`;
  }

  call(callee: Callee, ...args: Source[]): Source {
    return `${this.datum(callee)}(${args.join(", ")})`;
  }

  callSlow(callee: Callee, ...args: Source[]): Source {
    return this.timed(this.call(callee, ...args));
  }

  variable(initial: Source): Source {
    const name = this.newName();
    this.line(`let ${name} = ${initial};`);
    return name;
  }

  line(statement: Source): void {
    this.lines.push(statement);
  }

  block(head: Source, body: () => void): void {
    this.line(`${head} {`);
    body();
    this.line("}");
  }

  private readonly newName = (): Source => `x${this.names++}`;

  private timed(call: Source): Source {
    return ++this.slowCalls % UNTIMED_CALLS === 0 || this.loopDepth > 0 ? `(checkAttempt(), ${call})` : call;
  }

  private newPlace(bytes: Source): Place {
    const place = new Place(this.variable(bytes), this.newName);
    this.line(place.declaration);
    return place;
  }

  private constantOf(node: Expression): Evaluator["constant"] {
    return node.kind === "constant" ? node : this.folded.get(node);
  }

  /** One loop serves both kinds of array. In a raw one, `next` is where the next element starts. */
  private loop(input: Source, visit: ElementVisitor): Source {
    const [bytes, next, index] = [this.variable("b"), this.variable("0"), this.newName()];
    this.line(`if (${input} instanceof RawValue && ${input}.type === ${BsonType.array}) {
${bytes} = ${input}.bytes; ${next} = ${input}.at + 4; ${input} = ${this.datum([])}; }`);
    this.loopDepth++;
    this.block(`if (Array.isArray(${input})) for (let ${index} = 0; ; ${index}++)`, () => {
      const item = this.variable("undefined");
      const place = this.newPlace(bytes);
      const { type, at } = place;
      this.lines.push(
        () => `if (${next} !== 0) {
if ((${type} = ${bytes}[${next}]) === 0) break;
for (${at} = ${next} + 1; ${bytes}[${at}++] !== 0; );
${next} = ${at} + ${sizeOf(bytes, type, at)};
} else if (${index} === ${input}.length) break;
else { ${item} = ${input}[${index}]; ${place.locate(item)} }
if (++steps === ${UNTIMED_STEPS}) { steps = 0; checkAttempt(); }
${place.findFields()}`,
      );
      visit(new Located(place, item, this.loopDepth), index);
    });
    this.loopDepth--;
    return input;
  }

  private sourceOf(node: Expression, isLazy: boolean): Source {
    if (node.kind === "path") return this.path(this.root, node.path, isLazy);
    if (node.kind === "variable") return this.path(this.variables.get(node.name), node.path, isLazy);
    if (node.kind === "array") {
      const items = node.args.map((item) => `${this.value(item, isLazy)} ?? null`);
      return this.callSlow(withinLimits, `[${items.join(", ")}]`, '""');
    }
    if (node.kind === "object") return this.object(node.names, node.args, isLazy);
    assert(node.kind === "call", "a program reads no metadata");
    const { generate, movesElementsOf } = findOperator(node.operator);
    const result = generate?.(node, this, isLazy) ?? this.closureOf(node);
    return movesElementsOf && !isLazy ? `decoded(${result})` : result;
  }

  /** Reads a path through objects where the walk found it. Anything else, such as an array on the way, is followed. */
  private path(start: Binding | undefined, path: string, mayBeLazy: boolean): Source {
    assert(start instanceof Located, "a variable that is no constant is a local one");
    // A value from outside a loop is decoded once. A lazy one would be found and opened again at every step.
    const isLazy = mayBeLazy && start.loopDepth === this.loopDepth;
    if (path === "") return start.read(isLazy);
    const names = namesOf(path);
    const places = [start.place];
    for (const { text } of names) places.push(places[places.length - 1].field(text));
    const general = this.callSlow(followPath, start.read(true), this.datum(names), "0");
    let otherwise = `${start.place.type} === ${BsonType.object} ? undefined : ${isLazy ? general : `decoded(${general})`}`;
    if (names.length > 1) {
      const { bytes, type, at } = places[1];
      const raw = this.datum(new RawPath(splitPath(path), isLazy));
      otherwise = `${type} !== 0 ? ${this.timed(`${raw}.follow(${bytes}, ${type}, ${at}, 1)`)} : ${otherwise}`;
    }
    return places[names.length].read(isLazy, otherwise);
  }

  private object(names: readonly string[], args: readonly Expression[], isLazy: boolean): Source {
    if (!isLazy) {
      return this.overCells(
        (field) => this.value(field),
        (compiler) => compileObject(names, compileAll(args, compiler), this.context),
      );
    }
    const values = args.map((field) => this.value(field, true));
    for (const [i, name] of names.entries()) {
      if (this.keepsPlace(name)) this.line(`if (${values[i]} === undefined) abandon();`);
    }
    return this.callSlow(buildObject, this.datum(names.map(encodeName)), `[${values.join(", ")}]`);
  }

  private closureOf(call: OperatorCall): Source {
    const { compile } = findOperator(call.operator);
    assert(compile !== undefined, "an operator that parses to a call compiles it");
    return this.overCells(
      (node) => this.operand(call, node),
      (compiler) => compile(call, compiler),
    );
  }

  /** Calls a closure whose arguments are only cells, which the code that `write` gives has filled beforehand. */
  private overCells(write: (node: Expression) => Source, build: (compiler: Compiler) => Evaluator): Source {
    const cells: Source[] = [];
    const compile = (node: Expression): Evaluator => {
      const known = this.constantOf(node);
      if (known) return constant(known.value);
      const cell: VariableCell = { value: undefined };
      const name = this.datum(cell);
      cells.push(name);
      this.line(`${name}.value = ${write(node)};`);
      return () => cell.value;
    };
    const { context, collator } = this;
    const compiler: Compiler = { context, collator, compile, bind: refuseVariables, deferring: () => compiler };
    const result = this.variable(this.callSlow(build(compiler), this.datum(NO_FIELDS)));
    // A program is kept, and a raw value would keep its whole batch.
    for (const cell of cells) this.line(`${cell}.value = undefined;`);
    return result;
  }

  private operand(call: OperatorCall, node: Expression): Source {
    const position = call.args.indexOf(node);
    const isMoved = findOperator(call.operator).movesElementsOf?.(call.names?.[position] ?? position, call);
    return isMoved ? this.variable(this.call(elementsOrDecoded, this.value(node, true))) : this.value(node);
  }
}

function refuseVariables(): never {
  assert(false, "an operator that defines variables generates its own code");
}

/** The document, a variable or an element. Where its place is empty, `lazy` has its value. */
class Located implements Binding {
  constructor(
    readonly place: Place,
    private readonly lazy: Source,
    /** The number of loops around its definition. */
    readonly loopDepth: number,
  ) {}

  read(isLazy: boolean): Source {
    return `(${this.place.read(isLazy, isLazy ? this.lazy : `decoded(${this.lazy})`)})`;
  }
}
