// What a row of the operator table writes its generated code with. program.ts implements it.
import type { Collator } from "../../../base/compare.ts";
import type { Expression, OperatorCall } from "../tree.ts";

/** JavaScript's text. Nothing that a user wrote may be part of it. It may call `abandon` and `decoded`. */
export type Source = string;
export type Callee = (...args: never[]) => unknown;

/** A variable's value, or an element's. The fields that are read of it are found in one walk. */
export interface Binding {
  read(isLazy: boolean): Source;
}

/** Writes the body of a loop. */
export type ElementVisitor = (element: Binding, index: Source) => void;

export interface Coder {
  readonly collator: Collator | undefined;
  /** Writes the code that evaluates an expression, and returns the name of its value. */
  value(expression: Expression, isLazy?: boolean): Source;
  /** Works like `value`, and returns the condition that the value is true. */
  test(expression: Expression): Source;
  /** Works like `value` for each argument. Elements stay lazy where `movesElementsOf` says so. */
  operands(call: OperatorCall): Source[];
  /**
   * Writes a loop over an expression's elements, which need not be gathered in an array for that. Returns the name of
   * some array if there was one, and else of the expression's lazy value.
   */
  each(expression: Expression, visit: ElementVisitor): Source;
  /** Takes the name of a lazy value. */
  bind(lazy: Source): Binding;
  /** Lets the expressions that `body` writes see these variables. */
  withVariables<T>(names: readonly string[], bindings: readonly Binding[], body: () => T): T;
  /** Returns true if a placeholder of this name may be filled, by these expressions or by a later stage. */
  keepsPlace(name: string): boolean;
  /** Returns a name by which the code can use the value. */
  datum(value: unknown): Source;
  /** Returns the source of a call of this function. */
  call(callee: Callee, ...args: Source[]): Source;
  /** Works like `call`, for a function whose time grows with its arguments. The attempt may be given up before it. */
  callSlow(callee: Callee, ...args: Source[]): Source;
  /** Declares a variable, and returns its name. */
  variable(initial: Source): Source;
  line(statement: Source): void;
  block(head: Source, body: () => void): void;
}

/** Returns the condition that all the values are JavaScript's numbers, which stand for ints and most doubles. */
export function areNumbers(...values: Source[]): Source {
  return values.map((value) => `typeof ${value} === "number"`).join(" && ");
}
