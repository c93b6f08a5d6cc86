// `$match`, which drops documents.

import { fail } from "../../../base/errors.ts";
import { type Doc, isDoc, MAX_BSON_DEPTH, type Value } from "../../../base/values.ts";
import { conditionDependencies, someCondition } from "../../filter/analysis.ts";
import type { Condition } from "../../filter/condition.ts";
import { compileFilter } from "../../filter/filter.ts";
import { allOf } from "../../filter/logic.ts";
import { ifMatching } from "../../filter/on-bytes.ts";
import { parseFilter } from "../../filter/parse.ts";
import { nearestFirst } from "../../geo/near.ts";
import { copyDocument } from "../../rows/rows.ts";
import { type StageDefinition, stageSpec } from "../definition.ts";
import { mappingStage } from "../on-bytes.ts";
import { requireDoc } from "../options.ts";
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
    const filter = compileFilter(conditionOf(stage), context);
    return mappingStage(
      (document) => (filter.matches(document) ? document : undefined),
      () => ifMatching(filter, copyDocument),
    );
  },
};
