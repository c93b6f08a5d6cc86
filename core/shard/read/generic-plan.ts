// Makes a generic plan: one that is right for all values of a query's parameters, so that a request need not be planned.
//
// The planner only ever sees values. Its plan is generic if each bound of each index field comes from one comparison,
// whose parameter can take the value's place. Where the values themselves shaped the plan, as when a range happens to
// be empty, there is no generic plan this time, and a later request tries again.
import type { KeyTemplate, RangeTemplate, Segment } from "../../../bindings/engine/index-programs.ts";
import { AFTER, ALL_KEYS } from "../../base/keys.ts";
import { Parameter, type Value } from "../../base/values.ts";
import { type Condition, isDocumentCondition } from "../../query/filter/condition.ts";
import { INDEX_KINDS } from "../../query/indexes/kinds.ts";
import { BoundedScan } from "../../query/plan/access.ts";
import type { FieldBounds } from "../../query/plan/index-bounds.ts";
import { isPoint, rangeOf } from "../../query/plan/intervals.ts";
import type { IndexScan, Plan } from "../../query/plan/plan.ts";
import { bind, holdsParameters } from "../../query/prepared/parameters.ts";
import type { StoredIndex } from "../data/collection.ts";
import { type AccessPath, segmentsOf } from "./scan-program.ts";

export interface GenericPlan extends AccessPath {
  /** Which of a request's parameters the engine is given, in its own order. */
  readonly parameterIndexes: readonly number[];
  /** Whether it reads one key of a unique index. */
  readonly findsOne: boolean;
}

type Comparison = Extract<Condition, { kind: "compare" }>;

/** The engine tries a list of parameters one by one on every document, but searches a list of values by halves. */
const MAX_LISTED_PARAMETERS = 8;

/** `plan` was made for `bound`, which is `template` with the values of one request. */
export function genericPlanOf(plan: Plan, template: Condition, bound: Condition): GenericPlan | undefined {
  // A scan of the whole collection tests so many documents that it pays to plan even a short list with its values.
  const mostListed = plan.scans.length === 0 ? 1 : MAX_LISTED_PARAMETERS;
  if (plan.search || plan.mergeInputs || needsOwnPlan(template, mostListed)) return undefined;
  const parameterIndexes = parametersIn(template);
  const renumbered: Value[] = [];
  for (const [position, index] of parameterIndexes.entries()) renumbered[index] = new Parameter(position);
  const condition = bind(template, renumbered);
  const templates = pairUp(bound, condition, new Map());
  const templateOf = (clause: Condition): Condition | undefined => templates.get(clause);
  const segments = plan.scans.map((scan) => genericSegments(scan, templateOf));
  if (!segments.every((each) => each !== undefined)) return undefined;
  // The first request's values are not kept, so that nothing can use them by mistake.
  const scans = plan.scans.map(({ index, reverse }) => new BoundedScan(index, [], reverse, []));
  const indexConditions = plan.indexConditions && {
    ...plan.indexConditions,
    conditions: plan.indexConditions.conditions.flatMap((clause) => templateOf(clause) ?? []),
  };
  const findsOne = plan.scans.length === 1 && readsOneKey(plan.scans[0]);
  return {
    plan: { ...plan, scans, indexConditions },
    segments: segments.flat(),
    condition,
    parameterIndexes,
    findsOne,
  };
}

function needsOwnPlan(condition: Condition, mostListed: number): boolean {
  if (condition.kind === "in") return condition.values.length > mostListed && holdsParameters(condition.values);
  return isDocumentCondition(condition) || childrenOf(condition).some((child) => needsOwnPlan(child, mostListed));
}

function readsOneKey(scan: IndexScan): boolean {
  const bounds = scan instanceof BoundedScan && scan.index.definition.unique ? scan.bounds : undefined;
  return bounds?.every(({ intervals }) => intervals?.length === 1 && isPoint(intervals[0])) === true;
}

function childrenOf(condition: Condition): readonly Condition[] {
  return "children" in condition ? condition.children : "child" in condition ? [condition.child] : [];
}

function parametersIn(condition: Condition): number[] {
  const values = condition.kind === "compare" ? [condition.value] : condition.kind === "in" ? condition.values : [];
  const own = values.flatMap((value) => (value instanceof Parameter ? value.index : []));
  return [...own, ...childrenOf(condition).flatMap(parametersIn)];
}

