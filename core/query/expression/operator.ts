// What a row of the operator table holds, and the builders of the usual kinds of row.
import type { Operand } from "../../../bindings/engine/programs.ts";
import type { Collator } from "../../base/compare.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { type Doc, isDoc, isNullish, type Value } from "../../base/values.ts";
import type { QueryContext, VariableCell } from "../context.ts";
import { once } from "../slicing.ts";
import type { Coder, ElementVisitor, Source } from "./generated/coder.ts";
import { type ArgumentNames, checkNames, type Named, type Result } from "./operands.ts";
import { callOf, constantOf, type Expression, type OperatorCall } from "./tree.ts";

/** A compiled expression. `constant` is set when every document gives the same value. */
export interface Evaluator {
  (doc: Doc): Result;
  constant?: { readonly value: Result };
}

export interface Compiler {
  readonly context: QueryContext;
  readonly collator: Collator | undefined;
  compile(expression: Expression): Evaluator;
  /** Returns a compiler that also sees these variables. */
  bind(cells: Iterable<readonly [string, VariableCell]>): Compiler;
  /** Returns a compiler for a part that MongoDB does not evaluate ahead of time, so its constants fail only when met. */
  deferring(): Compiler;
}

export type Collating = Pick<Compiler, "collator">;

/** Parses an argument, in which `locals` are defined as well as the variables around it. */
export type Parse = (text: Value, locals?: readonly string[]) => Expression;
/** Checks the form of an operator's operand, and returns its node. */
export type OperandShape<Node = OperatorCall> = (operand: Value, name: string, parse: Parse) => Node;

export interface Operator {
  readonly parse: OperandShape<Expression>;
  /** Returns the operand's text from that of the arguments, where it is not just their list or their object. */
  readonly format?: (args: Value[], call: OperatorCall) => Value;
  /** Compiles a call. Only an operator that never parses to a call, such as `$literal`, lacks it. */
  readonly compile?: (call: OperatorCall, compiler: Compiler) => Evaluator;
  /**
   * Writes a call's code, and returns the source of its value, which may be lazy if `isLazy`. Without it, or if it
   * returns undefined, generated code evaluates all the arguments and then calls the closure from `compile`.
   */
  readonly generate?: (call: OperatorCall, coder: Coder, isLazy: boolean) => Source | undefined;
  /** Does the work of `Coder.each` for a call that need not build its array. */
  readonly generateEach?: (call: OperatorCall, coder: Coder, visit: ElementVisitor) => Source;
  /** Returns true for an argument, by position or name, whose elements are only counted or moved, and so may be lazy. */
  readonly movesElementsOf?: (argument: number | string, call: OperatorCall) => boolean;
  /** Returns the engine's form of the call from those of its arguments, if it has one. */
  readonly lower?: (
    operands: Operand[],
    constant: (value: Value) => Operand,
    call: OperatorCall,
  ) => Operand | undefined;
  /** If true, a bad constant argument fails only when a document meets it, because MongoDB does not fold the call. */
  readonly defersErrors?: boolean;
  /** True if two evaluations with the same arguments may differ. */
  readonly isVolatile?: boolean;
  readonly runsJavaScript?: boolean;
}

export type OperatorTable = Readonly<Record<string, Operator>>;

export function constant(value: Result): Evaluator {
  const evaluate: Evaluator = () => value;
  evaluate.constant = { value };
  return evaluate;
}

/** Lowers a call to one of the engine's operators. With a `count`, only calls of that many arguments are lowered. */
export function inEngine(operator: Operand["operator"], count?: number, variant?: number): Operator["lower"] {
  return (operands) =>
    operands.length === (count ?? Math.max(operands.length, 1)) ? { operator, variant, operands } : undefined;
}

/** Returns a parser of positional arguments. A single argument needs no array around it. */
export function listShape(least: number, most: number): OperandShape {
  return (operand, name, parse) => {
    const args = Array.isArray(operand) ? operand.map((text) => parse(text)) : [parse(operand)];
    const count = args.length;
    if (count >= least && count <= most) return callOf(name, args);
    if (least === most) fail(16020, `Expression ${name} takes exactly ${least} arguments. ${count} were passed in.`);
    const range = most === Infinity ? `at least ${least}` : `${least} to ${most}`;
    return fail(28667, `Expression ${name} takes ${range} arguments, but ${count} were passed in.`);
  };
}

/** Parses one argument, which is the operand itself even if that is an array. */
export const singleShape: OperandShape = (operand, name, parse) => callOf(name, [parse(operand)]);

/** Returns a parser for an object of named arguments. */
export function namedShape(parameters: ArgumentNames<string, string>): OperandShape {
  return (operand, operator, parse) => {
    const names: string[] = [];
    const args: Expression[] = [];
    let options: Doc | undefined;
    for (const [name, text] of checkNames(operand, operator, parameters)) {
      if (parameters.options?.includes(name)) {
        options = (options ?? new Map()).set(name, text);
      } else {
        names.push(name);
        args.push(parse(text));
      }
    }
    return { kind: "call", operator, args, names, options };
  };
}

/** Returns the elements of an argument that was written as an array. */
export function itemsOf(array: Expression | undefined): readonly Expression[] {
  if (array?.kind === "array") return array.args;
  return array?.kind === "constant" && Array.isArray(array.value) ? array.value.map(constantOf) : [];
}

