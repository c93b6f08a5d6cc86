// Compiles an expression from its text, for the callers that do not hold a tree yet.
import type { Doc, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { dependenciesOf, topLevelFields } from "./analysis.ts";
import { compileExpression as compileTree } from "./compile.ts";
import { parseExpression } from "./parse.ts";

export { evaluateVariables } from "./compile.ts";

export interface Expression {
  readonly evaluate: (doc: Doc) => Value | undefined;
  readonly fields: ReadonlySet<string> | undefined;
  readonly constant?: { readonly value: Value | undefined };
  readonly path?: string;
}

export function compileExpression(spec: Value, context: QueryContext): Expression {
  const tree = parseExpression(spec);
  const evaluate = compileTree(tree, context);
  const path = tree.kind === "path" ? tree.path : undefined;
  return { evaluate, fields: topLevelFields(dependenciesOf(tree).paths), constant: evaluate.constant, path };
}
