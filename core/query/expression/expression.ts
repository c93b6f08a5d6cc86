// Aggregation expressions, compiled once into closures. Each family of operators has a table in a file of its own.
import { fail } from "../../base/errors.ts";
import type { Doc, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { checkVariableName } from "./names.ts";
import { Scope } from "./scope.ts";

export interface Expression {
  /** Undefined stands for a missing value. */
  readonly evaluate: (doc: Doc) => Value | undefined;
  /** The top-level fields that it reads; undefined when it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  /** Set when every document gives the same value. */
  readonly constant?: { readonly value: Value | undefined };
  /** Set when the expression is just this field path, written without its `$`. */
  readonly path?: string;
}

export function compileExpression(spec: Value, context: QueryContext): Expression {
  const scope = Scope.outermost(context);
  const evaluate = scope.compile(spec);
  return { evaluate, fields: scope.usage.fields, constant: evaluate.constant, path: evaluate.path };
}

/** The context's variables together with those of a command's `let`. Each may refer to the ones before it. */
export function evaluateVariables(letSpec: Doc | undefined, context: QueryContext): Map<string, Value> {
  const variables = new Map(context.variables);
  for (const [name, spec] of letSpec ?? []) {
    checkVariableName(name);
    const { evaluate, fields } = compileExpression(spec, { ...context, variables });
    if (fields?.size !== 0) fail(4890500, `The variable '${name}' of a command's 'let' cannot refer to a field`);
    // A variable may be defined and yet missing, so readers ask `has`.
    variables.set(name, evaluate(new Map()) as Value);
  }
  return variables;
}