function pairUp(bound: Condition, template: Condition, pairs: Map<Condition, Condition>): Map<Condition, Condition> {
  const templates = childrenOf(template);
  for (const [at, child] of childrenOf(bound).entries()) pairUp(child, templates[at], pairs);
  return pairs.set(bound, template);
}

function genericSegments(
  scan: IndexScan,
  templateOf: (clause: Condition) => Condition | undefined,
): Segment[] | undefined {
  const { tree, definition } = scan.index as StoredIndex;
  if (!(scan instanceof BoundedScan) || !INDEX_KINDS[definition.kind].hasPlainKeys || definition.partial)
    return undefined;
  const fields: (RangeTemplate | "unbounded" | "fixed")[] = [];
  for (const bounds of scan.bounds) {
    const sources = bounds.sources.map(templateOf);
    if (!sources.every((source) => source !== undefined)) return undefined;
    const isFixed = sources.every((source) => parametersIn(source).length === 0);
    const range = !bounds.intervals ? "unbounded" : isFixed ? "fixed" : fieldTemplate(bounds, sources);
    if (!range) return undefined;
    fields.push(range);
  }
  if (fields.every((field) => typeof field === "string")) return segmentsOf([scan]);
  const ranges = fields.map((field, at) => (field === "fixed" ? fixedTemplate(scan.bounds[at]) : field));
  if (!ranges.every((range) => range !== undefined)) return undefined;
  const fieldBounds = scan.fieldRanges?.map(({ descending }, at) => {
    const range = ranges[at];
    return { descending, ranges: [range === "unbounded" ? ALL_KEYS : range] };
  });
  return [{ tree, unique: definition.unique, reverse: scan.reverse, fieldBounds, ...joinFields(ranges) }];
}

/** A single value has only a prefix, so that the next field can narrow it. Any other range has none. */
function pointTemplate(part: KeyTemplate[number]): RangeTemplate {
  return { prefix: [part], low: [], high: [AFTER] };
}

function fixedTemplate({ field, intervals = [] }: FieldBounds): RangeTemplate | undefined {
  if (intervals.length !== 1) return undefined;
  const { low, high } = rangeOf("", intervals[0], field.descending);
  return isPoint(intervals[0]) ? pointTemplate(low) : { prefix: [], low: [low], high: [high] };
}

function fieldTemplate(
  { field, intervals = [] }: FieldBounds,
  sources: readonly Condition[],
): RangeTemplate | undefined {
  const comparisons = sources.filter(isParameterized);
  if (comparisons.length < sources.length || intervals.length !== 1) return undefined;
  const { descending, hashed } = field;
  const form = hashed ? "hashed" : descending ? "descending" : "ascending";
  const keyOf = ({ value }: Comparison): KeyTemplate[number] => ({ parameter: (value as Parameter).index, form });
  if (comparisons.length === 1 && comparisons[0].operator === "$eq") return pointTemplate(keyOf(comparisons[0]));
  const lower = comparisons.find(({ operator }) => operator === "$gt" || operator === "$gte");
  const upper = comparisons.find(({ operator }) => operator === "$lt" || operator === "$lte");
  if (isPoint(intervals[0]) || comparisons.some((each) => each !== lower && each !== upper)) return undefined;
  // An end that no comparison gives is that of the parameter's type, which is the same for every request.
  const fixed = rangeOf("", intervals[0], descending);
  const [first, last] = descending ? [upper, lower] : [lower, upper];
  const isInclusive = ({ operator }: Comparison): boolean => operator === "$gte" || operator === "$lte";
  return {
    prefix: [],
    low: first ? [keyOf(first), isInclusive(first) ? "" : AFTER] : [fixed.low],
    high: last ? [keyOf(last), isInclusive(last) ? AFTER : ""] : [fixed.high],
  };
}

function isParameterized(condition: Condition): condition is Comparison {
  return condition.kind === "compare" && condition.value instanceof Parameter;
}

/** Follows `rangesOf`: the leading fields' single values, and then the next field's range. */
function joinFields(fields: readonly (RangeTemplate | "unbounded")[]): RangeTemplate {
  const prefix: KeyTemplate[number][] = [];
  for (const field of fields) {
    if (field === "unbounded") break;
    if (field.prefix.length === 0) return { ...field, prefix };
    prefix.push(...field.prefix);
  }
  return { prefix, low: [], high: [AFTER] };
}
