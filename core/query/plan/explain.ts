// A plan as the tree of stages that `explain` shows.
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, firstName, integer, isDoc, type Literal, Regex, type Value } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import { ID_INDEX_NAME, type IndexDefinition } from "../indexes/definition.ts";
import { INDEX_KINDS } from "../indexes/kinds.ts";
import { isPathWithin } from "../paths.ts";
import type { IndexScan, Plan } from "./plan.ts";

export type Purpose = "find" | "count" | "update" | "delete";

export interface ExplainedQuery {
  readonly purpose: Purpose;
  readonly filter: Doc;
  readonly condition: Condition;
  readonly sort?: Doc;
  readonly projection?: Doc;
  readonly hint?: Doc | string;
  readonly skip?: number;
  readonly limit?: number;
  /** True if the shard hides orphans. */
  readonly shardFilter?: boolean;
  /** How the query finds its random sample, if it takes one. */
  readonly sample?: "probes" | "scan";
}

type Figures = Readonly<Record<string, number | undefined>>;

/** What came of running an operation. */
export interface Outcome {
  /** The documents that its query gave, and those that the client would get. */
  readonly found: number;
  readonly returned: number;
  /** The figures of a count or a write, such as `nWouldDelete`. */
  readonly effects: Figures;
}

export interface ExecutionStats extends Outcome {
  readonly keys: number;
  readonly documents: number;
  /** The documents that passed the filter. */
  readonly matches: number;
}

const SORT_MEMORY_BYTES = 100 * 1024 * 1024;
const LOGIC_OPERATORS = new Set(["$and", "$or", "$nor"]);

/** With `work`, each stage has its figures. The branches of a union share one scan, and have none of their own. */
export function describePlan(plan: Plan, query: ExplainedQuery, work?: ExecutionStats): Doc {
  const { purpose, limit } = query;
  const lookup = lookupIndexOf(plan, query);
  const results = work && { nReturned: work.returned, ...work.effects };
  const express = (name: string, index: IndexDefinition): Doc =>
    stage(name, { ...results, keysExamined: work?.keys, docsExamined: work?.documents }, describeLookup(index));
  if (purpose === "find") {
    return lookup && isExpress(lookup, query) ? express("EXPRESS_IXSCAN", lookup) : describeRead(plan, query, work);
  }
  if (purpose === "count" && plan.exact && plan.scans.length === 0 && !plan.isEmpty) {
    return stage("RECORD_STORE_FAST_COUNT", results);
  }
  const name = purpose.toUpperCase();
  if (purpose !== "count" && lookup && isIdIndex(lookup) && limit === 1) return express(`EXPRESS_${name}`, lookup);
  const inputStage = describeRead(plan, query, work);
  return stage(purpose === "delete" && !limit ? "BATCHED_DELETE" : name, results, { inputStage });
}

function stage(name: string, figures: Figures | undefined, details: Record<string, Literal> = {}): Doc {
  return new Map([...withFigures(doc({ stage: name }), figures), ...doc(details)]);
}

function withFigures(described: Doc, figures: Figures = {}): Doc {
  for (const [name, figure] of Object.entries(figures)) if (figure !== undefined) described.set(name, integer(figure));
  return described;
}

function describeLookup({ keyPattern, name }: IndexDefinition): Record<string, Literal> {
  return { keyPattern: formatValue(keyPattern), indexName: name };
}

function describeRead(plan: Plan, query: ExplainedQuery, work: ExecutionStats | undefined): Doc {
  const { sort, projection, skip, limit, shardFilter, purpose, condition } = query;
  if (plan.isEmpty) return stage("EOF", { nReturned: work?.found });
  let tree = describeAccess(plan, query, work);
  const wrap = (name: string, nReturned: number | undefined, details: Record<string, Literal> = {}): void => {
    tree = stage(name, { nReturned }, { ...details, inputStage: tree });
  };
  const sorts = sort !== undefined && sort.size > 0 && !plan.sorted;
  if (shardFilter) wrap("SHARDING_FILTER", work?.matches);
  if (sorts) {
    const most = limit ? limit + (skip ?? 0) : undefined;
    const details = { sortPattern: sort, memLimit: SORT_MEMORY_BYTES, limitAmount: most && integer(most) };
    wrap("SORT", work && Math.min(work.matches, most ?? Infinity), { ...details, type: "simple" });
  }
  if (skip) wrap("SKIP", work?.found, { skipAmount: integer(skip) });
  if (projection?.size) wrap(projectionStage(plan, projection), work?.found, { transformBy: projection });
  if (limit && !sorts && purpose === "find") wrap("LIMIT", work?.found, { limitAmount: integer(limit) });
  if (condition.kind === "or" && query.hint === undefined) wrap("SUBPLAN", work?.found);
  return tree;
}

