// Takes the clauses of a `$match` toward the front of a pipeline, where an index can serve them.
//
// A clause moves before a stage if all its paths have exact origins there, under their names in that stage's input. If
// the origins are not exact, a copy of the clause may go ahead to drop documents early, while the clause itself stays.

import { type Doc, isDoc, Parameter, type Value } from "../../base/values.ts";
import { formatExpression, parseExpression } from "../expression/parse.ts";
import type { Expression } from "../expression/tree.ts";
import { conditionDependencies } from "../filter/analysis.ts";
import type { Condition } from "../filter/condition.ts";
import { parseFilter } from "../filter/parse.ts";
import { beforePositions } from "../paths.ts";
import { isComparable } from "../prepared/parameters.ts";
import type { Origin } from "./origin.ts";
import type { Clause, Stage, StageOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";
import { matchOf } from "./stages/filtering.ts";

type Renamer = (path: string) => string;

const LOGICAL = new Set(["$and", "$or", "$nor"]);
const COMPARISONS = new Set(["$eq", "$lt", "$lte", "$gt", "$gte", "$in"]);
const INFALLIBLE = new Set(["$expr", "$and", "$or", "$not", "$eq", "$ne", "$lt", "$lte", "$gt", "$gte"]);

/** What becomes of a clause at the stage before it. */
interface Division {
  readonly early: readonly Clause[];
  readonly late: readonly Clause[];
}

/** Adds a `$match` to an optimized pipeline, with each of its clauses as early as it can go. */
export function appendMatch(stages: Stage[], given: StageOf<"match">): void {
  if (given.clauses.length === 0) return;
  const last = stages.at(-1);
  const match = last?.kind === "match" ? matchOf([...last.clauses, ...given.clauses]) : given;
  if (match !== given) stages.pop();
  const before = stages.at(-1);
  const divisions = before ? divideAll(match.clauses, before) : match.clauses.map(staying);
  const early = divisions.flatMap((each) => each.early);
  const late = divisions.flatMap((each) => each.late);
  if (early.length > 0) {
    const passed = stages.splice(-1);
    appendMatch(stages, matchOf(early));
    stages.push(...passed);
  }
  if (late.length > 0) stages.push(early.length > 0 ? matchOf(late) : match);
}

/** Returns the origin of a path that a filter or a sort reads. The empty path is the whole document, which has none. */
export function originAt(stage: Stage, path: string): Origin | undefined {
  if (path === "") return undefined;
  const head = beforePositions(path);
  const origin = definitionOf(stage).originOf?.(stage, head);
  if (!origin || head === path) return origin;
  // A position counts on an array being just as it was.
  return origin.isExact ? { path: origin.path + path.slice(head.length), isExact: true } : undefined;
}

/**
 * A clause that stays only because its origins are not exact may guard an expression that can fail, such as a division.
 * MongoDB would move the two together, so the expression must not overtake it.
 */
function divideAll(clauses: readonly Clause[], stage: Stage): Division[] {
  const divisions = clauses.map((clause) => divide(clause, stage));
  const isGuard = ({ condition }: Clause): boolean =>
    [...conditionDependencies(condition).paths].every((path) => originAt(stage, path));
  if (!divisions.some(({ late }) => late.some(isGuard))) return divisions;
  return clauses.map((clause, at) => (mayFail(clause) ? staying(clause) : divisions[at]));
}

function staying(clause: Clause): Division {
  return { early: [], late: [clause] };
}

function mayFail({ condition }: Clause): boolean {
  const { operators } = conditionDependencies(condition);
  return operators.has("$expr") && [...operators].some((operator) => !INFALLIBLE.has(operator));
}

function divide(clause: Clause, stage: Stage): Division {
  const { paths, metadata, isVolatile } = conditionDependencies(clause.condition);
  if (isVolatile || metadata.size > 0) return staying(clause);
  // A sort changes no document, so every reader may pass it.
  if (stage.kind === "sort") return { early: [clause], late: [] };
  if (!definitionOf(stage).originOf || (stage.kind === "group" && stage.phase !== "whole")) return staying(clause);
  if ([...paths].every((path) => originAt(stage, path)?.isExact))
    return { early: [atOrigins(clause, stage)], late: [] };
  const hasOrigin = (path: string): boolean => originAt(stage, path) !== undefined;
  const copies = clause.isCopied ? [] : partsOf(clause).filter(({ condition }) => seeksScalars(condition, hasOrigin));
  if (copies.length === 0) return staying(clause);
  return { early: copies.map((copy) => atOrigins(copy, stage)), late: [{ ...clause, isCopied: true }] };
}

/** Returns the clause with its paths named as in the stage's input. */
function atOrigins(clause: Clause, stage: Stage): Clause {
  // The text may name a path that parsing has found to be of no account.
  const rename: Renamer = (path) => originAt(stage, path)?.path ?? path;
  if ([...conditionDependencies(clause.condition).paths].every((path) => rename(path) === path)) return clause;
  return { condition: renamedCondition(clause.condition, rename), spec: renamedFilter(clause.spec, rename) };
}

/** Divides a field's list of operators into its comparisons, so that one may be copied without the others. */
function partsOf(clause: Clause): Clause[] {
  const [[path, operators]] = clause.spec;
  if (clause.condition.kind !== "and" || path[0] === "$" || !isDoc(operators)) return [clause];
  return Array.from(operators)
    .filter(([operator]) => COMPARISONS.has(operator))
    .map((entry) => {
      const spec: Doc = new Map([[path, new Map([entry])]]);
      return { condition: parseFilter(spec), spec };
    });
}

/** Returns true if the condition holds just where some scalars are found, and only looks at the paths that are allowed. */
function seeksScalars(condition: Condition, isAllowed: (path: string) => boolean): boolean {
  if ("children" in condition) return condition.children.every((child) => seeksScalars(child, isAllowed));
  if (condition.kind === "compare") return isScalar(condition.value) && isAllowed(condition.path);
  if (condition.kind !== "in") return false;
  return condition.patterns.length === 0 && condition.values.every(isScalar) && isAllowed(condition.path);
}

/** Null is no scalar here, because it also matches what is missing. */
function isScalar(value: Value): boolean {
  return value instanceof Parameter ? !value.isDocument : isComparable(value) && !isDoc(value);
}

function renamedCondition(condition: Condition, rename: Renamer): Condition {
  if ("path" in condition) return { ...condition, path: rename(condition.path) };
  if ("children" in condition) {
    return { ...condition, children: condition.children.map((child) => renamedCondition(child, rename)) };
  }
  if (condition.kind === "not") return { ...condition, child: renamedCondition(condition.child, rename) };
  if (condition.kind !== "expr") return condition;
  return { ...condition, expression: renamedExpression(condition.expression, rename) };
}

function renamedExpression(expression: Expression, rename: Renamer): Expression {
  if (expression.kind === "path") return { ...expression, path: rename(expression.path) };
  if (!("args" in expression)) return expression;
  return { ...expression, args: expression.args.map((each) => renamedExpression(each, rename)) };
}

/** Renames the paths in a filter's text, for `explain`. */
function renamedFilter(filter: Doc, rename: Renamer): Doc {
  const entries = Array.from(filter, ([name, operand]): [string, Value] => {
    if (name === "$expr") return [name, formatExpression(renamedExpression(parseExpression(operand), rename))];
    if (LOGICAL.has(name)) return [name, (operand as Doc[]).map((each) => renamedFilter(each, rename))];
    return [name[0] === "$" ? name : rename(name), operand];
  });
  const renamed: Doc = new Map(entries);
  // Two paths may have one origin.
  return renamed.size === entries.length ? renamed : new Map([["$and", entries.map((entry) => new Map([entry]))]]);
}