export function compileAll(args: readonly Expression[], compiler: Compiler): Evaluator[] {
  return args.map((argument) => compiler.compile(argument));
}

export function compileNamed(
  { args, names = [] }: Pick<OperatorCall, "args" | "names">,
  compiler: Pick<Compiler, "compile">,
): Record<string, Evaluator> {
  const operands: Record<string, Evaluator> = {};
  for (let i = 0; i < args.length; i++) operands[names[i]] = compiler.compile(args[i]);
  return operands;
}

export function deferred(operator: Operator): Operator {
  return { ...operator, defersErrors: true };
}

export function positional(
  least: number,
  most: number,
  build: (operands: Evaluator[], name: string, compiler: Compiler) => Evaluator,
): Operator {
  return {
    parse: listShape(least, most),
    compile: ({ operator, args }, compiler) => build(compileAll(args, compiler), operator, compiler),
  };
}

export function named<Required extends string, Optional extends string = never>(
  parameters: ArgumentNames<Required, Optional>,
  build: (
    operands: Named<NoInfer<Required>, NoInfer<Optional>, Evaluator>,
    name: string,
    compiler: Compiler,
    options: Doc | undefined,
  ) => Evaluator,
): Operator {
  return {
    parse: namedShape(parameters),
    compile(call, compiler) {
      const operands = compileNamed(call, compiler) as Named<Required, Optional, Evaluator>;
      return build(operands, call.operator, compiler, call.options);
    },
  };
}

/** Marks the argument whose elements the operator only counts or moves. By default that is every argument. */
export function moving(operator: Operator, moved?: number | string): Operator {
  return { ...operator, movesElementsOf: (argument) => argument === (moved ?? argument) };
}

/** Has generated code call `apply` itself, with the operands singly or in a list, then the name and the collator. */
function calling(apply: (...args: never[]) => Result, form: "singly" | "list", operator: Operator): Operator {
  return {
    ...operator,
    generate(call, coder) {
      const operands = coder.operands(call).join(", ");
      const given = form === "list" ? `[${operands}]` : operands;
      return coder.callSlow(apply, given, coder.datum(call.operator), coder.datum({ collator: coder.collator }));
    },
  };
}

export function unary(apply: (value: Result, name: string) => Result): Operator {
  const operator = positional(
    1,
    1,
    ([input], name) =>
      (doc) =>
        apply(input(doc), name),
  );
  return calling(apply, "singly", operator);
}

/** Works like `unary`, but the result is null if the argument is null or missing. */
export function unaryOrNull(apply: (value: Value, name: string) => Result): Operator {
  return unary((value, name) => (isNullish(value) ? null : apply(value, name)));
}

/** Works like `unary`, but an array is the argument and not a list of arguments. */
export function single(apply: (value: Result, name: string) => Result): Operator {
  return { ...unary(apply), parse: singleShape, format: ([input]) => input };
}

export function binary(apply: (left: Result, right: Result, name: string, collating: Collating) => Result): Operator {
  const operator = positional(2, 2, ([left, right], name, compiler) => {
    return (doc) => apply(left(doc), right(doc), name, compiler);
  });
  return calling(apply, "singly", operator);
}

type ListFunction = (values: Result[], name: string, collating: Collating) => Result;

export function evaluateAll(operands: readonly Evaluator[], doc: Doc): Result[] {
  return operands.map((input) => input(doc));
}

export function variadic(least: number, most: number, apply: ListFunction): Operator {
  const operator = positional(least, most, (operands, name, compiler) => {
    return (doc) => apply(evaluateAll(operands, doc), name, compiler);
  });
  return calling(apply, "list", operator);
}

/**
 * Like `variadic`, where a null among the first `deciding` operands makes the result null and the later operands are
 * not evaluated, so that they cannot fail.
 */
export function untilNull(least: number, most: number, apply: ListFunction, deciding = Infinity): Operator {
  const operator = positional(least, most, (operands, name, compiler) =>
    inTurn(operands, (values) => apply(values, name, compiler), deciding),
  );
  return calling(apply, "list", operator);
}

export function inTurn(operands: Evaluator[], apply: (values: Result[]) => Result, deciding = Infinity): Evaluator {
  return (doc) => {
    const values: Result[] = [];
    try {
      for (let i = 0; i < operands.length; i++) {
        values.push(operands[i](doc));
        if (i < deciding && isNullish(values[i])) break;
      }
    } catch (error) {
      // An earlier operand of the wrong type is the first fault.
      if (deciding === Infinity && error instanceof DatabaseError) apply([...values, null]);
      throw error;
    }
    return apply(values);
  };
}

/** Returns an operator whose operand is `{}` and whose value is new each time. */
export function generator(generate: (compiler: Compiler) => Result): Operator {
  return {
    parse(operand, operator) {
      const isEmpty = isDoc(operand) ? operand.size === 0 : Array.isArray(operand) && operand.length === 0;
      if (!isEmpty) fail(operator === "$rand" ? 3040501 : "FailedToParse", `${operator} does not accept arguments`);
      return { kind: "call", operator, args: [], names: [] };
    },
    compile: (_call, compiler) => () => once(() => generate(compiler)),
    isVolatile: true,
  };
}
