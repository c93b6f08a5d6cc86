// Stages that drop documents, or parts of them.

import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, isDoc, MAX_BSON_DEPTH, type Value } from "../../../base/values.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import type { VariableCell } from "../../expression/operator.ts";
import { parseExpression } from "../../expression/parse.ts";
import { conditionDependencies, someCondition } from "../../filter/analysis.ts";
import type { Condition } from "../../filter/condition.ts";
import { compileFilter } from "../../filter/filter.ts";
import { allOf } from "../../filter/logic.ts";
import { parseFilter } from "../../filter/parse.ts";
import { nearestFirst } from "../../geo/near.ts";
import { type StageDefinition, stageSpec } from "../definition.ts";
import { requireDoc } from "../options.ts";
import { mapDocuments } from "../source.ts";
import { type Clause, demandOf, type StageOf } from "../stage.ts";
import { limitStages, sortStage } from "./sort.ts";

/** Parses a filter one condition at a time, with those of an `$and` counted as its own. */
function parseClauses(filter: Doc, clauses: Clause[], depth: number): Clause[] {
  for (const [name, operand] of filter) {
    const isList = name === "$and" && Array.isArray(operand) && operand.length > 0 && operand.every(isDoc);
    if (isList && depth < MAX_BSON_DEPTH) {
      for (const inner of operand) parseClauses(inner, clauses, depth + 1);
    } else {
      const spec: Doc = filter.size === 1 ? filter : new Map([[name, operand]]);
      clauses.push({ condition: parseFilter(spec), spec });
    }
  }
  return clauses;
}

function hasKind(clauses: readonly Clause[], kind: Condition["kind"]): boolean {
  return clauses.some(({ condition }) => someCondition(condition, (each) => each.kind === kind));
}

/** Without `spec`, the stage shows as the `$and` of its clauses. */
export function matchOf(clauses: readonly Clause[], spec?: Doc): StageOf<"match"> {
  const search = hasKind(clauses, "nearSearch") ? "near" : hasKind(clauses, "text") ? "text" : undefined;
  const shown =
    spec ?? (clauses.length === 1 ? clauses[0].spec : new Map([["$and", clauses.map((each) => each.spec)]]));
  return { kind: "match", clauses, search, name: "$match", spec: stageSpec("$match", shown) };
}

export function parseMatch(operand: Value): StageOf<"match"> {
  const filter = requireDoc(operand, "The $match filter", 15959);
  const clauses = parseClauses(filter, [], 0);
  if (hasKind(clauses, "where")) fail("BadValue", "$where is not allowed in $match");
  if (hasKind(clauses, "near")) fail(5626500, "$near and $nearSphere are not allowed in $match: use $geoNear");
  return matchOf(clauses, filter);
}

export function conditionOf({ clauses }: StageOf<"match">): Condition {
  return allOf(clauses.map(({ condition }) => condition));
}

export const MATCH: StageDefinition<StageOf<"match">> = {
  parsers: { $match: parseMatch },
  distributes: true,
  reads: (stage, into) => conditionDependencies(conditionOf(stage), into),
  split(stage, following) {
    if (stage.search !== "near") return undefined;
    const shardPart = [stage, ...limitStages(demandOf(following))];
    return { shardPart, mergeSort: sortStage(nearestFirst()), mergePart: [] };
  },
  compile(stage, context) {
    const { matches } = compileFilter(conditionOf(stage), context);
    return (input) => mapDocuments(input, (document) => (matches(document) ? document : undefined));
  },
};

const VERDICTS = { KEEP: "keep", PRUNE: "prune", DESCEND: "descend" };

export const REDACT: StageDefinition<StageOf<"redact">> = {
  // Field paths read the part that is judged, while `$$ROOT` stays the whole document.
  parsers: { $redact: (operand) => ({ kind: "redact", verdict: parseExpression(operand, ["CURRENT"]) }) },
  distributes: true,
  reads: ({ verdict }, into) => dependenciesOf(verdict, into).paths.add(""),
  compile({ verdict }, context) {
    const variables = new Map([...(context.variables ?? []), ...Object.entries(VERDICTS)]);
    const current: VariableCell = { value: undefined };
    const evaluate = compileExpression(verdict, { ...context, variables }, new Map([["CURRENT", current]]));
    const redact = (root: Doc): Doc | undefined =>
      redactObject(root, (part) => {
        current.value = part;
        return evaluate(root);
      });
    return (input) => mapDocuments(input, redact);
  },
};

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
