// Rewrites that keep a pipeline's answer: filters and limits move toward the front, where an index can serve them.
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { compileFilter } from "../filter/filter.ts";
import { compileSort } from "../sort.ts";
import { type Fields, isRandomOperator, mentions, type Stage, type StageContext, stageSpec } from "./stage.ts";
import { parseStage } from "./table.ts";

export function optimize(stages: readonly Stage[], context: StageContext): Stage[] {
  const result: Stage[] = [];
  const parts = stages.flatMap((given) => given.parts ?? given);
  // A run of filters is joined in one go, because each join parses all of their clauses.
  let run: Stage[] = [];
  for (const [at, stage] of parts.entries()) {
    run.push(stage);
    if (stage.name === "$match" && parts[at + 1]?.name === "$match") continue;
    const clauses = run.length > 1 ? run.flatMap(({ operand }) => clausesOf(operand as Doc)) : undefined;
    append(result, clauses ? matchOf(clauses, context) : stage, context);
    run = [];
  }
  return result;
}

/** Adds a stage to an optimized pipeline, as early as it can go. */
function append(stages: Stage[], stage: Stage, context: StageContext): void {
  const last = stages.at(-1);
  if (stage.name === "$match") {
    appendMatch(stages, stage, context);
  } else if (last && mayPrecede(stage, last, context)) {
    stages.pop();
    append(stages, stage, context);
    stages.push(last);
  } else if (stage.amount !== 0) {
    stages.push(stage);
  }
}

function mayPrecede(stage: Stage, last: Stage, context: StageContext): boolean {
  if (stage.amount !== undefined) return last.oneToOne === true;
  if (stage.name !== "$sort" || last.name !== "$lookup") return false;
  return keepsAll(last, compileSort(stage.operand as Doc, context).topLevelFields);
}

function keepsAll(stage: Stage, fields: Fields): boolean {
  // A sort keeps even the document as a whole.
  if (!fields) return stage.name === "$sort";
  return Array.from(fields).every((field) => stage.keeps?.(field));
}

function appendMatch(stages: Stage[], match: Stage, context: StageContext): void {
  const filter = match.operand as Doc;
  if (filter.size === 0) return;
  const last = stages.at(-1);
  if (last?.name === "$match") {
    stages[stages.length - 1] = matchOf([...clausesOf(last.operand as Doc), ...clausesOf(filter)], context);
    hoistLastMatch(stages, context);
  } else {
    stages.push(match);
    hoistLastMatch(stages, context);
  }
}

/** Moves those clauses of the final `$match` that the stage before it does not affect in front of that stage. */
function hoistLastMatch(stages: Stage[], context: StageContext): void {
  const before = stages.at(-2);
  if (!before?.keeps) return;
  const clauses = clausesOf(stages[stages.length - 1].operand as Doc);
  const early = clauses.filter(
    (clause) => !mentions(clause, isPinned) && keepsAll(before, compileFilter(clause, context).fields),
  );
  if (early.length === 0) return;
  const moved = new Set(early);
  const late = clauses.filter((clause) => !moved.has(clause));
  stages.length -= 2;
  appendMatch(stages, matchOf(early, context), context);
  stages.push(before);
  if (late.length > 0) stages.push(matchOf(late, context));
}

/** Operators whose answer depends on more than the fields that they name. */
function isPinned(word: string): boolean {
  return isRandomOperator(word) || word === "$meta";
}

/** Filters of one condition each, all of which must hold. */
function clausesOf(filter: Doc): Doc[] {
  return Array.from(filter).flatMap(([name, operand]) =>
    name === "$and" ? (operand as Value[]).filter(isDoc).flatMap(clausesOf) : [new Map([[name, operand]])],
  );
}

function matchOf(clauses: Doc[], context: StageContext): Stage {
  const filter = clauses.length > 1 ? new Map([["$and", clauses]]) : (clauses[0] ?? new Map());
  return parseStage(stageSpec("$match", filter), context);
}
