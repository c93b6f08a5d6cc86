// Stages that drop documents, or parts of them.

import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, integer, isDoc, type Value } from "../../../base/values.ts";
import { compileExpression as compileTree } from "../../expression/compile.ts";
import { compileExpression } from "../../expression/expression.ts";
import type { Cell } from "../../expression/operator.ts";
import { parseExpression } from "../../expression/parse.ts";
import { compileFilter } from "../../filter/filter.ts";
import { NEAR_OPERATORS, NEAR_SEARCH, nearestFirst } from "../../geo/near.ts";
import { PageSource } from "../../rows/operators.ts";
import { requireDoc, wholeNumber } from "../options.ts";
import { mapDocuments } from "../source.ts";
import {
  mentions,
  parseWriteConcern,
  type SplitPipeline,
  type Stage,
  type StageBody,
  type StageContext,
  stageSpec,
  unionOf,
} from "../stage.ts";

/** Whether the filter has one of these operators outside any `$elemMatch`. */
function hasOperator(filter: Doc, operators: readonly string[]): boolean {
  return Array.from(filter).some(([name, operand]) => {
    if (name[0] !== "$") return isDoc(operand) && operators.some((operator) => operand.has(operator));
    const isLogical = (name === "$and" || name === "$or" || name === "$nor") && Array.isArray(operand);
    return isLogical ? operand.some((item) => isDoc(item) && hasOperator(item, operators)) : operators.includes(name);
  });
}

export function parseMatch(operand: Value, context: StageContext): StageBody {
  const spec = requireDoc(operand, "The $match filter", 15959);
  if (hasOperator(spec, ["$where"])) fail("BadValue", "$where is not allowed in $match");
  if (hasOperator(spec, NEAR_OPERATORS)) fail(5626500, "$near and $nearSphere are not allowed in $match: use $geoNear");
  const filter = compileFilter(spec, context);
  const body: StageBody = {
    run: (input) => mapDocuments(input, (document) => (filter.matches(document) ? document : undefined)),
    needs: (after) => unionOf(after, filter.fields),
    distributes: true,
    position: hasOperator(spec, ["$text"]) ? "first" : undefined,
  };
  if (!hasOperator(spec, [NEAR_SEARCH])) return body;
  const split = (following: readonly Stage[]): SplitPipeline => ({
    shardPart: [stageSpec("$match", spec), ...shardLimitOf(following)],
    mergeSort: nearestFirst(),
    mergePart: [],
  });
  return { ...body, distributes: false, position: "first", split };
}

function parseAmount(operand: Value, name: string, code: number): number {
  const amount = wholeNumber(operand);
  if (amount !== undefined && amount >= 0) return amount;
  return fail(code, `${name} takes a whole number that is not negative, but found ${formatValue(operand)}`);
}

/** The `$limit` that each shard can apply for these stages, if any. */
export function shardLimitOf(stages: readonly Stage[]): Doc[] {
  const demand = parseWriteConcern(stages);
  return demand === undefined ? [] : [stageSpec("$limit", integer(demand))];
}

export function parseLimit(operand: Value): StageBody {
  const amount = parseAmount(operand, "$limit", 5107201);
  if (amount === 0) fail(15958, "The $limit must be positive");
  const spec = stageSpec("$limit", operand);
  return {
    amount,
    run: (input) => new PageSource(input, 0, amount),
    needs: (after) => after,
    split: () => ({ shardPart: [spec], mergePart: [spec] }),
  };
}

export function parseSkip(operand: Value): StageBody {
  const amount = parseAmount(operand, "$skip", 5107200);
  const body: StageBody = {
    amount,
    run: (input) => new PageSource(input, amount, Infinity),
    needs: (after) => after,
    split: (following) => ({
      shardPart: shardLimitOf([{ ...body, name: "$skip", operand }, ...following]),
      mergePart: [stageSpec("$skip", operand)],
    }),
  };
  return body;
}

const VERDICTS = { KEEP: "keep", PRUNE: "prune", DESCEND: "descend" };

export function parseRedact(operand: Value, context: StageContext): StageBody {
  const variables = new Map([...(context.variables ?? []), ...Object.entries(VERDICTS)]);
  const judge = compileJudge(operand, { ...context, variables });
  return {
    run: (input) => mapDocuments(input, (root) => redactObject(root, (part) => judge(part, root))),
    distributes: true,
  };
}

/** Field paths read the part, while `$$ROOT` stays the whole document. */
function compileJudge(operand: Value, context: StageContext): (part: Doc, root: Doc) => Value | undefined {
  if (!mentions(operand, (word) => word.startsWith("$$ROOT"))) return compileExpression(operand, context).evaluate;
  const current: Cell = { value: undefined };
  const evaluate = compileTree(parseExpression(operand, ["CURRENT"]), context, new Map([["CURRENT", current]]));
  return (part, root) => {
    current.value = part;
    return evaluate(root);
  };
}

function redactObject(part: Doc, judge: (part: Doc) => Value | undefined): Doc | undefined {
  const verdict = judge(part);
  if (verdict === VERDICTS.KEEP) return part;
  if (verdict === VERDICTS.PRUNE) return undefined;
  if (verdict !== VERDICTS.DESCEND) {
    fail(17053, `$redact's expression must give $$KEEP, $$DESCEND or $$PRUNE, but gave ${formatValue(verdict)}`);
  }
  const result: Doc = new Map();
  for (const [name, field] of part) {
    const kept = redactValue(field, judge);
    if (kept !== undefined) result.set(name, kept);
  }
  return result;
}

function redactValue(value: Value, judge: (part: Doc) => Value | undefined): Value | undefined {
  if (Array.isArray(value)) return value.map((item) => redactValue(item, judge)).filter((item) => item !== undefined);
  return isDoc(value) ? redactObject(value, judge) : value;
}