function describeAccess(plan: Plan, query: ExplainedQuery, work: ExecutionStats | undefined): Doc {
  const { scans, searchStage } = plan;
  const filter = plan.exact || query.filter.size === 0 ? undefined : spellOut(query.filter);
  const ofDocuments = { nReturned: work?.matches, docsExamined: work?.documents };
  const ofBoth = { ...ofDocuments, keysExamined: work?.keys };
  if (query.sample === "probes") return stage("MULTI_ITERATOR", ofDocuments);
  if (scans.length === 0) return stage("COLLSCAN", ofDocuments, { filter, direction: directionName(plan.reverse) });
  if (isIdIndex(lookupIndexOf(plan, query))) return stage("IDHACK", ofBoth);
  if (searchStage) {
    const search = describeScan(scans[0], undefined).set("stage", searchStage);
    return filter ? stage("FETCH", ofBoth, { filter, inputStage: search }) : withFigures(search, ofBoth);
  }
  const countsKeys = (query.purpose === "count" || plan.covered?.paths.length === 0) && plan.exact && !plan.search;
  if (plan.covered || countsKeys) {
    const keys = describeKeys(plan, query, filter);
    if (countsKeys && !plan.distinctScan && !query.sample && isOneRange(scans)) keys.set("stage", "COUNT_SCAN");
    return withFigures(keys, { nReturned: work?.matches, keysExamined: work?.keys });
  }
  // Keys that need no test are skipped without reading their documents.
  const passedOn = work && Math.max(work.documents, work.matches);
  const inputStage = withFigures(describeKeys(plan, query), { nReturned: passedOn, keysExamined: work?.keys });
  return stage("FETCH", ofDocuments, { filter, inputStage });
}

function isOneRange([scan, other]: readonly IndexScan[]): boolean {
  return !other && scan.ranges.length === 1 && !scan.fieldRanges && !scan.describeStages;
}

function describeKeys({ scans, mergeInputs, distinctScan }: Plan, { sort }: ExplainedQuery, filter?: Doc): Doc {
  const describe = (scan: IndexScan, ownFilter?: Doc): Doc => {
    const described = describeScan(scan, ownFilter);
    return distinctScan ? described.set("stage", "DISTINCT_SCAN") : (scan.describeStages?.(described) ?? described);
  };
  if (scans.length === 1 && !mergeInputs) return describe(scans[0], filter);
  const inputStages = (mergeInputs ?? scans).map((scan) => describe(scan));
  return doc(
    mergeInputs ? { stage: "SORT_MERGE", filter, sortPattern: sort, inputStages } : { stage: "OR", inputStages },
  );
}

function describeScan(scan: IndexScan, filter: Doc | undefined): Doc {
  const { definition, arrayPaths } = scan.index;
  const indexBounds = scan.describeBounds();
  const keyPattern = INDEX_KINDS[definition.kind].scannedPattern?.(definition, indexBounds) ?? definition.keyPattern;
  const arraysAlong = (path: string): string[] => [...arrayPaths].filter((each) => isPathWithin(path, each)).sort();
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

function directionName(reverse: boolean): string {
  return reverse ? "backward" : "forward";
}

function projectionStage({ covered }: Plan, projection: Doc): string {
  if (!isSimpleProjection(projection)) return "PROJECTION_DEFAULT";
  return covered ? "PROJECTION_COVERED" : "PROJECTION_SIMPLE";
}

/** Returns the filter with its implied `$eq` and `$and` written out, as `parsedQuery` shows it. */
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

// MongoDB gives the plans below names of their own. So does this, so that checks written for it hold here too.

/** Returns the index in which the plan looks up the one value that the whole filter names, if it does no more than that. */
function lookupIndexOf({ scans }: Plan, query: ExplainedQuery): IndexDefinition | undefined {
  if (scans.length !== 1 || query.hint !== undefined || query.skip) return undefined;
  const { definition } = scans[0].index;
  const [{ path, hashed }] = definition.fields;
  return INDEX_KINDS[definition.kind].hasPlainKeys && !hashed && namesOneValue(query.condition, path)
    ? definition
    : undefined;
}

function namesOneValue(condition: Condition, path: string): boolean {
  if (condition.kind === "compare") {
    return condition.path === path && condition.operator === "$eq" && isOwnKey(condition.value);
  }
  if (condition.kind !== "in" || condition.path !== path) return false;
  return condition.values.length === 1 && condition.patterns.length === 0 && isOwnKey(condition.values[0]);
}

function isOwnKey(value: Value): boolean {
  return value !== null && !Array.isArray(value) && !(value instanceof Regex);
}

function isIdIndex(definition: IndexDefinition | undefined): boolean {
  return definition?.name === ID_INDEX_NAME;
}

/** Returns true if a find's lookup in this index gives at most one document, with nothing to compute. */
function isExpress(definition: IndexDefinition, { sort, limit, projection }: ExplainedQuery): boolean {
  if (projection && !isSimpleProjection(projection)) return false;
  if (isIdIndex(definition)) return true;
  return !sort?.size && (limit === 1 || (definition.unique && definition.fields.length === 1));
}

function isSimpleProjection(projection: Doc): boolean {
  return [...projection].every(([path, value]) => !path.includes(".") && !isDoc(value) && typeof value !== "string");
}
