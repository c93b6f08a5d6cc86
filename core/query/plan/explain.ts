// A plan as the tree of stages that `explain` shows.
import { type Doc, doc, firstName, integer, isDoc, type Literal, Regex, type Value } from "../../base/values.ts";
import type { IndexScan, Plan } from "./plan.ts";

export interface ExplainedQuery {
  readonly filter: Doc;
  readonly sort?: Doc;
  readonly projection?: Doc;
  readonly skip?: number;
  readonly limit?: number;
  /** Whether the shard hides orphans. */
  readonly shardFilter?: boolean;
}

const SORT_MEMORY_BYTES = 100 * 1024 * 1024;
const LOGIC_OPERATORS = new Set(["$and", "$or", "$nor"]);

export function describePlan(plan: Plan, { filter, sort, projection, skip, limit, shardFilter }: ExplainedQuery): Doc {
  let tree = describeAccess(plan, plan.exact || filter.size === 0 ? undefined : spellOut(filter), sort);
  const wrap = (stage: string, details: Record<string, Literal> = {}): void => {
    tree = doc({ stage, ...details, inputStage: tree });
  };
  const sorts = sort !== undefined && sort.size > 0 && !plan.sorted;
  if (shardFilter) wrap("SHARDING_FILTER");
  if (sorts) {
    const limitAmount = limit ? integer(limit + (skip ?? 0)) : undefined;
    wrap("SORT", { sortPattern: sort, memLimit: SORT_MEMORY_BYTES, limitAmount, type: "simple" });
  }
  if (skip) wrap("SKIP", { skipAmount: integer(skip) });
  if (projection?.size) wrap(projectionStage(plan, projection), { transformBy: projection });
  if (limit && !sorts) wrap("LIMIT", { limitAmount: integer(limit) });
  return tree;
}

function describeAccess(
  { scans, strands, reverse, covered, searchStage }: Plan,
  filter: Doc | undefined,
  sortPattern?: Doc,
): Doc {
  if (scans.length === 0) return doc({ stage: "COLLSCAN", filter, direction: directionName(reverse) });
  if (strands) {
    const merge = {
      stage: "SORT_MERGE",
      sortPattern,
      inputStages: strands.map((scan) => describeScan(scan, undefined)),
    };
    return doc(covered ? { ...merge, filter } : { stage: "FETCH", filter, inputStage: merge });
  }
  if (covered) return describeScan(scans[0], filter);
  if (searchStage) {
    const search = describeScan(scans[0], undefined).set("stage", searchStage);
    return filter ? doc({ stage: "FETCH", filter, inputStage: search }) : search;
  }
  const stages = scans.map(
    (scan) => scan.describeStages?.(describeScan(scan, undefined)) ?? describeScan(scan, undefined),
  );
  return doc({
    stage: "FETCH",
    filter,
    inputStage: stages.length > 1 ? { stage: "OR", inputStages: stages } : stages[0],
  });
}

function describeScan(scan: IndexScan, filter: Doc | undefined): Doc {
  const { definition, arrayPaths } = scan.index;
  const indexBounds = scan.describeBounds();
  const keyPattern = definition.wildcard ? expandedPattern(scan, indexBounds) : definition.keyPattern;
  const arraysAlong = (path: string): string[] =>
    [...arrayPaths].filter((each) => `${path}.`.startsWith(`${each}.`)).sort();
  const multiKeyPaths = new Map(Array.from(keyPattern.keys(), (path) => [path, arraysAlong(path)]));
  return doc({
    stage: "IXSCAN",
    filter,
    keyPattern,
    indexName: definition.name,
    collation: definition.collator?.spec,
    isMultiKey: [...multiKeyPaths.values()].some((paths) => paths.length > 0),
    multiKeyPaths,
    isUnique: definition.unique,
    isSparse: definition.sparse,
    isPartial: definition.partial !== undefined,
    indexVersion: definition.spec.get("v"),
    direction: directionName(scan.reverse),
    indexBounds,
  });
}

/** A wildcard index's key pattern for the one path that is scanned. */
function expandedPattern({ index: { definition } }: IndexScan, bounds: Doc): Doc {
  const directions = [...definition.keyPattern.values()].toSpliced(definition.wildcard?.position ?? 0, 0, 1);
  return new Map(Array.from(bounds.keys(), (path, i) => [path, directions[i]]));
}

function directionName(reverse: boolean): string {
  return reverse ? "backward" : "forward";
}

function projectionStage({ covered }: Plan, projection: Doc): string {
  const isSimple = [...projection].every(
    ([path, value]) => !path.includes(".") && !isDoc(value) && typeof value !== "string",
  );
  if (!isSimple) return "PROJECTION_DEFAULT";
  return covered ? "PROJECTION_COVERED" : "PROJECTION_SIMPLE";
}

/** The filter with its implied `$eq` and `$and` written out, as `parsedQuery` shows it. */
export function spellOut(filter: Doc): Doc {
  const clauses = [...filter].flatMap(([name, operand]) =>
    clausesOf(name, operand).map((each) => new Map([[name, each]])),
  );
  return clauses.length > 1 ? doc({ $and: clauses }) : (clauses[0] ?? filter);
}

function clausesOf(name: string, operand: Value): Value[] {
  if (LOGIC_OPERATORS.has(name)) return [(operand as Doc[]).map(spellOut)];
  if (name.startsWith("$")) return [operand];
  if (operand instanceof Regex) return [doc({ $regex: operand.pattern, $options: operand.flags || undefined })];
  if (!isDoc(operand) || !firstName(operand)?.startsWith("$") || operand.has("$ref")) return [doc({ $eq: operand })];
  const belongTogether = operand.has("$options") || operand.has("$near") || operand.has("$nearSphere");
  return belongTogether ? [operand] : Array.from(operand, (entry) => new Map([entry]));
}
