// What a tree needs from outside itself. Filters, projections, sorts and accumulators report in the same form.
import { beforePositions, firstPart } from "../paths.ts";
import { findOperator } from "./operators.ts";
import { type Expression, subexpressionsOf } from "./tree.ts";

export interface Dependencies {
  /** The paths read. "" is the whole document, and "a." only the arrays and objects that lead to `a`'s fields. */
  readonly paths: Set<string>;
  /** The variables that the tree reads and does not define. */
  readonly variables: Set<string>;
  /** The names that the tree passes to `$meta`. */
  readonly metadata: Set<string>;
  /** The operators called. Of a filter's own, only the geospatial ones and those on the whole document are listed. */
  readonly operators: Set<string>;
  /** True if two evaluations on one document may differ. */
  isVolatile: boolean;
  runsJavaScript: boolean;
}

export function noDependencies(): Dependencies {
  return {
    paths: new Set(),
    variables: new Set(),
    metadata: new Set(),
    operators: new Set(),
    isVolatile: false,
    runsJavaScript: false,
  };
}

/** Adds the expression's dependencies to `into`, and returns that. */
export function dependenciesOf(expression: Expression, into = noDependencies()): Dependencies {
  collect(expression, into, []);
  return into;
}

function collect(node: Expression, into: Dependencies, locals: readonly string[]): void {
  if (node.kind === "path") into.paths.add(node.path);
  else if (node.kind === "meta") into.metadata.add(node.name);
  else if (node.kind === "variable" && !locals.includes(node.name)) into.variables.add(node.name);
  else if (node.kind === "call") {
    const { isVolatile = false, runsJavaScript = false } = findOperator(node.operator);
    into.operators.add(node.operator);
    into.isVolatile ||= isVolatile;
    into.runsJavaScript ||= runsJavaScript;
  }
  const children = subexpressionsOf(node);
  if (node.kind === "call" && node.operator === "$size" && children[0].kind === "path" && children[0].path !== "") {
    into.paths.add(`${children[0].path}.`);
    return;
  }
  const defined = node.kind === "call" ? node.variables : undefined;
  for (let i = 0; i < children.length; i++) {
    collect(children[i], into, defined && i === children.length - 1 ? [...locals, ...defined] : locals);
  }
}

const COMPARISONS = new Set(["$eq", "$ne", "$lt", "$lte", "$gt", "$gte"]);

/** Returns true for a comparison of paths and constants, which cannot fail and is the same for every request. */
export function isPlainComparison(expression: Expression): boolean {
  if (expression.kind !== "call" || !COMPARISONS.has(expression.operator)) return false;
  return expression.args.every(({ kind }) => kind === "path" || kind === "constant");
}

export function readsDocument(expression: Expression): boolean {
  return expression.kind === "path" || subexpressionsOf(expression).some(readsDocument);
}

/** Adds the path of a filter or a sort. It is cut before a number, which may pick an element.
 * With `onlyCounts`, the elements of an array there are not read. */
export function addQueryPath(path: string, into: Dependencies, onlyCounts = false): void {
  const head = beforePositions(path);
  into.paths.add(onlyCounts && head === path ? `${path}.` : head);
}

/** Returns the top-level fields of the paths, or undefined if one of them is the whole document. */
export function topLevelFields(paths: ReadonlySet<string>): Set<string> | undefined {
  return paths.has("") ? undefined : new Set(Array.from(paths, firstPart));
}
