// Makes the probe of a join, and tells which keys it can find.
import type { Value } from "../../../base/values.ts";
import type { Condition } from "../../filter/condition.ts";
import { allOf } from "../../filter/logic.ts";
import { isComparable } from "../../prepared/parameters.ts";
import { demandOf, type Pipeline, type Probe } from "../stage.ts";
import { conditionOf } from "../stages/filtering.ts";
import type { JoinKey } from "./keys.ts";

/** `shared` are the stages before the join, and `rest` those that run on each key's documents. */
export function probeOf(
  keyPaths: readonly string[],
  shared: Pipeline,
  rest: Pipeline,
  paths: readonly string[] | undefined,
): Probe | undefined {
  const conditions: Condition[] = [];
  for (const stage of shared) {
    if (stage.kind !== "match" || stage.search) return undefined;
    conditions.push(conditionOf(stage));
  }
  const sort = rest[0]?.kind === "sort" ? rest[0].order : undefined;
  const limit = sort?.some(({ meta }) => meta) ? undefined : demandOf(rest.slice(sort ? 1 : 0));
  return { keyPaths, filter: allOf(conditions), top: limit === undefined ? undefined : { sort, limit }, paths };
}

/** Returns true if the key can be the parameters of a probe. Null cannot, for one, because other plans find it. */
export function isProbeable({ keyPaths }: Probe, key: JoinKey): key is Value {
  return keyPaths.length > 1 ? (key as JoinKey[]).every(isParameter) : isParameter(key);
}

function isParameter(value: JoinKey): boolean {
  return value !== undefined && isComparable(value);
}
