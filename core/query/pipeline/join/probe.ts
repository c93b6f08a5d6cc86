// Makes the probe of a join, and tells which keys it can find.
import type { Value } from "../../../base/values.ts";
import type { Condition } from "../../filter/condition.ts";
import { allOf } from "../../filter/logic.ts";
import { conjunctsOf } from "../../plan/predicates.ts";
import { isComparable } from "../../prepared/parameters.ts";
import { demandOf, type Lookup, type Pipeline, type Probe, type Stage } from "../stage.ts";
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

/** Lets the probe leave out the documents that a `$match` right after an unwinding lookup would drop. */
export function narrowedProbe(probe: Probe, { as, unwind, rest }: Lookup, next: Stage | undefined): Probe {
  if (next?.kind !== "match" || !unwind || unwind.preservesEmpty || unwind.indexPath || rest.length > 0) return probe;
  const prefix = `${as.join(".")}.`;
  const inner = conjunctsOf(conditionOf(next)).flatMap((condition) =>
    "path" in condition && condition.path.startsWith(prefix)
      ? { ...condition, path: condition.path.slice(prefix.length) }
      : [],
  );
  return { ...probe, filter: allOf([probe.filter, ...inner]) };
}

/** Returns true if the key can be the parameters of a probe. Null cannot, for one, because other plans find it. */
export function isProbeable({ keyPaths }: Probe, key: JoinKey): key is Value {
  return keyPaths.length > 1 ? (key as JoinKey[]).every(isParameter) : isParameter(key);
}

function isParameter(value: JoinKey): boolean {
  return value !== undefined && isComparable(value);
}
