// Says where in a stage's input the values at a path of its output come from, so that a filter can be tried earlier.
import type { Expression } from "../expression/tree.ts";
import { beforePositions, firstPart, pathsOverlap, splitPath } from "../paths.ts";
import type { Path } from "./stage.ts";

export interface Origin {
  readonly path: string;
  /**
   * True if every test gives the same answer at the origin as at the output's path. Otherwise only this much is sure: an
   * output document that has some scalar there depends only on input documents that have an equal one at the origin.
   */
  readonly isExact: boolean;
}

/** Returns the origin of a path in a stage that sets these others. Setting a field may remake the objects around it. */
export function originBeside(path: string, written: readonly (Path | undefined)[]): Origin | undefined {
  const related = written.filter((other): other is Path => other?.[0] === firstPart(path));
  if (related.some((other) => pathsOverlap(path, other.join(".")))) return undefined;
  return { path, isExact: related.length === 0 };
}

/** Returns the origin of what lies at `below` in the expression's value. */
export function originWithin(expression: Expression, below: Path): Origin | undefined {
  if (expression.kind === "object") {
    const field = expression.args[expression.names.indexOf(below[0])];
    return field && inexact(originWithin(field, below.slice(1)));
  }
  if (expression.kind !== "path") return undefined;
  const { path } = expression;
  // To a filter, a number may be a position, and a name with a dollar an operator.
  if (path === "" || path[0] === "$" || beforePositions(path) !== path) return undefined;
  // A dotted path that leads through an array makes a new array.
  return { path: [path, ...below].join("."), isExact: splitPath(path).length === 1 };
}

export function inexact(origin: Origin | undefined): Origin | undefined {
  return origin && { path: origin.path, isExact: false };
}
