// A parsed aggregation expression. It is plain data, and depends on no variable's value, collator or clock.
import type { Doc, Value } from "../../base/values.ts";

export type Expression =
  /** An undefined value is a missing one. */
  | { readonly kind: "constant"; readonly value: Value | undefined }
  /** Reads a dotted path of the input document. The empty path is the whole document. */
  | { readonly kind: "path"; readonly path: string }
  /** Reads a dotted path of a variable. The empty path is its whole value. */
  | { readonly kind: "variable"; readonly name: string; readonly path: string }
  | { readonly kind: "meta"; readonly name: string }
  | { readonly kind: "array"; readonly args: readonly Expression[] }
  | { readonly kind: "object"; readonly names: readonly string[]; readonly args: readonly Expression[] }
  | OperatorCall;

export interface OperatorCall {
  readonly kind: "call";
  readonly operator: string;
  readonly args: readonly Expression[];
  /** The name of each argument, unless they are positional. */
  readonly names?: readonly string[];
  /** The named arguments that are not expressions, such as the `sortBy` of `$sortArray`. */
  readonly options?: Doc;
  /** The variables that the operator defines. Only its last argument sees them. */
  readonly variables?: readonly string[];
}

export function constantOf(value: Value | undefined): Expression {
  return { kind: "constant", value };
}

export function pathOf(path: string): Expression {
  return { kind: "path", path };
}

export function callOf(operator: string, args: readonly Expression[]): OperatorCall {
  return { kind: "call", operator, args };
}

/** Returns the named argument, or undefined if the call leaves it out. */
export function argumentOf({ args, names }: OperatorCall, name: string): Expression | undefined {
  return names && args[names.indexOf(name)];
}

export function subexpressionsOf(expression: Expression): readonly Expression[] {
  return "args" in expression ? expression.args : [];
}
