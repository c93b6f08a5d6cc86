// Takes a filter apart into the tests on single paths that every match must pass.

import type { Expression } from "../expression/tree.ts";
import type { ComparisonOperator, Condition, ExpressionComparison } from "../filter/condition.ts";
import { isPosition } from "../paths.ts";
import { heapSize } from "../spill/budget.ts";

export interface Predicate {
  /** The full path, also inside `$elemMatch`. */
  readonly path: string;
  readonly condition: Condition;
  /** The `$elemMatch` operators around it, outermost first. */
  readonly scopes: readonly Scope[];
  /** True if the condition tests one element of the array at the path, as it is. */
  readonly onElement: boolean;
  /** The part of an `$expr` condition that this predicate stands for. */
  readonly comparison?: ExpressionComparison;
}

interface Scope {
  readonly path: string;
}

/** Conditions that must all hold. */
export interface Conjunction {
  readonly conditions: readonly Condition[];
  readonly predicates: readonly Predicate[];
}

const NO_SCOPES: readonly Scope[] = [];
/** Each operator, and the one that says the same with its operands swapped. */
const MIRRORS = new Map<string, ComparisonOperator>([
  ["$eq", "$eq"],
  ["$lt", "$gt"],
  ["$lte", "$gte"],
  ["$gt", "$lt"],
  ["$gte", "$lte"],
]);

export function conjunctionOf(condition: Condition): Conjunction {
  const conditions = conjunctsOf(condition);
  const predicates: Predicate[] = [];
  for (const conjunct of conditions) collect(conjunct, NO_SCOPES, predicates);
  return { conditions, predicates };
}

export function conjunctsOf(condition: Condition, into: Condition[] = []): Condition[] {
  if (condition.kind === "and" || (condition.kind === "or" && condition.children.length === 1)) {
    for (const child of condition.children) conjunctsOf(child, into);
  } else {
    into.push(condition);
  }
  return into;
}

/** Returns the conjunction once for each branch of one of its `or` conditions. */
export function branchesOf({ conditions }: Conjunction, choice: Condition & { kind: "and" | "or" }): Conjunction[] {
  // Other choices are left to the filter, or the branches would multiply.
  const rest = conditions.filter((other) => other !== choice).map(sealed);
  return choice.children.map((branch) => conjunctionOf({ kind: "and", children: [branch, ...rest] }));
}

/** This condition always holds, but no bounds settle it, so a plan that has it in place of another is not exact. */
const OPAQUE: Condition = { kind: "not", child: { kind: "or", children: [] } };

function sealed(condition: Condition): Condition {
  return condition.kind === "or" && solePath(condition) === undefined ? OPAQUE : condition;
}

function collect(condition: Condition, scopes: readonly Scope[], into: Predicate[]): void {
  if (condition.kind === "expr") {
    for (const comparison of comparisonsIn(condition.expression)) {
      into.push({ path: comparison.path, condition, scopes, onElement: false, comparison });
    }
  }
  const ownPath = solePath(condition);
  const outer = scopes.at(-1);
  if (ownPath === undefined) {
    // No union of scans is planned inside an element, so the branches share one scan.
    if (outer && condition.kind === "or")
      for (const each of sharedChoices(condition.children)) collect(each, scopes, into);
    return;
  }
  // Inside an element, a number may be a position in that element, which no key of the joined path reflects.
  if (outer && ownPath.split(".").some(isPosition)) return;
  const path = outer ? `${outer.path}.${ownPath}` : ownPath;
  into.push({ path, condition, scopes, onElement: false });
  if (condition.kind === "elemMatchObject") {
    const inner = [...scopes, { path }];
    for (const child of conjunctsOf(condition.child)) collect(child, inner, into);
  } else if (condition.kind === "elemMatchValue") {
    into.push({ path, condition: condition.child, scopes: [...scopes, { path }], onElement: true });
  }
}

/** Returns, for each path that all the branches test, the choice between their tests of it. */
function sharedChoices(branches: readonly Condition[]): Condition[] {
  const tests = branches.map((branch) => new Map(conjunctsOf(branch).map((each) => [solePath(each), each])));
  const shared = [...(tests[0]?.keys() ?? [])].filter((path) => path && tests.every((each) => each.has(path)));
  return shared.map((path) => ({ kind: "or", children: tests.map((each) => each.get(path) as Condition) }));
}

/** Returns the comparisons of a field with a constant that must hold for the expression to be true. */
function comparisonsIn(expression: Expression): ExpressionComparison[] {
  if (expression.kind !== "call") return [];
  if (expression.operator === "$and") return expression.args.flatMap(comparisonsIn);
  const mirror = MIRRORS.get(expression.operator);
  if (!mirror) return [];
  const [left, right] = expression.args;
  const [field, other, operator] =
    left.kind === "path" ? [left, right, expression.operator as ComparisonOperator] : [right, left, mirror];
  if (field.kind !== "path" || field.path === "" || other.kind !== "constant" || other.value === undefined) return [];
  return [{ path: field.path, operator, value: other.value }];
}

/** Returns how many values or clauses the condition lists. */
export function widthOf(condition: Condition): number {
  if (condition.kind === "in") return condition.values.length;
  return "children" in condition ? condition.children.length : 1;
}

/** Returns the work of planning the conjunction once for each branch, in which a kilobyte counts as one condition. */
export function costOfBranches({ conditions, predicates }: Conjunction, branches: number): number {
  let bytes = 0;
  for (const { condition, comparison } of predicates) {
    if (condition.kind === "in") for (const value of condition.values) bytes += heapSize(value);
    else bytes += heapSize(condition.kind === "compare" ? condition.value : comparison?.value);
  }
  return branches * (conditions.length - 1 + Math.floor(bytes / 1024));
}

/** Returns the path that all of the condition's tests are on, if there is one. */
function solePath(condition: Condition): string | undefined {
  if ("path" in condition) return condition.path;
  if (condition.kind === "not") return solePath(condition.child);
  if (!("children" in condition) || condition.children.length === 0) return undefined;
  const first = solePath(condition.children[0]);
  return condition.children.every((child, i) => i === 0 || solePath(child) === first) ? first : undefined;
}

/** Returns whether one element of the array at `arrayPath` must pass both predicates. */
export function shareElement(left: Predicate, right: Predicate, arrayPath: string): boolean {
  return left.scopes.some((scope) => scope.path.length >= arrayPath.length && right.scopes.includes(scope));
}
